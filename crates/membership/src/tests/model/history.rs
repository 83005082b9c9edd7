//! The model's state: a [`History`] of decisions, and what real ledgers make of it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use lofleet_wire::{Digest, Event, Raw, Role};

use crate::tests::fixture::{self, Key, Signer, View, Who};
use crate::{Invalid, Ledger, Roster, Standing};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Deed {
    Found,
    Invite(Who, Role),
    Promote(Who),
    Remove(Who),
    Demote(Who),
    RemoveDevices(&'static [Key]),
}

/// A ledger with part of a history.
pub(super) struct Seen {
    pub(super) ledger: Ledger,
    pub(super) roster: Roster,
}

/// A signed decision, and how things stood for its signer.
pub(super) struct Made {
    pub(super) id: Digest,
    pub(super) by: Signer,
    pub(super) deed: Deed,
    pub(super) past: Vec<Digest>,
    pub(super) standing: Option<Standing>,
    /// What the signer's own ledger said, and what the rules say that it should have.
    pub(super) verdict: Result<bool, Invalid>,
    pub(super) is_allowed: bool,
    event: Raw<Event>,
}

impl Made {
    pub(super) fn new(Seen { ledger, roster }: &Seen, by: Signer, deed: Deed) -> Self {
        let act = match deed {
            Deed::Found => unreachable!("a history starts with it"),
            Deed::Invite(who, role) => fixture::invite(who, role),
            Deed::Promote(who) => fixture::promote(who, roster.members[&who.id()].invitation),
            Deed::Remove(who) => fixture::remove(who),
            Deed::Demote(who) => fixture::demote(who),
            Deed::RemoveDevices(keys) => fixture::remove_devices(by.0, keys),
        };
        let event = by.sign(fixture::draft(ledger, roster, by, act));
        Self {
            id: event.id(),
            by,
            deed,
            past: ledger.after(0).map(|it| it.0).collect(),
            standing: roster.members.get(&by.0.id()).cloned(),
            verdict: ledger.clone().insert(&event),
            is_allowed: super::promises::allows(roster, by, deed),
            event,
        }
    }

    pub(super) fn follows(&self, other: &Self) -> bool {
        self.past.contains(&other.id)
    }

    /// Whom it removes or demotes, and the role that they keep.
    pub(super) fn restricts(&self) -> Option<(Who, Option<Role>)> {
        match self.deed {
            Deed::Remove(who) => Some((who, None)),
            Deed::Demote(who) => Some((who, Some(Role::Writer))),
            _ => None,
        }
    }

    pub(super) fn removes_device(&self, Signer(who, key): Signer) -> bool {
        self.by.0 == who && matches!(self.deed, Deed::RemoveDevices(keys) if keys.contains(&key))
    }

    pub(super) fn involves(&self, device: Signer) -> bool {
        self.by == device || self.removes_device(device)
    }
}

impl PartialEq for Made {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

/// What came of delivering a history in every order.
#[derive(Clone, Default)]
pub(super) struct Outcome {
    pub(super) roster: Roster,
    /// For each valid decision that none follows, the roster without it.
    pub(super) before: Vec<(Arc<Made>, Roster)>,
    pub(super) do_rosters_differ: bool,
    pub(super) do_verdicts_differ: bool,
    pub(super) orders: usize,
}

#[derive(Clone)]
pub(super) struct History {
    /// In an order that depends only on the set, with parents first.
    pub(super) made: Vec<Arc<Made>>,
    outcome: OnceLock<Box<Outcome>>,
}

impl History {
    pub(super) fn new(founders: &[(Who, Role)]) -> Self {
        let event = View::of(founders).events.remove(0);
        let (id, by, deed, past) = (event.id(), Who::Ada.into(), Deed::Found, Vec::new());
        let first =
            Made { id, by, deed, past, standing: None, verdict: Ok(true), is_allowed: true, event };
        Self { made: vec![Arc::new(first)], outcome: OnceLock::new() }
    }

    pub(super) fn with(&self, next: Arc<Made>) -> Self {
        let mut made = [&self.made[..], &[next]].concat();
        made.sort_by_key(|it| (it.past.len(), it.id));
        Self { made, outcome: OnceLock::new() }
    }

    pub(super) fn valid(&self) -> impl Iterator<Item = &Made> {
        self.made.iter().map(|it| &**it).filter(|it| it.verdict.is_ok())
    }

    pub(super) fn get(&self, id: Digest) -> &Made {
        self.valid().find(|it| it.id == id).unwrap()
    }

    /// Every part that has the first decision, and the parents of each of its own.
    pub(super) fn views(&self) -> impl Iterator<Item = Seen> {
        let mut ledgers = vec![self.founded()];
        for made in &self.made[1..] {
            let mut with = ledgers.clone();
            with.retain_mut(|ledger| ledger.restore(&made.event).is_ok());
            ledgers.extend(with);
        }
        ledgers.into_iter().map(|ledger| Seen { roster: ledger.roster(), ledger })
    }

    pub(super) fn outcome(&self) -> &Outcome {
        self.outcome.get_or_init(|| {
            let mut outcome = Box::default();
            self.deliver(self.founded(), &Vec::from_iter(&self.made[1..]), &mut outcome);
            outcome
        })
    }

    fn founded(&self) -> Ledger {
        let mut ledger = Ledger::new(self.made[0].id);
        ledger.restore(&self.made[0].event).unwrap();
        ledger
    }

    /// Only the last of each order is checked here, since each shorter order is that of an earlier
    /// state. A refused decision leaves no trace, so it need only come last.
    fn deliver(&self, mut ledger: Ledger, rest: &[&Arc<Made>], outcome: &mut Outcome) {
        if rest.len() > 1 {
            for (place, next) in rest.iter().enumerate() {
                if next.verdict.is_ok() && !rest.iter().any(|other| next.follows(other)) {
                    let mut ledger = ledger.clone();
                    ledger.restore(&next.event).unwrap();
                    self.deliver(ledger, &[&rest[..place], &rest[place + 1..]].concat(), outcome);
                }
            }
            return;
        }
        if let [last] = rest {
            let is_new = !outcome.before.iter().any(|it| it.0 == **last);
            if last.verdict.is_ok() && is_new {
                outcome.before.push(((*last).clone(), ledger.roster()));
            }
            let is_checked = is_new || ledger.len() <= super::THOROUGH_DEPTH;
            let add = if is_checked { Ledger::insert } else { Ledger::restore };
            outcome.do_verdicts_differ |= add(&mut ledger, &last.event) != last.verdict;
        }
        let roster = ledger.roster();
        outcome.do_rosters_differ |= outcome.orders > 0 && roster != outcome.roster;
        (outcome.roster, outcome.orders) = (roster, outcome.orders + 1);
    }
}

impl PartialEq for History {
    fn eq(&self, other: &Self) -> bool {
        self.made == other.made
    }
}

impl Hash for History {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.made.iter().for_each(|it| it.id.hash(hasher));
    }
}

impl fmt::Debug for History {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (place, it) in self.made.iter().enumerate().skip(1) {
            let past = Vec::from_iter((1..place).filter(|&other| it.follows(&self.made[other])));
            writeln!(out, "{place}. {:?} after {past:?}: {:?}, {:?}", it.by, it.deed, it.verdict)?;
        }
        write!(out, "{:?}", super::CAST.map(|who| (who, who.role(&self.outcome().roster))))
    }
}
