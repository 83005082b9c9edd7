//! Renames here what was renamed elsewhere, and sees that it is open to nobody new.
//!
//! Files move one by one, and what is not synced stays. A whole folder might take ignored files out from
//! under the rule that hides them.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};

use crate::disk::Permissions;
use crate::files::{Entry, Listing, Name};
use crate::folder::index::Known;
use crate::folder::stamp::Stamp;
use crate::folder::{Round, rules};

impl Round<'_> {
    /// Gives the permissions of the files that come from another name and have yet to be written.
    pub(super) fn move_renamed(&mut self, listing: &Listing) -> HashMap<Name, Permissions> {
        let sources = self.find_sources(listing);
        let folders = self.find_renamed_folders(listing, &sources);
        for (new, old) in &folders {
            // One that stays may be in the middle of its rename, or may only have lost a file.
            let is_gone = !listing.has_folder(old);
            let permissions = self.permissions(old).filter(|it| is_gone || it.is_private());
            self.tree.models.extend(permissions.map(|it| (new.clone(), it)));
        }
        let mut all = HashMap::new();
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
        for (new, old) in &folders {
            if let Err(error) = self.copy_rules(old, new) {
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

    /// For each file that is to be written, the file here that it stems from. A restore, a compaction
    /// or version 0.1 leaves only equal content to show that.
    fn find_sources(&self, listing: &Listing) -> BTreeMap<Name, Name> {
        let here = |name: &Name| self.index.file(name).filter(|_| self.scan.is_file(name));
        let mut gone = HashMap::<_, BTreeMap<&str, Vec<&Name>>>::new();
        for name in self.index.records().keys().filter(|name| !listing.is_file(name)) {
            if let Some(known) = here(name) {
                gone.entry(known.hash).or_default().entry(name.last_part()).or_default().push(name);
            }
        }
        let is_older = |name: &Name, known: Known, than: &Entry| {
            let mut versions = listing.versions(name).iter();
            !versions.any(|it| it.commit == known.commit && it.position >= than.position)
        };
        let mut sources = BTreeMap::new();
        for entry in listing.entries() {
            let (name, own) = (&entry.name, self.index.file(&entry.name));
            let Some(hash) = entry.hash().filter(|it| own.is_none_or(|own| own.hash != *it)) else {
                continue;
            };
            if self.is_left_alone(name, false) || listing.has_folder(name) {
                continue;
            }
            let arrivals = listing.arrivals(entry).into_iter();
            let named = arrivals.take_while(|it| own.is_none_or(|own| is_older(name, own, it)));
            let named =
                named.filter_map(|it| Some((it.origin()?, it))).find(|(origin, arrival)| {
                    origin != name && here(origin).is_some_and(|it| is_older(origin, it, arrival))
                });
            let source = named.map(|(origin, _)| origin).or_else(|| {
                let equals = gone.get_mut(&hash)?;
                let part = equals.get_key_value(name.last_part()).or(equals.first_key_value())?.0;
                let (part, mut names) = equals.remove_entry(*part)?;
                let source = names.remove(0);
                equals.extend((!names.is_empty()).then_some((part, names)));
                Some(source.clone())
            });
            sources.extend(source.map(|source| (name.clone(), source)));
        }
        sources
    }

    /// The old name of each folder that is to be made.
    fn find_renamed_folders(
        &self,
        listing: &Listing,
        sources: &BTreeMap<Name, Name>,
    ) -> BTreeMap<Name, Name> {
        let implied = sources.iter().flat_map(|(to, from)| from.renamed_folders(to));
        let said = listing.renamed().filter_map(|old| {
            Some((old.clone(), listing.versions(old).last()?.folder_renamed_to()?))
        });
        let all = implied.chain(said).filter(|(old, new)| {
            self.scan.found.get(old) == Some(&None)
                && self.index.records().contains_key(old)
                && !self.scan.found.contains_key(new)
                && listing.has_folder(new)
                && !self.is_left_alone(new, true)
        });
        let (renamed, kept): (Vec<_>, Vec<_>) = all.partition(|(old, _)| !listing.has_folder(old));
        // Of two folders that fill a new one, the one that has gone counts.
        kept.into_iter().chain(renamed).map(|(old, new)| (new, old)).collect()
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
