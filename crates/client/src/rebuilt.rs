//! What a rebuild after damage means to an application that keeps state of its own: [`Rebuilt`].

use std::collections::{BTreeSet, HashSet};

use lofleet_wire::Digest;

use crate::replica::Tx;
use crate::{Position, Repository, StorageError};

/// How the replica stands to one from which an application has read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rebuilt {
    /// It has not been rebuilt since.
    No,
    /// It may lack changes until it has synced.
    CatchingUp,
    /// It has all that it will get again. These changes are lost, and must not be taken for replaced.
    Lacks(BTreeSet<Digest>),
}

impl Repository {
    /// Whether the replica was rebuilt after `position` was read. `relied_on` gives the ids of the changes to
    /// look for, if so.
    pub async fn rebuilt_since(
        &self,
        position: Position,
        relied_on: impl FnOnce() -> BTreeSet<Digest>,
    ) -> Result<Rebuilt, StorageError> {
        let repo = self.stored.row;
        let sql = "SELECT repo IN (SELECT repo FROM replayed) FROM rebuilds WHERE repo = ? AND position > ?";
        match self.replica().read(move |db| db.value(sql, [repo, position.0 as i64])).await? {
            None => return Ok(Rebuilt::No),
            Some(true) => return Ok(Rebuilt::CatchingUp),
            Some(false) => {}
        }
        let mut ids = relied_on();
        let look = move |tx: &mut Tx| {
            tx.on(repo, |work| {
                let sql = "SELECT id FROM changes WHERE repo = ?1 UNION SELECT id FROM commits WHERE repo = ?1";
                let known = HashSet::<Digest>::from_iter(work.db.decoded(sql, [repo])?);
                ids.retain(|id| !known.contains(id) && !work.state.snapshots.cover(&id.mark()));
                Ok(Rebuilt::Lacks(ids))
            })
        };
        self.replica().write(look).await
    }
}
