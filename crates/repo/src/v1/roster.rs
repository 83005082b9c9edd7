//! The [`Roster`]: a branch's members and rules as of some commit.
//!
//! Rights only widen within a branch, so the roster after several commits is a merge of theirs that
//! does not depend on their order.

use std::collections::BTreeMap;

use lofleet_wire::{
    AddMembers, Branch, Bytes, CommitType, Member, PubKey, RelTime, Wire, record, versioned,
};

use super::{Charter, Envelope, Role, Seat};

const ALL_TYPES: [CommitType; 9] = {
    use CommitType::*;
    [
        Repository,
        AddBranch,
        RemoveBranch,
        Branch,
        AddMembers,
        EndOfBranch,
        Transaction,
        Snapshot,
        Ack,
    ]
};

record! {
    /// When a commit counts as durable.
    pub struct Rules {
        /// Counts changes, so that the latest rules win a merge.
        pub version: u32,
        /// For each type of commit, how many other members must acknowledge it.
        pub quorum: BTreeMap<CommitType, u32>,
        pub ack_delay: RelTime,
    }

    pub struct Standing {
        /// One bit for each type of commit that they may make.
        rights: u16,
        /// Outside the root branch, only its floor has a meaning.
        pub seat: Seat,
        /// The application's own.
        pub note: Bytes,
    }
}

versioned! {
    #[derive(Default)]
    pub struct Roster {
        pub members: BTreeMap<PubKey, Standing>,
        pub rules: Rules,
        /// Whether an `EndOfBranch` is among the ancestors.
        pub(crate) has_ended: bool,
    }

    /// The metadata of a `Member`.
    pub struct Admission {
        pub role: Role,
        pub floor: u32,
        /// Otherwise the entry only repeats a decision, or carries keys.
        pub is_invitation: bool,
        pub envelopes: Vec<Envelope>,
        pub note: Bytes,
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self { version: 0, quorum: BTreeMap::new(), ack_delay: RelTime::Minutes(10) }
    }
}

impl Admission {
    fn to_root(id: PubKey, seat: &Seat) -> Member {
        use CommitType::*;
        let commit_types = match seat.role {
            Role::Owner => vec![Repository, AddBranch, RemoveBranch, AddMembers, EndOfBranch, Ack],
            _ => vec![Ack],
        };
        let (role, floor) = (seat.role, seat.floor);
        let admission =
            Self { role, floor, is_invitation: false, envelopes: Vec::new(), note: Bytes::new() };
        Member { id, commit_types, metadata: admission.to_bytes() }
    }

    pub(super) fn of(member: &Member) -> Option<Self> {
        Self::from_bytes(member.metadata.clone()).ok()
    }
}

impl Standing {
    pub fn may(&self, commit_type: CommitType) -> bool {
        self.rights & bit(commit_type) != 0
    }

    pub fn commit_types(&self) -> Vec<CommitType> {
        ALL_TYPES.into_iter().filter(|&commit_type| self.may(commit_type)).collect()
    }
}

fn bit(commit_type: CommitType) -> u16 {
    1 << commit_type as u16
}

impl Roster {
    /// The roster that a branch other than the root starts with.
    pub fn of(definition: &Branch) -> Self {
        let (quorum, ack_delay) = (definition.quorum.clone(), definition.ack_delay);
        let mut roster = Self { rules: Rules { version: 0, quorum, ack_delay }, ..Self::default() };
        definition.members.iter().for_each(|member| roster.admit(member, u32::MAX));
        roster
    }

    pub fn of_charter(charter: &Charter) -> Self {
        let mut roster = Self::default();
        for (&user, seat) in &charter.seats {
            roster.admit(&Admission::to_root(user, seat), seat.rank);
        }
        roster
    }

    pub fn merge(&mut self, other: &Self) {
        other.members.iter().for_each(|(&user, standing)| self.widen(user, standing.clone()));
        let precedence = |rules: &Rules| (rules.version, rules.to_bytes());
        if precedence(&other.rules) > precedence(&self.rules) {
            self.rules = other.rules.clone();
        }
        self.has_ended |= other.has_ended;
    }

    pub fn seats(&self) -> BTreeMap<PubKey, Seat> {
        self.members.iter().map(|(&user, standing)| (user, standing.seat)).collect()
    }

    /// The rank of a new owner. It is worked out, not claimed, so no backdating can improve it.
    pub(crate) fn next_rank(&self) -> u32 {
        let owners = self.members.values().filter(|standing| standing.seat.role == Role::Owner);
        owners.map(|standing| standing.seat.rank.saturating_add(1)).max().unwrap_or(0)
    }

    pub(crate) fn add(&mut self, added: &AddMembers) {
        let rank = self.next_rank();
        added.members.iter().for_each(|member| self.admit(member, rank));
        if added.quorum.is_some() || added.ack_delay.is_some() {
            self.rules = Rules {
                version: self.rules.version.saturating_add(1),
                quorum: added.quorum.clone().unwrap_or_else(|| self.rules.quorum.clone()),
                ack_delay: added.ack_delay.unwrap_or(self.rules.ack_delay),
            };
        }
    }

    fn admit(&mut self, member: &Member, rank: u32) {
        let Some(Admission { role, floor, note, .. }) = Admission::of(member) else { return };
        let rights = member.commit_types.iter().fold(0, |rights, &kind| rights | bit(kind));
        let rank = if role == Role::Owner { rank } else { u32::MAX };
        // Raising a floor would take rights away, which is a fork's business.
        let floor = self.members.get(&member.id).map_or(floor, |known| known.seat.floor);
        self.widen(member.id, Standing { rights, seat: Seat { role, rank, floor }, note });
    }

    fn widen(&mut self, user: PubKey, new: Standing) {
        let known = self.members.entry(user).or_insert_with(|| new.clone());
        known.rights |= new.rights;
        known.seat = Seat {
            role: known.seat.role.max(new.seat.role),
            rank: known.seat.rank.min(new.seat.rank),
            floor: known.seat.floor.max(new.seat.floor),
        };
        known.note = known.note.clone().max(new.note);
    }
}
