//! Renames here what was renamed elsewhere, and sees that it is open to nobody new.
//!
//! Files move one by one, and what is not synced stays. A whole folder might take ignored files out from
//! under the rule that hides them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, Write};

use crate::disk::Permissions;
use crate::files::edit::Item;
use crate::files::{Entry, Listing, Name};
use crate::folder::index::{Known, Record};
use crate::folder::stamp::Stamp;
use crate::folder::{Round, rules};

type Pairs = BTreeSet<(Name, Name)>;

/// The name that a folder was given, if that is the last that happened to it.
fn said_name(listing: &Listing, old: &Name) -> Option<Name> {
    listing.versions(old).last()?.folder_renamed_to()
}

impl Round<'_> {
    /// Gives the permissions of the files that come from another name and have yet to be written.
    pub(super) fn move_renamed(&mut self, listing: &Listing) -> HashMap<Name, Permissions> {
        let (sources, mut all) = (self.find_sources(listing), HashMap::new());
        if let Some(narrowest) = self.narrowest_of_gone(listing, &sources) {
            all.extend(sources.untraced.into_iter().map(|name| (name, narrowest.clone())));
        }
        let sources = sources.known;
        let pairs = self.find_folder_pairs(listing, &sources);
        let folders = self.find_renamed_folders(listing, &pairs);
        self.model_empty_folders(listing);
        for (new, old) in &folders {
            // One that stays may be in the middle of its rename, or may only have lost a file.
            let is_gone = !listing.has_folder(old);
            let permissions = self.permissions(old).filter(|it| is_gone || it.is_private());
            self.tree.models.extend(permissions.map(|it| (new.clone(), it)));
        }
        for (to, from) in &sources {
            let Some(mut permissions) = self.permissions(from) else { continue };
            let kept =
                Vec::from_iter(to.ancestors().flat_map(|it| [folders.get(&it).cloned(), Some(it)]));
            for left in from.ancestors().filter(|it| !kept.contains(&Some(it.clone()))) {
                self.permissions(&left).inspect(|folder| permissions.confine_to(folder));
            }
            all.insert(to.clone(), permissions);
        }
        self.tree.expect_many_writes(sources.len() >= super::MANY_WRITES);
        for (old, new) in &pairs {
            if self.is_renamed(listing, old, new)
                && let Err(error) = self.copy_rules(old, new)
            {
                self.fail(new, error);
            }
        }
        // What cannot be moved is written afresh, and a failure is reported then.
        for (to, from) in sources.iter().filter(|(_, from)| !listing.is_file(from)) {
            if all.get(to).is_some_and(|it| matches!(self.move_file(from, to, it), Ok(true))) {
                all.remove(to);
            }
        }
        all
    }

    pub(super) fn permissions(&mut self, name: &Name) -> Option<Permissions> {
        self.tree.open(name.parent().as_ref()).ok()?.permissions(self.tree.part(name)).ok()?
    }

    /// The old and new names of the folders that files have moved between, or that are said to be renamed.
    fn find_folder_pairs(&self, listing: &Listing, sources: &BTreeMap<Name, Name>) -> Pairs {
        let implied = sources.iter().flat_map(|(to, from)| from.renamed_folders(to));
        let said =
            listing.renamed().filter_map(|old| Some((old.clone(), said_name(listing, old)?)));
        let said = said.filter(|(_, new)| !self.scan.found.contains_key(new));
        let all = implied.chain(said).filter(|(old, new)| {
            self.scan.found.get(old) == Some(&None)
                && self.index.records().contains_key(old)
                && listing.has_folder(new)
                && !self.is_left_alone(new, true)
        });
        all.collect()
    }

    /// The old name of each folder that is to be made.
    fn find_renamed_folders(&self, listing: &Listing, pairs: &Pairs) -> BTreeMap<Name, Name> {
        let all = pairs.iter().filter(|(_, new)| !self.scan.found.contains_key(new)).cloned();
        let (renamed, kept): (Vec<_>, Vec<_>) = all.partition(|(old, _)| !listing.has_folder(old));
        // Of two folders that fill a new one, the one that has gone counts.
        kept.into_iter().chain(renamed).map(|(old, new)| (new, old)).collect()
    }

    /// Whether the whole folder was renamed. The new one may be here already, since a large rename takes
    /// several commits.
    fn is_renamed(&self, listing: &Listing, old: &Name, new: &Name) -> bool {
        let came_along = |entry: &Entry| {
            let mut origins = listing.arrivals(entry).into_iter().filter_map(Entry::renamed_from);
            entry.file().is_none() || origins.any(|it| it.is_at_or_within(old))
        };
        said_name(listing, old).as_ref() == Some(new)
            || (!listing.has_folder(old)
                && (!self.scan.found.contains_key(new) || listing.within(new).all(came_along)))
    }

    /// An empty folder may be a private one that went in the same commit, since its rename is not known.
    fn model_empty_folders(&mut self, listing: &Listing) {
        let folders = self.index.records().iter().filter(|(_, it)| **it == Record::Folder);
        let gone = folders.map(|(name, _)| name).filter(|name| !listing.has_folder(name));
        let mut private = HashMap::new();
        for old in Vec::from_iter(gone.cloned()) {
            let removal = listing.versions(&old).last().filter(|it| it.item == Item::Removed);
            if let Some(removal) = removal
                && let Some(permissions) = self.permissions(&old).filter(Permissions::is_private)
            {
                private
                    .entry(removal.commit)
                    .or_insert(permissions.clone())
                    .narrow_to(&permissions);
            }
        }
        for entry in listing.entries().filter(|it| it.item == Item::Folder) {
            self.tree
                .models
                .extend(private.get(&entry.commit).map(|it| (entry.name.clone(), it.clone())));
        }
    }

    /// The old folder keeps its own, for as long as it keeps anything.
    fn copy_rules(&mut self, old: &Name, new: &Name) -> io::Result<()> {
        let Some(text) = self.rules.copy(old, new) else { return Ok(()) };
        let permissions = self.tree.open(Some(old))?.permissions(rules::FILE)?;
        let folder = self.tree.make(Some(new))?;
        let mut file = folder.create(rules::FILE, permissions.as_ref(), false)?;
        file.write_all(&text).and_then(|()| self.tree.flush(&file))?;
        self.scan.copied_rules.insert(old.clone());
        self.tree.flush_folder(&folder)
    }

    /// Says whether it did. The file keeps its record, and is then brought up to date like any other.
    fn move_file(&mut self, from: &Name, to: &Name, permissions: &Permissions) -> io::Result<bool> {
        let may_move = !self.scan.found.contains_key(to)
            && !self.scan.uncommitted.contains(from)
            && !self.scan.is_closed(from);
        let Some(known) = self.index.file(from).filter(|_| may_move) else { return Ok(false) };
        let Some(file) = self.open_unchanged(from, &known)? else { return Ok(false) };
        permissions.restrict(&file)?;
        let (old, part) = (self.tree.open(from.parent().as_ref())?, self.tree.part(from));
        let new = self.tree.make(to.parent().as_ref())?;
        self.tree.place(&new, to, |spelling| old.rename(&part, &new, spelling))?;
        self.tree.flush_folder(&new).and(self.tree.flush_folder(&old))?;
        self.tree.forget(from);
        // The rest of the stamp must not hide a write that has come since.
        let changed_unix_nanos = Stamp::of_file(&file)?.changed_unix_nanos;
        let stamp = Stamp { changed_unix_nanos, ..known.stamp };
        self.index.set(from, None);
        self.index.set_file(to, Known { stamp, ..known });
        self.outcome.written.renamed += 1;
        Ok(true)
    }
}
