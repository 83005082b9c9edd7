//! Documents without a client: a replica is a list of [`Stored`] changes.

mod compaction;
mod dishonest;
mod merging;
mod random;

use automerge::transaction::{Transactable, Transaction};
use automerge::{Automerge, AutomergeError, Change, ChangeHash, ObjId, ROOT, ReadDoc, ScalarValue};
use lofleet_wire::{Digest, PubKey};
use serde_json::Value;

use super::Conflict;
use super::edit::{self, Edit, Stored};
use super::merged::View;
use super::state::State;

const NAME: &str = "plan";
const ADA: PubKey = PubKey([1; 32]);
const BO: PubKey = PubKey([2; 32]);
const CY: PubKey = PubKey([3; 32]);

fn stored(author: PubKey, ops: Vec<u8>) -> Stored {
    let (id, ops) = (Digest::of(&ops), ops.into());
    Stored { id, author, is_local: false, is_retained: false, expires: false, ops }
}

fn sent(author: PubKey, change: &Change) -> Stored {
    stored(author, edit::encode(NAME, None, Some(change)))
}

fn edits(changes: &[Stored]) -> Vec<Edit> {
    changes.iter().flat_map(|change| change.edits(NAME)).collect()
}

fn open(user: PubKey, changes: &[Stored]) -> State {
    State::build(user, &edits(changes))
}

fn change_of(stored: &Stored) -> Change {
    (*stored.edits(NAME).remove(0).version.unwrap().change).clone()
}

/// An edit by someone who has `seen` these changes.
fn write(
    user: PubKey,
    seen: &[Stored],
    change: impl FnOnce(&mut Transaction) -> Result<(), AutomergeError>,
) -> Stored {
    sent(user, &open(user, seen).make(None, change).unwrap().unwrap().change)
}

fn set(user: PubKey, seen: &[Stored], key: &str, value: &str) -> Stored {
    write(user, seen, |edit| edit.put(ROOT, key, value))
}

fn child(doc: &impl ReadDoc, key: &str) -> ObjId {
    doc.get(ROOT, key).unwrap().unwrap().1
}

fn compact_within(changes: &[Stored], max_bytes: usize) -> Vec<Stored> {
    let kept = changes.iter().zip(super::compact::compact(NAME, changes, ADA, max_bytes));
    kept.filter_map(|(it, ops)| Some(Stored { is_retained: true, ops: ops?, ..it.clone() }))
        .collect()
}

fn compact(changes: &[Stored]) -> Vec<Stored> {
    compact_within(changes, edit::MAX_BYTES)
}

fn with(changes: &[Stored], more: &Stored) -> Vec<Stored> {
    [changes, std::slice::from_ref(more)].concat()
}

fn json(state: &State) -> Value {
    View::new(&state.model(), None).to_json(None).unwrap().unwrap()
}

fn conflicts(state: &State) -> Vec<Conflict> {
    let found = View::new(&state.model(), None).conflicts();
    found.into_iter().map(|it| it.try_into().unwrap()).collect()
}

/// The content, which must be the same all at once and one by one, forwards and backwards.
fn content(changes: &[Stored]) -> Value {
    let whole = json(&open(CY, changes));
    for order in [changes.to_vec(), changes.iter().rev().cloned().collect()] {
        let mut state = open(CY, &[]);
        for end in 0..order.len() {
            if !state.extend(&edits(&order[end..=end])) {
                state.rebuild(&edits(&order[..=end]));
            }
        }
        assert_eq!(json(&state), whole);
    }
    whole
}

fn holds(changes: &[Stored], text: &str) -> bool {
    changes.iter().any(|it| it.ops.windows(text.len()).any(|bytes| bytes == text.as_bytes()))
}

fn bytes(changes: &[Stored]) -> usize {
    changes.iter().map(|change| change.ops.len()).sum()
}

fn hash_of(stored: &Stored) -> ChangeHash {
    change_of(stored).hash()
}

#[test]
fn a_single_edit_is_written_as_the_first_release_wrote_it() {
    let ops = edit::encode(NAME, Some(ChangeHash([7; 32])), None);
    assert_eq!(ops, [&b"lofleet/doc\0\0\x04plan\x01"[..], &[7; 32], &[0]].concat());
}

#[test]
fn an_increment_of_a_wide_conflict_asks_for_a_rebuild() {
    let counter = |user| write(user, &[], |it| it.put(ROOT, "n", ScalarValue::counter(1)));
    let all = [counter(ADA), counter(BO), set(CY, &[], "n", "text")];
    let mut state = open(ADA, &all);
    let made = state.make(None, |edit| edit.increment(ROOT, "n", 2)).unwrap().unwrap();
    assert!(state.is_spoiled);
    state.rebuild(&edits(&with(&all, &sent(ADA, &made.change))));
    assert_eq!((state.doc.keys(ROOT).count(), &json(&state)["n"]), (1, &3.into()));
}
