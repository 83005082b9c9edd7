//! Shared documents, on Automerge: each edit of a [`Document`] is one change of a branch.
//!
//! As JSON, maps merge by key, lists by item and strings by character. What cannot merge is a [`Conflict`].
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
mod json;
mod merged;
mod node;
mod operations;
mod patch;
mod promotion;
mod rework;
mod selection;
mod state;
#[cfg(test)]
mod tests;
mod versions;

use std::collections::{BTreeMap, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};

pub use automerge;
use automerge::transaction::Transaction;
use automerge::{Automerge, AutomergeError, ChangeHash, ROOT};
use lofleet_client::{Branch, Change, Changes, Position, StorageError, WriteError};
use lofleet_wire::PubKey;

use self::edit::{Edit, Stored};
pub use self::json::{Conflict, ConflictKind};
pub use self::patch::{Patch, check_integers, child_path};
use self::state::State;
pub use self::versions::{DocVersion, Revision, Source, Step};

const MAX_NAME_BYTES: usize = 255;

#[derive(Debug, thiserror::Error)]
pub enum DocError {
    #[error("a document's name has 1 to {MAX_NAME_BYTES} bytes")]
    BadName,
    #[error("the document is nested more than {} levels deep", node::MAX_DEPTH)]
    TooDeep,
    #[error("one edit deletes or repeats at most {} items; split it", edit::FREE_OPERATIONS)]
    TooManyOperations,
    #[error("{0:?} is no JSON Pointer, such as /beds/0/name")]
    BadPath(String),
    #[error("the document has no place {0:?}")]
    NoValue(String),
    #[error("the integer {0:.40} is too large to keep exactly; send it as a string")]
    IntegerTooLarge(String),
    #[error("the whole document can only be replaced, and by an object")]
    NotObject,
    #[error("{0:?} is not a string")]
    NotText(String),
    #[error("the splice reaches beyond {path:?}, which has {length} code points")]
    BeyondText { path: String, length: usize },
    #[error("{0:?} or its insertion has more than {max} code points; split it, or replace it whole", max = merged::MAX_TEXT_CHARS)]
    TextTooLong(String),
    #[error("this device has no single version {0:?} of the document")]
    UnknownVersion(String),
    #[error("a compaction has removed the version {0}; read the document again")]
    CompactedVersion(String),
    #[error("the document has no conflict {0:?}")]
    NoConflict(String),
    #[error("the repository has no document named {0:?}")]
    NoDocument(String),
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
    /// Where each edit first came, by its original hash.
    sources: HashMap<ChangeHash, Source>,
    /// The position at which each of the model's first edits took effect.
    arrivals: Vec<Position>,
}

impl Document {
    /// A document that nobody has edited is empty.
    pub async fn open(branch: &Branch, name: &str) -> Result<Self, DocError> {
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Err(DocError::BadName);
        }
        let state = State::build(branch.repository().client().key(), &[]);
        let (position, sources, arrivals) = Default::default();
        let mut document =
            Self { branch: branch.clone(), name: name.into(), state, position, sources, arrivals };
        document.reload().await?;
        document.rework().await.map(|()| document)
    }

    /// Of objects that were made in one place at the same time it shows one, where [`Self::to_json`]
    /// merges them. A string is a scalar until a part of it is edited, and then a text.
    ///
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
            let edits = self.edits(&page.list);
            if page.starts_over || !self.state.extend(&edits) {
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

    async fn commit(
        &mut self,
        heads: Option<&[ChangeHash]>,
        supersedes: Option<ChangeHash>,
        change: impl FnOnce(&mut Transaction) -> Result<(), AutomergeError>,
    ) -> Result<Option<ChangeHash>, DocError> {
        let (made, mut hash) = (self.state.make(heads, change), None);
        let ops = made.map(|made| {
            hash = made.as_ref().map(|it| it.hash);
            let change = made.as_ref().map(|it| &*it.change);
            (change.is_some() || supersedes.is_some())
                .then(|| edit::encode(&self.name, supersedes, change))
        });
        self.store(ops).await?;
        Ok(hash.and_then(|hash| self.state.history.local(&hash)))
    }

    /// Commits an edit that the state has taken in. If that fails, the state forgets it.
    async fn store(&mut self, ops: Result<Option<Vec<u8>>, DocError>) -> Result<(), DocError> {
        let outcome = match ops {
            Ok(Some(ops)) => {
                let written = self.branch.writer().commit(ops, &[]).await;
                self.state.is_spoiled |= written.is_err();
                written.map(drop).map_err(DocError::from)
            }
            nothing => nothing.map(drop),
        };
        if self.state.is_spoiled {
            self.reload().await?;
        }
        outcome
    }

    async fn reload(&mut self) -> Result<(), StorageError> {
        let Changes { list: changes, next: position, .. } = self.branch.history().await?;
        (self.sources, self.arrivals) = Default::default();
        let edits = self.edits(&changes);
        self.state.rebuild(&edits);
        self.position = position;
        Ok(())
    }

    /// It notes their sources.
    fn edits(&mut self, changes: &[Change]) -> Vec<Edit> {
        let mut all = Vec::new();
        for change in changes {
            let edits = Stored::from(change).edits(&self.name);
            for hash in edits.iter().filter_map(Edit::hash) {
                self.sources.entry(hash).or_insert_with(|| change.into());
            }
            all.extend(edits);
        }
        all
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

/// The names of a branch's documents that have a key or a conflict.
pub async fn names(branch: &Branch) -> Result<Vec<String>, StorageError> {
    let user = branch.repository().client().key();
    let exists = |(name, changes): &(String, Vec<Change>)| {
        let edits = changes.iter().flat_map(|change| Stored::from(change).edits(name));
        State::build(user, &Vec::from_iter(edits)).exists()
    };
    let (documents, _) = by_document(branch.history().await?.list);
    Ok(documents.into_iter().filter(exists).map(|(name, _)| name).collect())
}

/// Each document's changes, and those of no document.
fn by_document(changes: Vec<Change>) -> (BTreeMap<String, Vec<Change>>, Vec<Change>) {
    let (mut documents, mut others) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for change in changes {
        match edited_by(&change) {
            Some(name) => documents.entry(name).or_default().push(change),
            None => others.push(change),
        }
    }
    (documents, others)
}

/// Opens each document, which makes again the edits of this device that version 0.1.0 stranded.
pub async fn rework_all(branch: &Branch) -> Result<(), DocError> {
    let (documents, _) = by_document(branch.history().await?.list);
    for name in documents.into_keys().filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len())) {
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
    let (documents, mut kept) = by_document(changes);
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
