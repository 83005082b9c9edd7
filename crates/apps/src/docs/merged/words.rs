//! Which replacements of words in a text show, and what the text would be with the others.
//!
//! A replacement overwrites the first of the old characters, deletes the rest and inserts its own. It
//! loses to another that overwrote the same character, and to an edit that deleted that character.

use std::collections::BTreeMap;

use super::model::Model;
use super::view::View;

/// The replacements of one edit that do not show.
pub(super) struct Loser {
    /// Deleting these operations removes them.
    pub(super) ops: Vec<usize>,
    /// The text as it would be had they won, and the operations that it is read from.
    pub(super) value: String,
    pub(super) glyphs: Vec<usize>,
}

impl View<'_> {
    /// What an element of a text shows. The replacements of the edit `favoured` lose to none.
    pub(super) fn glyph(&self, slot: usize, favoured: Option<usize>) -> Option<usize> {
        let Model { ops, slots, .. } = self.model;
        let winner = self.winner(slot, favoured)?;
        // A replacement within another's words loses with it.
        let outer = |first: &usize| ops[slots[ops[*first].slot].ops[0]].replacement;
        let has_lost = std::iter::successors(ops[winner].replacement, outer)
            .take_while(|first| Some(ops[*first].edit) != favoured)
            .any(|first| self.beaten(ops[first].slot, favoured).contains(&first));
        (!has_lost).then_some(winner)
    }

    /// The operations that lost in an element, and those that only losers have overwritten.
    fn beaten(&self, slot: usize, favoured: Option<usize>) -> Vec<usize> {
        let Model { ops, slots, .. } = self.model;
        let (mut beaten, winner) = (self.live([slot]), self.winner(slot, favoured));
        beaten.retain(|op| Some(*op) != winner);
        if beaten.is_empty() {
            return beaten;
        }
        for &op in slots[slot].ops[1..].iter().rev() {
            let mut removers = ops[op].removers.iter().filter(|edit| self.has(**edit)).peekable();
            if removers.peek().is_some()
                && removers.all(|edit| beaten.iter().any(|it| ops[*it].edit == *edit))
            {
                beaten.push(op);
            }
        }
        beaten
    }

    /// Replacements rank by their edits, so that one edit wins in all places where two meet. The one
    /// that deleted most comes first, since its deletions hold whichever shows.
    fn winner(&self, slot: usize, favoured: Option<usize>) -> Option<usize> {
        let Model { ops, slots, graph, erased, .. } = self.model;
        let is_favoured = |op: usize| Some(ops[op].edit) == favoured;
        let rank = |op: usize| {
            let (id, edit) = (&ops[op].id, ops[op].edit);
            let erased = erased.get(&(edit, slots[slot].object));
            (is_favoured(op), erased, graph.edits[edit].start_op, id.actor(), id.counter())
        };
        let live = slots[slot].ops.iter().copied().filter(|op| self.is_live(*op));
        live.filter(|op| is_favoured(*op) || !self.is_taken_out(*op))
            .max_by(|a, b| rank(*a).cmp(&rank(*b)))
    }

    /// For each value that `first` overwrote, the other edits that removed it.
    fn rivals(&self, first: usize) -> impl Iterator<Item = impl Iterator<Item = usize>> {
        let Model { ops, slots, .. } = self.model;
        let edit = ops[first].edit;
        let removers = slots[ops[first].slot].ops.iter().map(|op| &ops[*op].removers);
        removers
            .filter(move |all| all.contains(&edit))
            .map(move |all| all.iter().copied().filter(move |it| *it != edit && self.has(*it)))
    }

    /// Whether someone else deleted the character that this overwrote.
    fn is_taken_out(&self, op: usize) -> bool {
        let Model { ops, slots, .. } = self.model;
        let deletes = |edit: usize| slots[ops[op].slot].ops.iter().all(|it| ops[*it].edit != edit);
        let mut overwritten = self.rivals(op).peekable();
        ops[op].overwrites
            && overwritten.peek().is_some()
            && overwritten.all(|mut rivals| rivals.any(deletes))
    }

    /// `first`, which has lost, and the operations before it that lose through it.
    fn lost_with(&self, first: usize) -> Vec<usize> {
        let (ops, mut lost) = (&self.model.ops, vec![first]);
        for op in self.beaten(ops[first].slot, None) {
            if lost.iter().any(|it| ops[op].removers.contains(&ops[*it].edit)) {
                lost.push(op);
            }
        }
        lost
    }

    /// The live operations of the replacements that lose with `first`, and of those within their words.
    /// `first` leads them.
    pub(super) fn words(&self, first: usize) -> Vec<usize> {
        let (model, mut words) = (self.model, Vec::new());
        let mut open = Vec::from_iter(self.lost_with(first).into_iter().rev());
        while let Some(first) = open.pop() {
            for op in model.replacement(first) {
                words.extend(self.is_live(op).then_some(op));
                if op != first {
                    open.extend(&model.slots[model.ops[op].slot].ops[1..]);
                }
            }
        }
        words
    }

    /// In the same order on every device.
    pub(super) fn losers(&self, text: usize) -> Vec<Loser> {
        let (model, mut lost) = (self.model, BTreeMap::<_, Vec<_>>::new());
        let slots = Vec::from_iter(model.elements(text));
        for (at, &slot) in slots.iter().enumerate().filter(|it| model.slots[*it.1].ops.len() > 1) {
            let winner = self.winner(slot, None);
            for first in self.live([slot]).into_iter().filter(|op| Some(*op) != winner) {
                let edit = model.ops[first].edit;
                lost.entry((model.graph.edits[edit].hash, edit)).or_default().push((at, first));
            }
        }
        lost.into_iter().map(|((_, edit), firsts)| self.loser(&slots, edit, &firsts)).collect()
    }

    /// `firsts` begin the replacements that `edit` lost, each with its position among `slots`.
    fn loser(&self, slots: &[usize], edit: usize, firsts: &[(usize, usize)]) -> Loser {
        let model = self.model;
        let mut scope = Vec::from_iter((0..model.graph.edits.len()).map(|it| self.has(it)));
        let lost = firsts.iter().flat_map(|it| self.lost_with(it.1));
        lost.flat_map(|op| self.rivals(op)).flatten().for_each(|it| scope[it] = false);
        scope[edit] = true;
        let unrivalled = View::new(model, Some(&scope));
        let mut glyphs = Vec::from_iter(slots.iter().map(|slot| self.glyph(*slot, Some(edit))));
        // Around each replacement the rivals are undone, up to a character that neither side touched.
        let mut undo = |at: &usize| {
            let glyph = unrivalled.glyph(slots[*at], Some(edit));
            glyphs[*at] = glyph;
            glyph.is_none() || glyph != self.glyph(slots[*at], None)
        };
        for &(at, _) in firsts {
            (at..slots.len()).take_while(&mut undo).for_each(drop);
            (0..at).rev().take_while(&mut undo).for_each(drop);
        }
        // A compaction may have blanked what a rival deleted.
        let is_readable = |op: &usize| self.is_live(*op) || self.string(*op).is_some();
        let glyphs = Vec::from_iter(glyphs.into_iter().flatten().filter(is_readable));
        let value = glyphs.iter().map(|op| self.glyph_text(*op)).collect();
        Loser { ops: firsts.iter().flat_map(|it| self.words(it.1)).collect(), value, glyphs }
    }
}
