//! Turns a draft into Automerge operations.

use std::collections::BTreeSet;

use automerge::legacy::{ElementId, Key, ObjectId, Op, OpId, OpType};
use automerge::{ActorId, Change, ObjType, ScalarValue};
use serde_json::Value;

use super::draft::{Draft, Entry, Node, Origin, Text};
use super::view::{Shown, View};
use crate::docs::patch::is_same;
use crate::docs::promotion::Promotion;

/// The content of an edit.
pub(in crate::docs) struct Emitted {
    /// The changes that make texts of the strings that it edits. It depends on them.
    pub(in crate::docs) promotions: Vec<Change>,
    pub(in crate::docs) start_op: u64,
    pub(in crate::docs) ops: Vec<Op>,
}

struct Emitter<'a> {
    view: &'a View<'a>,
    actor: &'a ActorId,
    out: Emitted,
}

impl Draft<'_> {
    pub(in crate::docs) fn emit(&self, actor: &ActorId) -> Emitted {
        let emit = |start_op| {
            let out = Emitted { promotions: Vec::new(), start_op, ops: Vec::new() };
            let mut emitter = Emitter { view: self.view, actor, out };
            emitter.contents(&self.root, None);
            self.dismissed.iter().for_each(|op| emitter.delete(*op));
            emitter.out
        };
        let first = emit(self.view.model.next_op);
        // An operation's counter must exceed those that it refers to.
        match first.promotions.iter().map(|it| it.max_op() + 1).max() {
            Some(least) if least > first.start_op => emit(least),
            _ => first,
        }
    }
}

fn element(id: OpId) -> Key {
    Key::Seq(ElementId::Id(id))
}

fn scalar(value: &Value) -> ScalarValue {
    match value {
        Value::Bool(value) => (*value).into(),
        Value::String(text) => text.as_str().into(),
        Value::Number(number) => match (number.as_i64(), number.as_u64()) {
            (Some(signed), _) => signed.into(),
            (None, Some(unsigned)) => unsigned.into(),
            (None, None) => number.as_f64().unwrap_or_default().into(),
        },
        _ => ScalarValue::Null,
    }
}

impl Emitter<'_> {
    fn push(&mut self, action: OpType, (obj, key): (ObjectId, Key), pred: Vec<OpId>) -> OpId {
        let insert = !key.is_map_key() && pred.is_empty();
        let id = OpId::new(self.out.start_op + self.out.ops.len() as u64, self.actor);
        self.out.ops.push(Op { action, obj, key, pred: pred.into(), insert });
        id
    }

    fn place(&self, op: usize) -> (ObjectId, Key) {
        let model = self.view.model;
        let slot = &model.slots[model.ops[op].slot];
        (model.object_id(slot.object), slot.key.clone())
    }

    fn ids(&self, ops: &[usize]) -> Vec<OpId> {
        ops.iter().map(|op| self.view.model.ops[*op].id.clone()).collect()
    }

    fn delete(&mut self, op: usize) {
        self.push(OpType::Delete, self.place(op), self.ids(&[op]));
    }

    /// `made` is the object of a node that is new.
    fn contents(&mut self, node: &Node, made: Option<OpId>) {
        let model = self.view.model;
        let home =
            |objects: &[usize]| made.map_or_else(|| model.object_id(objects[0]), ObjectId::Id);
        match node {
            Node::Map(map) => {
                map.removed.iter().for_each(|op| self.delete(*op));
                let home = home(&map.objects);
                for (key, entry) in &map.entries {
                    self.entry(entry, (home.clone(), Key::Map(key.into())));
                }
            }
            Node::List(list) => {
                list.removed.iter().for_each(|op| self.delete(*op));
                let mut after = (home(&list.objects), Key::head());
                for entry in &list.entries {
                    after = self.entry(entry, after);
                }
            }
            _ => {}
        }
    }

    /// A new entry goes at `vacant`, or in a list after it. Gives the entry's place.
    fn entry(&mut self, Entry { old, node }: &Entry, vacant: (ObjectId, Key)) -> (ObjectId, Key) {
        let place = old.last().map_or(vacant, |winner| self.place(*winner));
        let action = match node {
            Node::Scalar(value) => OpType::Put(scalar(value)),
            Node::Map(map) if map.objects.is_empty() => OpType::Make(ObjType::Map),
            Node::List(list) if list.objects.is_empty() => OpType::Make(ObjType::List),
            Node::Text(text) if text.is_changed => {
                self.delete_twins(old);
                self.text(text);
                return place;
            }
            _ => {
                let before = self.out.ops.len();
                self.contents(node, None);
                if self.out.ops.len() > before {
                    self.delete_twins(old);
                }
                return place;
            }
        };
        let (here, elsewhere): (Vec<_>, Vec<_>) =
            old.iter().partition(|op| self.place(**op) == place);
        elsewhere.into_iter().for_each(|op| self.delete(op));
        let id = self.push(action, place.clone(), self.ids(&here));
        self.contents(node, Some(id.clone()));
        if old.is_empty() && !place.1.is_map_key() { (place.0, element(id)) } else { place }
    }

    /// `live` are the values of a key or an item that is being edited. One that equals what shows was
    /// no conflict, and must not become one.
    fn delete_twins(&mut self, live: &[usize]) {
        let (view, mut rest) = (self.view, live.to_vec());
        let Some(winner) = view.show(live) else { return };
        while let Some(shown) = view.show(&rest) {
            let ops = view.makers(&shown);
            rest.retain(|op| !ops.contains(op));
            if shown != winner
                && let (Ok(a), Ok(b)) = (view.json(&shown, 0), view.json(&winner, 0))
                && is_same(&a, &b)
            {
                ops.into_iter().for_each(|op| self.delete(op));
            }
        }
    }

    fn text(&mut self, text: &Text) {
        let (view, model) = (self.view, self.view.model);
        // The operations of replacements that lost, and that go with this edit.
        let mut hidden = BTreeSet::new();
        if let Shown::Text(object) = text.old {
            let twins = view.losers(object).into_iter().filter(|it| it.value == view.text(object));
            hidden.extend(twins.flat_map(|it| it.ops));
        }
        let (obj, old) = match text.old {
            Shown::Scalar(op) => self.promote(op),
            _ => {
                let slots = text.shown.iter().map(|op| model.ops[*op].slot);
                let old = slots.map(|it| (model.slots[it].key.clone(), self.ids(&view.live([it]))));
                (model.object_id(text.old.objects()[0]), old.collect())
            }
        };
        let (mut after, mut fates) = (Key::head(), vec![Origin::New; old.len()]);
        for &(letter, origin) in &text.glyphs {
            let put = OpType::Put(letter.into());
            after = match origin {
                Origin::New => element(self.push(put, (obj.clone(), after), Vec::new())),
                Origin::Kept(at) | Origin::Overwrites(at) => {
                    let (key, pred) = &old[at];
                    if let Origin::Overwrites(_) = origin {
                        self.push(put, (obj.clone(), key.clone()), pred.clone());
                    }
                    fates[at] = origin;
                    key.clone()
                }
            };
        }
        for (at, ((key, pred), fate)) in old.into_iter().zip(fates).enumerate() {
            match fate {
                Origin::Kept(_) => continue,
                Origin::Overwrites(_) => {}
                Origin::New => drop(self.push(OpType::Delete, (obj.clone(), key), pred)),
            }
            // The replacements that had lost here would show once their first character is gone.
            let Some(&winner) = text.shown.get(at) else { continue };
            for first in view.live([model.ops[winner].slot]).into_iter().filter(|op| *op != winner)
            {
                hidden.extend(view.words(first));
                hidden.remove(&first);
            }
        }
        hidden.into_iter().for_each(|op| self.delete(op));
    }

    /// Gives the text that a string becomes, and the element and operation of each character.
    fn promote(&mut self, string: usize) -> (ObjectId, Vec<(Key, Vec<OpId>)>) {
        let op = &self.view.model.ops[string];
        let (edit, (obj, key)) = (&self.view.model.graph.edits[op.edit], self.place(string));
        let (text, start_op) = (self.view.glyph_text(string).into(), edit.next_op);
        let promotion =
            Promotion { obj, key, string: op.id.clone(), dep: edit.hash, start_op, text };
        let change = promotion.to_change();
        let id = |counter| OpId::new(counter, change.actor_id());
        let letters = (start_op + 1..=change.max_op()).map(|it| (element(id(it)), vec![id(it)]));
        let made = (ObjectId::Id(id(start_op)), letters.collect());
        self.out.promotions.push(change);
        made
    }
}
