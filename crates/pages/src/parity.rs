//! A group's [`Record`] in the parity file: the trailers of its pages, and their XOR. Each half has a sum.
//!
//! Each section of 256 pages has 16 groups, which take its pages in turn, so that neighbours are in different
//! groups.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use crate::disk::{self, PAGE_BYTES, SUM_BYTES, Sum};

/// The end of each page, which SQLite leaves alone.
pub(crate) const TRAILER_BYTES: usize = 32;
pub(crate) const CONTENT_BYTES: usize = PAGE_BYTES - TRAILER_BYTES;
const GROUP_PAGES: u64 = 16;
pub(crate) const SECTION_GROUPS: u64 = 16;
pub(crate) const SECTION_PAGES: u64 = GROUP_PAGES * SECTION_GROUPS;
const LIST_BYTES: usize = GROUP_PAGES as usize * TRAILER_BYTES + SUM_BYTES;
pub(crate) const RECORD_BYTES: u64 = (LIST_BYTES + PAGE_BYTES + SUM_BYTES) as u64;

/// Names a state of the database: half of the salt of the log that led to it, and then random bytes.
pub(crate) type State = [u8; 8];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Trailer {
    /// Grows with each write, so of a page and its record the one with the lower is stale.
    pub(crate) generation: u64,
    /// Only the first page has one.
    pub(crate) state: State,
    /// In a record, zero for a page that is not in the XOR.
    pub(crate) sum: Sum,
}

impl Trailer {
    /// From the last bytes.
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let end = &bytes[bytes.len() - TRAILER_BYTES..];
        Self {
            generation: u64::from_le_bytes(std::array::from_fn(|at| end[at])),
            state: std::array::from_fn(|at| end[8 + at]),
            sum: std::array::from_fn(|at| end[16 + at]),
        }
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        [&self.generation.to_le_bytes()[..], &self.state, &self.sum].concat()
    }

    pub(crate) fn is_in_parity(&self) -> bool {
        self.sum != [0; SUM_BYTES]
    }

    /// Whether a page with this trailer is the one that was `recorded`, or a later one.
    pub(crate) fn is_current(&self, recorded: &Self) -> bool {
        self == recorded || self.generation > recorded.generation
    }
}

/// The pages of a group by their numbers, from 0. Those past the end are left out.
pub(crate) type Members = BTreeMap<u64, Member>;

pub(crate) enum Member {
    Sound(Vec<u8>),
    /// Its generation stays on record, so that an old version is never taken for it.
    Lost(u64),
}

impl Member {
    pub(crate) fn trailer(&self) -> Trailer {
        match self {
            Self::Sound(page) => Trailer::of(page),
            &Self::Lost(generation) => Trailer { generation, ..Trailer::default() },
        }
    }
}

pub(crate) fn group_of(page: u64) -> u64 {
    page / SECTION_PAGES * SECTION_GROUPS + page % SECTION_GROUPS
}

pub(crate) fn pages_of(group: u64) -> impl Iterator<Item = u64> {
    let first = group / SECTION_GROUPS * SECTION_PAGES + group % SECTION_GROUPS;
    (0..GROUP_PAGES).map(move |place| first + place * SECTION_GROUPS)
}

pub(crate) fn count_groups(pages: u64) -> u64 {
    pages / SECTION_PAGES * SECTION_GROUPS + SECTION_GROUPS.min(pages % SECTION_PAGES)
}

pub(crate) struct Record {
    group: u64,
    list: Vec<u8>,
}

impl Record {
    /// `None` if its list of trailers is absent or damaged.
    pub(crate) fn read(file: &File, group: u64) -> Option<Self> {
        let list = disk::read(file, group * RECORD_BYTES, LIST_BYTES);
        disk::is_sealed(group, &list).then_some(Self { group, list })
    }

    pub(crate) fn trailer(&self, page: u64) -> Trailer {
        let place = (page % SECTION_PAGES / SECTION_GROUPS) as usize;
        Trailer::of(&self.list[..(place + 1) * TRAILER_BYTES])
    }

    /// `None` if it is damaged, or was not written with this list.
    pub(crate) fn xor(&self, file: &File) -> Option<Vec<u8>> {
        let start = self.group * RECORD_BYTES + LIST_BYTES as u64;
        let both = [&self.list[..], &disk::read(file, start, PAGE_BYTES + SUM_BYTES)].concat();
        let xor = both[LIST_BYTES..][..PAGE_BYTES].iter().map(|byte| byte ^ disk::PARITY_SEED);
        disk::is_sealed(self.group, &both).then(|| xor.collect())
    }

    pub(crate) fn write(file: &File, group: u64, members: &Members) -> io::Result<()> {
        let mut record = vec![0; RECORD_BYTES as usize];
        let (list, xor) = record.split_at_mut(LIST_BYTES);
        xor.fill(disk::PARITY_SEED);
        for (number, place) in pages_of(group).zip(list.chunks_mut(TRAILER_BYTES)) {
            let Some(member) = members.get(&number) else { continue };
            place.copy_from_slice(&member.trailer().to_bytes());
            if let Member::Sound(page) = member {
                disk::xor(xor, page);
            }
        }
        disk::seal(group, list);
        disk::seal(group, &mut record);
        disk::write(file, group * RECORD_BYTES, &record)
    }
}
