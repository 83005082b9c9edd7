//! The [`Model`]: every operation of a document, dead or alive, in its place.
//!
//! Automerge's own interface reaches neither what was deleted nor who had seen it.

use std::collections::{BTreeMap, HashMap};

use automerge::legacy::{self, ElementId, Key, ObjectId, OpId, OpType};
use automerge::{ExpandedChange, ObjType, ScalarValue};

use super::graph::Graph;
use crate::docs::blank;
use crate::docs::history::History;
use crate::docs::promotion::Promotion;
use crate::docs::selection::Selection;

/// The index of the document's own map.
pub(super) const ROOT: usize = 0;

/// Objects, slots and operations are known by their indices.
pub(in crate::docs) struct Model {
    pub(in crate::docs) graph: Graph,
    pub(super) objects: Vec<Object>,
    pub(super) slots: Vec<Slot>,
    pub(super) ops: Vec<Op>,
    /// For each edit, the objects that it has operations in.
    pub(super) touched: Vec<Vec<usize>>,
    /// Greater than every operation's counter.
    pub(super) next_op: u64,
    /// By edit and text, how many characters the one deleted from the other.
    pub(super) erased: HashMap<(usize, usize), usize>,
    by_id: HashMap<OpId, usize>,
    /// For a string's operation, those that made a text of it.
    promoted: HashMap<usize, Vec<usize>>,
}

pub(super) struct Object {
    pub(super) kind: ObjType,
    /// The operation that made it. The root has none.
    pub(super) maker: Option<usize>,
    /// A map's slots.
    pub(super) keys: BTreeMap<String, usize>,
    /// The first slot of a list or a text.
    first: Option<usize>,
}

/// A key of a map, or an element of a list or a text.
pub(super) struct Slot {
    pub(super) object: usize,
    pub(super) key: Key,
    pub(super) ops: Vec<usize>,
    next: Option<usize>,
}

/// An operation that gives a slot a value.
pub(super) struct Op {
    pub(super) id: OpId,
    pub(super) edit: usize,
    pub(super) slot: usize,
    pub(super) content: Content,
    /// Whether its author wrote it over another value.
    pub(super) overwrites: bool,
    /// The edits that overwrote or deleted it, or the string that it made a text of.
    pub(super) removers: Vec<usize>,
    /// The edits that overwrote it too late for the compaction that blanked its key.
    pub(super) late_removers: Vec<usize>,
    /// Each with its edit.
    pub(super) increments: Vec<(usize, i64)>,
    /// In a text, the operation that overwrote a character to begin the replacement that this is part
    /// of. The rest of a replacement are the insertions that directly follow it, one after another.
    pub(super) replacement: Option<usize>,
}

pub(super) enum Content {
    Scalar(ScalarValue),
    Object(usize),
    Mark,
}

impl Default for Model {
    fn default() -> Self {
        Self {
            graph: Graph::default(),
            objects: vec![Object::new(ObjType::Map, None)],
            slots: Vec::new(),
            ops: Vec::new(),
            touched: Vec::new(),
            next_op: 1,
            erased: HashMap::new(),
            by_id: HashMap::new(),
            promoted: HashMap::new(),
        }
    }
}

impl Object {
    fn new(kind: ObjType, maker: Option<usize>) -> Self {
        Self { kind, maker, keys: BTreeMap::new(), first: None }
    }
}

impl Model {
    /// Takes in the edits that `history` has admitted since the last call.
    pub(in crate::docs) fn catch_up(&mut self, history: &History, selection: &Selection) {
        for (_, version) in &history.admitted()[self.graph.edits.len()..] {
            let edit = self.graph.add(version, selection.is_compacted(version));
            let change = history.confined(version).decode();
            let ops = blank::ids(&change).zip(change.operations);
            let mut touched = Vec::from_iter(ops.filter_map(|(id, op)| self.add(edit, id, op)));
            if history.confined(version).hash() != version.change.hash() {
                self.note_late_overwrites(edit, &version.change.decode());
            }
            if self.is_promotion(edit) {
                self.note_promotion(&version.change.decode());
            }
            touched.dedup();
            touched.shrink_to_fit();
            self.touched.push(touched);
            self.next_op = self.next_op.max(self.graph.edits[edit].next_op);
        }
    }

    /// The slots of a list or a text, in order.
    pub(super) fn elements(&self, object: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.objects[object].first, |slot| self.slots[*slot].next)
    }

    pub(super) fn object_id(&self, object: usize) -> ObjectId {
        self.objects[object]
            .maker
            .map_or(ObjectId::Root, |op| ObjectId::Id(self.ops[op].id.clone()))
    }

    /// The object that an operation is in.
    pub(super) fn home(&self, op: usize) -> usize {
        self.slots[self.ops[op].slot].object
    }

    /// The object itself, and each that it lies in.
    pub(super) fn lineage(&self, object: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(object), |it| Some(self.home(self.objects[*it].maker?)))
    }

    /// The operations of the replacement that `first` begins, or else it alone.
    pub(super) fn replacement(&self, first: usize) -> impl Iterator<Item = usize> {
        (first..self.ops.len())
            .take_while(move |op| *op == first || self.ops[*op].replacement == Some(first))
    }

    /// Gives its object. The history has checked all that it refers to.
    fn add(&mut self, edit: usize, id: OpId, op: legacy::Op) -> Option<usize> {
        let object = match &op.obj {
            ObjectId::Root => ROOT,
            ObjectId::Id(id) => match self.ops[*self.by_id.get(id)?].content {
                Content::Object(object) => object,
                _ => return None,
            },
        };
        for old in op.pred.iter() {
            let index = *self.by_id.get(old)?;
            self.remove_promoted(index, edit);
            let old = &mut self.ops[index];
            match (&op.action, &old.content) {
                (OpType::Increment(by), Content::Scalar(ScalarValue::Counter(_))) => {
                    old.increments.push((edit, *by))
                }
                _ => old.removers.push(edit),
            }
        }
        if op.action == OpType::Delete && self.objects[object].kind == ObjType::Text {
            *self.erased.entry((edit, object)).or_default() += 1;
        }
        let (index, makes) = (self.ops.len(), op.obj_type());
        let content = match op.action {
            OpType::Delete | OpType::Increment(_) => return Some(object),
            OpType::Put(value) => Content::Scalar(value),
            OpType::Make(_) => Content::Object(self.objects.len()),
            OpType::MarkBegin(_) | OpType::MarkEnd(_) => Content::Mark,
        };
        let named = match op.key.to_opid() {
            Some(element) => Some(self.ops[*self.by_id.get(&element)?].slot),
            None => None,
        };
        let slot = match &op.key {
            Key::Map(key) => self.slot_of_key(object, key),
            Key::Seq(_) if op.insert => self.insert_after(object, named, &id),
            Key::Seq(_) => named?,
        };
        let replacement = match (self.objects[object].kind, self.ops.last()) {
            (ObjType::Text, _) if !op.insert => Some(index),
            (ObjType::Text, Some(last)) if last.edit == edit && Some(last.slot) == named => {
                last.replacement
            }
            _ => None,
        };
        self.objects.extend(makes.map(|kind| Object::new(kind, Some(index))));
        self.slots[slot].ops.push(index);
        self.by_id.insert(id.clone(), index);
        let (removers, late_removers, increments) = Default::default();
        self.ops.push(Op {
            id,
            edit,
            slot,
            content,
            overwrites: !op.pred.is_empty(),
            removers,
            late_removers,
            increments,
            replacement,
        });
        Some(object)
    }

    /// `change` is as its author made it, with the predecessors that the history dropped.
    fn note_late_overwrites(&mut self, edit: usize, change: &ExpandedChange) {
        for (id, op) in blank::ids(change).zip(&change.operations) {
            if let Some(&new) = self.by_id.get(&id) {
                self.ops[new].overwrites = !op.pred.is_empty();
            }
            for old in op.pred.iter() {
                if let Some(&old) = self.by_id.get(old)
                    && self.is_key_blank(old)
                    && self.object_id(self.home(old)) == op.obj
                {
                    self.ops[old].late_removers.push(edit);
                    self.remove_promoted(old, edit);
                }
            }
        }
    }

    fn is_key_blank(&self, op: usize) -> bool {
        self.slots[self.ops[op].slot].key == blank::key()
    }

    fn is_promotion(&self, edit: usize) -> bool {
        Promotion::may_be_by(&self.graph.edits[edit].actor)
    }

    /// A text is still the string that it was made of, so whoever removes the one removes the other.
    fn note_promotion(&mut self, change: &ExpandedChange) -> Option<()> {
        let text = *self.by_id.get(&blank::ids(change).next()?)?;
        let string = *self.by_id.get(change.operations.first()?.pred.get(0)?)?;
        let Op { slot, removers, late_removers, .. } = &self.ops[string];
        if *slot == self.ops[text].slot
            || self.is_key_blank(string) && self.home(string) == self.home(text)
        {
            let all = removers.iter().chain(late_removers).copied();
            let removers = Vec::from_iter(all.filter(|edit| !self.is_promotion(*edit)));
            self.ops[text].removers.extend(removers);
            self.promoted.entry(string).or_default().push(text);
        }
        Some(())
    }

    fn remove_promoted(&mut self, string: usize, edit: usize) {
        if !self.is_promotion(edit) {
            for text in self.promoted.get(&string).into_iter().flatten() {
                self.ops[*text].removers.push(edit);
            }
        }
    }

    fn slot_of_key(&mut self, object: usize, key: &str) -> usize {
        *self.objects[object].keys.entry(key.into()).or_insert_with(|| {
            self.slots.push(Slot {
                object,
                key: Key::Map(key.into()),
                ops: Vec::new(),
                next: None,
            });
            self.slots.len() - 1
        })
    }

    /// As in Automerge, of the elements inserted at one place the one with the greatest id is first.
    fn insert_after(&mut self, object: usize, mut after: Option<usize>, id: &OpId) -> usize {
        let mut next = after.map_or(self.objects[object].first, |slot| self.slots[slot].next);
        while let Some(slot) = next.filter(|slot| self.ops[self.slots[*slot].ops[0]].id > *id) {
            (after, next) = (next, self.slots[slot].next);
        }
        let (slot, key) = (self.slots.len(), Key::Seq(ElementId::Id(id.clone())));
        self.slots.push(Slot { object, key, ops: Vec::new(), next });
        match after {
            Some(after) => self.slots[after].next = Some(slot),
            None => self.objects[object].first = Some(slot),
        }
        slot
    }
}
