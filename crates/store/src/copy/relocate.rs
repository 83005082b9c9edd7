//! Moves a stopped community from SQLite to PostgreSQL, and its packs to another place if asked.
//!
//! The source is marked as moved before the target may serve, so the two never both do.

use std::path::Path;

use super::tables::{TABLES, packs_in_use};
use super::target::Target;
use super::{Copied, copy_packs};
use crate::identity::{self, Identity, stage};
use crate::metrics::Metrics;
use crate::objects::Objects;
use crate::sql::{FORMAT, Sql};
use crate::{CopyError, Database, OpenError, Place, Storage};

/// It deletes nothing, and can be run again after a failure.
pub async fn relocate(
    folder: &Path,
    packs: &Place,
    to: &Storage,
    only_if_whole: bool,
) -> Result<Copied, CopyError> {
    let nothing = || CopyError::NothingToMove(folder.into());
    if !folder.is_dir() {
        return Err(nothing());
    }
    let sql = Sql::open(&Database::Embedded(folder.into())).await?;
    let objects = Objects::open(packs, Metrics::unregistered().s3_requests).await?;
    let identity = Identity::read(&sql).await?.ok_or_else(nothing)?;
    if identity.secret_check != identity::secret_check(&to.key) {
        return Err(OpenError::WrongSecret.into());
    }
    if identity.owns(&objects).await? != Some(true) {
        return Err(OpenError::WrongPlace(packs.to_string()).into());
    }
    let target = match Target::open(to, FORMAT).await {
        Err(CopyError::Done) if identity.stage != stage::MOVED => {
            return Err(CopyError::Occupied("the database".into()));
        }
        target => target?,
    };
    match identity.stage {
        stage::FILLING => return Err(OpenError::Unfinished.into()),
        stage::MOVED if target.unfinished.is_none() => return Err(OpenError::Moved.into()),
        _ => {}
    }
    // With packs elsewhere the store gets a new id, or the old place would pass for its own.
    let is_same_place = identity.owns(&target.objects).await? == Some(true);
    let store = if is_same_place { identity.store } else { target.new_id() };
    target.claim(&Identity { store, ..identity }).await?;

    let (mut report, mut snapshot) = (Copied::default(), sql.snapshot().await?);
    let packs = packs_in_use(&mut snapshot).await?;
    for table in TABLES {
        let mut after = Vec::new();
        while let Some(part) = table.next_part(&mut snapshot, &mut after).await? {
            report.rows += target.load(part).await?;
        }
    }
    snapshot.roll_back().await?;
    copy_packs(&packs, (&objects, ""), (&target.objects, ""), &mut report).await?;
    report.check_whole(only_if_whole)?;
    Identity::set_stage(&sql, stage::MOVED).await?;
    sql.close().await;
    target.finish().await?;
    Ok(report)
}
