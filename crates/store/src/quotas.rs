//! How much each member and overlay may store, and how much they do.

use std::collections::HashSet;
use std::sync::Arc;

use lofleet_wire::{Digest, PubKey};
use parking_lot::Mutex;

use crate::ledger::cost;
use crate::pack::state;
use crate::sql::query;
use crate::store::Inner;
use crate::{Author, Directory, Failure, Holder, Overlay, PUBLIC, Store, WriteError};

const MAX_REMEMBERED_REFUSALS: usize = 4096;
/// Clients leave one part in so many of a quota free of files, up to the second bound.
const KEPT_FOR_COMMITS: u64 = 32;
const MAX_KEPT_BYTES: u64 = 64 * 1024 * 1024;
/// The most members, and the most overlays, that [`Usage`] lists.
const MAX_USAGE_ROWS: i64 = 10_000;

/// The quotas, in bytes, of those who have none of their own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quotas {
    pub member: Option<u64>,
    pub overlay: Option<u64>,
    /// For all public blobs together.
    pub public: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Payer {
    Member(PubKey),
    Overlay(Digest),
}

impl Payer {
    pub(crate) fn from_columns(kind: i64, name: [u8; 32]) -> Self {
        if kind == 0 { Self::Member(PubKey(name)) } else { Self::Overlay(Digest(name)) }
    }

    fn columns(self) -> (i64, [u8; 32]) {
        match self {
            Self::Member(key) => (0, key.0),
            Self::Overlay(id) => (1, id.0),
        }
    }
}

/// The quotas in force.
pub(crate) struct Limits(Quotas, Arc<Directory>);

impl Limits {
    pub(crate) fn of(&self, payer: Payer) -> Option<u64> {
        self.1.quotas.get(&payer).copied().or(match payer {
            Payer::Member(crate::PEERS) => None,
            Payer::Member(key) if Holder::of(key).is_the_broker() => None,
            Payer::Member(_) => self.0.member,
            Payer::Overlay(PUBLIC) => self.0.public,
            Payer::Overlay(_) => self.0.overlay,
        })
    }

    /// An overlay with no quota of its own has that of the one that it took over from.
    fn of_overlay(&self, overlay: Overlay) -> Option<u64> {
        let own = Payer::Overlay(overlay.name);
        match self.1.predecessors.get(&overlay.id) {
            Some(&name) if !self.1.quotas.contains_key(&own) => self.of(Payer::Overlay(name)),
            _ => self.of(own),
        }
    }

    /// What is left of the quotas, less the share that is kept for commits. So a full member can still
    /// remove files, edit documents and compact.
    pub(crate) fn room_for_files(&self, author: &Author, used: [i64; 2]) -> Option<u64> {
        let quotas = [self.of(Payer::Member(author.user)), self.of_overlay(author.overlay)];
        let room = |(quota, used): (Option<u64>, i64)| {
            let for_files = quota? - (quota? / KEPT_FOR_COMMITS).min(MAX_KEPT_BYTES);
            Some(for_files.saturating_sub(used.max(0).unsigned_abs()))
        };
        quotas.into_iter().zip(used).filter_map(room).min()
    }

    /// Whether `more` bytes fit beside what the member and the overlay have `used`.
    pub(crate) fn check(
        &self,
        author: &Author,
        used: [i64; 2],
        more: i64,
    ) -> Result<(), WriteError> {
        let place = if author.overlay.name == PUBLIC { "public store" } else { "overlay" };
        let quotas = [
            ("member", self.of(Payer::Member(author.user))),
            (place, self.of_overlay(author.overlay)),
        ];
        for ((whose, quota), used) in quotas.into_iter().zip(used) {
            let wanted = u64::try_from(used + more).unwrap_or(0);
            if let Some(quota) = quota.filter(|&quota| wanted > quota) {
                return Err(WriteError::OverQuota(whose, quota));
            }
        }
        Ok(())
    }
}

/// The authors whose last put was over a quota. Their puts are checked before the upload too, so
/// that trying again fills no packs.
#[derive(Default)]
pub(crate) struct Refused(Mutex<HashSet<[i64; 2]>>);

impl Inner {
    pub(crate) fn limits(&self) -> Limits {
        Limits(self.quotas, self.directory.borrow().clone())
    }

    pub(crate) fn note_over_quota(&self, author: &Author) {
        let mut refused = self.refused.0.lock();
        if refused.len() >= MAX_REMEMBERED_REFUSALS {
            refused.clear();
        }
        refused.insert([author.account, author.overlay.id]);
    }

    pub(crate) async fn check_early(
        &self,
        author: &Author,
        block: Digest,
        size: u64,
    ) -> Result<(), WriteError> {
        let ids @ [account, overlay] = [author.account, author.overlay.id];
        if !self.refused.0.lock().contains(&ids) {
            return Ok(());
        }
        let select = "SELECT (SELECT used FROM ledgers WHERE id = $1), used FROM ledgers WHERE id = $2 \
                      AND NOT EXISTS (SELECT 1 FROM blocks WHERE overlay = $2 AND id = $3)";
        if let Some(used) =
            self.sql.first::<(_, _)>(query!(select, account, overlay, block)).await?
        {
            self.limits().check(author, used.into(), cost(size))?;
            self.refused.0.lock().remove(&ids);
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct Usage {
    /// Bytes used, and the quota. Members come first, and the largest of each kind first.
    pub payers: Vec<(Payer, u64, Option<u64>)>,
    pub packs: u64,
    /// With those that wait to be deleted.
    pub pack_bytes: u64,
    /// The part of that which is blocks in use.
    pub live_bytes: u64,
}

impl Store {
    /// `None` brings the default back.
    pub async fn set_quota(&self, payer: Payer, bytes: Option<u64>) -> Result<(), Failure> {
        let (mut transaction, (kind, name)) = (self.begin_change().await?, payer.columns());
        transaction
            .run(query!("DELETE FROM quotas WHERE kind = $1 AND name = $2", kind, name))
            .await?;
        if let Some(bytes) = bytes {
            transaction
                .run(query!("INSERT INTO quotas VALUES ($1, $2, $3)", kind, name, bytes))
                .await?;
        }
        self.commit_change(transaction).await
    }

    pub async fn usage(&self) -> Result<Usage, Failure> {
        let (limits, mut payers) =
            (Limits(self.0.quotas, self.fresh_directory().await?), Vec::new());
        for (kind, least, most) in [(0, 0, i64::MAX), (1, i64::MIN, -1)] {
            let select = "SELECT id, name, used FROM ledgers WHERE id BETWEEN $1 AND $2 AND used > 0 \
                          ORDER BY used DESC LIMIT $3";
            for (id, name, used) in
                self.0.sql.all(query!(select, least, most, MAX_USAGE_ROWS)).await?
            {
                let payer = Payer::from_columns(kind, name);
                let quota = match payer {
                    Payer::Overlay(name) => limits.of_overlay(Overlay { id, name }),
                    Payer::Member(_) => limits.of(payer),
                };
                payers.push((payer, used, quota));
            }
        }
        let listed: std::collections::BTreeSet<_> = payers.iter().map(|row| row.0).collect();
        let unused = limits.1.quotas.iter().filter(|(payer, _)| !listed.contains(payer));
        payers.extend(unused.map(|(&payer, &quota)| (payer, 0, Some(quota))));
        payers.sort_by_key(|row| row.0.columns().0);
        let (packs, pack_bytes, live_bytes) = self.pack_totals().await?;
        Ok(Usage { payers, packs, pack_bytes, live_bytes })
    }

    /// Brings up to date the metrics of space.
    pub async fn measure(&self) -> Result<(), Failure> {
        let metrics = &self.0.metrics;
        let fullest = self.0.disks.sizes().min();
        for (gauge, bytes) in metrics.disk_bytes.iter().zip(fullest.into_iter().flatten()) {
            gauge.with_label_values::<&str>(&[]).set(bytes as i64);
        }
        let (_, packs, live) = self.pack_totals().await?;
        metrics.stored_bytes.set(packs as i64);
        metrics.live_bytes.set(live as i64);
        Ok(())
    }

    async fn pack_totals(&self) -> Result<(u64, u64, u64), Failure> {
        let select = "SELECT count(*), CAST(coalesce(sum(size), 0) AS BIGINT), \
            CAST(coalesce(sum(CASE WHEN live < filled THEN live ELSE filled END), 0) AS BIGINT) \
            FROM packs WHERE state >= $1 AND size > 0";
        Ok(self.0.sql.first(query!(select, state::LIVE)).await?.unwrap_or_default())
    }
}
