//! Finds what lies in the folder, under the repository's names: the [`Scan`]. It follows no link.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::apart::{Apart, WAS_SYNCED};
use super::index::{Index, Record};
use super::stamp::Stamp;
use super::{FolderError, Round, rules, unusable};
use crate::disk::{ADAPTED_MARK, Folder, Identity, Kind, Stat, adapted, as_some_list_it};
use crate::files::bounds::{self, Bounds};
use crate::files::{Listing, Name, NameError, is_unfinished, sweep};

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
    /// What has been deleted here, and waits for an answer.
    pub(super) held: HashSet<Name>,
    /// Names with a version that the home's disk has no room for.
    pub(super) without_room: HashSet<Name>,
    /// Renamed folders whose ignore file has been copied to their new place.
    pub(super) copied_rules: HashSet<Name>,
}

impl Scan {
    pub(super) fn is_closed(&self, name: &Name) -> bool {
        !self.closed.is_empty() && name.path().any(|it| self.closed.contains(&it))
    }

    pub(super) fn is_file(&self, name: &Name) -> bool {
        matches!(self.found.get(name), Some(Some(_)))
    }

    pub(super) fn is_empty_folder(&self, name: &Name) -> bool {
        self.found.get(name) == Some(&None) && self.found.range(name.descendants()).next().is_none()
    }
}

/// Known names by their folder and another spelling of their last part.
type Respelt = HashMap<(Option<Name>, String), Name>;

/// Finds the names that lie on disk under another spelling.
struct Recogniser<'a> {
    listing: &'a Listing,
    adapted: OnceCell<Respelt>,
    /// Those that a file system may have changed by itself.
    changed: Respelt,
}

impl<'a> Recogniser<'a> {
    fn new(index: &Index, listing: &'a Listing) -> Self {
        let mut new = Self { listing, adapted: OnceCell::new(), changed: Respelt::new() };
        let may_change = |part: &str| !part.is_ascii() || part.ends_with(['.', ' ']);
        new.changed = new.respell(index, |part| may_change(part).then(|| as_some_list_it(part)));
        new
    }

    fn respell(&self, index: &Index, spell: impl Fn(&str) -> Option<String>) -> Respelt {
        let listed = self.listing.entries().flat_map(|entry| entry.name.path());
        let known = listed.chain(index.records().keys().cloned());
        known
            .filter_map(|name| spell(name.last_part()).map(|it| ((name.parent(), it), name)))
            .collect()
    }

    /// The name of what is listed as `literal`, among `listed`, in `folder`.
    fn name(
        &self,
        index: &Index,
        literal: Name,
        folder: &Folder,
        listed: &HashSet<OsString>,
    ) -> Name {
        let part = literal.last_part();
        if index.records().contains_key(&literal) {
            return literal;
        }
        let is_unlisted = |name: &&Name| !listed.contains(&OsString::from(name.last_part()));
        if part.contains(ADAPTED_MARK) {
            let all = self
                .adapted
                .get_or_init(|| self.respell(index, |it| Some(as_some_list_it(&adapted(it)))));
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

/// `top` is the synced folder.
fn reason_to_skip(top: Identity, folder: &Folder, part: &str, stat: &Stat) -> Option<&'static str> {
    match stat.kind {
        // Unmounting it would look like deleting all that it holds.
        Kind::Folder if stat.identity.device != top.device || folder.is_mount_point(part) => {
            Some("it is another file system")
        }
        Kind::File | Kind::Folder => None,
        Kind::Link => Some("it is a symbolic link"),
        Kind::Other => Some("it is neither a file nor a folder"),
    }
}

type Listed = (Arc<Folder>, HashSet<OsString>);

impl Round<'_> {
    pub(super) fn scan(&mut self, listing: &Listing) -> Result<(), FolderError> {
        let top = self.tree.top.own_stat().map_err(unusable(self.path))?.identity;
        let (bounds, mut apart) = (self.bounds(listing)?, self.read_apart()?);
        if bounds.is_home(&self.tree.top).map_err(unusable(self.path))? {
            return Err(FolderError::OtherHome(self.path.into()));
        }
        self.rules.read(None, self.path)?;
        let (recogniser, mut unvisited) =
            (Recogniser::new(self.index, listing), vec![None::<Name>]);
        while let Some(parent) = unvisited.pop() {
            let entered = match &parent {
                None => Some(self.list(None).map_err(unusable(self.path))?),
                Some(name) => self.enter(name, &bounds, &mut apart),
            };
            let Some((folder, listed)) = entered else { continue };
            for part in &listed {
                let text = part.to_str().ok_or(NameError::NotText);
                match text.and_then(|it| Ok((it, Name::below(parent.as_ref(), it)?))) {
                    Ok((text, literal)) => {
                        let name = recogniser.name(self.index, literal, &folder, &listed);
                        unvisited.extend(self.look_at(top, &folder, text, name).map(Some));
                    }
                    Err(error) => {
                        let path =
                            PathBuf::from(parent.as_ref().map_or("", Name::as_str)).join(part);
                        self.outcome.skipped.push((path, error.to_string()));
                    }
                }
            }
        }
        self.outcome.skipped.sort();
        self.save_apart(apart)
    }

    fn bounds(&self, listing: &Listing) -> Result<Bounds, FolderError> {
        let home = self.repository.client().home();
        let mut bounds = Bounds::new(home, listing).map_err(unusable(home))?;
        for (name, record) in self.index.records() {
            if let Record::File(known) = record {
                bounds.note_shared(name, known.stamp.bytes, known.hash);
            }
        }
        Ok(bounds)
    }

    fn list(&mut self, name: Option<&Name>) -> io::Result<Listed> {
        let folder = self.tree.open(name)?;
        let listed = HashSet::from_iter(folder.list()?);
        Ok((folder, listed))
    }

    /// Lists a folder and reads its rules, or else closes it.
    fn enter(&mut self, name: &Name, bounds: &Bounds, apart: &mut Apart) -> Option<Listed> {
        let entered = self.list(Some(name)).and_then(|(folder, listed)| {
            let is_new = !self.index.records().contains_key(name);
            let was_synced = apart.has(name, is_new) && !listed.is_empty();
            let reason = bounds.reason_to_keep_out(&folder)?;
            if let Some(reason) = reason.or(was_synced.then_some(WAS_SYNCED)) {
                return Ok(Err(reason));
            }
            if folder.stat(rules::FILE)?.is_some() {
                let path = name
                    .path()
                    .fold(self.path.to_owned(), |path, it| path.join(self.tree.part(&it)));
                self.rules.read(Some(name), &path).map_err(io::Error::other)?;
            }
            Ok(Ok((folder, listed)))
        });
        match entered {
            Ok(Ok(listed)) => return Some(listed),
            Ok(Err(reason)) => {
                apart.now.extend((reason != bounds::HOME).then(|| name.clone()));
                self.exclude(name, reason);
            }
            Err(error) => match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::AlreadyExists => {
                    self.outcome.unsettled.push(name.clone())
                }
                _ => self.fail(name, error),
            },
        }
        self.scan.found.remove(name);
        self.scan.closed.insert(name.clone());
        None
    }

    /// `name` lies in `folder` as `part`. It is given back if it is a folder to enter.
    fn look_at(&mut self, top: Identity, folder: &Folder, part: &str, name: Name) -> Option<Name> {
        let stat = folder.stat(part);
        let is_folder = matches!(&stat, Ok(Some(it)) if it.kind == Kind::Folder);
        match stat {
            _ if self.rules.match_last(&name, is_folder) => {
                if is_unfinished(part) {
                    sweep(folder);
                }
                self.scan.excluded.insert(name.clone());
            }
            // It is being renamed, or replaced.
            Ok(None) => self.outcome.unsettled.push(name.clone()),
            Err(error) => self.fail(&name, error),
            Ok(Some(stat)) => match reason_to_skip(top, folder, part, &stat) {
                Some(reason) => self.exclude(&name, reason),
                None => {
                    if is_folder || part != name.last_part() {
                        self.tree.spellings.insert(name.clone(), part.into());
                    }
                    self.scan.found.insert(name.clone(), (!is_folder).then(|| Stamp::of(&stat)));
                    return is_folder.then_some(name);
                }
            },
        }
        self.scan.closed.insert(name);
        None
    }

    fn exclude(&mut self, name: &Name, reason: &str) {
        self.outcome.skipped.push((name.as_str().into(), reason.into()));
        self.scan.excluded.insert(name.clone());
    }
}
