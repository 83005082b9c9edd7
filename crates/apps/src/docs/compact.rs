//! What a compaction keeps of one document: see [`compact`].

use std::collections::{BTreeSet, HashMap, HashSet};

use automerge::{ChangeHash, ExpandedChange};
use lofleet_wire::{Bytes, PubKey, Wire};

use super::edit::{self, Edit, Entry, Stored, Version};
use super::merged::View;
use super::state::State;
use super::{blank, guarded};

/// The most that the count of a part's entries adds to an empty part.
const COUNT_BYTES: usize = 4;

/// For each of the document's changes, the `ops` to keep it with, or `None` to drop it.
///
/// - The edits that apply are blanked and folded into as few changes as hold them, of at most
///   `max_bytes` each. Conflicts keep their values.
/// - An edit that expires stays as it is, and so does one that builds on it or on something missing.
///   They blank nothing, since what they overwrote may show again.
/// - An edit that does not count is dropped, but for what it says it supersedes.
pub(super) fn compact(
    name: &str,
    changes: &[Stored],
    user: PubKey,
    max_bytes: usize,
) -> Vec<Option<Bytes>> {
    let lasting = |it: &Stored| if it.expires { Vec::new() } else { it.edits(name) };
    let edits = Vec::from_iter(changes.iter().map(lasting));
    guarded(|| fold(name, changes, &edits, user, max_bytes)).unwrap_or_else(|| {
        let kept = |(it, edits): (&Stored, &Vec<Edit>)| {
            (is_expiring_edit(name, it) || !edits.is_empty()).then(|| it.ops.clone())
        };
        changes.iter().zip(&edits).map(kept).collect()
    })
}

fn is_expiring_edit(name: &str, change: &Stored) -> bool {
    change.expires && !change.edits(name).is_empty()
}

/// `None` if the result would not fit, or would not apply as the history does.
fn fold(
    name: &str,
    changes: &[Stored],
    edits: &[Vec<Edit>],
    user: PubKey,
    max_bytes: usize,
) -> Option<Vec<Option<Bytes>>> {
    let all = edits.concat();
    let state = State::build(user, &all);
    let entries = entries(&state, &all);
    let (mut kept, mut carriers) = (Vec::new(), Vec::new());
    for (index, (change, edits)) in changes.iter().zip(edits).enumerate() {
        let is_folded = |edit: &Edit| {
            edit.is_compacted
                || state.selection.counts(edit)
                    && edit.hash().is_some_and(|hash| state.history.local(&hash).is_some())
        };
        kept.push(match edits.last() {
            None => is_expiring_edit(name, change).then(|| change.ops.clone()),
            Some(edit) if is_folded(edit) => {
                carriers.push(index);
                None
            }
            Some(edit) if state.selection.counts(edit) => Some(change.ops.clone()),
            Some(edit) => edit.supersedes.map(|old| edit::encode(name, Some(old), None).into()),
        });
    }
    // Several versions of one change may have come in, and its id should go out once if it can.
    let mut ids = HashSet::new();
    let (distinct, repeated): (Vec<_>, Vec<_>) =
        carriers.into_iter().rev().partition(|index| ids.insert(changes[*index].id));
    let mut carriers = distinct.into_iter().chain(repeated);
    let mut entries = entries.into_iter().peekable();
    while entries.peek().is_some() {
        let carrier = carriers.next()?;
        let id = changes[carrier].id;
        let mut bytes = edit::encode_compacted(name, id, Vec::new()).len() + COUNT_BYTES;
        let part = Vec::from_iter(std::iter::from_fn(|| {
            bytes += entries.peek()?.to_bytes().len();
            entries.next_if(|_| bytes <= max_bytes)
        }));
        kept[carrier] = Some(edit::encode_compacted(name, id, part).into());
    }
    let reread = changes.iter().zip(&kept).filter(|(it, _)| !it.expires).filter_map(|(it, ops)| {
        Some(Stored { is_retained: true, ops: ops.clone()?, ..it.clone() }.edits(name))
    });
    let after = State::build(user, &Vec::from_iter(reread.flatten()));
    (applied(&after) == applied(&state)).then_some(kept)
}

fn applied(state: &State) -> HashSet<ChangeHash> {
    state.history.admitted().iter().map(|(_, version)| version.hash).collect()
}

/// The edits that apply, blanked, and then those that wait but have no other form to be kept in.
fn entries(state: &State, edits: &[Edit]) -> Vec<Entry> {
    let (mut reworks, mut compacted) = (HashMap::<_, BTreeSet<_>>::new(), HashSet::new());
    for edit in edits.iter().filter(|edit| state.selection.counts(edit)) {
        reworks.entry(edit.hash()).or_default().insert(edit.supersedes.map(|old| (edit.id, old)));
        compacted.extend(edit.hash().filter(|_| edit.is_compacted));
    }
    let admitted = state.history.admitted();
    let mut history: Vec<ExpandedChange> =
        admitted.iter().map(|(_, it)| it.change.decode()).collect();
    blank::blank_dead(&mut history, &View::new(&state.model(), None).needed_for_conflicts());
    let blanked = admitted.iter().zip(history).map(|((_, original), blanked)| Version {
        hash: original.hash,
        change: automerge::Change::from(blanked).into(),
    });
    let waiting = state.history.waiting().into_iter().map(|(_, version)| version);
    let mut entries = Vec::new();
    for Version { hash, change } in blanked.chain(waiting.filter(|it| compacted.contains(&it.hash)))
    {
        let reworks = reworks.remove(&Some(hash)).unwrap_or_default();
        entries.extend(reworks.into_iter().map(|rework| Entry::new(hash, rework, &change)));
    }
    entries
}
