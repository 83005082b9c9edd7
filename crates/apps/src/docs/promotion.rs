//! A [`Promotion`] makes a text of a string, the first time that someone edits a part of it.
//!
//! A string is one operation and a text one for each character, so only edited strings pay for that.
//! Two members may promote one string at the same time. The change follows from the string alone, so
//! both make the same one, and their edits meet in one text. Its actor is the hash of its content,
//! which is why any writer may send it and none can send another in its place.

use std::num::NonZeroU64;

use automerge::legacy::{ElementId, Key, ObjectId, Op, OpId, OpType};
use automerge::{ActorId, Change, ChangeHash, ExpandedChange, ObjType, ScalarValue};

use super::guarded;

/// A member's actor has 16 bytes.
const ACTOR_BYTES: usize = 20;

pub(super) struct Promotion {
    pub(super) obj: ObjectId,
    pub(super) key: Key,
    /// The operation that put the string.
    pub(super) string: OpId,
    /// The original hash of that operation's change, and the first counter after it.
    pub(super) dep: ChangeHash,
    pub(super) start_op: u64,
    pub(super) text: String,
}

impl Promotion {
    pub(super) fn to_change(&self) -> Change {
        let unnamed = self.by([0; ACTOR_BYTES][..].into());
        self.by(unnamed.hash().0[..ACTOR_BYTES].into())
    }

    /// Whether a change is some promotion's.
    pub(super) fn is_one(change: &Change) -> bool {
        let read = || {
            let ExpandedChange { operations, deps, start_op, .. } = change.decode();
            let (Op { obj, key, pred, .. }, letters) = operations.split_first()?;
            let text = letters.iter().map(|op| match &op.action {
                OpType::Put(ScalarValue::Str(letter)) => Some(letter.as_str()),
                _ => None,
            });
            let promotion = Self {
                obj: obj.clone(),
                key: key.clone(),
                string: pred.get(0)?.clone(),
                dep: *deps.first()?,
                start_op: u32::try_from(start_op.get()).ok()?.into(),
                text: text.collect::<Option<_>>()?,
            };
            (promotion.text.chars().count() == letters.len()).then(|| promotion.to_change().hash())
        };
        Self::may_be_by(change.actor_id()) && guarded(read) == Some(change.hash())
    }

    pub(super) fn may_be_by(actor: &ActorId) -> bool {
        actor.to_bytes().len() == ACTOR_BYTES
    }

    fn by(&self, actor: ActorId) -> Change {
        let id = |offset: u64| OpId::new(self.start_op + offset, &actor);
        let make = Op {
            action: OpType::Make(ObjType::Text),
            obj: self.obj.clone(),
            key: self.key.clone(),
            pred: vec![self.string.clone()].into(),
            insert: false,
        };
        let letters = self.text.chars().zip(0..).map(|(letter, at)| Op {
            action: OpType::Put(letter.into()),
            obj: ObjectId::Id(id(0)),
            key: if at == 0 { Key::head() } else { Key::Seq(ElementId::Id(id(at))) },
            pred: Vec::new().into(),
            insert: true,
        });
        let ops = std::iter::once(make).chain(letters).collect();
        change((actor, 1), self.start_op, vec![self.dep], ops)
    }
}

/// An actor's change with this sequence number.
pub(super) fn change(
    (actor_id, seq): (ActorId, u64),
    start_op: u64,
    mut deps: Vec<ChangeHash>,
    operations: Vec<Op>,
) -> Change {
    deps.sort();
    deps.dedup();
    Change::from(ExpandedChange {
        operations,
        actor_id,
        hash: None,
        seq,
        start_op: NonZeroU64::new(start_op).unwrap_or(NonZeroU64::MIN),
        time: 0,
        message: None,
        deps,
        extra_bytes: Vec::new(),
        author: None,
    })
}
