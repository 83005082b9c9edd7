//! Copies a whole store: into a backup, out of one, and from SQLite to PostgreSQL.

mod archive;
mod backup;
mod relocate;
mod restore;
mod tables;
mod target;

use futures::{StreamExt, TryStreamExt, stream};
use lofleet_wire::{Digest, record};

pub use self::relocate::relocate;
pub use self::restore::restore;
use crate::objects::Objects;
use crate::pack::PackName;
use crate::{CopyError, Failure};

const PARALLEL_COPIES: usize = 3;

#[derive(Debug, Default)]
pub struct Copied {
    /// The name of the backup that was made or restored.
    pub backup: Option<String>,
    pub rows: u64,
    pub packs: u64,
    /// What the destination did not have already.
    pub copied_packs: u64,
    pub copied_bytes: u64,
    /// Packs that were missing or damaged at the source. What there was of them has been copied.
    pub damaged_packs: u64,
}

impl Copied {
    fn check_whole(&self, is_required: bool) -> Result<(), CopyError> {
        match self.damaged_packs {
            count @ 1.. if is_required => Err(CopyError::Incomplete(count)),
            _ => Ok(()),
        }
    }
}

record! {
    #[derive(Copy)]
    struct PackEntry {
        name: [u8; 16],
        hash: Digest,
        size: u64,
    }
}

/// A place, and what the keys of its packs start with.
type Shelf<'a> = (&'a Objects, &'a str);

fn key_on((_, prefix): Shelf, pack: [u8; 16]) -> String {
    format!("{prefix}{}", PackName(pack).object_key())
}

/// Copies the packs that `to` lacks, checking each against its hash.
async fn copy_packs(
    packs: &[PackEntry],
    from: Shelf<'_>,
    to: Shelf<'_>,
    report: &mut Copied,
) -> Result<(), Failure> {
    let present = to.0.list(&format!("{}{}", to.1, crate::pack::FOLDER)).await?;
    let lacking =
        packs.iter().filter(|pack| present.get(&key_on(to, pack.name)) != Some(&pack.size));
    let copy = |PackEntry { name, hash, size }| async move {
        let Some(mut content) = from.0.get(&key_on(from, name), 0..size).await? else {
            return Ok::<_, Failure>((0, false));
        };
        let is_sound = Digest::of(&content) == hash;
        // A wrong size makes the next run try the pack again, when it may have been repaired.
        if !is_sound && content.len() as u64 == size {
            content = [&content[..], &[0]].concat().into();
        }
        to.0.put(&key_on(to, name), content).await?;
        Ok((size, is_sound))
    };
    let lacking: Vec<_> = lacking.copied().collect();
    let mut copies = stream::iter(lacking).map(copy).buffer_unordered(PARALLEL_COPIES);
    while let Some((bytes, is_sound)) = copies.try_next().await? {
        report.copied_packs += u64::from(bytes > 0);
        report.copied_bytes += bytes;
        report.damaged_packs += u64::from(!is_sound);
    }
    report.packs = packs.len() as u64;
    Ok(())
}
