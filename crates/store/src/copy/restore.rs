//! Fills an empty store from a backup.

use super::archive::{Archive, Manifest, manifest_key, part_key};
use super::target::Target;
use super::{Copied, copy_packs};
use crate::identity::{self, Identity, stage};
use crate::metrics::Metrics;
use crate::sql::FORMAT;
use crate::{CopyError, Place, Storage};

/// Restores the backup of that name, or else the newest. It can be run again after a failure.
pub async fn restore(
    from: &Place,
    backup: Option<&str>,
    to: &Storage,
    only_if_whole: bool,
) -> Result<Copied, CopyError> {
    let archive = Archive::open(from, to.key, Metrics::unregistered().s3_requests).await?;
    let backups = archive.backups().await?;
    let (Some(oldest), Some(newest)) = (backups.first(), backups.last()) else {
        return Err(CopyError::NoBackup(from.to_string()));
    };
    let name = backup.unwrap_or(newest);
    if !backups.iter().any(|known| known == name) {
        return Err(CopyError::UnknownBackup(name.into(), oldest.clone(), newest.clone()));
    }
    let Manifest { format, parts, packs } = archive.read(&manifest_key(name)).await?;
    if format > FORMAT {
        return Err(CopyError::NewerFormat);
    }

    let target = Target::open(to, format).await?;
    // With an id of its own, the new store can never be mixed with what is left of the old.
    let store = target.new_id();
    let secret_check = identity::secret_check(&to.key);
    target.claim(&Identity { store, secret_check, stage: stage::FILLING }).await?;
    let mut report = Copied { backup: Some(name.into()), ..Copied::default() };
    for number in 0..parts {
        report.rows += target.load(archive.read(&part_key(name, number)).await?).await?;
    }
    copy_packs(&packs, archive.shelf(), (&target.objects, ""), &mut report).await?;
    report.check_whole(only_if_whole)?;
    target.finish().await?;
    Ok(report)
}
