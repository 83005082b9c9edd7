//! Finds what lies in the folder, under the repository's names: the [`Scan`]. It follows no link.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use super::index::Index;
use super::stamp::Stamp;
use super::{FolderError, Round, unusable};
use crate::disk::{ADAPTED_MARK, Folder, Identity, Kind, Stat, adapted, as_some_list_it};
use crate::files::{Listing, Name, NameError};

#[derive(Default)]
pub(super) struct Scan {
    /// A folder has no stamp.
    pub(super) found: BTreeMap<Name, Option<Stamp>>,
    /// What is there and cannot be synced. Nothing at or below it is deleted, here or elsewhere.
    pub(super) closed: HashSet<Name>,
    /// Those of them that never will be, as opposed to having failed this time.
    pub(super) excluded: HashSet<Name>,
    /// Files that differ from the index and were not committed.
    pub(super) uncommitted: HashSet<Name>,
}

impl Scan {
    pub(super) fn is_closed(&self, name: &Name) -> bool {
        !self.closed.is_empty() && name.path().any(|it| self.closed.contains(&it))
    }

    pub(super) fn is_empty_folder(&self, name: &Name) -> bool {
        self.found.get(name) == Some(&None) && self.found.range(name.descendants()).next().is_none()
    }
}

/// Known names by their folder and another spelling of their last part.
type Respelt = HashMap<(Option<Name>, String), Name>;

/// Finds the names that lie on disk under another spelling.
struct Recogniser<'a> {
    index: &'a Index,
    listing: &'a Listing,
    adapted: OnceCell<Respelt>,
    /// Those that a file system may have changed by itself.
    changed: Respelt,
}

impl<'a> Recogniser<'a> {
    fn new(index: &'a Index, listing: &'a Listing) -> Self {
        let mut new = Self { index, listing, adapted: OnceCell::new(), changed: Respelt::new() };
        let may_change = |part: &str| !part.is_ascii() || part.ends_with(['.', ' ']);
        new.changed = new.respell(|part| may_change(part).then(|| as_some_list_it(part)));
        new
    }

    fn respell(&self, spell: impl Fn(&str) -> Option<String>) -> Respelt {
        let listed = self.listing.entries().flat_map(|entry| entry.name.path());
        let known = listed.chain(self.index.records().keys().cloned());
        known
            .filter_map(|name| spell(name.last_part()).map(|it| ((name.parent(), it), name)))
            .collect()
    }

    /// The name of what is listed as `literal`, among `listed`, in `folder`.
    fn name(&self, literal: Name, folder: &Folder, listed: &HashSet<OsString>) -> Name {
        let part = literal.last_part();
        if self.index.records().contains_key(&literal) {
            return literal;
        }
        let is_unlisted = |name: &&Name| !listed.contains(&OsString::from(name.last_part()));
        if part.contains(ADAPTED_MARK) {
            let all =
                self.adapted.get_or_init(|| self.respell(|it| Some(as_some_list_it(&adapted(it)))));
            if let Some(name) =
                all.get(&(literal.parent(), as_some_list_it(part))).filter(is_unlisted)
            {
                return name.clone();
            }
        }
        if self.changed.is_empty() || self.listing.get(&literal).is_some() {
            return literal;
        }
        let changed =
            self.changed.get(&(literal.parent(), as_some_list_it(part))).filter(is_unlisted);
        let is_there = |name: &&Name| matches!(folder.stat(name.last_part()), Ok(Some(_)));
        changed.filter(is_there).cloned().unwrap_or(literal)
    }
}

/// The devices and inodes that a scan stays on, and out of.
struct Bounds {
    top: Identity,
    home: Identity,
}

impl Bounds {
    fn reason_to_skip(&self, folder: &Folder, part: &str, stat: &Stat) -> Option<&'static str> {
        match stat.kind {
            Kind::File => None,
            Kind::Folder if stat.identity == self.home => {
                Some("it is the home folder, which holds your key")
            }
            // Unmounting it would look like deleting all that it holds.
            Kind::Folder
                if stat.identity.device != self.top.device || folder.is_mount_point(part) =>
            {
                Some("it is another file system")
            }
            Kind::Folder => None,
            Kind::Link => Some("it is a symbolic link"),
            Kind::Other => Some("it is neither a file nor a folder"),
        }
    }
}

impl Round<'_> {
    pub(super) fn scan(&mut self, listing: &Listing) -> Result<(), FolderError> {
        let Self { repository, path, index, tree, rules, scan, outcome, .. } = self;
        let home = repository.client().home();
        let bounds = Bounds {
            top: tree.top.own_stat().map_err(unusable(path))?.identity,
            home: Identity::of(home).map_err(unusable(home))?,
        };
        let (recogniser, mut unvisited) = (Recogniser::new(index, listing), vec![None::<Name>]);
        while let Some(parent) = unvisited.pop() {
            let opened = tree.open(parent.as_ref()).and_then(|folder| Ok((folder.list()?, folder)));
            let (listed, folder) = match (opened, &parent) {
                (Ok((listed, folder)), _) => (HashSet::from_iter(listed), folder),
                (Err(error), None) => return Err(unusable(path)(error)),
                (Err(error), Some(name)) => {
                    match error.kind() {
                        io::ErrorKind::NotFound | io::ErrorKind::AlreadyExists => {
                            outcome.unsettled.push(name.clone())
                        }
                        _ => outcome.failed.push((name.as_str().into(), error.to_string())),
                    }
                    scan.found.remove(name);
                    scan.closed.insert(name.clone());
                    continue;
                }
            };
            for part in &listed {
                let path = || PathBuf::from(parent.as_ref().map_or("", Name::as_str)).join(part);
                let text = part.to_str().ok_or(NameError::NotText);
                let (text, name) =
                    match text.and_then(|it| Ok((it, Name::below(parent.as_ref(), it)?))) {
                        Ok((text, literal)) => (text, recogniser.name(literal, &folder, &listed)),
                        Err(error) => {
                            outcome.skipped.push((path(), error.to_string()));
                            continue;
                        }
                    };
                let stat = folder.stat(text);
                let is_folder = |it: &Stat| it.kind == Kind::Folder;
                match stat {
                    _ if rules
                        .match_last(&name, matches!(&stat, Ok(Some(it)) if is_folder(it))) =>
                    {
                        _ = scan.excluded.insert(name.clone())
                    }
                    // It is being renamed, or replaced.
                    Ok(None) => outcome.unsettled.push(name.clone()),
                    Err(error) => outcome.failed.push((path(), error.to_string())),
                    Ok(Some(stat)) => match bounds.reason_to_skip(&folder, text, &stat) {
                        Some(reason) => {
                            outcome.skipped.push((path(), reason.into()));
                            scan.excluded.insert(name.clone());
                        }
                        None => {
                            if is_folder(&stat) || text != name.last_part() {
                                tree.spellings.insert(name.clone(), text.into());
                            }
                            unvisited.extend(is_folder(&stat).then(|| Some(name.clone())));
                            scan.found.insert(name, (!is_folder(&stat)).then(|| Stamp::of(&stat)));
                            continue;
                        }
                    },
                }
                scan.closed.insert(name);
            }
        }
        outcome.skipped.sort();
        Ok(())
    }
}
