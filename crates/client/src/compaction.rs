//! Drops a repository's history.

use std::collections::{BTreeMap, HashSet};
use std::time::SystemTime;

use lofleet_repo::Retained;
use lofleet_wire::Digest;

use crate::replica::brokers;
use crate::steps::compact::Kept;
use crate::{Branch, Change, Changes, Repository, Role, StorageError, WriteError};

impl Repository {
    /// A time that has passed both by this device's clock and by a broker's. A compaction drops only what
    /// had expired by then, so one wrong clock destroys nothing.
    pub async fn agreed_time(&self) -> Result<SystemTime, StorageError> {
        let repo = self.stored.row;
        self.replica().read(move |db| brokers::agreed_time(db, repo)).await
    }

    /// Replaces each branch's history with the changes that `keep` returns, in their order. It may
    /// leave changes out, and alter their `ops` and `files`. Only an owner may compact.
    ///
    /// Files that are kept are downloaded first. Brokers drop the rest at the next sync. Only what this
    /// replica has is dropped: any other change comes after those that were kept, whenever it arrives.
    /// A branch's changes must fit in memory.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let home = tempfile::tempdir()?;
    /// # let client = lofleet_client::Client::open(&home).await?;
    /// let sensor = client.create_repository("thermometer").await?;
    /// for reading in ["18", "19", "21"] {
    ///     sensor.main().writer().commit(reading, &[]).await?;
    /// }
    /// sensor.compact(|_branch, mut changes| changes.pop().into_iter().collect()).await?;
    /// let left = sensor.main().history().await?.list;
    /// assert_eq!((left.len(), &left[0].ops[..]), (1, &b"21"[..]));
    /// # Ok(())
    /// # }
    /// ```
    pub async fn compact(
        &self,
        mut keep: impl FnMut(&Branch, Vec<Change>) -> Vec<Change>,
    ) -> Result<(), WriteError> {
        if self.status().await?.role.is_some_and(|role| role != Role::Owner) {
            return Err(WriteError::NotOwner);
        }
        let (mut kept, now) = (BTreeMap::new(), self.agreed_time().await?);
        for branch in self.branches().await? {
            let Changes { list: changes, next: until, .. } = branch.history_at(now).await?;
            let content = |it: &Change| (it.mark, it.id, it.author, Digest::of(&it.ops));
            let originals = HashSet::<_>::from_iter(changes.iter().map(content));
            let changes = keep(&branch, changes);
            self.download_attached(&changes).await.map_err(WriteError::Download)?;
            let retain = |change: Change| Retained {
                branch: branch.id,
                is_summary: !change.is_excerpt && !originals.contains(&content(&change)),
                ..change.into_retained()
            };
            kept.insert(
                branch.id,
                Kept { changes: changes.into_iter().map(retain).collect(), until },
            );
        }
        self.write(|work| work.compact(kept)).await
    }
}
