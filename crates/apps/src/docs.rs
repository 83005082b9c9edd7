//! Shared documents, on Automerge: each edit of a [`Document`] is one change of a branch.
//!
//! A compaction keeps the outline of a document's history and blanks what was overwritten or deleted.
//! An edit that was made without having seen it applies afterwards, and merges as it would have.
//!
//! Version 0.1.0 took history away when it revoked or compacted, which stranded the edits that built
//! on it. When a device opens a document it makes its own such edits again.

mod blank;
mod compact;
mod edit;
mod history;
mod node;
mod operations;
mod patch;
mod rework;
mod selection;
mod state;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub use automerge;
use automerge::transaction::{Transactable, Transaction};
use automerge::{Automerge, AutomergeError, ChangeHash, ROOT, ReadDoc};
use lofleet_client::{Branch, Change, Changes, Position, StorageError, WriteError};
use lofleet_wire::PubKey;

use self::edit::{Edit, Stored};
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
        let state = State::build(branch.repository().client().key(), &[]);
        let mut document =
            Self { branch: branch.clone(), name: name.into(), state, position: Position::START };
        document.reload().await?;
        document.rework().await.map(|()| document)
    }

    /// A compaction changes the hashes in it, so they mean nothing to another replica. As of heads
    /// before a compaction, the values that it blanked read as null, under the empty key if theirs
    /// was deleted.
    pub fn automerge(&self) -> &Automerge {
        &self.state.doc
    }

    /// Takes in what has reached the replica.
    pub async fn refresh(&mut self) -> Result<(), DocError> {
        loop {
            let page = self.branch.changes(self.position).await?;
            self.position = page.next;
            if page.starts_over || !self.state.extend(&self.edits(&page.list)) {
                return Ok(self.reload().await?);
            }
            if !page.has_more {
                return Ok(());
            }
        }
    }

    /// Commits what `change` does to the document as it was at `heads`, or else as it is. Gives the
    /// hash of the edit, unless it changed nothing. Hashes that this `Document` gave before a
    /// compaction still serve as `heads`.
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
        let made = match self.state.make(heads, change) {
            Ok(None) if supersedes.is_none() => return Ok(None),
            Err(error) if self.state.is_spoiled => {
                self.reload().await?;
                return Err(error);
            }
            made => made?,
        };
        let ops = edit::encode(&self.name, supersedes, made.as_ref().map(|it| &*it.change));
        let written = self.branch.writer().commit(ops, &[]).await;
        if written.is_err() || self.state.is_spoiled {
            self.reload().await?;
        }
        written?;
        Ok(made.and_then(|made| self.state.history.local(&made.hash)))
    }

    async fn reload(&mut self) -> Result<(), StorageError> {
        let Changes { list: changes, next: position, .. } = self.branch.history().await?;
        self.state.rebuild(&self.edits(&changes));
        self.position = position;
        Ok(())
    }

    fn edits(&self, changes: &[Change]) -> Vec<Edit> {
        changes.iter().flat_map(|change| Stored::from(change).edits(&self.name)).collect()
    }

    /// Makes again this device's edits that version 0.1.0 stranded.
    async fn rework(&mut self) -> Result<(), DocError> {
        let stranded = self.state.stranded();
        if stranded.is_empty() {
            return Ok(());
        }
        let former = self.branch.former_changes().await?;
        let user = self.branch.repository().client().key();
        let past = rework::Past::new(user, &self.name, former.iter().map(Stored::from));
        let reworked = Vec::from_iter(self.state.selection.reworked());
        for hash in stranded {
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

/// Opens each document, which makes again the edits of this device that version 0.1.0 stranded.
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
    Stored::from(change).name()
}

/// Folds each document's edits into few changes, without the values that were overwritten or deleted.
/// Every change that it gives is one that it was given, at most with other `ops`.
pub(crate) fn squash(changes: Vec<Change>, user: PubKey) -> Vec<Change> {
    let (mut kept, mut documents) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for change in changes {
        match edited_by(&change) {
            Some(name) => documents.entry(name).or_default().push(change),
            None => kept.push(change),
        }
    }
    for (name, changes) in documents {
        let stored = Vec::from_iter(changes.iter().map(Stored::from));
        let outcomes = compact::compact(&name, &stored, user, edit::MAX_BYTES);
        kept.extend(changes.into_iter().zip(outcomes).filter_map(|(mut change, ops)| {
            change.ops = ops?;
            Some(change)
        }));
    }
    kept
}

/// Automerge asserts things of changes that a dishonest member need not keep to.
fn guarded<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok().flatten()
}
