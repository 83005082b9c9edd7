//! Recognises a synced folder that was moved or copied, by its marker, and gives it the index that it had.

use lofleet_client::Repository;

use super::FolderError;
use super::index::{Description, Index, Record};
use super::marker::Marker;
use crate::disk::Tree;

/// Says whether another index described this folder. A copy may be incomplete, so what it lacks is
/// forgotten, and not taken for deleted.
pub(super) fn take_over_index(
    repository: &Repository,
    index: &mut Index,
    marker: &mut Marker,
    tree: &mut Tree,
) -> Result<bool, FolderError> {
    let found = Description::all(repository).find(|it| marker.mark.follows(&it.mark));
    let Some(((mut records, anchor), old)) = found.and_then(|it| Some((it.content()?, it))) else {
        return Ok(false);
    };
    let mut inode = |name: &crate::files::Name| {
        let stat = tree.open(name.parent().as_ref()).ok()?.stat(name.last_part()).ok()??;
        Some(stat.identity.inode)
    };
    let is_moved = !Marker::is_at(&old.path)
        && records.iter().any(|(name, record)| {
            matches!(record, Record::File(known) if inode(name) == Some(known.stamp.inode))
        });
    if !is_moved {
        records.retain(|name, _| inode(name).is_some());
        marker.renew()?;
    }
    index.replace(marker.mark, records, anchor)?;
    index.take_over_lists(&old)?;
    if is_moved {
        old.retire();
    }
    Ok(true)
}
