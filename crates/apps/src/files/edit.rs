//! How files are written into a commit's `ops`, and the [`Entry`] that each edit gives.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_client::{Change, FileRef};
use lofleet_wire::{Digest, PubKey, Wire, choice, record, versioned};

use super::Name;

/// Tells these `ops` from those of other applications in the same repository.
const MARK: &[u8] = b"lofleet/files\0";

versioned! {
    struct Edits {
        edits: Vec<Edit>,
    }
}

record! {
    pub(super) struct Edit {
        pub(super) name: String,
        /// The commits whose versions of this name the author had seen.
        pub(super) replaces: Vec<Digest>,
        pub(super) item: Item,
    }

    #[derive(Copy)]
    pub(super) struct FileItem {
        pub(super) content: FileRef,
        pub(super) is_executable: bool,
        pub(super) modified_unix_nanos: i64,
    }
}

choice! {
    #[derive(Copy)]
    pub(super) enum Item {
        0 => File(FileItem),
        /// Needed only for an empty folder, since a name implies the folders that hold it.
        1 => Folder,
    }
}

/// One version of a file or of an empty folder.
#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Name,
    pub author: PubKey,
    pub commit: Digest,
    /// When it was put, by its author's clock.
    pub time: SystemTime,
    pub(super) replaces: Vec<Digest>,
    pub(super) item: Item,
}

impl Entry {
    /// `None` for a folder.
    pub fn size_bytes(&self) -> Option<u64> {
        self.item.content().map(|content| content.length())
    }

    /// `None` for a folder.
    pub fn content(&self) -> Option<FileRef> {
        self.item.content()
    }

    pub fn expires(&self) -> Option<SystemTime> {
        self.item.content()?.expires()
    }

    pub(super) fn has_expired(&self) -> bool {
        self.item.content().is_some_and(|content| content.has_expired())
    }
}

impl Item {
    pub(super) fn content(&self) -> Option<FileRef> {
        match self {
            Self::File(file) => Some(file.content),
            Self::Folder => None,
        }
    }
}

impl FileItem {
    pub(super) fn modified(&self) -> SystemTime {
        let offset = Duration::from_nanos(self.modified_unix_nanos.unsigned_abs());
        if self.modified_unix_nanos < 0 { UNIX_EPOCH - offset } else { UNIX_EPOCH + offset }
    }
}

pub(super) fn encode(edits: Vec<Edit>) -> Vec<u8> {
    let mut ops = MARK.to_vec();
    Edits { edits }.encode(&mut ops);
    ops
}

impl From<Entry> for Edit {
    fn from(Entry { name, replaces, item, .. }: Entry) -> Self {
        Self { name: name.to_string(), replaces, item }
    }
}

/// Whether this version understands the change as one to files.
pub(super) fn is_edit(change: &Change) -> bool {
    change.ops.starts_with(MARK) && Edits::from_bytes(change.ops.slice(MARK.len()..)).is_ok()
}

/// What a change puts. Edits with an unsafe name, or with content that the commit does not refer
/// to, are left out on every replica alike.
pub fn entries(change: &Change) -> Vec<Entry> {
    if !change.ops.starts_with(MARK) {
        return Vec::new();
    }
    let edits = match Edits::from_bytes(change.ops.slice(MARK.len()..)) {
        Ok(Edits { edits }) => edits,
        Err(error) => {
            tracing::warn!("ignoring the files of commit {}: {error}", change.id);
            return Vec::new();
        }
    };
    let (author, commit, time, count) = (change.author, change.id, change.time, edits.len());
    let entry = |Edit { name, replaces, item }| {
        let is_kept = item.content().is_none_or(|content| change.files.contains(&content.id()));
        let name = name.parse().ok().filter(|_| is_kept)?;
        Some(Entry { name, author, commit, time, replaces, item })
    };
    let entries: Vec<_> = edits.into_iter().filter_map(entry).collect();
    if entries.len() < count {
        tracing::warn!("ignoring {} invalid names that {author} put", count - entries.len());
    }
    entries
}
