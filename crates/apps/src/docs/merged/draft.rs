//! A [`Draft`]: a document with changes that are not yet operations. Dropping it undoes them.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::conflicts::Found;
use super::view::{Shown, View};
use crate::docs::DocError;
use crate::docs::node::MAX_DEPTH;
use crate::docs::patch::{self, Patch};

/// The longest string that can start to be edited in part, and the most that one splice inserts. From
/// then on each character takes a few hundred bytes of memory.
pub(in crate::docs) const MAX_TEXT_CHARS: usize = 250_000;

pub(super) type Done = Result<(), DocError>;

pub(in crate::docs) struct Draft<'a> {
    pub(super) view: &'a View<'a>,
    pub(super) root: Node,
    /// The operations of conflicts to end.
    pub(super) dismissed: Vec<usize>,
}

pub(super) enum Node {
    /// As the view has it.
    Kept(Shown),
    /// Neither a list nor a map.
    Scalar(Value),
    Map(Container<BTreeMap<String, Entry>>),
    List(Container<Vec<Entry>>),
    Text(Text),
}

#[derive(Default)]
pub(super) struct Container<T> {
    /// None if it is new.
    pub(super) objects: Vec<usize>,
    pub(super) entries: T,
    /// The operations of the entries that were removed.
    pub(super) removed: Vec<usize>,
}

pub(super) struct Entry {
    /// The operations that stand in its place.
    pub(super) old: Vec<usize>,
    pub(super) node: Node,
}

pub(super) struct Text {
    /// A text, or a string that has to be made one.
    pub(super) old: Shown,
    /// A text's operations that show, in order.
    pub(super) shown: Vec<usize>,
    pub(super) glyphs: Vec<(char, Origin)>,
    pub(super) is_changed: bool,
}

/// The numbers are positions in the old text.
#[derive(Clone, Copy)]
pub(super) enum Origin {
    Kept(usize),
    Overwrites(usize),
    New,
}

impl<'a> Draft<'a> {
    pub(in crate::docs) fn new(view: &'a View<'a>) -> Self {
        Self { view, root: Node::Kept(Shown::root()), dismissed: Vec::new() }
    }

    pub(in crate::docs) fn merge(&mut self, patch: &Map<String, Value>) -> Done {
        patch.values().try_for_each(|value| check_depth(value, 1))?;
        self.root.merge(self.view, patch)
    }

    pub(in crate::docs) fn dismiss(&mut self, conflict: &Found) {
        self.dismissed.extend(&conflict.ops);
    }

    pub(in crate::docs) fn apply(&mut self, patch: &Patch) -> Done {
        let (view, path) = (self.view, patch.path());
        let (missing, mut keys) = (|| DocError::NoValue(path.into()), patch::keys(path)?);
        if let Patch::Add { value, .. } | Patch::Replace { value, .. } = patch {
            check_depth(value, keys.len())?;
        }
        let Some(last) = keys.pop() else {
            return match patch {
                Patch::Add { value: Value::Object(new), .. }
                | Patch::Replace { value: Value::Object(new), .. } => {
                    let Node::Map(root) = self.root.open(view) else { return Err(missing()) };
                    root.keep_keys(new).for_each(|(node, value)| node.set(view, value));
                    Ok(())
                }
                _ => Err(DocError::NotObject),
            };
        };
        let mut parent = &mut self.root;
        for key in &keys {
            parent = parent.child(view, key).ok_or_else(missing)?;
        }
        match (patch, parent.open(view)) {
            (Patch::Add { value, .. }, Node::List(list)) => {
                let end = list.entries.len();
                let at = if last == "-" { Some(end) } else { patch::index(&last) };
                list.entries.insert(at.filter(|at| *at <= end).ok_or_else(missing)?, value.into());
            }
            (Patch::Add { value, .. }, Node::Map(map)) if !map.entries.contains_key(&last) => {
                map.entries.insert(last, value.into());
            }
            (Patch::Splice { at: 0, delete: 0, insert, .. }, Node::Map(map))
                if !map.entries.contains_key(&last) =>
            {
                map.entries.insert(last, (&Value::from(insert.as_str())).into());
            }
            (Patch::Remove { .. }, Node::Map(map)) => {
                map.removed.extend(map.entries.remove(&last).ok_or_else(missing)?.old)
            }
            (Patch::Remove { .. }, Node::List(list)) => {
                let at = patch::index(&last).filter(|at| *at < list.entries.len());
                list.removed.extend(list.entries.remove(at.ok_or_else(missing)?).old)
            }
            (Patch::Remove { .. }, _) => return Err(missing()),
            (Patch::Add { value, .. } | Patch::Replace { value, .. }, parent) => {
                parent.child(view, &last).ok_or_else(missing)?.set(view, value)
            }
            (Patch::Splice { at, delete, insert, .. }, parent) => {
                let text = parent.child(view, &last).ok_or_else(missing)?;
                text.splice(view, path, (*at, *delete), insert)?
            }
        }
        Ok(())
    }
}

/// Whether a value at this depth can be read back.
fn check_depth(value: &Value, depth: usize) -> Done {
    match value {
        Value::Array(_) | Value::Object(_) if depth >= MAX_DEPTH => Err(DocError::TooDeep),
        _ if depth > MAX_DEPTH => Err(DocError::TooDeep),
        Value::Array(items) => items.iter().try_for_each(|it| check_depth(it, depth + 1)),
        Value::Object(map) => map.values().try_for_each(|it| check_depth(it, depth + 1)),
        _ => Ok(()),
    }
}

impl From<&Value> for Entry {
    fn from(value: &Value) -> Self {
        let node = match value {
            Value::Array(items) => {
                let entries = items.iter().map(Self::from).collect();
                Node::List(Container { entries, ..Container::default() })
            }
            Value::Object(map) => {
                let entries = map.iter().map(|(key, value)| (key.clone(), value.into())).collect();
                Node::Map(Container { entries, ..Container::default() })
            }
            _ => Node::Scalar(value.clone()),
        };
        Self { old: Vec::new(), node }
    }
}

impl Container<BTreeMap<String, Entry>> {
    /// Gives it the keys of `new` and no others, and pairs each key's node with its value there.
    pub(super) fn keep_keys<'a>(
        &mut self,
        new: &'a Map<String, Value>,
    ) -> impl Iterator<Item = (&mut Node, &'a Value)> {
        let removed = self.entries.extract_if(.., |key, _| !new.contains_key(key));
        self.removed.extend(removed.flat_map(|(_, entry)| entry.old));
        for key in new.keys() {
            self.entries.entry(key.clone()).or_insert((&Value::Null).into());
        }
        self.entries.iter_mut().map(|(key, entry)| (&mut entry.node, &new[key]))
    }
}

impl Node {
    /// Replaces it as one value, unless it is that value already.
    fn set(&mut self, view: &View, value: &Value) {
        if !self.json(view).is_ok_and(|old| patch::is_same(&old, value)) {
            *self = Entry::from(value).node;
        }
    }

    /// Makes the entries of a map or a list ready to be changed.
    pub(super) fn open(&mut self, view: &View) -> &mut Self {
        let entry = |old: Vec<usize>| Some(Entry { node: Self::Kept(view.show(&old)?), old });
        match self {
            Self::Kept(Shown::Map(objects)) => {
                let keys = view.keys(objects).into_iter();
                let entries =
                    keys.filter_map(|(key, it)| Some((key.into(), entry(view.live(it))?)));
                let (entries, objects) = (entries.collect(), objects.clone());
                *self = Self::Map(Container { objects, entries, removed: Vec::new() });
            }
            Self::Kept(Shown::List(objects)) => {
                let entries = view.elements(objects).filter_map(|slot| entry(view.live([slot])));
                let (entries, objects) = (entries.collect(), objects.clone());
                *self = Self::List(Container { objects, entries, removed: Vec::new() });
            }
            _ => {}
        }
        self
    }

    /// The same for the characters of a stored string.
    pub(super) fn open_text(&mut self, view: &View) -> Option<&mut Text> {
        if let Self::Kept(old) = self {
            let (mut shown, mut glyphs) = (Vec::new(), Vec::new());
            match *old {
                Shown::Scalar(op) => {
                    glyphs.extend(view.string(op)?.chars().zip((0..).map(Origin::Kept)))
                }
                Shown::Text(text) => {
                    shown.extend(view.model.elements(text).filter_map(|it| view.glyph(it, None)))
                }
                _ => return None,
            }
            for (at, text) in shown.iter().map(|op| view.glyph_text(*op)).enumerate() {
                // Another program may have put several in one element. They are written anew.
                let origin = if text.chars().count() == 1 { Origin::Kept(at) } else { Origin::New };
                glyphs.extend(text.chars().map(|letter| (letter, origin)));
            }
            *self = Self::Text(Text { old: old.clone(), shown, glyphs, is_changed: false });
        }
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(super) fn json(&self, view: &View) -> Result<Value, DocError> {
        match self {
            Self::Kept(shown) => view.json(shown, 0),
            Self::Scalar(value) => Ok(value.clone()),
            Self::Map(map) => {
                map.entries.iter().map(|(key, it)| Ok((key, it.node.json(view)?))).collect()
            }
            Self::List(list) => list.entries.iter().map(|it| it.node.json(view)).collect(),
            Self::Text(text) => Ok(String::from_iter(text.glyphs.iter().map(|it| it.0)).into()),
        }
    }

    fn child(&mut self, view: &View, key: &str) -> Option<&mut Self> {
        match self.open(view) {
            Self::Map(map) => map.entries.get_mut(key),
            Self::List(list) => list.entries.get_mut(patch::index(key)?),
            _ => None,
        }
        .map(|entry| &mut entry.node)
    }

    fn splice(
        &mut self,
        view: &View,
        path: &str,
        (at, delete): (usize, usize),
        insert: &str,
    ) -> Done {
        let range = |length: usize| match at.checked_add(delete) {
            Some(end) if end <= length => Ok(at..end),
            _ => Err(DocError::BeyondText { path: path.into(), length }),
        };
        if let Self::Scalar(Value::String(new)) = self {
            let mut letters = Vec::from_iter(new.chars());
            letters.splice(range(letters.len())?, insert.chars());
            *new = letters.into_iter().collect();
            return Ok(());
        }
        let text = self.open_text(view).ok_or_else(|| DocError::NotText(path.into()))?;
        if text.is_too_long() || insert.chars().count() > MAX_TEXT_CHARS {
            return Err(DocError::TextTooLong(path.into()));
        }
        let range = range(text.glyphs.len())?;
        if !text.glyphs[range.clone()].iter().map(|it| it.0).eq(insert.chars()) {
            text.glyphs.splice(range, insert.chars().map(|letter| (letter, Origin::New)));
            text.is_changed = true;
        }
        Ok(())
    }
}

impl Text {
    pub(super) fn is_too_long(&self) -> bool {
        matches!(self.old, Shown::Scalar(_)) && self.glyphs.len() > MAX_TEXT_CHARS
    }
}
