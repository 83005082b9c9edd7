//! Finds the file here that an arriving one stems from, so that it can take over its permissions.

use std::collections::{BTreeMap, HashMap, HashSet};

use lofleet_wire::Digest;

use crate::disk::Permissions;
use crate::files::{Entry, Listing, Name};
use crate::folder::Round;
use crate::folder::index::Known;

#[derive(Default)]
pub(super) struct Sources {
    /// The old name of each new one.
    pub(super) known: BTreeMap<Name, Name>,
    /// Files that were renamed, where a compaction has dropped from what.
    pub(super) untraced: Vec<Name>,
}

/// Files by their content and their last part.
#[derive(Default)]
struct Equals<'a>(HashMap<Digest, BTreeMap<&'a str, Vec<&'a Name>>>);

impl<'a> Equals<'a> {
    fn add(&mut self, hash: Digest, name: &'a Name) {
        self.0.entry(hash).or_default().entry(name.last_part()).or_default().push(name);
    }

    /// One with the last part of `like` comes first.
    fn take(&mut self, hash: Digest, like: &Name) -> Option<Name> {
        let equals = self.0.get_mut(&hash)?;
        let part = equals.get_key_value(like.last_part()).or(equals.first_key_value())?.0;
        let (part, mut names) = equals.remove_entry(*part)?;
        let source = names.remove(0);
        equals.extend((!names.is_empty()).then_some((part, names)));
        Some(source.clone())
    }
}

impl Round<'_> {
    fn here(&self, name: &Name) -> Option<Known> {
        self.index.file(name).filter(|_| self.scan.is_file(name))
    }

    /// A swap, a compaction or version 0.1 may leave only equal content to show a source.
    pub(super) fn find_sources(&self, listing: &Listing) -> Sources {
        let (mut gone, mut replaced) = (Equals::default(), Equals::default());
        for name in self.index.records().keys() {
            match (self.here(name), listing.get(name).and_then(Entry::hash)) {
                (Some(known), None) => gone.add(known.hash, name),
                (Some(known), Some(hash)) if hash != known.hash && known.stamp.bytes > 0 => {
                    replaced.add(known.hash, name);
                }
                _ => {}
            }
        }
        let is_older = |name: &Name, known: Known, than: &Entry| {
            let mut versions = listing.versions(name).iter();
            !versions.any(|it| it.commit == known.commit && it.position >= than.position)
        };
        let mut sources = Sources::default();
        for entry in listing.entries() {
            let (name, own) = (&entry.name, self.index.file(&entry.name));
            let Some(hash) = entry.hash().filter(|it| own.is_none_or(|own| own.hash != *it)) else {
                continue;
            };
            if self.is_left_alone(name, false) || listing.has_folder(name) {
                continue;
            }
            let arrivals = listing.arrivals(entry).into_iter();
            let arrivals = arrivals.take_while(|it| own.is_none_or(|own| is_older(name, own, it)));
            let arrivals = Vec::from_iter(arrivals);
            let named = arrivals.iter().find_map(|arrival| {
                let origin = arrival.origin().filter(|origin| origin != name)?;
                is_older(&origin, self.here(&origin)?, arrival).then_some(origin)
            });
            let is_edit = || own.is_some_and(|own| listing.lineage(entry).contains(&own.commit));
            match named.or_else(|| gone.take(hash, name)).or_else(|| replaced.take(hash, name)) {
                Some(source) => drop(sources.known.insert(name.clone(), source)),
                None if arrivals.iter().any(|it| listing.is_retained(it)) && !is_edit() => {
                    sources.untraced.push(name.clone());
                }
                None => {}
            }
        }
        sources
    }

    /// For the untraced files: no more than any private file allows that goes now, and may be one of them.
    pub(super) fn narrowest_of_gone(
        &mut self,
        listing: &Listing,
        sources: &Sources,
    ) -> Option<Permissions> {
        sources.untraced.first()?;
        let traced = HashSet::<_>::from_iter(sources.known.values());
        let gone = self.index.records().keys().filter(|name| {
            self.here(name).is_some() && !listing.is_file(name) && !traced.contains(name)
        });
        let mut narrowest = None::<Permissions>;
        for name in Vec::from_iter(gone.cloned()) {
            let Some(mut permissions) = self.permissions(&name) else { continue };
            for above in name.ancestors() {
                self.permissions(&above).inspect(|folder| permissions.confine_to(folder));
            }
            if permissions.is_secret() {
                narrowest.get_or_insert_with(|| permissions.clone()).narrow_to(&permissions);
            }
        }
        narrowest
    }
}
