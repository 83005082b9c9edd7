//! Pairs what has gone from the folder with what is new in it: the [`Renames`].
//!
//! A file is known by its inode, or else by its content, or else by its place in a renamed folder.
//! Only a name that is free now was renamed, since editors move a file aside to save it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::UNIX_EPOCH;

use lofleet_wire::Digest;

use crate::files::Name;
use crate::folder::Round;
use crate::folder::index::{Known, Record};
use crate::folder::stamp::{self, Stamp};

#[derive(Default)]
pub(super) struct Renames {
    /// The old name of each new one.
    pub(super) files: HashMap<Name, Name>,
    /// The new name of each old one.
    pub(super) folders: BTreeMap<Name, Name>,
}

/// The files that have no partner yet.
struct Unpaired {
    gone: BTreeMap<Name, Known>,
    new: BTreeMap<Name, Stamp>,
}

impl Renames {
    fn pair(&mut self, unpaired: &mut Unpaired, from: &Name, to: &Name) {
        if unpaired.new.contains_key(to) && unpaired.gone.remove(from).is_some() {
            unpaired.new.remove(to);
            self.files.insert(to.clone(), from.clone());
        }
    }
}

impl Round<'_> {
    pub(super) fn find_renames(&mut self, gone: &BTreeMap<Name, Record>) -> Renames {
        let mut renames = Renames::default();
        if gone.is_empty() {
            return renames;
        }
        let files = gone.keys().filter_map(|name| Some((name.clone(), self.index.file(name)?)));
        let found =
            self.scan.found.iter().filter_map(|(name, stamp)| Some((name.clone(), (*stamp)?)));
        let new = found.filter(|(name, stamp)| {
            self.index.file(name).is_none_or(|known| known.stamp.inode != stamp.inode)
        });
        let mut unpaired = Unpaired { gone: files.collect(), new: new.collect() };
        self.pair_by_inode(&mut renames, &mut unpaired);
        unpaired.new.retain(|name, _| self.index.file(name).is_none());
        self.pair_by_content(&mut renames, &mut unpaired);
        self.pair_folders(&mut renames, gone);
        for from in Vec::from_iter(unpaired.gone.keys().cloned()) {
            if let Some(to) = carried(&renames.folders, &from) {
                renames.pair(&mut unpaired, &from, &to);
            }
        }
        renames
    }

    /// The old name of each file that has left it to another, as in a swap. That is no rename.
    pub(super) fn find_displaced(&mut self) -> HashMap<Name, Name> {
        let (mut left, mut come) = (HashMap::new(), Vec::new());
        for (name, stamp) in self.scan.found.iter().filter_map(|(name, it)| Some((name, (*it)?))) {
            let old = self.index.file(name).map(|known| known.stamp);
            if old.is_none_or(|old| old.inode != stamp.inode) {
                left.extend(old.map(|old| (old.inode, (name.clone(), old.changed_unix_nanos))));
                come.push((name.clone(), stamp.inode));
            }
        }
        let origin = |(to, inode): (Name, u64)| {
            let (from, changed) = left.get(&inode)?;
            self.was_made_by(&to, *changed).then(|| (to, from.clone()))
        };
        come.into_iter().filter_map(origin).collect()
    }

    fn pair_by_inode(&mut self, renames: &mut Renames, unpaired: &mut Unpaired) {
        let gone =
            unpaired.gone.iter().map(|(name, it)| (it.stamp.inode, (name.clone(), it.stamp)));
        let gone = HashMap::<_, _>::from_iter(gone);
        for (to, stamp) in unpaired.new.clone() {
            let Some((from, old)) = gone.get(&stamp.inode) else { continue };
            let about = |it: &Stamp| (it.bytes, it.modified_unix_nanos);
            if about(old) == about(&stamp) || self.was_made_by(&to, old.changed_unix_nanos) {
                renames.pair(unpaired, from, &to);
            }
        }
    }

    /// A new file often gets the inode of one that was just deleted.
    fn was_made_by(&mut self, name: &Name, unix_nanos: i64) -> bool {
        let made = self.open_file(name).and_then(|(file, _)| file.metadata()?.created());
        let since_epoch = made.ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        since_epoch.is_some_and(|it| !it.is_zero() && it.as_nanos() as i128 <= unix_nanos.into())
    }

    fn pair_by_content(&mut self, renames: &mut Renames, unpaired: &mut Unpaired) {
        let sizes = BTreeSet::from_iter(unpaired.gone.values().map(|known| known.stamp.bytes));
        let mut new = Vec::<(Name, Digest, u64)>::new();
        for (name, stamp) in unpaired.new.iter().filter(|(_, it)| sizes.contains(&it.bytes)) {
            let hash = self.open_file(name).and_then(|(file, stamp)| stamp::hash(&file, &stamp));
            new.extend(hash.ok().flatten().map(|hash| (name.clone(), hash, stamp.bytes)));
        }
        // Of equal files, those with one last part belong together. Empty ones have nothing else.
        for is_by_part in [true, false] {
            let key = |name: &Name, hash| (hash, is_by_part.then(|| name.last_part().to_owned()));
            let mut gone = HashMap::<_, Vec<Name>>::new();
            for (name, known) in unpaired.gone.iter().rev() {
                gone.entry(key(name, known.hash)).or_default().push(name.clone());
            }
            for (to, hash, bytes) in &new {
                if unpaired.new.contains_key(to)
                    && (is_by_part || *bytes > 0)
                    && let Some(from) = gone.get_mut(&key(to, *hash)).and_then(Vec::pop)
                {
                    renames.pair(unpaired, &from, to);
                }
            }
        }
    }

    /// A folder was renamed if it has gone, and its files went to one new folder.
    fn pair_folders(&self, renames: &mut Renames, gone: &BTreeMap<Name, Record>) {
        let is_new = |name: &Name| {
            self.scan.found.get(name) == Some(&None) && !self.index.records().contains_key(name)
        };
        let mut places = BTreeMap::<Name, BTreeSet<Name>>::new();
        for (old, new) in renames.files.iter().flat_map(|(to, from)| from.renamed_folders(to)) {
            if gone.get(&old) == Some(&Record::Folder) && is_new(&new) {
                places.entry(old).or_default().insert(new);
            }
        }
        let only = |(old, mut new): (Name, BTreeSet<Name>)| {
            Some((old, new.pop_first()?)).filter(|_| new.is_empty())
        };
        renames.folders = places.into_iter().filter_map(only).collect();
        // Any other empty folder has nothing to be known by. A guess would move others' files.
        for old in gone.iter().filter(|(_, it)| **it == Record::Folder).map(|(name, _)| name) {
            if let Some(new) = carried(&renames.folders, old).filter(is_new) {
                renames.folders.entry(old.clone()).or_insert(new);
            }
        }
    }
}

/// Where the innermost renamed folder above `name` has taken it.
fn carried(folders: &BTreeMap<Name, Name>, name: &Name) -> Option<Name> {
    let (old, new) = name.ancestors().filter_map(|above| folders.get_key_value(&above)).last()?;
    name.moved(old, new)
}
