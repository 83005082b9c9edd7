//! An index of a document's [`Operations`], against which each further change is checked.
//!
//! Automerge takes a change's references on trust, and what it makes of a false one depends on how
//! the changes were batched. So a change waits for whatever it names, is refused if that is not what
//! it claims, and overwrites only in its own place.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use automerge::legacy::{ElementId, Key, ObjectId, Op, OpId, OpType};
use automerge::{ActorId, Change, ChangeHash, ExpandedChange, ObjType};

use super::blank;

/// How far a counter may be ahead of the number of operations. Automerge's counters have 32 bits and
/// each edit goes on from the greatest, so one that leapt to the end would stop all editing.
const MAX_COUNTER_LEAD: u64 = 1 << 30;

/// What a change waits for.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lack {
    /// By its original hash.
    Change(ChangeHash),
    /// An actor's change with this sequence number.
    Seq(ActorId, u64),
    /// An actor's operation with this counter, or a greater one.
    Op(ActorId, u64),
    /// This many operations in all.
    Count(u64),
}

#[derive(Clone, Default)]
pub(super) struct Operations {
    actors: HashMap<ActorId, Actor>,
    count: u64,
    /// Places are kept as hashes. The key is random, so nobody can make two collide.
    hasher: RandomState,
    /// The characters that were overwritten, and the places where one was overwritten twice.
    overwritten: HashSet<OpId>,
    contested: HashSet<u64>,
    /// Set by a deletion in such a place.
    pub(super) deletes_contested: bool,
}

#[derive(Clone, Default)]
struct Actor {
    seq: u64,
    /// By ascending counter.
    ops: Vec<Known>,
}

#[derive(Clone, Copy)]
struct Known {
    counter: u64,
    place: u64,
    makes: Option<ObjType>,
}

fn references(op: &Op) -> impl Iterator<Item = &OpId> {
    let object = if let ObjectId::Id(id) = &op.obj { Some(id) } else { None };
    let element = if let Key::Seq(ElementId::Id(id)) = &op.key { Some(id) } else { None };
    object.into_iter().chain(element).chain(op.pred.iter())
}

impl Operations {
    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// The greatest counter that an actor has used.
    pub(super) fn last(&self, actor: &ActorId) -> u64 {
        self.actors.get(actor).and_then(|it| it.ops.last()).map_or(0, |op| op.counter)
    }

    /// `expanded` is `change`, decoded.
    pub(super) fn lack(&self, change: &Change, expanded: &ExpandedChange) -> Option<Lack> {
        let count = change.start_op().get().saturating_sub(MAX_COUNTER_LEAD);
        if self.count < count {
            return Some(Lack::Count(count));
        }
        let (own, previous) = (change.actor_id(), change.seq().saturating_sub(1));
        let others = change.other_actor_ids().iter().filter(|actor| *actor != own);
        let mut changes = others.map(|actor| (actor, 1)).chain([(own, previous)]);
        if let Some((actor, seq)) = changes.find(|(actor, seq)| self.seq(actor) < *seq) {
            return Some(Lack::Seq(actor.clone(), seq));
        }
        let named = expanded.operations.iter().flat_map(references);
        let lacked = named.filter(|id| id.actor() != own && self.last(id.actor()) < id.counter());
        lacked.max_by_key(|id| id.counter()).map(|id| Lack::Op(id.actor().clone(), id.counter()))
    }

    /// Takes in a change that lacks nothing, and says whether it had to be altered. `None` if it is
    /// refused.
    pub(super) fn add(&mut self, change: &mut ExpandedChange) -> Option<bool> {
        let (actor, start) = (change.actor_id.clone(), change.start_op.get());
        if change.seq != self.seq(&actor) + 1 || start <= self.last(&actor) {
            return None;
        }
        let mut is_altered = false;
        for (id, op) in blank::ids(change).zip(&mut change.operations) {
            if !self.is_sound(&id, op) {
                self.actors.entry(actor).and_modify(|it| it.ops.retain(|op| op.counter < start));
                return None;
            }
            is_altered |= self.confine(&id, op);
            let place = self.hasher.hash_one(blank::place(&id, op));
            self.note_contest(op, place);
            let known = Known { counter: id.counter(), place, makes: op.obj_type() };
            self.actors.entry(id.1).or_default().ops.push(known);
        }
        self.actors.entry(actor).or_default().seq = change.seq;
        self.count += change.operations.len() as u64;
        Some(is_altered)
    }

    pub(super) fn seq(&self, actor: &ActorId) -> u64 {
        self.actors.get(actor).map_or(0, |actor| actor.seq)
    }

    fn note_contest(&mut self, op: &Op, place: u64) {
        let ObjectId::Id(object) = &op.obj else { return };
        if op.insert || self.get(object).and_then(|it| it.makes) != Some(ObjType::Text) {
            return;
        }
        if op.action == OpType::Delete {
            self.deletes_contested |= self.contested.contains(&place);
        } else if op.pred.iter().filter(|old| self.overwritten.insert((*old).clone())).count() == 0
        {
            self.contested.insert(place);
        }
    }

    fn get(&self, id: &OpId) -> Option<Known> {
        let ops = &self.actors.get(id.actor())?.ops;
        ops.binary_search_by_key(&id.counter(), |op| op.counter).ok().map(|index| ops[index])
    }

    fn is_at(&self, id: &OpId, place: &blank::Place) -> bool {
        self.get(id).is_some_and(|op| op.place == self.hasher.hash_one(place))
    }

    fn is_sound(&self, id: &OpId, op: &Op) -> bool {
        let kind = match &op.obj {
            ObjectId::Root => Some(ObjType::Map),
            ObjectId::Id(object) => self.get(object).and_then(|op| op.makes),
        };
        let is_in_object = match (kind, &op.key) {
            (Some(ObjType::Map), Key::Map(_)) => !op.insert,
            (Some(ObjType::List | ObjType::Text), Key::Seq(element)) => match element {
                ElementId::Head => op.insert,
                ElementId::Id(element) => self.is_at(element, &(&op.obj, op.key.clone())),
            },
            _ => false,
        };
        let is_action_possible = match op.action {
            OpType::Put(_) | OpType::Make(_) => true,
            OpType::Delete | OpType::Increment(_) => !op.insert,
            OpType::MarkBegin(_) | OpType::MarkEnd(_) => op.insert,
        };
        is_in_object && is_action_possible && references(op).all(|it| it.counter() < id.counter())
    }

    /// Drops the predecessors that are in another place, and says whether there were any.
    ///
    /// An honest edit has those when it came too late for a compaction that blanked their key. If it
    /// only deletes or increments them it follows them there, as Automerge needs it to have one.
    fn confine(&self, id: &OpId, op: &mut Op) -> bool {
        let at = |place: blank::Place| {
            Vec::from_iter(op.pred.iter().filter(|pred| self.is_at(pred, &place)).cloned())
        };
        let mut kept = at(blank::place(id, op));
        if kept.len() == op.pred.len() {
            return false;
        }
        if kept.is_empty()
            && op.key.is_map_key()
            && matches!(op.action, OpType::Delete | OpType::Increment(_))
        {
            kept = at((&op.obj, blank::key()));
            op.key = blank::key();
        }
        op.pred = kept.into();
        true
    }
}
