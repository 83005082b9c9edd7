//! The database's [`Pages`], and the parity from which a damaged one is made again.
//!
//! A page counts only if it has its sum and is no older than its group's record says. A record that is older
//! than one of its pages, or is damaged, is written again.
//!
//! Only a checkpoint writes pages. It checks a whole group before it changes one page of it, and flushes the new
//! parity with the pages. If it is cut short, the log still has all that it wrote, and it is done again.

mod review;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use crate::disk::{self, LOG, PAGE_BYTES, PARITY, beside};
use crate::lock::{self, Lock};
use crate::parity::{
    CONTENT_BYTES, Member, Members, RECORD_BYTES, Record, SECTION_GROUPS, SECTION_PAGES, State,
    Trailer, count_groups, group_of, pages_of,
};
use crate::{Damage, Flush};

/// Where SQLite's header has the number of pages, and the `user_version`.
const COUNT_AT: usize = 28;
const FORMAT_AT: usize = 60;
/// Set on disk in the top byte of a `user_version` that is not the newest. A program that knows that format
/// does not know of sums, and so must refuse the file.
const TOO_NEW: u8 = 0x40;
/// A damaged page whose generation is further ahead of its record's has random bytes there.
const MAX_LEAD: u64 = 1 << 32;

pub(crate) struct Pages {
    path: PathBuf,
    flush: Flush,
    newest_format: i64,
    file: File,
    parity: File,
    /// The groups whose records have been checked whole since the last checkpoint of this connection.
    checked: BTreeSet<u64>,
    writing: Option<Writing>,
}

struct Writing {
    _lock: Lock,
    /// The groups whose parity is to be written, all of one section.
    groups: BTreeMap<u64, Members>,
    /// How long the file is to be in the end.
    wanted_pages: u64,
    /// The greatest so far, and the state that the first page is to have.
    generation: u64,
    state: State,
}

pub(crate) fn bar_older_programs(first: &mut [u8], newest_format: i64) {
    let format = i32::from_be_bytes(std::array::from_fn(|at| first[FORMAT_AT + at]));
    if i64::from(format) < newest_format {
        first[FORMAT_AT] |= TOO_NEW;
    }
}

impl Pages {
    pub(crate) fn open(path: &Path, flush: Flush, newest_format: i64) -> io::Result<Self> {
        let (file, parity) = (disk::open(path)?, disk::open(&beside(path, PARITY))?);
        let (path, checked) = (path.into(), BTreeSet::new());
        Ok(Self { path, flush, newest_format, file, parity, checked, writing: None })
    }

    fn has_log(&self) -> io::Result<bool> {
        beside(&self.path, LOG).try_exists()
    }

    /// Turns a lost end into damaged pages. A checkpoint that was cut short also leaves the file shorter than its
    /// header says, but then there is a log, and the parity knows nothing of the pages past the end.
    fn restore_length(&self) -> io::Result<()> {
        let (Some(first), end) = (self.sound(0), self.count()?) else { return Ok(()) };
        if !self.recorded(end).is_in_parity() && self.has_log()? {
            return Ok(());
        }
        let count = std::array::from_fn(|at| first[COUNT_AT + at]);
        self.extend_with_damage(u32::from_be_bytes(count).into())
    }

    fn extend_with_damage(&self, pages: u64) -> io::Result<()> {
        if self.count()? < pages { self.file.set_len(pages * PAGE_BYTES as u64) } else { Ok(()) }
    }

    fn count(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len().div_ceil(PAGE_BYTES as u64))
    }

    pub(crate) fn size(&self) -> io::Result<u64> {
        let wanted = self.writing.as_ref().map_or(0, |writing| writing.wanted_pages);
        Ok(self.count()?.max(wanted) * PAGE_BYTES as u64)
    }

    /// SQLite reads a page, or a part of one.
    pub(crate) fn read(&mut self, into: &mut [u8], offset: u64) -> io::Result<()> {
        let (number, start) = (offset / PAGE_BYTES as u64, (offset % PAGE_BYTES as u64) as usize);
        let mut page = self.page(number).inspect_err(|_| into.fill(0))?;
        page[CONTENT_BYTES..].fill(0);
        if number == 0 {
            page[FORMAT_AT] &= !TOO_NEW;
        }
        into.copy_from_slice(
            page.get(start..start + into.len()).ok_or(io::ErrorKind::Unsupported)?,
        );
        Ok(())
    }

    pub(crate) fn state(&mut self) -> io::Result<State> {
        Ok(Trailer::of(&self.page(0)?).state)
    }

    fn page(&mut self, number: u64) -> io::Result<Vec<u8>> {
        let group = group_of(number);
        if let Some(page) = self.sealed(number).filter(|page| self.is_on_record(number, page)) {
            self.checked.insert(group);
            return Ok(page);
        }
        // The header is read without SQLite's locks, so a checkpoint may have been writing it.
        let lock = self.writing.is_none().then(|| Lock::take(&self.path, lock::PAGES));
        let lock = lock.transpose()?;
        self.restore_length()?;
        // SQLite reads a page that it has added and not yet written, and expects zeros.
        if number >= self.count()? {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let page = self.sound_or_mended(number);
        let page = page.ok_or_else(|| disk::beyond_mending(&self.path, Damage::Pages))?;
        self.checked.remove(&group);
        // Parity that there was no room for is left to the next review.
        let has_place = self.parity.metadata()?.len() >= (group + 1) * RECORD_BYTES;
        if lock.is_some() && has_place && !self.is_on_record(number, &page) {
            let path = self.path.display();
            match Record::write(&self.parity, group, &self.members(group)?) {
                Ok(()) => tracing::warn!("the parity of {path} was damaged, and has been mended"),
                Err(error) => tracing::warn!("cannot write the parity of {path}: {error}"),
            }
        }
        Ok(page)
    }

    fn is_on_record(&self, number: u64, page: &[u8]) -> bool {
        let group = group_of(number);
        Record::read(&self.parity, group).is_some_and(|record| {
            record.trailer(number) == Trailer::of(page)
                && (self.checked.contains(&group) || record.xor(&self.parity).is_some())
        })
    }

    /// All zeros if nothing is known.
    fn recorded(&self, number: u64) -> Trailer {
        let record = Record::read(&self.parity, group_of(number));
        record.map(|record| record.trailer(number)).unwrap_or_default()
    }

    fn stored(&self, number: u64) -> Vec<u8> {
        disk::read(&self.file, number * PAGE_BYTES as u64, PAGE_BYTES)
    }

    /// It may be an old version.
    fn sealed(&self, number: u64) -> Option<Vec<u8>> {
        Some(self.stored(number)).filter(|page| disk::is_sealed(number, page))
    }

    fn sound(&self, number: u64) -> Option<Vec<u8>> {
        self.sealed(number).filter(|page| Trailer::of(page).is_current(&self.recorded(number)))
    }

    /// Nobody else may be writing pages.
    fn sound_or_mended(&self, number: u64) -> Option<Vec<u8>> {
        self.sound(number).or_else(|| self.mend(number))
    }

    /// Whether what is left of a damaged page shows that it was written after its record.
    fn has_outrun(&self, number: u64, recorded: Trailer) -> bool {
        let left = Trailer::of(&self.stored(number));
        // A checkpoint may have torn the first page. An old one is then held against the log.
        let may_be_torn = number == 0 && self.has_log().unwrap_or(false);
        (1..MAX_LEAD).contains(&left.generation.wrapping_sub(recorded.generation))
            && left.sum != recorded.sum
            && !may_be_torn
    }

    fn mend(&self, number: u64) -> Option<Vec<u8>> {
        let record = Record::read(&self.parity, group_of(number))?;
        let (recorded, mut page) = (record.trailer(number), record.xor(&self.parity)?);
        for other in pages_of(group_of(number)).filter(|&other| other != number) {
            let recorded = record.trailer(other);
            if recorded.is_in_parity() {
                disk::xor(&mut page, &self.sealed(other).filter(|it| Trailer::of(it) == recorded)?);
            }
        }
        if !disk::is_sealed(number, &page) || self.has_outrun(number, recorded) {
            return None;
        }
        let written = disk::write(&self.file, number * PAGE_BYTES as u64, &page);
        let (path, number) = (self.path.display(), number + 1);
        match written.and_then(|()| disk::flush(&self.file, self.flush)) {
            Ok(()) => tracing::warn!("page {number} of {path} was damaged, and has been mended"),
            Err(error) => tracing::warn!(
                "page {number} of {path} is damaged, and its mended copy cannot be stored: {error}"
            ),
        }
        Some(page)
    }

    fn members(&self, group: u64) -> io::Result<Members> {
        let count = self.count()?;
        let member = |number| match self.sound_or_mended(number) {
            Some(page) => (number, Member::Sound(page)),
            None => (number, Member::Lost(self.recorded(number).generation)),
        };
        Ok(pages_of(group).filter(|&number| number < count).map(member).collect())
    }

    pub(crate) fn is_in_checkpoint(&self) -> bool {
        self.writing.is_some()
    }

    /// Runs one step of a checkpoint. After one that fails, the parity is that of what was written.
    fn step(&mut self, work: impl FnOnce(&Self, &mut Writing) -> io::Result<()>) -> io::Result<()> {
        let mut writing = match self.writing.take() {
            Some(writing) => writing,
            None => {
                let _lock = Lock::take(&self.path, lock::PAGES)?;
                self.restore_length()?;
                let first = self.sound_or_mended(0);
                let first = first.map_or_else(|| self.recorded(0), |page| Trailer::of(&page));
                let (generation, state) = (first.generation + 1, first.state);
                Writing { _lock, groups: BTreeMap::new(), wanted_pages: 0, generation, state }
            }
        };
        let outcome = work(self, &mut writing);
        self.writing = Some(writing);
        outcome.inspect_err(|_| self.abandon())
    }

    /// Ends a checkpoint that did not get as far as [`Self::finish`], if there is one.
    pub(crate) fn abandon(&mut self) {
        if let Some(mut writing) = self.writing.take() {
            // The checkpoint is done again, and this with it.
            let _ = self.write_groups(&mut writing);
        }
    }

    fn write_groups(&self, writing: &mut Writing) -> io::Result<()> {
        let groups = std::mem::take(&mut writing.groups);
        groups.iter().try_for_each(|(&group, members)| Record::write(&self.parity, group, members))
    }

    /// The pages of a group that is about to change.
    fn touch<'w>(&self, writing: &'w mut Writing, group: u64) -> io::Result<&'w mut Members> {
        if writing.groups.keys().any(|other| other / SECTION_GROUPS != group / SECTION_GROUPS) {
            self.write_groups(writing)?;
        }
        let members = writing.groups.remove(&group).map_or_else(|| self.members(group), Ok)?;
        Ok(writing.groups.entry(group).or_insert(members))
    }

    fn put(&self, writing: &mut Writing, number: u64, mut page: Vec<u8>) -> io::Result<()> {
        let old = self.touch(writing, group_of(number))?.get(&number).map(Member::trailer);
        writing.generation = writing.generation.max(old.unwrap_or_default().generation + 1);
        let mut trailer = Trailer { generation: writing.generation, ..Trailer::default() };
        if number == 0 {
            trailer.state = writing.state;
            bar_older_programs(&mut page, self.newest_format);
        }
        page[CONTENT_BYTES..].copy_from_slice(&trailer.to_bytes());
        disk::seal(number, &mut page);
        let offset = number * PAGE_BYTES as u64;
        if let Err(error) = disk::write(&self.file, offset, &page) {
            // Half of a new page, on a full disk, would look like damage.
            if self.file.metadata()?.len() < offset + PAGE_BYTES as u64 {
                self.file.set_len(offset)?;
            }
            return Err(error);
        }
        self.touch(writing, group_of(number))?.insert(number, Member::Sound(page));
        Ok(())
    }

    /// SQLite may skip a page that it does not use, and a hole would look like damage.
    fn fill_to(&self, writing: &mut Writing, pages: u64) -> io::Result<()> {
        (self.count()?..pages).try_for_each(|number| self.put(writing, number, vec![0; PAGE_BYTES]))
    }

    pub(crate) fn write(&mut self, page: &[u8], offset: u64) -> io::Result<()> {
        if page.len() != PAGE_BYTES || !offset.is_multiple_of(PAGE_BYTES as u64) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let number = offset / PAGE_BYTES as u64;
        self.step(|pages, writing| {
            pages.fill_to(writing, number)?;
            pages.put(writing, number, page.into())
        })
    }

    pub(crate) fn set_size(&mut self, bytes: u64) -> io::Result<()> {
        let wanted = bytes / PAGE_BYTES as u64;
        self.step(|pages, writing| {
            writing.wanted_pages = wanted;
            if wanted >= pages.count()? {
                return Ok(());
            }
            let groups = count_groups(wanted);
            writing.groups.retain(|&group, _| group < groups);
            for group in wanted / SECTION_PAGES * SECTION_GROUPS..groups {
                pages.touch(writing, group)?.retain(|&number, _| number < wanted);
            }
            pages.file.set_len(wanted * PAGE_BYTES as u64)?;
            let length = pages.parity.metadata()?.len();
            pages.parity.set_len(length.min(groups * RECORD_BYTES))
        })
    }

    /// Ends a checkpoint, which has brought the database to `state`.
    pub(crate) fn finish(&mut self, state: State) -> io::Result<()> {
        self.step(|pages, writing| {
            pages.fill_to(writing, writing.wanted_pages)?;
            // Only its last sector changes, so a power cut cannot tear it.
            if let Some(Member::Sound(first)) = pages.touch(writing, 0)?.get(&0) {
                let first = first.clone();
                writing.state = state;
                pages.put(writing, 0, first)?;
            }
            pages.write_groups(writing)?;
            disk::flush(&pages.file, pages.flush)?;
            disk::flush(&pages.parity, pages.flush)
        })?;
        self.writing = None;
        self.checked.clear();
        Ok(())
    }
}
