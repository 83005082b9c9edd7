//! What the root branches of all epochs say together: the [`Government`].
//!
//! It is a function of their valid commits, so replicas that have the same ones agree. A fork leaves
//! behind whatever was decided beside it. That is carried over here if whoever decided it is still an
//! owner.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use lofleet_wire::{Digest, Empty, Member, PubKey, choice, versioned};

use super::signer::generation;
use super::succession::{Claim, Succession};
use super::{
    Admission, Charter, Definition, Delegation, Envelope, Fork, MAIN_BRANCH, Role, Roster, Seat,
};

choice! {
    /// The body of a root branch's commit, with the definitions that it refers to.
    pub enum Act {
        0 => Start(Charter),
        1 => List(Vec<Definition>),
        2 => Add(Definition),
        /// A branch's id.
        3 => Remove(Digest),
        4 => Admit(Vec<Member>),
        5 => End(Fork),
        6 => Ack(Empty),
    }
}

versioned! {
    /// A valid commit of a root branch.
    pub struct Fact {
        pub epoch: Digest,
        pub user: PubKey,
        pub delegation: Option<Delegation>,
        pub act: Act,
    }
}

impl Act {
    pub(super) fn definitions(&self) -> &[Definition] {
        match self {
            Self::List(definitions) => definitions,
            Self::Add(definition) => std::slice::from_ref(definition),
            _ => &[],
        }
    }
}

impl Fact {
    pub(super) fn envelopes(&self) -> Vec<Envelope> {
        match &self.act {
            Act::End(fork) => fork.envelopes.clone(),
            _ => self.admissions().flat_map(|(_, admission)| admission.envelopes).collect(),
        }
    }

    fn admissions(&self) -> impl Iterator<Item = (PubKey, Admission)> {
        let members = if let Act::Admit(members) = &self.act { &members[..] } else { &[] };
        members.iter().filter_map(|member| Some((member.id, Admission::of(member)?)))
    }

    fn generation(&self) -> u32 {
        generation(self.delegation.as_ref())
    }
}

pub(super) struct Government<'a> {
    facts: &'a [Fact],
    rosters: &'a BTreeMap<Digest, Roster>,
    succession: Succession<'a>,
    /// The epochs that stand and have not ended. The last is [`Self::current`].
    pub tips: Vec<Digest>,
    /// Who should be members, all things considered.
    pub seats: BTreeMap<PubKey, Seat>,
    /// Each user's latest working key.
    pub working_keys: BTreeMap<PubKey, Delegation>,
}

impl<'a> Government<'a> {
    /// `readable` are the epochs whose secrets are known, and `rosters` the latest of each that has
    /// started. `None` until the first epoch has.
    pub(super) fn new(
        genesis: Digest,
        facts: &'a [Fact],
        readable: &BTreeSet<Digest>,
        rosters: &'a BTreeMap<Digest, Roster>,
    ) -> Option<Self> {
        let (mut first, mut claims) = (None, BTreeMap::<_, Claim>::new());
        let mut working_keys = BTreeMap::<_, Delegation>::new();
        for fact in facts {
            match &fact.act {
                Act::Start(charter) if fact.epoch == genesis => first = Some(charter),
                Act::End(fork) => {
                    let new = Claim { charter: &fork.charter, ended: BTreeSet::new() };
                    claims.entry(fork.epoch()).or_insert(new).ended.insert(fact.epoch);
                }
                _ => {}
            }
        }
        let succession = Succession::new((genesis, first?), claims, readable);
        // Someone who is invited again may have lost a device while they were out.
        let recent = facts.iter().filter(|fact| !succession.removed_since(&fact.user, &fact.epoch));
        for new in recent.filter_map(|fact| fact.delegation) {
            let known = working_keys.entry(new.user).or_insert(new);
            *known = std::cmp::max_by_key(*known, new, Delegation::recency);
        }
        let (tips, seats) = (succession.tips(), BTreeMap::new());
        let mut government = Self { facts, rosters, succession, tips, seats, working_keys };
        government.seat_members();
        Some(government)
    }

    pub(super) fn current(&self) -> Digest {
        *self.tips.last().expect("the first epoch always stands")
    }

    pub(super) fn charter(&self, epoch: &Digest) -> Option<&'a Charter> {
        self.succession.epochs.get(epoch).map(|epoch| epoch.charter)
    }

    pub(super) fn stands(&self, epoch: &Digest) -> bool {
        self.succession.standing.contains(epoch)
    }

    /// Those who have an epoch's secret, as far as this replica can see.
    pub(super) fn members_of(&self, epoch: &Digest) -> BTreeMap<PubKey, Seat> {
        let seated = || self.charter(epoch).map(|charter| charter.seats.clone());
        self.rosters.get(epoch).map(Roster::seats).or_else(seated).unwrap_or_default()
    }

    /// Those who were revoked, and not invited again.
    pub(super) fn revoked(&self) -> BTreeSet<PubKey> {
        let standing = self.succession.standing.iter().filter_map(|id| self.charter(id));
        let removed = standing.flat_map(|charter| &charter.removed).copied();
        removed
            .chain(self.carried_removals(&self.seats))
            .filter(|it| !self.seats.contains_key(it))
            .collect()
    }

    /// Revocations by remaining owners whose forks fell with another's.
    pub(super) fn carried_removals(&self, seats: &BTreeMap<PubKey, Seat>) -> Vec<PubKey> {
        let mut removed = Vec::new();
        for (id, epoch) in self.succession.epochs.iter().filter(|(id, _)| !self.stands(id)) {
            if self.still_counts(seats, (epoch.charter.author, epoch.charter.generation), id) {
                let is_due = |user: &&PubKey| !self.succession.removed_since(user, id);
                removed.extend(epoch.charter.removed.iter().filter(is_due));
            }
        }
        removed
    }

    fn still_counts(
        &self,
        seats: &BTreeMap<PubKey, Seat>,
        (user, generation): (PubKey, u32),
        epoch: &Digest,
    ) -> bool {
        seats.get(&user).is_some_and(|seat| seat.empowers(generation))
            && self.succession.epochs.contains_key(epoch)
            && !self.succession.removed_since(&user, epoch)
    }

    fn fact_counts(&self, seats: &BTreeMap<PubKey, Seat>, fact: &Fact) -> bool {
        self.still_counts(seats, (fact.user, fact.generation()), &fact.epoch)
    }

    fn seat_members(&mut self) {
        let mut seats = self.members_of(&self.current());
        let others = self.tips.iter().rev().skip(1).filter_map(|tip| self.charter(tip));
        for charter in others {
            seats.retain(|user, seat| {
                let Some(there) = charter.seats.get(user) else { return false };
                let (rank, floor) = (seat.rank.max(there.rank), seat.floor.max(there.floor));
                *seat = Seat { role: seat.role.min(there.role), rank, floor };
                true
            });
        }
        while self.carry_invitations(&mut seats) {}
        for user in self.carried_removals(&seats) {
            seats.remove(&user);
        }
        for (user, seat) in &mut seats {
            let announced = self.working_keys.get(user).map_or(0, |it| it.generation);
            seat.floor = seat.floor.max(announced);
        }
        self.seats = seats;
    }

    /// Says whether any seat changed, since a new owner's invitations count too.
    fn carry_invitations(&self, seats: &mut BTreeMap<PubKey, Seat>) -> bool {
        let ranks = self.tips.iter().flat_map(|tip| self.members_of(tip).into_values());
        let ranks = ranks.filter(|seat| seat.role == Role::Owner).map(|seat| seat.rank);
        let next_rank = ranks.max().unwrap_or(0).saturating_add(1);
        let mut invited = Vec::new();
        for fact in self.facts.iter().filter(|fact| matches!(fact.act, Act::Admit(_))) {
            for (user, Admission { role, floor, is_invitation, .. }) in fact.admissions() {
                if is_invitation
                    && seats.get(&user).is_none_or(|seat| seat.role < role)
                    && self.fact_counts(seats, fact)
                    && !self.succession.removed_since(&user, &fact.epoch)
                {
                    invited.push((user, role, floor));
                }
            }
        }
        invited.sort_unstable();
        for &(user, role, floor) in &invited {
            let rank = if role == Role::Owner { next_rank } else { u32::MAX };
            let floor = seats.get(&user).map_or(floor, |seat| seat.floor.max(floor));
            seats.insert(user, Seat { role, rank, floor });
        }
        !invited.is_empty()
    }

    /// The current epoch's branches, by id. `None` until its list has arrived.
    pub(super) fn branches(&self) -> Option<BTreeMap<Digest, &'a Definition>> {
        let current = self.current();
        let facts = self.facts.iter().filter(|fact| fact.epoch == current);
        facts.clone().find(|fact| matches!(fact.act, Act::List(_)))?;
        let mut branches = latest(facts.clone().flat_map(|fact| fact.act.definitions()));
        for fact in facts {
            if let Act::Remove(id) = fact.act
                && id != MAIN_BRANCH
            {
                branches.remove(&id);
            }
        }
        Some(branches)
    }

    /// Definitions that a fork left behind, whose choices the current epoch should take over.
    pub(super) fn branches_to_add(&self) -> Vec<&'a Definition> {
        let current = self.branches().unwrap_or_default();
        let added = self.facts.iter().filter(|fact| matches!(fact.act, Act::Add(_)));
        let added = added
            .filter(|fact| self.fact_counts(&self.seats, fact))
            .flat_map(|fact| fact.act.definitions());
        let is_due = |(id, late): &(Digest, &Definition)| match current.get(id) {
            Some(known) => known.policy().revision < late.policy().revision,
            None => self.facts.iter().all(|fact| fact.act != Act::Remove(*id)),
        };
        latest(added).into_iter().filter(is_due).map(|(_, definition)| definition).collect()
    }

    /// Current branches whose removal a fork left behind.
    pub(super) fn branches_to_remove(&self) -> Vec<&'a Definition> {
        let is_removed = |id: &Digest| {
            let mut removals = self.facts.iter().filter(|fact| fact.act == Act::Remove(*id));
            *id != MAIN_BRANCH && removals.any(|fact| self.fact_counts(&self.seats, fact))
        };
        let branches = self.branches().unwrap_or_default().into_iter();
        branches.filter(|(id, _)| is_removed(id)).map(|(_, definition)| definition).collect()
    }
}

/// For each branch the latest revision, and of several the one with the least id.
fn latest<'a>(all: impl Iterator<Item = &'a Definition>) -> BTreeMap<Digest, &'a Definition> {
    let mut all: Vec<_> = all.collect();
    all.sort_by_key(|it| (it.policy().revision, Reverse(it.object.id)));
    all.into_iter().map(|definition| (definition.policy().id, definition)).collect()
}
