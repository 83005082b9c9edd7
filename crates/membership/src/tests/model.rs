//! A model check of the real [`Ledger`](crate::Ledger), with three members.
//!
//! A state is a set of decisions. A step adds one, signed on any part of the set that a device could
//! have, which covers being stale and backdating alike. Each state is delivered in every order in which
//! parents come first, and judged by [`promises`].
//!
//! To keep the states few, an own key signs only what no device can, and a member's laptop comes into
//! play after their phone. Ranks at one depth go by hashes, so they fall as they happen to.

mod history;
mod promises;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use lofleet_wire::{Digest, Role};
use stateright::{Checker, HasDiscoveries, Model, Property};

use self::history::{Deed, History, Made, Seen};
use super::fixture::Key::{Laptop, Own, Phone};
use super::fixture::Who::{Ada, Bo, Cy};
use super::fixture::{Signer, Who};

const CAST: [Who; 3] = [Ada, Bo, Cy];

/// After this many decisions, nobody tries what must be refused, and a decision is checked once after
/// each set of others, not after each order of them.
const THOROUGH_DEPTH: usize = 3;

/// A decision's parents, signer and deed.
type Attempt = (Vec<Digest>, Signer, Deed);

struct Repository {
    start: History,
    /// How many decisions are made after the start.
    depth: usize,
    /// Each decision is signed once.
    signed: Mutex<HashMap<Attempt, Arc<Made>>>,
}

impl Repository {
    fn make(&self, state: &History, seen: &Seen, by: Signer, deed: Deed) -> Arc<Made> {
        let make = || Arc::new(Made::new(seen, by, deed));
        // No other state has this view and room for a further decision.
        if seen.ledger.len() == state.made.len() && self.room(state) == 1 {
            return make();
        }
        let key = (seen.ledger.heads(), by, deed);
        self.signed.lock().unwrap().entry(key).or_insert_with(make).clone()
    }

    fn room(&self, state: &History) -> usize {
        self.start.made.len() + self.depth - state.made.len()
    }
}

/// What a member tries, which includes some things that must be refused.
fn attempts(state: &History, seen: &Seen, who: Who) -> Vec<(Signer, Deed)> {
    let role = |who: Who| who.role(&seen.roster);
    let others = CAST.into_iter().filter(|&other| other != who);
    let mut deeds = Vec::new();
    if role(who) == Some(Role::Owner) {
        for other in others {
            deeds.extend(match role(other) {
                None => [Deed::Invite(other, Role::Writer), Deed::Invite(other, Role::Owner)],
                Some(Role::Owner) => [Deed::Remove(other), Deed::Demote(other)],
                Some(_) => [Deed::Remove(other), Deed::Promote(other)],
            });
            // After a removal, inviting a writer again guards them against backdating.
            if role(other) == Some(Role::Writer) && !seen.roster.former.is_empty() {
                deeds.push(Deed::Invite(other, Role::Writer));
            }
        }
    }
    // Cy does so as an owner too, which would give a second grant that outlives the first.
    if role(who) != Some(Role::Owner) || who == Cy {
        deeds.push(Deed::Invite(who, Role::Owner));
    }
    let is_phone_used = state.made.iter().any(|it| it.involves(Signer(who, Phone)));
    let devices = &[Phone, Laptop][..if who == Cy { 0 } else { 1 + usize::from(is_phone_used) }];
    let is_left = |&key| !seen.roster.removed_devices.contains(&(who.id(), Signer(who, key).id()));
    let keys = devices.iter().copied().chain((!devices.iter().any(is_left)).then_some(Own));
    let mut all: Vec<_> = keys.flat_map(|key| deeds.iter().map(move |&it| (key, it))).collect();
    all.extend(role(who).map(|_| (Own, Deed::Remove(who))));
    all.extend((role(who) == Some(Role::Owner)).then_some((Own, Deed::Demote(who))));
    if who != Cy && role(who).is_some() {
        all.push((Phone, Deed::Remove(who)));
        // A voucher lists all that its user has removed so far, and any device can carry it.
        let first = state.made.iter().find_map(|it| match it.deed {
            Deed::RemoveDevices(keys @ [_]) if it.by.0 == who => Some(keys),
            _ => None,
        });
        let lists: Vec<&'static [_]> = match first {
            Some(first) => vec![first, &[Phone, Laptop]],
            None => devices.chunks(1).collect(),
        };
        for list in lists.into_iter().filter(|list| list.iter().any(is_left)) {
            let carriers = [Own, Phone, Laptop].into_iter().filter(|key| !list.contains(key));
            all.extend(carriers.map(|key| (key, Deed::RemoveDevices(list))));
        }
    }
    all.into_iter().map(|(key, deed)| (Signer(who, key), deed)).collect()
}

impl Model for Repository {
    type State = History;
    type Action = Arc<Made>;

    fn init_states(&self) -> Vec<History> {
        vec![self.start.clone()]
    }

    fn actions(&self, state: &History, actions: &mut Vec<Arc<Made>>) {
        if self.room(state) == 0 || state.made.iter().any(|it| it.verdict.is_err()) {
            return;
        }
        for seen in state.views() {
            for (by, deed) in CAST.into_iter().flat_map(|who| attempts(state, &seen, who)) {
                if state.made.len() <= THOROUGH_DEPTH || promises::allows(&seen.roster, by, deed) {
                    actions.push(self.make(state, &seen, by, deed));
                }
            }
        }
    }

    fn next_state(&self, state: &History, made: Arc<Made>) -> Option<History> {
        (!state.made.contains(&made)).then(|| state.with(made))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        promises::all()
    }
}

/// Returns the `sometimes` properties that were met.
fn check(name: &str, start: History, depth: usize) -> Vec<&'static str> {
    let (began, model) = (Instant::now(), Repository { start, depth, signed: Mutex::default() });
    let checker =
        model.checker().threads(2).finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join();
    let states = checker.unique_state_count();
    println!("{name}, {depth} decisions: {states} states in {:.1?}", began.elapsed());
    let mut met = Vec::new();
    for (property, path) in checker.discoveries() {
        let is_example = checker.discovery_classification(property).to_string() == "example";
        assert!(is_example, "it is not so that {property}:\n{:?}", path.last_state());
        met.push(property);
    }
    met
}

fn check_all(depth: usize) {
    let owners = [(Ada, Role::Owner), (Bo, Role::Owner)];
    let with_writer = [owners[0], owners[1], (Cy, Role::Writer)];
    let mut met = check("Cy is a stranger", History::new(&owners), depth);
    met.extend(check("Cy is a writer", History::new(&with_writer), depth));
    for Property { name, expectation, .. } in promises::all() {
        let is_due = expectation == stateright::Expectation::Sometimes;
        assert!(!is_due || met.contains(&name), "it never happens that {name}");
    }
}

#[test]
fn the_promises_hold_for_any_three_decisions() {
    check_all(3);
}

#[test]
#[ignore = "takes minutes"]
fn the_promises_hold_for_any_four_decisions() {
    check_all(4);
}
