//! What a restore makes of the renames that came since: which files go back, and under which names.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::files::{Entry, Listing, MAX_RENAMES, Name, check_clash};

/// The names that a file has left since `past`, the nearest first.
fn names_since(listing: &Listing, past: &Listing, entry: &Entry) -> Vec<Name> {
    let is_later = |it: &&Entry| !past.versions(&it.name).iter().any(|old| old.commit == it.commit);
    let arrivals = listing.arrivals(entry).into_iter().take_while(is_later);
    arrivals.map_while(Entry::renamed_from).collect()
}

/// What each file of `past` that has been renamed is called now.
pub(super) fn present_names<'a>(listing: &'a Listing, past: &Listing) -> HashMap<Name, &'a Name> {
    let former = |entry: &'a Entry| Some((names_since(listing, past, entry).pop()?, &entry.name));
    listing.entries().filter_map(former).filter(|(then, _)| past.is_file(then)).collect()
}

/// The files that were moved into `folder` since `past`, each with the name outside that it came from.
/// `former` is what the folder was called then.
pub(super) fn moved_in(
    listing: &Listing,
    past: &Listing,
    folder: &Name,
    former: &Name,
) -> BTreeMap<Name, Name> {
    let (mut own, mut unvisited) = (HashSet::from([folder.clone()]), vec![folder.clone()]);
    while let Some(new) = unvisited.pop().filter(|_| own.len() <= MAX_RENAMES) {
        let renames = listing.renamed().flat_map(|old| listing.versions(old));
        let old = renames.filter(|it| it.folder_renamed_to().as_ref() == Some(&new));
        unvisited.extend(old.map(|it| it.name.clone()).filter(|it| own.insert(it.clone())));
    }
    own.insert(former.clone());
    let is_outside = |name: &Name| !name.ancestors().any(|above| own.contains(&above));
    let origin = |entry: &Entry| {
        let names = names_since(listing, past, entry);
        let has_returned = names.last().is_some_and(|it| !is_outside(it) && past.is_file(it));
        Some((entry.name.clone(), names.into_iter().find(is_outside).filter(|_| !has_returned)?))
    };
    listing.within(folder).filter_map(origin).collect()
}

/// Whether a file can have this name beside those that are `taken`.
pub(super) fn is_free<T>(listing: &Listing, taken: &BTreeMap<Name, T>, name: &Name) -> bool {
    listing.get(name).is_none()
        && check_clash(listing, name, false).is_ok()
        && !name.path().any(|it| taken.contains_key(&it))
        && taken.range(name.descendants()).next().is_none()
}
