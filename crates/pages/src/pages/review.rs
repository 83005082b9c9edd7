//! What the first connection checks: that the database, its parity and its log are of one state.

use std::{fs, io};

use super::Pages;
use crate::disk::{self, LOG, PAGE_BYTES, STRAY_LOG, beside};
use crate::log::{Log, Origin};
use crate::parity::{RECORD_BYTES, Record, Trailer, count_groups};
use crate::{Damage, Flush};

impl Pages {
    /// It gives a file that was cut short its length back, makes the parity that is missing or is that of
    /// another state, and sets aside a log of another state. It fails if commits that were flushed are gone.
    pub(crate) fn review(&mut self) -> io::Result<()> {
        // SQLite would take an empty file for a new database, and delete its log.
        self.extend_with_damage(1)?;
        let log = self.has_log()?.then(|| Log::open(&self.path, self.flush)).transpose()?;
        let origin = log.as_ref().and_then(Log::origin);
        if self.has_foreign_parity(origin)? {
            self.parity.set_len(0)?;
        }
        let Some(first) = self.sound_or_mended(0) else { return Ok(()) };
        let state = Trailer::of(&first).state;
        let is_stray = origin.is_some_and(|origin| !origin.fits(state));
        let is_lossy = self.flush != Flush::Checkpoints
            && (is_stray || Log::lacks_commits(&self.path, log.as_ref(), state));
        // The word is left first, since nothing shows the loss once the log has moved.
        let loss = is_lossy.then(|| disk::beyond_mending(&self.path, Damage::Log));
        drop(log);
        if is_stray {
            fs::rename(beside(&self.path, LOG), beside(&self.path, STRAY_LOG))?;
        }
        self.restore_length()?;
        self.complete_parity()?;
        loss.map_or(Ok(()), Err)
    }

    /// Every checkpoint writes the first page and its record, so these two speak for their files.
    fn has_foreign_parity(&self, log: Option<Origin>) -> io::Result<bool> {
        let Some(first) = self.sealed(0).map(|page| Trailer::of(&page)) else { return Ok(false) };
        let Some(recorded) = Record::read(&self.parity, 0).map(|it| it.trailer(0)) else {
            return Ok(true);
        };
        let fits = |trailer: Trailer| log.is_some_and(|log| log.fits(trailer.state));
        if first == recorded {
            return Ok(false);
        } else if first.generation >= recorded.generation {
            // After a checkpoint that was cut short, the log has every page that the parity is behind on.
            return Ok(!(fits(first) && fits(recorded)));
        }
        // A backup has no page that is later than its first. If there is one, only the first is stale.
        let is_later = |page: Vec<u8>| Trailer::of(&page).generation > first.generation;
        let pages = self.file.metadata()?.len() / PAGE_BYTES as u64;
        Ok(fits(first) || !(1..pages).filter_map(|number| self.sealed(number)).any(is_later))
    }

    fn complete_parity(&self) -> io::Result<()> {
        let missing = self.parity.metadata()?.len() / RECORD_BYTES..count_groups(self.count()?);
        if missing.is_empty() {
            return Ok(());
        }
        let mut made = missing.map(|it| Record::write(&self.parity, it, &self.members(it)?));
        // A full disk must not keep anyone from reading, or from deleting.
        if let Err(error) = made.try_for_each(|it| it).and(disk::flush(&self.parity, self.flush)) {
            tracing::warn!("cannot write the parity of {}: {error}", self.path.display());
        }
        Ok(())
    }
}
