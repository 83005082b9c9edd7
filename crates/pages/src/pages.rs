//! The database's [`Pages`], and the parity from which a damaged one is made again.
//!
//! Each section of 256 pages has 16 groups, which take its pages in turn, so that neighbours are in different
//! groups. A group's record in the parity file is the sums of its pages and then their XOR.
//!
//! Only a checkpoint writes pages. It checks a whole group before it changes one page of it, and flushes the new
//! parity with the pages. If it is cut short, the log still has all that it wrote, and it is done again.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use crate::disk::{self, LOG, PAGE_BYTES, PARITY, SUM_BYTES, beside};
use crate::lock::{self, Lock};
use crate::{Damage, Flush};

/// The end of each page, which SQLite leaves alone. Before the sum, the first page has random bytes that change at
/// each checkpoint, and so tie the parity file to this state of the database.
pub(crate) const RESERVED_BYTES: usize = 32;
const CONTENT_BYTES: usize = PAGE_BYTES - RESERVED_BYTES;
const GROUP_PAGES: u64 = 16;
const SECTION_GROUPS: u64 = 16;
const SECTION_PAGES: u64 = GROUP_PAGES * SECTION_GROUPS;
const SUMS_BYTES: usize = GROUP_PAGES as usize * SUM_BYTES;
const RECORD_BYTES: usize = SUMS_BYTES + PAGE_BYTES;
/// Where SQLite's header has the number of pages.
const COUNT_AT: usize = 28;

/// By their numbers, from 0. Those past the end, and those that are lost, are left out.
type Members = BTreeMap<u64, Vec<u8>>;

pub(crate) struct Pages {
    path: PathBuf,
    flush: Flush,
    file: File,
    parity: File,
    writing: Option<Writing>,
}

struct Writing {
    _lock: Lock,
    /// The groups whose parity is to be written, all of one section.
    groups: BTreeMap<u64, Members>,
    /// How long the file is to be in the end.
    wanted_pages: u64,
}

fn group_of(page: u64) -> u64 {
    page / SECTION_PAGES * SECTION_GROUPS + page % SECTION_GROUPS
}

fn pages_of(group: u64) -> impl Iterator<Item = u64> {
    let first = group / SECTION_GROUPS * SECTION_PAGES + group % SECTION_GROUPS;
    (0..GROUP_PAGES).map(move |place| first + place * SECTION_GROUPS)
}

fn count_groups(pages: u64) -> u64 {
    pages / SECTION_PAGES * SECTION_GROUPS + SECTION_GROUPS.min(pages % SECTION_PAGES)
}

fn sum_in(page: &[u8]) -> &[u8] {
    &page[PAGE_BYTES - SUM_BYTES..]
}

impl Pages {
    pub(crate) fn open(path: &Path, flush: Flush) -> io::Result<Self> {
        let (file, parity) = (disk::open(path)?, disk::open(&beside(path, PARITY))?);
        Ok(Self { path: path.into(), flush, file, parity, writing: None })
    }

    /// For the first connection. It gives a file that was cut short its length back, and makes the parity that
    /// is missing or is that of another state of the file.
    pub(crate) fn review(&mut self) -> io::Result<()> {
        // SQLite would take an empty file for a new database, and delete its log.
        self.extend_with_damage(1)?;
        let Some(first) = self.sound(0).or_else(|| self.mend(0)) else { return Ok(()) };
        self.restore_length()?;
        if !self.has_log()? && disk::read(&self.parity, 0, SUM_BYTES) != sum_in(&first) {
            self.parity.set_len(0)?;
        }
        let missing =
            self.parity.metadata()?.len() / RECORD_BYTES as u64..count_groups(self.count()?);
        if missing.is_empty() {
            return Ok(());
        }
        let mut made = missing.map(|group| self.write_parity(group, &self.members(group)?));
        // A full disk must not keep anyone from reading, or from deleting.
        if let Err(error) = made.try_for_each(|it| it).and(disk::flush(&self.parity, self.flush)) {
            tracing::warn!("cannot write the parity of {}: {error}", self.path.display());
        }
        Ok(())
    }

    fn has_log(&self) -> io::Result<bool> {
        beside(&self.path, LOG).try_exists()
    }

    /// Turns a lost end into damaged pages. A checkpoint that was cut short also leaves the file shorter than its
    /// header says, but then there is a log, and the parity knows nothing of the pages past the end.
    fn restore_length(&self) -> io::Result<()> {
        let (Some(first), end) = (self.sound(0), self.count()?) else { return Ok(()) };
        let place = (end % SECTION_PAGES / SECTION_GROUPS) * SUM_BYTES as u64;
        let sum = disk::read(&self.parity, group_of(end) * RECORD_BYTES as u64 + place, SUM_BYTES);
        if sum == [0; SUM_BYTES] && self.has_log()? {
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
        let mut page = self.sound(number);
        if page.is_none() {
            // The header is read without SQLite's locks, so a checkpoint may have been writing it.
            let lock = self.writing.is_none().then(|| Lock::take(&self.path, lock::PAGES));
            let _lock = lock.transpose()?;
            self.restore_length()?;
            // SQLite reads a page that it has added and not yet written, and expects zeros.
            if number >= self.count()? {
                into.fill(0);
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            page = self.sound(number).or_else(|| self.mend(number));
        }
        let mut page = page.ok_or_else(|| disk::beyond_mending(&self.path, Damage::Pages))?;
        page[CONTENT_BYTES..].fill(0);
        into.copy_from_slice(
            page.get(start..start + into.len()).ok_or(io::ErrorKind::Unsupported)?,
        );
        Ok(())
    }

    fn sound(&self, number: u64) -> Option<Vec<u8>> {
        let page = disk::read(&self.file, number * PAGE_BYTES as u64, PAGE_BYTES);
        disk::is_sealed(number, &page).then_some(page)
    }

    /// Nobody else may be writing pages.
    fn mend(&self, number: u64) -> Option<Vec<u8>> {
        let group = group_of(number);
        let mut sums = disk::read(&self.parity, group * RECORD_BYTES as u64, RECORD_BYTES);
        let mut page = sums.split_off(SUMS_BYTES);
        page.iter_mut().for_each(|byte| *byte ^= disk::PARITY_SEED);
        for (other, sum) in pages_of(group).zip(sums.chunks(SUM_BYTES)) {
            if other != number && sum != [0; SUM_BYTES] {
                disk::xor(&mut page, &self.sound(other)?);
            }
        }
        disk::is_sealed(number, &page).then_some(())?;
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
        let page = |number| Some((number, self.sound(number).or_else(|| self.mend(number))?));
        Ok(pages_of(group).filter(|&number| number < count).filter_map(page).collect())
    }

    fn write_parity(&self, group: u64, members: &Members) -> io::Result<()> {
        let mut record = vec![0; RECORD_BYTES];
        let (sums, parity) = record.split_at_mut(SUMS_BYTES);
        parity.fill(disk::PARITY_SEED);
        for (number, sum) in pages_of(group).zip(sums.chunks_mut(SUM_BYTES)) {
            if let Some(page) = members.get(&number) {
                sum.copy_from_slice(sum_in(page));
                disk::xor(parity, page);
            }
        }
        disk::write(&self.parity, group * RECORD_BYTES as u64, &record)
    }

    /// Runs one step of a checkpoint. After one that fails, the parity is that of what was written.
    fn step(&mut self, work: impl FnOnce(&Self, &mut Writing) -> io::Result<()>) -> io::Result<()> {
        let mut writing = match self.writing.take() {
            Some(writing) => writing,
            None => {
                let _lock = Lock::take(&self.path, lock::PAGES)?;
                self.restore_length()?;
                Writing { _lock, groups: BTreeMap::new(), wanted_pages: 0 }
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
        groups.iter().try_for_each(|(&group, members)| self.write_parity(group, members))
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
        let members = self.touch(writing, group_of(number))?;
        disk::seal(number, &mut page);
        let offset = number * PAGE_BYTES as u64;
        if let Err(error) = disk::write(&self.file, offset, &page) {
            // Half of a new page, on a full disk, would look like damage.
            if self.file.metadata()?.len() < offset + PAGE_BYTES as u64 {
                self.file.set_len(offset)?;
            }
            return Err(error);
        }
        members.insert(number, page);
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
            pages.parity.set_len(length.min(groups * RECORD_BYTES as u64))
        })
    }

    /// Ends a checkpoint.
    pub(crate) fn finish(&mut self) -> io::Result<()> {
        self.step(|pages, writing| {
            pages.fill_to(writing, writing.wanted_pages)?;
            // Only its last sector changes, so a power cut cannot tear it.
            if let Some(mut first) = pages.touch(writing, 0)?.get(&0).cloned() {
                rand::fill(&mut first[CONTENT_BYTES..]);
                pages.put(writing, 0, first)?;
            }
            pages.write_groups(writing)?;
            disk::flush(&pages.file, pages.flush)?;
            disk::flush(&pages.parity, pages.flush)
        })?;
        self.writing = None;
        Ok(())
    }
}
