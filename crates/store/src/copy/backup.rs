//! Backs up a store while it serves.
//!
//! The lease is taken before the snapshot, and the collector deletes nothing while it is held, so
//! every pack that the snapshot names stays until it has been copied.

use std::num::NonZeroUsize;

use super::archive::{Archive, Manifest, manifest_key, part_key};
use super::tables::{INVITATIONS, TABLES, packs_in_use};
use super::{Copied, copy_packs};
use crate::identity::Identity;
use crate::sql::FORMAT;
use crate::{CopyError, Failure, Lease, Place};

impl Lease {
    /// With `keep`, older backups beyond that many are deleted once this one is whole.
    pub async fn back_up(
        &self,
        to: &Place,
        keep: Option<NonZeroUsize>,
    ) -> Result<Copied, CopyError> {
        self.during(back_up(self, to, keep)).await
    }
}

async fn back_up(
    lease: &Lease,
    to: &Place,
    keep: Option<NonZeroUsize>,
) -> Result<Copied, CopyError> {
    let store = &lease.store.0;
    let archive = Archive::open(to, store.key, store.metrics.s3_requests.clone()).await?;
    archive.claim().await?;
    let time =
        humantime::format_rfc3339_millis((store.clock.0)()).to_string().replace(['-', ':'], "");
    let id = Identity::read(&store.sql).await?.ok_or(Failure::BadRow)?.store;
    let name = format!("{time}-{}", hex::encode(&id[..4]));
    let (mut report, mut parts) = (Copied::default(), 0);

    let mut snapshot = store.sql.snapshot().await?;
    let packs = packs_in_use(&mut snapshot).await?;
    for table in TABLES.iter().filter(|table| table.name != INVITATIONS) {
        let mut after = Vec::new();
        while let Some(part) = table.next_part(&mut snapshot, &mut after).await? {
            archive.write(&part_key(&name, parts), &part).await?;
            (report.rows, parts) = (report.rows + part.row_count(), parts + 1);
        }
    }
    snapshot.roll_back().await?;

    copy_packs(&packs, (&store.objects, ""), archive.shelf(), &mut report).await?;
    // Had the lease lapsed, a missing pack could be the collector's doing and not damage.
    lease.renew().await?;
    archive.write(&manifest_key(&name), &Manifest { format: FORMAT, parts, packs }).await?;
    if let Some(keep) = keep.filter(|_| report.damaged_packs == 0) {
        archive.prune(&name, keep.get() - 1).await?;
    }
    Ok(Copied { backup: Some(name), ..report })
}
