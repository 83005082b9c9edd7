//! Finds the values that somebody wrote, that nobody who had seen them replaced, and that do not show.

use std::collections::{HashMap, HashSet};

use automerge::legacy::OpId;
use automerge::{ObjType, ScalarValue};
use serde_json::Value;

use super::model::{Content, Op};
use super::view::{Shown, View};
use super::words::Loser;
use crate::docs::node::MAX_DEPTH;
use crate::docs::patch::{child_path, is_same};
use crate::docs::{Conflict, ConflictKind, DocError, blank};

pub(in crate::docs) struct Found {
    pub(in crate::docs) id: String,
    path: String,
    kind: ConflictKind,
    /// `None` if it is too deep.
    value: Option<Value>,
    /// Deleting these operations ends it.
    pub(super) ops: Vec<usize>,
}

struct Search<'a> {
    view: &'a View<'a>,
    /// The edits that removed the objects which the search is in.
    removers: Vec<usize>,
    /// By remover and edit, whether the one had seen the other.
    seen: HashMap<(usize, usize), bool>,
    found: Vec<Found>,
    /// Dead operations that conflicts are read from.
    needed: HashSet<usize>,
}

/// The operations that stand in a value.
#[derive(Default)]
struct Contents {
    all: Vec<usize>,
    /// Those that a compaction emptied before a late edit made the value a conflict.
    blanked: HashSet<usize>,
}

impl TryFrom<Found> for Conflict {
    type Error = DocError;

    fn try_from(Found { id, path, kind, value, .. }: Found) -> Result<Self, DocError> {
        Ok(Self { id, path, kind, value: value.ok_or(DocError::TooDeep)? })
    }
}

impl View<'_> {
    pub(in crate::docs) fn conflicts(&self) -> Vec<Found> {
        self.search().found
    }

    /// The dead operations that a compaction must not blank.
    pub(in crate::docs) fn needed_for_conflicts(&self) -> HashSet<OpId> {
        self.search().needed.into_iter().map(|op| self.model.ops[op].id.clone()).collect()
    }

    fn search(&self) -> Search<'_> {
        let (removers, seen, found, needed) = Default::default();
        let mut search = Search { view: self, removers, seen, found, needed };
        search.within(&Shown::root(), "", 0);
        search
    }
}

impl Search<'_> {
    fn within(&mut self, shown: &Shown, path: &str, depth: usize) {
        let view = self.view;
        match shown {
            Shown::Scalar(_) => {}
            Shown::Text(text) => self.text(*text, path),
            _ if depth >= MAX_DEPTH => {}
            Shown::Map(maps) => {
                for (key, slots) in view.keys(maps) {
                    self.place(&slots, &child_path(path, key), depth + 1);
                }
            }
            Shown::List(lists) => {
                let mut index = 0;
                for slot in view.elements(lists) {
                    let is_there = self.place(&[slot], &format!("{path}/{index}"), depth + 1);
                    index += usize::from(is_there);
                }
            }
        }
    }

    /// Searches one key or item, and says whether it has a value.
    fn place(&mut self, slots: &[usize], path: &str, depth: usize) -> bool {
        let (view, mut values) = (self.view, Vec::new());
        let mut live = view.live(slots.iter().copied());
        let has_rivals = live.len() > 1;
        let is_there = !live.is_empty();
        while let Some(shown) = view.show(&live) {
            let ops = view.makers(&shown);
            live.retain(|op| !ops.contains(op));
            if has_rivals && !(values.is_empty() && live.is_empty()) {
                let value = view.json(&shown, depth).ok();
                let twin = values.iter().find(|(other, _): &&(Option<Value>, Option<usize>)| {
                    value.as_ref().zip(other.as_ref()).is_some_and(|(a, b)| is_same(a, b))
                });
                let mut is_unseen = |op: &usize| self.gather(*op, depth, &mut Contents::default());
                let mut reported = None;
                match twin {
                    // Equal losers are one conflict, and end together.
                    Some(&(_, Some(conflict))) => self.found[conflict].ops.extend(ops),
                    None if !values.is_empty() && ops.iter().any(&mut is_unseen) => {
                        reported = Some(self.found.len());
                        self.report(ConflictKind::Lost, path, value.clone(), ops);
                    }
                    _ => {}
                }
                values.push((value, reported));
            }
            self.within(&shown, path, depth);
        }
        let mut all =
            Vec::from_iter(slots.iter().flat_map(|it| &view.model.slots[*it].ops).copied());
        all.retain(|op| {
            let is_object = matches!(view.model.ops[*op].content, Content::Object(_));
            is_object && view.has(view.model.ops[*op].edit) && !view.is_live(*op)
        });
        all.sort_by_key(|op| &view.model.ops[*op].id);
        all.into_iter().for_each(|op| self.removed(op, path, depth));
        is_there
    }

    /// Searches the object that a dead operation made.
    fn removed(&mut self, op: usize, path: &str, depth: usize) {
        let (view, outer, mut contents) = (self.view, self.removers.len(), Contents::default());
        let Some(shown) = view.show(&[op]) else { return };
        let Op { removers, late_removers, .. } = &view.model.ops[op];
        self.removers.extend(removers.iter().chain(late_removers).filter(|it| view.has(**it)));
        let is_unseen = self.gather(op, depth, &mut contents);
        // Of a late deletion from a text that a compaction has blanked, there is nothing to read.
        let is_unreadable = matches!(shown, Shown::Text(_))
            && contents.all.len() > 1
            && contents.all.iter().all(|it| *it == op || contents.blanked.contains(it));
        if is_unseen && !is_unreadable {
            let value = View { omitted: contents.blanked, ..view.clone() }.json(&shown, depth).ok();
            self.needed.extend(contents.all);
            let lineage = view.model.lineage(view.model.home(op));
            self.needed.extend(lineage.filter_map(|object| view.model.objects[object].maker));
            self.report(ConflictKind::Removed, path, value, vec![op]);
        }
        self.within(&shown, path, depth);
        self.removers.truncate(outer);
    }

    /// Gives, for each edit whose replacements lost, the text as it would be had they won.
    fn text(&mut self, text: usize, path: &str) {
        let (view, start) = (self.view, self.found.len());
        for Loser { ops, value, glyphs } in view.losers(text) {
            let is_unseen = ops.iter().any(|op| self.is_unseen(view.model.ops[*op].edit));
            if !is_unseen || value == view.text(text) {
                continue;
            }
            self.needed.extend(glyphs);
            let value = Some(value.into());
            match self.found[start..].iter_mut().find(|it| it.value == value) {
                Some(twin) => twin.ops.extend(ops),
                None => self.report(ConflictKind::Lost, path, value, ops),
            }
        }
    }

    /// Collects a value's operations, and says whether it holds an edit that no remover had seen.
    fn gather(&mut self, index: usize, depth: usize, contents: &mut Contents) -> bool {
        let (view, model) = (self.view, self.view.model);
        let op = &model.ops[index];
        let mut edits = vec![op.edit];
        edits.extend(op.increments.iter().map(|it| it.0));
        let (mut is_unseen, before) = (false, contents.all.len() - contents.blanked.len());
        if let Content::Object(object) = op.content
            && depth <= MAX_DEPTH
        {
            let slots = model.objects[object].keys.values().copied().chain(model.elements(object));
            for inner in slots.flat_map(|slot| &model.slots[slot].ops) {
                if view.is_live(*inner) {
                    is_unseen |= self.gather(*inner, depth + 1, contents);
                } else if model.objects[object].kind == ObjType::Text {
                    // Taking words out of a string gives it another value too.
                    edits.extend(&model.ops[*inner].removers);
                }
            }
        }
        is_unseen |= edits.into_iter().any(|edit| view.has(edit) && self.is_unseen(edit));
        let is_blank = match op.content {
            Content::Scalar(ScalarValue::Null) => model.graph.edits[op.edit].is_compacted,
            Content::Object(_) => {
                let is_empty = contents.all.len() - contents.blanked.len() == before;
                is_empty && model.slots[op.slot].key == blank::key()
            }
            _ => false,
        };
        if is_blank && !is_unseen {
            contents.blanked.insert(index);
        }
        contents.all.push(index);
        is_unseen
    }

    fn is_unseen(&mut self, edit: usize) -> bool {
        let graph = &self.view.model.graph;
        !self.removers.iter().any(|&remover| {
            *self.seen.entry((remover, edit)).or_insert_with(|| graph.had_seen(remover, edit))
        })
    }

    fn report(&mut self, kind: ConflictKind, path: &str, value: Option<Value>, ops: Vec<usize>) {
        let id = self.view.model.ops[ops[0]].id.to_string().replace('@', "-");
        self.found.push(Found { id, path: path.into(), kind, value, ops });
    }
}
