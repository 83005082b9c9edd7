//! Gives a part of a draft a new value by changing as little as it can, so that the rest still merges.
//!
//! The caller sends only the result, so this guesses what they did. Where the new value has little to
//! do with the old it replaces it, and a concurrent edit becomes a conflict and not a mixture.

use std::collections::{BTreeMap, HashSet};

use serde_json::{Map, Value};

use super::align::{Gap, gaps, gaps_by_key};
use super::draft::{Container, Done, Entry, MAX_TEXT_CHARS, Node, Origin, Text};
use super::view::{Shown, View};
use crate::docs::DocError;
use crate::docs::edit::FREE_OPERATIONS;
use crate::docs::patch::is_same;

/// A list or a text that loses more than this is replaced, which takes one operation.
const MAX_DELETIONS: usize = FREE_OPERATIONS / 2;
/// The most pairs of items in one changed stretch of a list that are compared for likeness.
const MAX_PAIRS: usize = 40_000;

impl Node {
    /// Applies a JSON merge patch (RFC 7386).
    pub(super) fn merge(&mut self, view: &View, patch: &Map<String, Value>) -> Done {
        let Self::Map(map) = self.open(view) else {
            *self = Self::Map(Container::default());
            return self.merge(view, patch);
        };
        for (key, value) in patch {
            if value.is_null() {
                map.removed.extend(map.entries.remove(key).into_iter().flat_map(|it| it.old));
                continue;
            }
            let node = &mut map.entries.entry(key.clone()).or_insert((&Value::Null).into()).node;
            match value {
                Value::Object(inner) => node.merge(view, inner)?,
                _ => node.assign(view, value)?,
            }
        }
        Ok(())
    }

    pub(super) fn assign(&mut self, view: &View, value: &Value) -> Done {
        let is_edited = match (self.open(view), value) {
            (Self::Map(map), Value::Object(new)) => assign_map(view, map, new)?,
            (Self::List(list), Value::Array(new)) => assign_list(view, list, new)?,
            (Self::Map(_) | Self::List(_), _) => false,
            (node, _) if is_same(&node.json(view)?, value) => true,
            (node, Value::String(new)) => node.open_text(view).is_some_and(|it| it.assign(new)),
            _ => false,
        };
        if !is_edited {
            *self = Entry::from(value).node;
        }
        Ok(())
    }
}

/// Says whether it did. It does not if the new object has another id.
fn assign_map(
    view: &View,
    map: &mut Container<BTreeMap<String, Entry>>,
    new: &Map<String, Value>,
) -> Result<bool, DocError> {
    if let (Some(old), Some(new)) = (map.entries.get("id"), new.get("id"))
        && !is_same(&old.node.json(view)?, new)
    {
        return Ok(false);
    }
    map.keep_keys(new).try_for_each(|(node, value)| node.assign(view, value)).map(|()| true)
}

/// Says whether it did. Items are matched if they are equal, then by id, then if they are alike, then
/// by place.
fn assign_list(
    view: &View,
    list: &mut Container<Vec<Entry>>,
    new: &[Value],
) -> Result<bool, DocError> {
    let old = list.entries.iter().map(|it| it.node.json(view)).collect::<Result<Vec<_>, _>>()?;
    let refine = |(gone, come): Gap, gaps: fn(&[Value], &[Value]) -> Vec<Gap>| {
        let shift = |(a, b): Gap| {
            (gone.start + a.start..gone.start + a.end, come.start + b.start..come.start + b.end)
        };
        Vec::from_iter(gaps(&old[gone.clone()], &new[come.clone()]).into_iter().map(shift))
    };
    let unnamed = gaps(&old, new, is_same).into_iter().flat_map(|gap| {
        refine(gap, |old, new| gaps_by_key(old, new, |it| Some(it.get("id")?.to_string())))
    });
    let unlike = unnamed.flat_map(|gap| {
        let is_small = gap.0.len().saturating_mul(gap.1.len()) <= MAX_PAIRS;
        if is_small { refine(gap, |old, new| gaps(old, new, is_alike)) } else { vec![gap] }
    });
    let replaced = Vec::from_iter(unlike.flat_map(|(gone, come)| {
        if gone.len() != come.len() {
            return vec![(gone, come)];
        }
        let others = gone.zip(come).filter(|(a, b)| !is_edited_in_place(&old[*a], &new[*b]));
        others.map(|(a, b)| (a..a + 1, b..b + 1)).collect()
    }));
    if replaced.iter().map(|it| it.0.len()).sum::<usize>() > MAX_DELETIONS {
        return Ok(false);
    }
    let mut entries = std::mem::take(&mut list.entries).into_iter().zip(&old);
    for (gone, come) in replaced.into_iter().chain([(0..0, new.len()..new.len())]) {
        for (value, (mut entry, old)) in
            new[list.entries.len()..come.start].iter().zip(&mut entries)
        {
            if !is_same(old, value) {
                entry.node.assign(view, value)?;
            }
            list.entries.push(entry);
        }
        list.removed.extend(entries.by_ref().take(gone.len()).flat_map(|it| it.0.old));
        list.entries.extend(new[come].iter().map(Entry::from));
    }
    Ok(true)
}

/// Whether a value helps to tell one item from another. Unrelated items often have the same flags and
/// the same empty fields.
fn tells(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(_) => false,
        Value::Number(_) => true,
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => items.iter().any(tells),
        Value::Object(map) => map.values().any(tells),
    }
}

/// Whether one is probably the other, edited.
fn is_alike(old: &Value, new: &Value) -> bool {
    let is_half = |shared: usize, a: usize, b: usize| shared > 0 && 2 * shared >= a.min(b);
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            if let (Some(old), Some(new)) = (old.get("id"), new.get("id")) {
                return is_same(old, new);
            }
            let tells = |value: &&Value| tells(value);
            let shared = old.iter().filter(|(key, old)| {
                new.get(*key)
                    .filter(tells)
                    .is_some_and(|new| is_same(old, new) || !old.is_string() && is_alike(old, new))
            });
            let [a, b] = [old, new].map(|it| it.values().filter(tells).count());
            is_half(shared.count(), a, b)
        }
        (Value::Array(old), Value::Array(new)) => {
            let known = HashSet::<_>::from_iter(old);
            is_half(new.iter().filter(|it| known.contains(it)).count(), old.len(), new.len())
        }
        _ => is_same(old, new),
    }
}

/// The same, for items that are not alike but stand in the same place.
fn is_edited_in_place(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(a), Value::Object(b)) if !(a.contains_key("id") && b.contains_key("id")) => {
            let mut telling = a.iter().filter(|it| tells(it.1)).map(|(key, old)| (old, b.get(key)));
            let is_kept = |(old, new): (&Value, Option<&Value>)| {
                new.is_some_and(|new| is_same(old, new) || is_alike(old, new))
            };
            telling.clone().any(is_kept)
                || telling.all(|(old, new)| old.is_array() && new.is_some_and(Value::is_array))
        }
        (Value::Object(_), Value::Object(_)) => is_alike(old, new),
        _ => true,
    }
}

impl Text {
    /// Replaces whole words, and says whether it did. It does not if less than half would stay.
    fn assign(&mut self, new: &str) -> bool {
        let old = Vec::from_iter(self.glyphs.iter().map(|it| it.0));
        let new = Vec::from_iter(new.chars());
        // A name, a date or an address is one value.
        let is_prose = old.iter().any(|it| it.is_whitespace() || is_unspaced(*it));
        if self.is_too_long() || matches!(self.old, Shown::Scalar(_)) && !is_prose {
            return false;
        }
        let changed = changed_words(&old, &new);
        let ink = |letters: &[char]| letters.iter().filter(|it| !it.is_whitespace()).count();
        let kept = ink(&old) - changed.iter().map(|it| ink(&old[it.0.clone()])).sum::<usize>();
        let is_related = ink(&old) == 0 || kept > 0 && 2 * kept >= ink(&old).min(ink(&new));
        let (deleted, inserted) =
            changed.iter().fold((0, 0), |sum, it| (sum.0 + it.0.len(), sum.1 + it.1.len()));
        // Two members who each cut one half would leave nothing.
        let is_halved = inserted == 0 && kept > 0 && 2 * kept <= ink(&old);
        if !is_related || is_halved || deleted > MAX_DELETIONS || inserted > MAX_TEXT_CHARS {
            return false;
        }
        for (gone, come) in changed.into_iter().rev() {
            let mut origins = vec![Origin::New; come.len()];
            if ink(&old[gone.clone()]) > 0
                && ink(&new[come.clone()]) > 0
                && let Origin::Kept(at) | Origin::Overwrites(at) = self.glyphs[gone.start].1
            {
                origins[0] = Origin::Overwrites(at);
            }
            self.glyphs.splice(gone, new[come].iter().copied().zip(origins));
        }
        self.is_changed = true;
        true
    }
}

/// By characters. Changed words with only a space between them are one change.
fn changed_words(old: &[char], new: &[char]) -> Vec<Gap> {
    let [a, b] = [old, new].map(word_starts);
    let [old_words, new_words] = [(old, &a), (new, &b)].map(|(letters, starts)| {
        Vec::from_iter(starts.windows(2).map(|it| &letters[it[0]..it[1]]))
    });
    let mut changed = Vec::<Gap>::new();
    for (gone, come) in gaps(&old_words, &new_words, PartialEq::eq) {
        let (gone, come) = (a[gone.start]..a[gone.end], b[come.start]..b[come.end]);
        match changed.last_mut() {
            Some(last) if old[last.0.end..gone.start] == [' '] => {
                (last.0.end, last.1.end) = (gone.end, come.end)
            }
            _ => changed.push((gone, come)),
        }
    }
    changed
}

/// Where each word or other character starts, and then the end. A sign between two letters or digits
/// is part of their word.
fn word_starts(letters: &[char]) -> Vec<usize> {
    let is_letter =
        |at: usize| letters.get(at).is_some_and(|it| it.is_alphanumeric() && !is_unspaced(*it));
    let is_in_word = |at: usize| {
        let joins = at > 0 && is_letter(at - 1) && is_letter(at + 1);
        is_letter(at) || joins && !letters[at].is_whitespace() && !is_unspaced(letters[at])
    };
    let starts = (0..letters.len()).filter(|&at| at == 0 || !is_in_word(at - 1) || !is_in_word(at));
    starts.chain([letters.len()]).collect()
}

/// Thai, Lao, Burmese, Khmer, Japanese and Chinese put no spaces between words.
fn is_unspaced(letter: char) -> bool {
    matches!(letter, '\u{e00}'..='\u{eff}' | '\u{1000}'..='\u{109f}' | '\u{1780}'..='\u{17ff}' | '\u{3000}'..='\u{9fff}')
}
