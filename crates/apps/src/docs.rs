//! Shared documents, on Automerge: each edit of a [`Document`] is one change of a branch.
//!
//! An edit may build on another that a revocation or a compaction then takes away. Its author's
//! device notices, and makes the same difference to the document as it is now.

mod edit;
mod node;
mod patch;
mod rework;
mod state;

use std::collections::BTreeMap;

pub use automerge;
use automerge::transaction::{Transactable, Transaction};
use automerge::{Automerge, AutomergeError, ChangeHash, PatchLog, ROOT, ReadDoc};
use lofleet_client::{Branch, Change, Changes, Position, StorageError, WriteError};
use lofleet_wire::{Digest, PubKey};

use self::edit::Edit;
use self::node::Node;
use self::state::State;

const MAX_NAME_BYTES: usize = 255;

#[derive(Debug, thiserror::Error)]
pub enum DocError {
    #[error("a document's name has 1 to {MAX_NAME_BYTES} bytes")]
    BadName,
    #[error("the document is nested more than {} levels deep", node::MAX_DEPTH)]
    TooDeep,
    #[error("one edit deletes or repeats at most {} items; split it", edit::FREE_OPERATIONS)]
    TooManyOperations,
    #[error("cannot edit the document")]
    Edit(#[from] AutomergeError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// One document, as of the last [`Self::refresh`].
pub struct Document {
    branch: Branch,
    name: String,
    state: State,
    position: Position,
}

impl Document {
    /// A document that nobody has edited is empty.
    pub async fn open(branch: &Branch, name: &str) -> Result<Self, DocError> {
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Err(DocError::BadName);
        }
        let state = State::build(branch.repository().client().key(), Vec::new());
        let mut document =
            Self { branch: branch.clone(), name: name.into(), state, position: Position::START };
        document.reload().await?;
        document.rework().await.map(|()| document)
    }

    pub fn automerge(&self) -> &Automerge {
        &self.state.doc
    }

    /// Takes in what has reached the replica.
    pub async fn refresh(&mut self) -> Result<(), DocError> {
        loop {
            let page = self.branch.changes(self.position).await?;
            self.position = page.next;
            if page.starts_over || !self.state.extend(self.edits(&page.list)) {
                self.reload().await?;
                return self.rework().await;
            }
            if !page.has_more {
                return Ok(());
            }
        }
    }

    /// Commits what `change` does to the document as it was at `heads`, or else as it is. Gives the
    /// hash of the edit, unless it changed nothing.
    pub async fn edit(
        &mut self,
        heads: Option<&[ChangeHash]>,
        change: impl FnOnce(&mut Transaction) -> Result<(), AutomergeError>,
    ) -> Result<Option<ChangeHash>, DocError> {
        self.commit(heads, None, change).await
    }

    pub async fn set(&mut self, key: &str, value: &str) -> Result<(), DocError> {
        self.edit(None, |edit| edit.put(ROOT, key, value)).await.map(drop)
    }

    pub async fn unset(&mut self, key: &str) -> Result<(), DocError> {
        self.edit(None, |edit| edit.delete(ROOT, key)).await.map(drop)
    }

    /// Applies a JSON merge patch (RFC 7386) as one edit.
    pub async fn merge(
        &mut self,
        patch: &serde_json::Map<String, serde_json::Value>,
    ) -> Result<(), DocError> {
        if patch.values().any(|value| !patch::fits(value, 1)) {
            return Err(DocError::TooDeep);
        }
        self.edit(None, |edit| patch::merge(edit, &ROOT, patch)).await.map(drop)
    }

    /// The value of one key, or else the whole document.
    pub fn to_json(&self, key: Option<&str>) -> Result<Option<serde_json::Value>, DocError> {
        let doc = self.automerge();
        let node = match key.map(|key| doc.get(ROOT, key)).transpose()? {
            None => Node::root(doc, None),
            Some(None) => return Ok(None),
            Some(Some((value, id))) => Node::read(doc, value, &id, None, 1),
        };
        Ok(Some(node.ok_or(DocError::TooDeep)?.into()))
    }

    async fn commit(
        &mut self,
        heads: Option<&[ChangeHash]>,
        supersedes: Option<ChangeHash>,
        change: impl FnOnce(&mut Transaction) -> Result<(), AutomergeError>,
    ) -> Result<Option<ChangeHash>, DocError> {
        let doc = &mut self.state.doc;
        let mut transaction = match heads {
            Some(heads) => {
                doc.transaction_at(PatchLog::inactive(), heads).map_err(AutomergeError::from)?
            }
            None => doc.transaction(),
        };
        change(&mut transaction)?;
        let made = transaction.commit().0.and_then(|hash| doc.get_change_by_hash(&hash));
        if made.is_none() && supersedes.is_none() {
            return Ok(None);
        }
        if !made.iter().all(edit::is_modest) {
            self.reload().await?;
            return Err(DocError::TooManyOperations);
        }
        let ops = edit::encode(&self.name, supersedes, made.as_ref());
        if let Err(error) = self.branch.writer().commit(ops, &[]).await {
            self.reload().await?;
            return Err(error.into());
        }
        made.iter().for_each(|change| self.state.note_own(change));
        Ok(made.map(|change| change.hash()))
    }

    async fn reload(&mut self) -> Result<(), StorageError> {
        let Changes { list: changes, next: position, .. } = self.branch.history().await?;
        self.state = State::build(self.branch.repository().client().key(), self.edits(&changes));
        self.position = position;
        Ok(())
    }

    fn edits(&self, changes: &[Change]) -> Vec<Edit> {
        changes.iter().filter_map(|change| Edit::parse(change, Some(&self.name))).collect()
    }

    /// Makes again this device's edits that cannot be applied for lack of what they built on.
    async fn rework(&mut self) -> Result<(), DocError> {
        let user = self.branch.repository().client().key();
        let stuck: Vec<_> =
            self.state.stuck().filter(|edit| edit.author == user).cloned().collect();
        if stuck.is_empty() {
            return Ok(());
        }
        let mut past = rework::Past::new(self.edits(&self.branch.former_changes().await?));
        let reworked = Vec::from_iter(self.state.reworked());
        for hash in stuck.iter().filter_map(Edit::hash) {
            let Some([before, after, later]) = past.around(&hash, &reworked) else { continue };
            match self
                .commit(None, Some(hash), |edit| {
                    rework::apply(edit, &ROOT, &before, &after, Some(&later))
                })
                .await
            {
                Err(DocError::Write(WriteError::NotWriter | WriteError::Revoked)) => return Ok(()),
                Err(DocError::TooManyOperations) => None,
                outcome => outcome?,
            };
        }
        Ok(self.reload().await?)
    }
}

/// The names of a branch's documents.
pub async fn names(branch: &Branch) -> Result<Vec<String>, StorageError> {
    let changes = branch.history().await?.list;
    let names = changes.iter().filter_map(edited_by);
    Ok(std::collections::BTreeSet::from_iter(names).into_iter().collect())
}

/// Opens each document, which reworks what needs it. Call it when a branch has started over.
pub async fn rework_all(branch: &Branch) -> Result<(), DocError> {
    for name in
        names(branch).await?.into_iter().filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len()))
    {
        Document::open(branch, &name).await?;
    }
    Ok(())
}

/// The same, for what must keep running. The next command that opens a document tries again.
pub(crate) async fn rework_or_warn(branch: &Branch) {
    if let Err(error) = rework_all(branch).await {
        tracing::warn!("cannot repeat your edits to documents: {}", crate::describe(&error));
    }
}

/// The name of the document that a change edits.
pub(crate) fn edited_by(change: &Change) -> Option<String> {
    Edit::parse(change, None).map(|edit| edit.name)
}

/// Replaces each document's edits with one, by `user`, that gives the same content. Edits that wait
/// for their authors to rework them stay, and so does a document that is too deep or too large.
pub(crate) fn squash(changes: Vec<Change>, user: PubKey) -> Vec<Change> {
    let (mut kept, mut documents) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for change in changes {
        match Edit::parse(&change, None) {
            Some(edit) => documents.entry(edit.name.clone()).or_default().push((edit, change)),
            None => kept.push(change),
        }
    }
    for (name, all) in documents {
        let (edits, changes): (Vec<_>, Vec<_>) = all.into_iter().unzip();
        let state = State::build(user, edits);
        let (Some(ops), Some(mut whole)) =
            (fresh_edit(&name, &state.doc, user), changes.last().cloned())
        else {
            kept.extend(changes);
            continue;
        };
        (whole.id, whole.author, whole.expires, whole.files) =
            (Digest::of(&ops), user, None, Vec::new());
        whole.ops = ops.into();
        let stuck: std::collections::HashSet<_> = state.stuck().map(|edit| edit.id).collect();
        kept.extend(
            [whole].into_iter().chain(changes.into_iter().filter(|it| stuck.contains(&it.id))),
        );
    }
    kept
}

fn fresh_edit(name: &str, doc: &Automerge, user: PubKey) -> Option<Vec<u8>> {
    let (content, mut fresh) = (Node::root(doc, None)?, State::build(user, Vec::new()).doc);
    let mut transaction = fresh.transaction();
    rework::apply(&mut transaction, &ROOT, &content.emptied(), &content, None).ok()?;
    let change = transaction.commit().0.and_then(|hash| fresh.get_change_by_hash(&hash));
    let ops = edit::encode(name, None, change.as_ref());
    (ops.len() <= edit::MAX_BYTES && change.iter().all(edit::is_modest)).then_some(ops)
}
