//! The [`Patch`]es that turn one view of a document into another.

use std::collections::HashSet;

use serde_json::Value;

use super::align::common_ends;
use super::view::{Shown, View};
use crate::docs::DocError;
use crate::docs::node::MAX_DEPTH;
use crate::docs::patch::{Patch, child_path};

type Done = Result<(), DocError>;

struct Diff<'a> {
    before: &'a View<'a>,
    after: &'a View<'a>,
    /// The objects that an edit in only one of the views reaches into.
    touched: HashSet<usize>,
    patches: Vec<Patch>,
}

impl View<'_> {
    pub(in crate::docs) fn patches_to(&self, after: &Self) -> Result<Vec<Patch>, DocError> {
        let (model, mut touched) = (self.model, HashSet::new());
        let edits = (0..model.touched.len()).filter(|edit| self.has(*edit) != after.has(*edit));
        for object in edits.flat_map(|edit| &model.touched[edit]) {
            model.lineage(*object).take_while(|it| touched.insert(*it)).for_each(drop);
        }
        let mut diff = Diff { before: self, after, touched, patches: Vec::new() };
        diff.value(&Shown::root(), &Shown::root(), "", 0)?;
        Ok(diff.patches)
    }
}

impl Diff<'_> {
    fn place(&mut self, old: &[usize], new: &[usize], path: String, depth: usize) -> Done {
        match (self.before.show(old), self.after.show(new)) {
            (None, None) => {}
            (Some(_), None) => self.patches.push(Patch::Remove { path }),
            (None, Some(new)) => {
                self.patches.push(Patch::Add { path, value: self.after.json(&new, depth)? })
            }
            (Some(old), Some(new)) => self.value(&old, &new, &path, depth)?,
        }
        Ok(())
    }

    fn value(&mut self, old: &Shown, new: &Shown, path: &str, depth: usize) -> Done {
        let (before, after) = (self.before, self.after);
        let mut both = [old.objects(), new.objects()].concat();
        both.sort_by_key(|it| after.model.objects[*it].maker.map(|op| &after.model.ops[op].id));
        both.dedup();
        if old == new && !both.is_empty() && !both.iter().any(|it| self.touched.contains(it)) {
            return Ok(());
        }
        let live = |slots: &[usize]| {
            [(before, old), (after, new)].map(|(view, shown)| {
                let is_in =
                    |slot: &usize| shown.objects().contains(&view.model.slots[*slot].object);
                view.live(slots.iter().copied().filter(is_in))
            })
        };
        match (old, new) {
            (Shown::Text(old), Shown::Text(new)) if old == new => self.text(*new, path),
            (_, Shown::Map(_) | Shown::List(_)) if depth >= MAX_DEPTH => {
                return Err(DocError::TooDeep);
            }
            (Shown::Map(_), Shown::Map(_)) => {
                for (key, slots) in after.keys(&both) {
                    let [old, new] = live(&slots);
                    self.place(&old, &new, child_path(path, key), depth + 1)?;
                }
            }
            (Shown::List(_), Shown::List(_)) => {
                let mut index = 0;
                for slot in after.elements(&both) {
                    let [old, new] = live(&[slot]);
                    self.place(&old, &new, format!("{path}/{index}"), depth + 1)?;
                    index += usize::from(!new.is_empty());
                }
            }
            _ => match (before.json(old, depth)?, after.json(new, depth)?) {
                (old, new) if old == new => {}
                (Value::String(old), Value::String(text)) if matches!(new, Shown::Text(_)) => {
                    self.patches.push(splice(path, &old, &text))
                }
                (_, value) => self.patches.push(Patch::Replace { path: path.into(), value }),
            },
        }
        Ok(())
    }

    fn text(&mut self, text: usize, path: &str) {
        let (mut at, mut is_open) = (0, false);
        for slot in self.after.model.elements(text) {
            let [old, new] = [self.before, self.after]
                .map(|view| view.glyph(slot, None).map_or("", |op| view.glyph_text(op)));
            if old == new {
                is_open &= new.is_empty();
            } else {
                if !std::mem::replace(&mut is_open, true) {
                    let (path, insert) = (path.into(), String::new());
                    self.patches.push(Patch::Splice { path, at, delete: 0, insert });
                }
                if let Some(Patch::Splice { delete, insert, .. }) = self.patches.last_mut() {
                    *delete += old.chars().count();
                    *insert += new;
                }
            }
            at += new.chars().count();
        }
    }
}

fn splice(path: &str, old: &str, new: &str) -> Patch {
    let [old, new] = [old, new].map(|text| Vec::from_iter(text.chars()));
    let (at, end) = common_ends(&old, &new, &mut PartialEq::eq);
    let insert = new[at..new.len() - end].iter().collect();
    Patch::Splice { path: path.into(), at, delete: old.len() - end - at, insert }
}
