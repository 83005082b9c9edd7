//! A [`View`]: what a document shows, now or at some version.

use std::collections::{BTreeMap, HashSet};

use automerge::{ObjType, ScalarValue};
use serde_json::{Value, json};

use super::graph::Scope;
use super::model::{Content, Model, ROOT};
use crate::docs::DocError;
use crate::docs::node::MAX_DEPTH;

/// What Automerge shows in a text for an element that is no string.
const EMBEDDED: &str = "\u{fffc}";

#[derive(Clone)]
pub(in crate::docs) struct View<'a> {
    pub(super) model: &'a Model,
    /// `None` stands for all edits.
    pub(super) scope: Option<&'a Scope>,
    /// Operations to leave out.
    pub(super) omitted: HashSet<usize>,
}

/// A value, which is read only as far as it is needed.
#[derive(Clone, PartialEq)]
pub(super) enum Shown {
    /// By its operation.
    Scalar(usize),
    Text(usize),
    /// The objects that were made at the same time, in the order of their ids.
    Map(Vec<usize>),
    List(Vec<usize>),
}

impl Shown {
    pub(super) fn root() -> Self {
        Self::Map(vec![ROOT])
    }

    pub(super) fn objects(&self) -> &[usize] {
        match self {
            Self::Scalar(_) => &[],
            Self::Text(object) => std::slice::from_ref(object),
            Self::Map(objects) | Self::List(objects) => objects,
        }
    }
}

impl<'a> View<'a> {
    pub(in crate::docs) fn new(model: &'a Model, scope: Option<&'a Scope>) -> Self {
        Self { model, scope, omitted: HashSet::new() }
    }

    /// The value of one key, or else the whole document.
    pub(in crate::docs) fn to_json(&self, key: Option<&str>) -> Result<Option<Value>, DocError> {
        let Some(key) = key else { return self.json(&Shown::root(), 0).map(Some) };
        let live = self.live(self.model.objects[ROOT].keys.get(key).copied());
        self.show(&live).map(|shown| self.json(&shown, 1)).transpose()
    }

    pub(in crate::docs) fn is_empty(&self) -> bool {
        self.live(self.model.objects[ROOT].keys.values().copied()).is_empty()
    }

    /// Whether a compaction has blanked something that this version showed.
    pub(in crate::docs) fn is_blanked(&self) -> bool {
        let edits = &self.model.graph.edits;
        let is_later = |edit: usize| edits[edit].is_compacted && !self.has(edit);
        (0..edits.len()).any(is_later)
            && (self.model.ops.iter().enumerate()).any(|(index, op)| {
                op.removers.iter().any(|it| is_later(*it)) && self.is_live(index)
            })
    }

    pub(super) fn has(&self, edit: usize) -> bool {
        self.scope.is_none_or(|scope| scope[edit])
    }

    pub(super) fn is_live(&self, index: usize) -> bool {
        let op = &self.model.ops[index];
        self.has(op.edit)
            && !matches!(op.content, Content::Mark)
            && !op.removers.iter().any(|edit| self.has(*edit))
            && !self.omitted.contains(&index)
    }

    /// The values that stand in these slots. The last is the one that wins.
    pub(super) fn live(&self, slots: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let all = slots.into_iter().flat_map(|slot| &self.model.slots[slot].ops).copied();
        let mut live = Vec::from_iter(all.filter(|op| self.is_live(*op)));
        live.sort_by_key(|op| &self.model.ops[*op].id);
        live
    }

    /// The value that wins, with those that merge with it. A map or a list that was written over
    /// another value is one value, and merges with none.
    pub(super) fn show(&self, live: &[usize]) -> Option<Shown> {
        let object = |op: &usize| match self.model.ops[*op].content {
            Content::Object(object) => Some((object, self.model.objects[object].kind)),
            _ => None,
        };
        let winner = live.last()?;
        let is_first = |op: &usize| !self.model.ops[*op].overwrites;
        let all = |kind| {
            let merged = live.iter().filter(|op| *op == winner || is_first(op) && is_first(winner));
            merged.filter_map(object).filter(|it| it.1 == kind).map(|it| it.0).collect()
        };
        Some(match object(winner) {
            None => Shown::Scalar(*winner),
            Some((text, ObjType::Text)) => Shown::Text(text),
            Some((_, ObjType::List)) => Shown::List(all(ObjType::List)),
            Some((_, kind)) => Shown::Map(all(kind)),
        })
    }

    /// The operations that gave this value.
    pub(super) fn makers(&self, shown: &Shown) -> Vec<usize> {
        match shown {
            Shown::Scalar(op) => vec![*op],
            _ => shown.objects().iter().filter_map(|it| self.model.objects[*it].maker).collect(),
        }
    }

    /// Every key that these maps ever had, with its slots.
    pub(super) fn keys(&self, maps: &[usize]) -> BTreeMap<&'a str, Vec<usize>> {
        let mut keys = BTreeMap::<_, Vec<_>>::new();
        for (key, slot) in maps.iter().flat_map(|map| &self.model.objects[*map].keys) {
            keys.entry(key.as_str()).or_default().push(*slot);
        }
        keys
    }

    /// Every element that these lists ever had.
    pub(super) fn elements(&self, lists: &[usize]) -> impl Iterator<Item = usize> {
        lists.iter().flat_map(|list| self.model.elements(*list))
    }

    /// An operation's string, if it has one.
    pub(super) fn string(&self, op: usize) -> Option<&'a str> {
        match &self.model.ops[op].content {
            Content::Scalar(ScalarValue::Str(text)) => Some(text),
            _ => None,
        }
    }

    pub(super) fn glyph_text(&self, op: usize) -> &'a str {
        self.string(op).unwrap_or(EMBEDDED)
    }

    pub(super) fn text(&self, text: usize) -> String {
        let glyphs = self.model.elements(text).filter_map(|slot| self.glyph(slot, None));
        glyphs.map(|op| self.glyph_text(op)).collect()
    }

    pub(super) fn json(&self, shown: &Shown, depth: usize) -> Result<Value, DocError> {
        let child = |live: Vec<usize>| Some(self.json(&self.show(&live)?, depth + 1));
        match shown {
            Shown::Scalar(op) => Ok(self.scalar(*op)),
            Shown::Text(text) => Ok(self.text(*text).into()),
            _ if depth >= MAX_DEPTH => Err(DocError::TooDeep),
            Shown::List(lists) => {
                self.elements(lists).filter_map(|slot| child(self.live([slot]))).collect()
            }
            Shown::Map(maps) => (self.keys(maps).into_iter())
                .filter_map(|(key, slots)| Some(child(self.live(slots))?.map(|value| (key, value))))
                .collect(),
        }
    }

    fn scalar(&self, op: usize) -> Value {
        let op = &self.model.ops[op];
        match &op.content {
            Content::Scalar(ScalarValue::Counter(start)) => {
                let added = op.increments.iter().filter(|it| self.has(it.0));
                added.fold(i64::from(start), |sum, it| sum.wrapping_add(it.1)).into()
            }
            Content::Scalar(scalar) => json!(scalar),
            _ => Value::Null,
        }
    }
}
