//! Blanks what no later edit can bring back, and leaves every operation its id and its references.
//!
//! Automerge never revives an operation that another has overwritten or deleted, nor anything inside
//! an object that such an operation made. A late edit needs only their ids. So:
//!
//! - A dead value becomes null, which in a text still takes one place. A counter becomes a counter of
//!   0, since an increment treats it differently from other values.
//! - The operations on a map's key that has no live value all move to [`KEY`].

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use automerge::legacy::{ElementId, Key, MarkData, ObjectId, Op, OpId, OpType};
use automerge::{Change, ExpandedChange, ScalarValue};

use super::guarded;

/// What stands for a key that was deleted.
const KEY: &str = "";

/// The object, and the key or list element in it, that an operation concerns.
pub(super) type Place<'a> = (&'a ObjectId, Key);

pub(super) fn key() -> Key {
    Key::Map(KEY.into())
}

pub(super) fn place<'a>(id: &OpId, op: &'a Op) -> Place<'a> {
    (&op.obj, if op.insert { Key::Seq(ElementId::Id(id.clone())) } else { op.key.clone() })
}

/// The ids of a change's operations, without end.
pub(super) fn ids(change: &ExpandedChange) -> impl Iterator<Item = OpId> + use<> {
    let actor = change.actor_id.clone();
    (change.start_op.get()..=u64::MAX).map(move |counter| OpId::new(counter, &actor))
}

/// `history` must be edits that apply and are there for good, each after those that it refers to.
/// The operations in `spared` keep their values, increments and keys.
pub(super) fn blank_dead(history: &mut [ExpandedChange], spared: &HashSet<OpId>) {
    let all = Vec::from_iter(history.iter().flat_map(|it| ids(it).zip(&it.operations)));
    let overwritten = overwritten(&all);
    let (mut dead, mut blank, mut live_places) = (HashSet::new(), HashSet::new(), HashSet::new());
    for (id, op) in &all {
        let is_dead = match &op.action {
            _ if matches!(&op.obj, ObjectId::Id(object) if dead.contains(object)) => true,
            OpType::Put(_) | OpType::Make(_) => overwritten.contains(id),
            OpType::Increment(_) => op.pred.iter().all(|counter| dead.contains(counter)),
            OpType::Delete => true,
            OpType::MarkBegin(_) | OpType::MarkEnd(_) => false,
        };
        let is_spared = match op.action {
            OpType::Increment(_) => op.pred.iter().any(|counter| spared.contains(counter)),
            _ => spared.contains(id),
        };
        if is_dead {
            dead.insert(id);
        }
        if is_dead && !is_spared {
            blank.insert(id);
        } else if op.key.is_map_key() {
            live_places.insert(place(id, op));
        }
    }
    let verdict = |(id, op): &(OpId, &Op)| {
        (blank.contains(id), op.key.is_map_key() && !live_places.contains(&place(id, op)))
    };
    let verdicts = Vec::from_iter(all.iter().map(verdict));
    let ops = history.iter_mut().flat_map(|change| &mut change.operations);
    for (op, (is_dead, is_key_dead)) in ops.zip(verdicts) {
        if is_dead {
            op.action = blanked(&op.action);
        }
        if is_key_dead {
            op.key = key();
        }
    }
    for change in history {
        (change.time, change.message, change.extra_bytes) = (0, None, Vec::new());
    }
}

/// Makes one of several compactions' versions of an edit. Whatever is dead in one history is dead
/// in their union, and each compaction keeps the operations that made it so.
pub(super) fn merge(mut versions: Vec<Arc<Change>>) -> Option<Arc<Change>> {
    versions.sort_by_key(|version| version.hash());
    versions.dedup_by_key(|version| version.hash());
    let (first, others) = versions.split_first()?;
    if others.is_empty() {
        return Some(first.clone());
    }
    let merged = guarded(|| {
        let mut merged = first.decode();
        for other in others {
            for (op, other) in merged.operations.iter_mut().zip(other.decode().operations) {
                if other.action == blanked(&op.action) {
                    op.action = other.action;
                }
                if other.key == key() {
                    op.key = other.key;
                }
            }
        }
        Some(Arc::new(merged.into()))
    });
    merged.or_else(|| Some(first.clone()))
}

fn overwritten<'a>(all: &'a [(OpId, &Op)]) -> HashSet<&'a OpId> {
    let by_id = HashMap::<_, _>::from_iter(all.iter().map(|(id, op)| (id, *op)));
    let mut overwritten = HashSet::new();
    for (id, op) in all {
        overwritten.extend(op.pred.iter().filter(|pred| {
            by_id.get(pred).is_some_and(|old| {
                let only_adds = matches!(
                    (&op.action, &old.action),
                    (OpType::Increment(_), OpType::Put(ScalarValue::Counter(_)))
                );
                !only_adds && place(pred, old) == place(id, op)
            })
        }));
    }
    overwritten
}

fn blanked(action: &OpType) -> OpType {
    match action {
        OpType::Put(ScalarValue::Counter(_)) => OpType::Put(ScalarValue::counter(0)),
        OpType::Put(_) => OpType::Put(ScalarValue::Null),
        OpType::Increment(_) => OpType::Increment(0),
        &OpType::MarkBegin(MarkData { expand, .. }) => {
            OpType::MarkBegin(MarkData { name: KEY.into(), value: ScalarValue::Null, expand })
        }
        OpType::Make(_) | OpType::Delete | OpType::MarkEnd(_) => action.clone(),
    }
}
