//! Commits what differs between the folder and its index.
//!
//! An edit replaces only content that the folder had, so what others did meanwhile stays current.

mod removals;
mod renames;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::pin::Pin;
use std::task::{Context, Poll};

use lofleet_client::{Hold, Meter, Stage, WriteError, Writer};
use lofleet_wire::Digest;
use tokio::io::{AsyncRead, ReadBuf};

use super::conflicts::ancestors;
use super::index::{Known, Record};
use super::stamp::{self, Stamp, are_close};
use super::{FolderError, Round};
use crate::disk::Access;
use crate::files::edit::{Batch, Edit, FileItem, Item, Link};
use crate::files::{self, Entry, Listing, Name, add_content};

/// The next commit, and what the index says once it is made.
struct Pending {
    writer: Writer,
    batch: Batch,
    records: Vec<(Name, Option<Record>)>,
    /// Files whose unsent content is damaged in the home, so that the folder has the only copy.
    damaged: BTreeSet<Name>,
    /// Files whose changes cannot be committed, and why.
    left: BTreeMap<String, String>,
    /// For files that came from a name which another has taken, that name.
    displaced: HashMap<Name, Name>,
}

enum Reading {
    /// The content is a version that the repository has.
    Known(Known),
    New(FileItem, Stamp),
    /// It differs, and this member only reads.
    Unwelcome,
    /// It changed while it was read, or just before.
    Unsettled,
    Failed(String),
}

impl Round<'_> {
    pub(super) async fn push(&mut self, listing: &Listing) -> Result<(), FolderError> {
        let (writer, batch, records) =
            (self.repository.main().writer(), Batch::default(), Vec::new());
        let held = files::held(self.repository).await?.into_iter();
        let damaged = held.filter(|it| it.hold == Hold::Damaged).filter_map(|it| it.name).collect();
        let (left, displaced) = (BTreeMap::new(), self.find_displaced());
        let mut pending = Pending { writer, batch, records, damaged, left, displaced };
        let gone = self.find_gone();
        let mut renames = self.find_renames(&gone);
        self.adopt_known_renames(listing, &mut renames);
        // Deletions go first, so that a name is free before it changes its case or its kind.
        let emptied = self.push_deletions(listing, &mut pending, gone, &renames).await?;
        let (mut folders, mut files) = (Vec::new(), Vec::new());
        for (name, stamp) in &self.scan.found {
            match stamp {
                None => folders.push(name.clone()),
                Some(stamp)
                    if self.index.file(name).is_some_and(|it| it.stamp.vouches_for(stamp))
                        && !pending.damaged.contains(name) => {}
                Some(stamp) => files.push((name.clone(), stamp.bytes)),
            }
        }
        // A renamed file keeps its record until its rename is committed.
        let leaving = BTreeSet::from_iter(renames.files.values());
        for name in folders {
            let is_new = self.index.records().get(&name).is_none() && !listing.has_folder(&name);
            let is_kept = listing.live(&name).any(|entry| entry.item == Item::Folder);
            let is_due = (is_new || emptied.contains(&name)) && !is_kept;
            if self.may_write && is_due && self.scan.is_empty_folder(&name) {
                let edit = Edit::new(&name, Vec::new(), Item::Folder);
                self.queue(&mut pending, &name, edit, Some(Record::Folder)).await?;
            } else if (self.may_write || !is_new) && !leaving.contains(&name) {
                pending.records.push((name, Some(Record::Folder)));
            }
        }
        let total_bytes = files.iter().map(|(_, bytes)| bytes).sum();
        let meter = self.repository.client().progress().start(Stage::Reading, Some(total_bytes));
        for (name, _) in files {
            let from = renames.files.get(&name);
            self.push_file(listing, &mut pending, name, from, &meter).await?;
        }
        self.commit(&mut pending).await?;
        self.push_folder_renames(&mut pending, &renames).await?;
        pending.left.extend(super::reasons(&self.outcome.failed));
        let changing = |name: &Name| (name.to_string(), "it changed while it was read".into());
        pending.left.extend(self.outcome.unsettled.iter().map(changing));
        self.index.set_uncommitted(&pending.left)?;
        let files = self.scan.held.iter().filter(|name| self.index.file(name).is_some());
        self.index.set_held(&files.cloned().collect())
    }

    async fn push_file(
        &mut self,
        listing: &Listing,
        pending: &mut Pending,
        name: Name,
        from: Option<&Name>,
        meter: &Meter,
    ) -> Result<(), FolderError> {
        let reading = match self.read(listing, pending, &name, from, meter).await {
            Err(WriteError::Source(error)) if error.kind() == io::ErrorKind::NotFound => {
                Reading::Unsettled
            }
            Err(WriteError::Source(error)) => Reading::Failed(error.to_string()),
            Err(WriteError::LengthChanged) => Reading::Unsettled,
            Err(error @ WriteError::TooLarge(_)) => Reading::Failed(crate::describe(&error)),
            reading => reading?,
        };
        match reading {
            Reading::Known(known) => {
                if let Some(from) = from {
                    self.make_room(pending, &Edit::new(from, Vec::new(), Item::Removed)).await?;
                    self.push_departure(listing, pending, from, &name);
                }
                pending.records.push((name, Some(Record::File(known))));
            }
            Reading::New(item, stamp) => {
                let FileItem { hash, is_executable, modified_unix_nanos, .. } = item;
                let before = self.index.file(&name);
                let is_seen =
                    |it: &&Entry| [Some(hash), before.map(|it| it.hash)].contains(&it.hash());
                let seen = listing.live(&name).filter(|it| it.file().is_some()).filter(is_seen);
                let seen = seen.map(|entry| entry.commit).chain(before.map(|it| it.commit));
                let edit = Edit::new(
                    &name,
                    BTreeSet::from_iter(seen).into_iter().collect(),
                    Item::File(item),
                );
                // Equal content shows by itself where a file came from.
                let is_edited =
                    |old: &&Name| self.index.file(old).is_some_and(|it| it.hash != hash);
                let copy = pending.displaced.get(&name).filter(is_edited);
                let link = from.map(|from| Link::From(from.to_string()));
                let edit =
                    Edit { link: link.or(copy.map(|it| Link::CopyOf(it.to_string()))), ..edit };
                let (commit, is_own) = (UNCOMMITTED, true);
                let known =
                    Known { commit, hash, is_executable, modified_unix_nanos, is_own, stamp };
                self.queue(pending, &name, edit, Some(Record::File(known))).await?;
                if from.and_then(|from| self.index.file(from)).is_none_or(|old| old.hash != hash) {
                    self.outcome.committed.files += 1;
                    self.outcome.committed.bytes += stamp.bytes;
                }
                from.inspect(|from| self.push_departure(listing, pending, from, &name));
            }
            Reading::Unwelcome => {
                let why = "it differs here, and you may only read the repository";
                self.outcome.skipped.push((name.as_str().into(), why.into()));
                pending.left.insert(name.to_string(), why.into());
                self.scan.uncommitted.insert(name);
            }
            Reading::Unsettled => {
                self.outcome.unsettled.push(name.clone());
                self.scan.closed.extend(from.cloned().into_iter().chain([name]));
            }
            Reading::Failed(why) => {
                self.fail(&name, why);
                self.scan.closed.extend(from.cloned().into_iter().chain([name]));
            }
        }
        Ok(())
    }

    async fn read(
        &mut self,
        listing: &Listing,
        Pending { writer, damaged, .. }: &mut Pending,
        name: &Name,
        from: Option<&Name>,
        meter: &Meter,
    ) -> Result<Reading, WriteError> {
        let (mut file, stamp) = self.open_file(name).map_err(WriteError::Source)?;
        let known = self.index.file(name);
        let may_be_known = known.is_some_and(|known| known.stamp.bytes == stamp.bytes)
            || listing.versions(name).iter().any(|it| it.size_bytes() == Some(stamp.bytes));
        if may_be_known && !(damaged.contains(name) && self.may_write) {
            let hash = stamp::hash(&file, &stamp).map_err(WriteError::Source)?;
            let may_write = self.may_write;
            if let Some(known) =
                hash.and_then(|it| recognise(listing, name, known, (it, stamp), may_write))
            {
                meter.advance(stamp.bytes);
                return Ok(Reading::Known(known));
            }
            file.rewind().map_err(WriteError::Source)?;
        }
        if !self.may_write {
            return Ok(Reading::Unwelcome);
        }
        if self.quiet.is_some_and(|quiet| stamp.is_younger_than(quiet)) {
            return Ok(Reading::Unsettled);
        }
        let (content, hash) =
            add_content(writer, Blocking((&file).take(stamp.bytes)), stamp.bytes, meter).await?;
        if !stamp::still_starts_with(&file, &stamp, &hash).map_err(WriteError::Source)? {
            return Ok(Reading::Unsettled);
        }
        // A file system that keeps no modes must not change the version's.
        let known = from.map_or(known, |from| self.index.file(from));
        let unchanged = known.filter(|known| known.stamp.is_executable == stamp.is_executable);
        let is_executable = unchanged.map_or(stamp.is_executable, |known| known.is_executable);
        let modified_unix_nanos = stamp.modified_unix_nanos;
        Ok(Reading::New(FileItem { content, hash, is_executable, modified_unix_nanos }, stamp))
    }

    pub(super) fn open_file(&mut self, name: &Name) -> io::Result<(File, Stamp)> {
        let folder = self.tree.open(name.parent().as_ref())?;
        let (file, stat) = folder.file(self.tree.part(name), Access::Read)?;
        Ok((file, Stamp::of(&stat)))
    }

    async fn queue(
        &mut self,
        pending: &mut Pending,
        name: &Name,
        edit: Edit,
        record: Option<Record>,
    ) -> Result<(), FolderError> {
        self.make_room(pending, &edit).await?;
        pending.batch.push(edit);
        pending.records.push((name.clone(), record));
        Ok(())
    }

    async fn make_room(&mut self, pending: &mut Pending, edit: &Edit) -> Result<(), FolderError> {
        if pending.batch.has_room_for(edit) { Ok(()) } else { self.commit(pending).await }
    }

    async fn commit(&mut self, pending: &mut Pending) -> Result<(), FolderError> {
        let id = pending.batch.commit(&mut pending.writer).await?;
        self.committed.extend(id);
        for (name, mut record) in pending.records.drain(..) {
            if let (Some(Record::File(known)), Some(id)) = (&mut record, id)
                && known.commit == UNCOMMITTED
            {
                known.commit = id;
            }
            self.index.set(&name, record);
        }
        self.save_index()
    }
}

/// Stands for the id of the pending commit.
const UNCOMMITTED: Digest = Digest([0; 32]);

/// What the index should say of a file with this content, unless it is news.
fn recognise(
    listing: &Listing,
    name: &Name,
    known: Option<Known>,
    (hash, stamp): (Digest, Stamp),
    may_write: bool,
) -> Option<Known> {
    let Stamp { is_executable, modified_unix_nanos, .. } = stamp;
    let adopt = |entry: &Entry| Known {
        commit: entry.commit,
        hash,
        is_executable,
        modified_unix_nanos,
        is_own: false,
        stamp,
    };
    let is_copy = |entry: &&Entry| {
        entry.file().is_some_and(|it| {
            it.hash == hash && are_close(it.modified_unix_nanos, modified_unix_nanos)
        })
    };
    let mut live = listing.live(name).filter(|entry| entry.hash() == Some(hash));
    if let Some(known) = known.filter(|known| known.hash == hash) {
        let attributes = |it: &Stamp| (it.modified_unix_nanos, it.is_executable);
        if !may_write || attributes(&known.stamp) == attributes(&stamp) {
            return Some(Known { stamp, ..known });
        }
        let Some(current) = live.next() else {
            // The change follows a rename. Otherwise the file is about to get the version's attributes.
            let takes_it =
                |it: &Entry| it.renamed_to().is_some() && it.replaces.contains(&known.commit);
            let is_renamed = listing.versions(name).iter().any(takes_it);
            return (!is_renamed).then_some(Known {
                stamp,
                is_executable,
                modified_unix_nanos,
                ..known
            });
        };
        let theirs = current.file().map(|it| (it.modified_unix_nanos, it.is_executable));
        return (theirs == Some(attributes(&stamp))).then(|| adopt(current));
    }
    // A file of the user's own must not go when an equal one expires.
    if let Some(current) = live.find(|entry| entry.expires().is_none() || is_copy(entry)) {
        return Some(adopt(current));
    }
    // A round was cut short, or the index was lost, and the version has been replaced since. Any other
    // old version is one that the user has brought back.
    let follows_known = |entry: &&Entry| match known {
        Some(known) => ancestors(listing, entry).contains_key(&known.commit),
        None => listing.is_file(name),
    };
    listing.versions(name).iter().rev().filter(is_copy).find(follows_known).map(adopt)
}

/// Reads a file on the round's own thread, which spares a hand-over for each read.
struct Blocking<'a>(io::Take<&'a File>);

impl AsyncRead for Blocking<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(self.0.read(buffer.initialize_unfilled()).map(|count| buffer.advance(count)))
    }
}
