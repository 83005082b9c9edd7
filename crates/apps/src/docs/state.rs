//! A document's [`State`], which depends on the set of its edits and not on their order.
//!
//! The [`Selection`] says which edits count, the [`History`] which of those can be applied, and
//! Automerge merges them. An edit that Automerge refuses is left out.

use std::collections::HashMap;

use automerge::legacy::{Op, OpType};
use automerge::transaction::Transaction;
use automerge::{Automerge, AutomergeError, Change, ChangeHash, PatchLog, ReadDoc};
use lofleet_wire::PubKey;
use parking_lot::{Mutex, MutexGuard};

use super::edit::{self, Edit, Version};
use super::history::{Arrived, History};
use super::merged::{Draft, Emitted, Model, Scope, View};
use super::promotion;
use super::selection::Selection;
use super::{DocError, guarded};

/// How many local hashes from before a compaction are remembered, beside those from before the last.
const MAX_FORMER_HASHES: usize = 100_000;

pub(super) struct State {
    pub(super) doc: Automerge,
    pub(super) selection: Selection,
    pub(super) history: History,
    /// Whether an edit left `doc` unlike other replicas'. If so, the state must be built again.
    pub(super) is_spoiled: bool,
    user: PubKey,
    arrivals: usize,
    /// It takes edits in only when it is read, which a caller who uses Automerge alone never does.
    model: Mutex<Model>,
    /// Original hashes, by local ones that a caller may still hold from before a rebuild.
    former: HashMap<ChangeHash, ChangeHash>,
}

impl State {
    pub(super) fn build(user: PubKey, edits: &[Edit]) -> Self {
        let selection = Selection::of(edits);
        let versions = selection.versions(edits);
        let empty = || Automerge::new().with_actor(edit::new_actor(&user));
        let (mut doc, mut history, arrivals) = (empty(), History::default(), versions.len());
        if !apply(&mut doc, &mut history, versions.into_iter().enumerate()) {
            let all = [history.admitted(), &history.waiting()].concat();
            (doc, history) = apply_sound(empty(), &all);
        }
        let (model, former) = Default::default();
        Self { doc, selection, history, is_spoiled: false, user, arrivals, model, former }
    }

    pub(super) fn model(&self) -> MutexGuard<'_, Model> {
        let mut model = self.model.lock();
        model.catch_up(&self.history, &self.selection);
        model
    }

    /// Whether it has a key or a conflict.
    pub(super) fn exists(&self) -> bool {
        let model = self.model();
        let view = View::new(&model, None);
        !view.is_empty() || !view.conflicts().is_empty()
    }

    /// Starts again from `edits`. The hashes that it gave out before still serve as heads.
    pub(super) fn rebuild(&mut self, edits: &[Edit]) {
        let old = std::mem::replace(self, Self::build(self.user, edits));
        if old.former.len() <= MAX_FORMER_HASHES {
            self.former = old.former;
        }
        let aliases = old.history.aliases().iter();
        self.former.extend(aliases.filter(|(old, it)| self.history.local(it) != Some(**old)));
    }

    /// Says whether that worked. If not, the state must be built again.
    pub(super) fn extend(&mut self, edits: &[Edit]) -> bool {
        let Some(versions) = self.selection.extend(edits) else { return false };
        if versions.iter().any(|version| self.history.local(&version.hash).is_some()) {
            return false;
        }
        let first = self.arrivals;
        self.arrivals += versions.len();
        apply(&mut self.doc, &mut self.history, (first..).zip(versions))
    }

    /// Makes an edit and gives it as it must be sent, unless `change` does nothing.
    pub(super) fn make(
        &mut self,
        heads: Option<&[ChangeHash]>,
        change: impl FnOnce(&mut Transaction) -> Result<(), AutomergeError>,
    ) -> Result<Option<Version>, DocError> {
        let mut transaction = match heads {
            Some(heads) => {
                let heads = heads.iter().map(|head| self.resolve(head));
                let heads = heads.collect::<Result<Vec<_>, _>>()?;
                let log = PatchLog::inactive();
                self.doc.transaction_at(log, &heads).map_err(AutomergeError::from)?
            }
            None => self.doc.transaction(),
        };
        change(&mut transaction)?;
        let Some(local_hash) = transaction.commit().0 else { return Ok(None) };
        self.is_spoiled = true;
        let made = self.doc.get_change_by_hash(&local_hash);
        let misleads_index = made.as_ref().is_some_and(increments_wide_conflict);
        let version = made.and_then(|made| self.history.admit_own(self.arrivals, made));
        let version = version.ok_or(AutomergeError::Fail)?;
        if !edit::is_modest(&version.change) {
            return Err(DocError::TooManyOperations);
        }
        self.is_spoiled = misleads_index;
        self.arrivals += 1;
        self.selection.note_own(&version);
        Ok(Some(version))
    }

    /// The same for an edit of the JSON that `base` shows, or else all edits. Gives its promotions too.
    pub(super) fn write(
        &mut self,
        base: Option<&Scope>,
        change: impl FnOnce(&mut Draft, &View) -> Result<(), DocError>,
    ) -> Result<Option<(Vec<Change>, Change)>, DocError> {
        let (model, mut actor) = (self.model(), self.doc.get_actor().clone());
        let view = View::new(&model, base);
        let mut draft = Draft::new(&view);
        change(&mut draft, &view)?;
        // Each of an actor's edits must have seen the one before.
        if let Some(base) = base
            && model.graph.edits.iter().zip(base).any(|(it, is_in)| !is_in && it.actor == actor)
        {
            actor = edit::new_actor(&self.user);
        }
        let Emitted { promotions, start_op, ops } = draft.emit(&actor);
        if ops.is_empty() {
            return Ok(None);
        }
        let mut deps = model.graph.heads(base);
        drop(model);
        deps.extend(promotions.iter().map(Change::hash));
        let made =
            promotion::change((actor.clone(), self.history.seq(&actor) + 1), start_op, deps, ops);
        if !edit::is_modest(&made) {
            return Err(DocError::TooManyOperations);
        }
        self.doc.set_actor(actor);
        for version in promotions.iter().chain([&made]).cloned().map(Version::original) {
            if self.history.local(&version.hash).is_none() {
                self.selection.note_own(&version);
                self.is_spoiled |=
                    !apply(&mut self.doc, &mut self.history, [(self.arrivals, version)]);
                self.arrivals += 1;
            }
        }
        self.is_spoiled |= self.history.local(&made.hash()).is_none();
        if self.is_spoiled {
            Err(AutomergeError::Fail.into())
        } else {
            Ok(Some((promotions, made)))
        }
    }

    /// The user's edits that lack something that they built on, in the order in which they came.
    pub(super) fn stranded(&self) -> Vec<ChangeHash> {
        let (user, waiting) = (edit::tag(&self.user), self.history.waiting().into_iter());
        let own = waiting.filter(|(_, it)| it.change.actor_id().to_bytes().ends_with(&user));
        own.map(|(_, version)| version.hash).collect()
    }

    /// The local hash of an edit, from any hash that it has had here.
    fn resolve(&self, head: &ChangeHash) -> Result<ChangeHash, AutomergeError> {
        let original = self.former.get(head).copied();
        let original = original.unwrap_or_else(|| self.history.original(head));
        self.history.local(&original).ok_or(AutomergeError::MissingHash(*head))
    }
}

/// A transaction that increments a conflict of two counters and another value can leave Automerge
/// listing that key or item twice. The change itself is right, and applies properly.
fn increments_wide_conflict(change: &Change) -> bool {
    let is_wide = |op: &Op| matches!(op.action, OpType::Increment(_)) && op.pred.len() > 2;
    change.decode().operations.iter().any(is_wide)
}

/// Finds the changes that fail by halving, and leaves them out. What builds on them waits.
fn apply_sound(empty: Automerge, versions: &[Arrived]) -> (Automerge, History) {
    let (mut sound, mut runs) = ((empty, History::default()), vec![versions]);
    while let Some(run) = runs.pop() {
        let (mut doc, mut history) = sound.clone();
        if apply(&mut doc, &mut history, run.iter().cloned()) {
            sound = (doc, history);
        } else if run.len() > 1 {
            runs.extend([&run[run.len() / 2..], &run[..run.len() / 2]]);
        }
    }
    sound
}

fn apply(
    doc: &mut Automerge,
    history: &mut History,
    versions: impl IntoIterator<Item = Arrived>,
) -> bool {
    let mut changes = history.admit(versions);
    // Automerge 0.12 panics when a batch deletes the lesser of two values that it holds for one character.
    if history.take_deletes_contested() && !doc.is_empty() {
        *doc = Automerge::new().with_actor(doc.get_actor().clone());
        changes = History::default().admit(history.admitted().iter().cloned());
    }
    changes.is_empty() || guarded(|| doc.apply_changes(changes).ok()).is_some()
}
