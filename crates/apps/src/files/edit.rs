//! How files are written into a commit's `ops`, and the [`Entry`] that each edit gives.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_client::{Change, FileRef, Position, Skew, WriteError, Writer, platform};
use lofleet_wire::{Digest, PubKey, Wire, choice, record};

use super::Name;

/// Tells these `ops` from those of other applications in the same repository.
const MARK: &[u8] = b"lofleet/files\0";
/// A commit ends at either bound, which keeps it within those of an event. The second half of a rename
/// may pass the first.
const MAX_COMMIT_EDITS: usize = 512;
const MAX_COMMIT_BYTES: u64 = 1024 * 1024 * 1024;

record! {
    struct PlainEdit {
        name: String,
        replaces: Vec<Digest>,
        item: Item,
    }

    pub(crate) struct Edit {
        pub(crate) name: String,
        /// The commits whose versions of this name the author had seen.
        pub(crate) replaces: Vec<Digest>,
        pub(crate) item: Item,
        pub(crate) link: Option<Link>,
    }

    #[derive(Copy)]
    pub(crate) struct FileItem {
        pub(crate) content: FileRef,
        /// BLAKE3 of the bytes. Unlike `content`, it is the same under any keys.
        pub(crate) hash: Digest,
        pub(crate) is_executable: bool,
        pub(crate) modified_unix_nanos: i64,
    }
}

choice! {
    enum Edits {
        0 => Plain(Vec<PlainEdit>),
        1 => Linked(Vec<Edit>),
    }

    /// How an edit belongs with one of another name. It has no say in which versions are current.
    pub(crate) enum Link {
        /// On a version: it was renamed from there.
        0 => From(String),
        /// On a removal: the file was renamed to that.
        1 => To(String),
        /// On a removal: the folder of this name was renamed to that.
        2 => FolderTo(String),
        /// On a version: it stems from the file of that name, as the loser of a conflict does.
        3 => CopyOf(String),
        /// On a removal: it ends a conflict.
        4 => Conflict,
    }

    #[derive(Copy)]
    pub(crate) enum Item {
        0 => File(FileItem),
        /// Needed only for an empty folder, since a name implies the folders that hold it.
        1 => Folder,
        /// It only takes away what it replaces.
        2 => Removed,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    Removed,
    /// The end of a conflict: the versions that lost have left the name.
    Conflict,
}

/// One version of a file or of an empty folder, or its removal.
#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Name,
    pub author: PubKey,
    pub commit: Digest,
    /// When it was put, by its author's clock.
    pub time: SystemTime,
    pub position: Position,
    pub(crate) replaces: Vec<Digest>,
    pub(crate) item: Item,
    pub(crate) link: Option<Link>,
    /// How far the device's clock is from the one that its expiry goes by.
    pub(crate) skew: Skew,
}

/// The edits of the next commit.
#[derive(Default)]
pub(crate) struct Batch {
    edits: Vec<Edit>,
    bytes: u64,
}

impl Kind {
    pub fn label(self) -> &'static str {
        ["file", "folder", "removed", "conflict"][self as usize]
    }
}

impl Entry {
    pub fn kind(&self) -> Kind {
        match self.item {
            Item::File(_) => Kind::File,
            Item::Folder => Kind::Folder,
            Item::Removed if self.link == Some(Link::Conflict) => Kind::Conflict,
            Item::Removed => Kind::Removed,
        }
    }

    /// What commands and the local API show of it.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({
            "name": self.name.as_str(),
            "kind": self.kind().label(),
            "bytes": self.size_bytes(),
            "time": crate::rfc3339(self.time),
            "expires": self.expires().map(crate::rfc3339),
            "author": self.author,
            "commit": self.commit,
            "renamedFrom": self.renamed_from().as_ref().map(Name::as_str),
            "renamedTo": self.renamed_to().as_ref().map(Name::as_str),
        })
    }

    /// The old name, if a rename made this version.
    pub fn renamed_from(&self) -> Option<Name> {
        self.origin().filter(|_| matches!(self.link, Some(Link::From(_))))
    }

    /// The new name, if this removal is a rename of a file or a folder.
    pub fn renamed_to(&self) -> Option<Name> {
        match (&self.link, self.item) {
            (Some(Link::To(name) | Link::FolderTo(name)), Item::Removed) => name.parse().ok(),
            _ => None,
        }
    }

    pub(crate) fn file_renamed_to(&self) -> Option<Name> {
        self.renamed_to().filter(|_| matches!(self.link, Some(Link::To(_))))
    }

    pub(crate) fn folder_renamed_to(&self) -> Option<Name> {
        self.renamed_to().filter(|_| matches!(self.link, Some(Link::FolderTo(_))))
    }

    /// The name of the file that this version stems from, by a rename or as a copy.
    pub(crate) fn origin(&self) -> Option<Name> {
        match &self.link {
            Some(Link::From(name) | Link::CopyOf(name)) if self.item != Item::Removed => {
                name.parse().ok()
            }
            _ => None,
        }
    }

    pub(crate) fn file(&self) -> Option<&FileItem> {
        if let Item::File(file) = &self.item { Some(file) } else { None }
    }

    pub(crate) fn hash(&self) -> Option<Digest> {
        self.file().map(|file| file.hash)
    }

    /// `None` unless it is a file.
    pub fn size_bytes(&self) -> Option<u64> {
        self.item.content().map(|content| content.length())
    }

    /// `None` unless it is a file.
    pub fn content(&self) -> Option<FileRef> {
        self.item.content()
    }

    pub fn expires(&self) -> Option<SystemTime> {
        self.item.content()?.expires()
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.expires().is_some_and(|time| time <= self.skew.correct(platform::now()))
    }
}

impl Item {
    pub(crate) fn content(&self) -> Option<FileRef> {
        match self {
            Self::File(file) => Some(file.content),
            Self::Folder | Self::Removed => None,
        }
    }
}

impl FileItem {
    pub(crate) fn modified(&self) -> SystemTime {
        let offset = Duration::from_nanos(self.modified_unix_nanos.unsigned_abs());
        if self.modified_unix_nanos < 0 { UNIX_EPOCH - offset } else { UNIX_EPOCH + offset }
    }
}

impl Edit {
    pub(crate) fn new(name: &Name, replaces: Vec<Digest>, item: Item) -> Self {
        Self { name: name.to_string(), replaces, item, link: None }
    }

    pub(crate) fn linked(self, link: Link) -> Self {
        Self { link: Some(link), ..self }
    }

    fn bytes(&self) -> u64 {
        self.item.content().map_or(0, |content| content.length())
    }
}

impl Batch {
    /// If not, it must be committed first.
    pub(crate) fn has_room_for(&self, edit: &Edit) -> bool {
        self.edits.len() < MAX_COMMIT_EDITS
            && self.bytes.saturating_add(edit.bytes()) <= MAX_COMMIT_BYTES
    }

    pub(crate) fn push(&mut self, edit: Edit) {
        self.bytes = self.bytes.saturating_add(edit.bytes());
        self.edits.push(edit);
    }

    /// Commits first, if there is no room.
    pub(crate) async fn add(&mut self, writer: &mut Writer, edit: Edit) -> Result<(), WriteError> {
        if !self.has_room_for(&edit) {
            self.commit(writer).await?;
        }
        self.push(edit);
        Ok(())
    }

    /// Empties it, and gives the id of the commit if there was anything in it.
    pub(crate) async fn commit(
        &mut self,
        writer: &mut Writer,
    ) -> Result<Option<Digest>, WriteError> {
        let Self { edits, .. } = std::mem::take(self);
        if edits.is_empty() {
            return Ok(None);
        }
        let files: Vec<_> = edits.iter().filter_map(|edit| edit.item.content()).collect();
        writer.commit(encode(edits), &files).await.map(Some)
    }
}

pub(super) fn encode(edits: Vec<Edit>) -> Vec<u8> {
    let mut ops = MARK.to_vec();
    if edits.iter().any(|edit| edit.link.is_some()) {
        Edits::Linked(edits).encode(&mut ops);
    } else {
        let plain = |Edit { name, replaces, item, .. }| PlainEdit { name, replaces, item };
        Edits::Plain(edits.into_iter().map(plain).collect()).encode(&mut ops);
    }
    ops
}

impl From<Entry> for Edit {
    fn from(Entry { name, replaces, item, link, .. }: Entry) -> Self {
        Self { name: name.to_string(), replaces, item, link }
    }
}

/// Whether this version understands the change as one to files.
pub(super) fn is_edit(change: &Change) -> bool {
    change.ops.starts_with(MARK) && Edits::from_bytes(change.ops.slice(MARK.len()..)).is_ok()
}

/// What a change puts or removes. Edits with an unsafe name, or with content that the commit does not refer
/// to, are left out on every replica alike.
pub fn entries(change: &Change) -> Vec<Entry> {
    if !change.ops.starts_with(MARK) {
        return Vec::new();
    }
    let edits = match Edits::from_bytes(change.ops.slice(MARK.len()..)) {
        Ok(Edits::Linked(edits)) => edits,
        Ok(Edits::Plain(edits)) => {
            let edit =
                |PlainEdit { name, replaces, item }| Edit { name, replaces, item, link: None };
            edits.into_iter().map(edit).collect()
        }
        Err(error) => {
            tracing::warn!("ignoring the files of commit {}: {error}", change.id);
            return Vec::new();
        }
    };
    let (author, commit, time, count) = (change.author, change.id, change.time, edits.len());
    let entry = |Edit { name, replaces, item, link }| {
        let is_kept = item.content().is_none_or(|content| change.files.contains(&content.id()));
        let name = name.parse().ok().filter(|_| is_kept)?;
        Some(Entry {
            name,
            author,
            commit,
            time,
            position: change.position,
            replaces,
            item,
            link,
            skew: Skew(0),
        })
    };
    let entries: Vec<_> = edits.into_iter().filter_map(entry).collect();
    if entries.len() < count {
        tracing::warn!("ignoring {} invalid names that {author} put", count - entries.len());
    }
    entries
}
