//! The [`History`]: what everyone did, what they had seen by then, and what follows from that.
//!
//! Knowledge is tracked from outside, so it has two bounds. A party *surely* knows what a successful
//! sync was said to bring, and *maybe* knows all that any connection could have carried. Each
//! conclusion here uses the bound that makes it safe, and where they leave a doubt there is none.

use std::collections::BTreeSet;
use std::ops::Index;
use std::time::SystemTime;

use lofleet_client::{Digest, PubKey, Role};

/// Places in the history.
pub(super) type Facts = BTreeSet<usize>;

/// The user who makes the repository, and so outranks all others.
pub(super) const FOUNDER: usize = 0;

#[derive(Clone, Default)]
pub(super) struct Knowledge {
    pub(super) surely: Facts,
    pub(super) maybe: Facts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Actor {
    pub(super) user: usize,
    /// `None` in a home from before its user set up devices.
    pub(super) device: Option<PubKey>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    File(String),
    Key(String),
}

#[derive(Clone)]
pub(super) struct Change {
    pub(super) is_removal: bool,
    /// The versions in its place that its author had, and the one of them that was shown.
    pub(super) saw: Facts,
    pub(super) replaced: Option<usize>,
    pub(super) expires: Option<SystemTime>,
    /// Bytes of its content, or of their hash, that nothing else has.
    pub(super) mark: Vec<u8>,
}

#[derive(Clone)]
pub(super) enum Act {
    Change(Change),
    Invite {
        user: usize,
        role: Role,
    },
    SetRole {
        user: usize,
        role: Role,
    },
    Revoke {
        user: usize,
    },
    Leave {
        user: usize,
    },
    RemoveDevice(PubKey),
    Withdraw {
        link: Digest,
        is_own: bool,
    },
    /// With the values that its owner saw lose to others.
    Compact {
        losers: Facts,
    },
    Sharing(bool),
    Broker {
        broker: usize,
        is_added: bool,
    },
}

#[derive(Clone)]
pub(super) struct Fact {
    pub(super) by: Actor,
    pub(super) act: Act,
    /// When the command was given. What the device had queued counts as sure.
    pub(super) knew: Knowledge,
    /// Once the device has said that it is on a broker: all that the device might have known then.
    pub(super) sent: Option<Facts>,
    /// What the device or else the broker knew, on every connection that may have first carried it.
    pub(super) sent_despite: Option<Facts>,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) facts: Vec<Fact>,
    /// Nothing is promised to those who have signed forgeries.
    pub(super) forgers: BTreeSet<usize>,
}

impl Index<usize> for History {
    type Output = Fact;

    fn index(&self, id: usize) -> &Fact {
        &self.facts[id]
    }
}

impl Act {
    pub(super) fn needs(&self) -> Role {
        match self {
            Self::Leave { .. }
            | Self::Withdraw { is_own: true, .. }
            | Self::RemoveDevice(_)
            | Self::Broker { is_added: true, .. } => Role::Reader,
            Self::Change(_) => Role::Writer,
            _ => Role::Owner,
        }
    }

    pub(super) fn is_removal(&self) -> bool {
        matches!(self, Self::Revoke { .. } | Self::Leave { .. } | Self::RemoveDevice(_))
    }

    /// The user whose role it sets, and the role that it leaves them.
    fn seat(&self) -> Option<(usize, Option<Role>)> {
        match *self {
            Self::Invite { user, role } | Self::SetRole { user, role } => Some((user, Some(role))),
            Self::Revoke { user } | Self::Leave { user } => Some((user, None)),
            _ => None,
        }
    }
}

impl Fact {
    pub(super) fn change(&self) -> Option<&Change> {
        if let Act::Change(change) = &self.act { Some(change) } else { None }
    }

    pub(super) fn had_seen(&self, id: usize) -> bool {
        self.knew.surely.contains(&id)
    }
}

impl History {
    pub(super) fn all(&self) -> impl Iterator<Item = (usize, &Fact)> {
        self.facts.iter().enumerate()
    }

    /// Every attempt to set a user's role. The founder's cannot be set.
    pub(super) fn seats(&self, user: usize) -> Vec<(usize, Option<Role>)> {
        let seats = self.all().filter_map(|(id, fact)| Some((id, fact.act.seat()?)));
        seats.filter(|(_, it)| it.0 == user && user != FOUNDER).map(|(id, it)| (id, it.1)).collect()
    }

    pub(super) fn invitations(&self, user: usize) -> Vec<usize> {
        let seats = self.seats(user).into_iter().map(|it| it.0);
        seats.filter(|&id| matches!(self[id].act, Act::Invite { .. })).collect()
    }

    /// The highest role that anyone ever tried to give.
    pub(super) fn highest_role(&self, user: usize) -> Option<Role> {
        let founded = (user == FOUNDER).then_some(Role::Owner);
        self.seats(user).into_iter().map(|it| it.1).fold(founded, Ord::max)
    }

    /// The attempts to remove a device. A home that is no device may be taken for any of them.
    pub(super) fn device_removals(&self, actor: Actor) -> impl Iterator<Item = usize> {
        let removes = move |fact: &Fact| {
            matches!(fact.act, Act::RemoveDevice(key) if actor.device.is_none_or(|it| it == key))
                && fact.by.user == actor.user
        };
        self.all().filter(move |(_, fact)| removes(fact)).map(|(id, _)| id)
    }

    /// Whether `known` gives a user this role, and nobody has tried to take it away but in `spared`.
    fn holds(
        &self,
        user: usize,
        role: Role,
        known: &Facts,
        spared: &dyn Fn(usize) -> bool,
    ) -> bool {
        let seats = self.seats(user);
        let gives = |id: usize, role: Role| {
            let mut against = seats.iter().filter(|it| it.1 < Some(role));
            known.contains(&id)
                && against.all(|it| self[id].had_seen(it.0) || spared(it.0))
                && self.is_firm(id)
        };
        user == FOUNDER
            || self.invitations(user).into_iter().any(|id| gives(id, Role::Reader))
                && seats.iter().any(|it| it.1 >= Some(role) && gives(it.0, role))
    }

    fn may(&self, by: Actor, role: Role, known: &Facts, spared: &dyn Fn(usize) -> bool) -> bool {
        !self.forgers.contains(&by.user)
            && self.device_removals(by).all(spared)
            && self.holds(by.user, role, known, spared)
    }

    pub(super) fn surely_has_role(&self, user: usize, role: Role, known: &Facts) -> bool {
        self.holds(user, role, known, &|_| false)
    }

    /// Whether both the user and the device remain, beyond doubt.
    pub(super) fn surely_may(&self, by: Actor, role: Role, known: &Facts) -> bool {
        self.may(by, role, known, &|_| false)
    }

    /// Whether its maker had the right, and everyone who tried to take that away had seen it.
    pub(super) fn is_rightful(&self, id: usize) -> bool {
        self.is_rightful_but_for(id, &|_| false)
    }

    fn is_rightful_but_for(&self, id: usize, spared: &dyn Fn(usize) -> bool) -> bool {
        let Fact { by, act, knew, .. } = &self[id];
        let spared = |other: usize| other == id || self[other].had_seen(id) || spared(other);
        self.may(*by, act.needs(), &knew.surely, &spared)
            && act.seat().is_none_or(|(user, role)| {
                role == Some(Role::Owner) || user == by.user || self.outranks(id, user)
            })
    }

    /// Whether it was rightful and reached a broker, and so must count.
    pub(super) fn is_firm(&self, id: usize) -> bool {
        self[id].sent.is_some() && self.is_rightful(id)
    }

    /// Whether it is a removal that must count. One does even if its maker was being removed.
    pub(super) fn removal_stands(&self, id: usize) -> bool {
        let Some(knew) = self[id].sent.as_ref().filter(|_| self[id].act.is_removal()) else {
            return false;
        };
        self.is_rightful_but_for(id, &|other| !knew.contains(&other))
    }

    /// Whether the maker of `id` has served as an owner for longer than `user`, if that is one.
    fn outranks(&self, id: usize, user: usize) -> bool {
        let maker = self[id].by.user;
        let own = self.seats(maker);
        let is_senior_to = |theirs: usize| {
            let is_earlier = |it: &(usize, _)| self[theirs].had_seen(it.0);
            maker == FOUNDER || own.iter().all(is_earlier)
        };
        // A removal has to deal with every promotion, and an invitation with those before it.
        let counts = |other: usize| other < id || self[id].act.is_removal();
        let mut promotions = self.seats(user).into_iter().filter(|it| it.1 == Some(Role::Owner));
        user != FOUNDER && promotions.all(|it| !counts(it.0) || is_senior_to(it.0))
    }

    /// The removals that shut an actor out, after which nobody has tried to invite them.
    pub(super) fn final_removals(&self, actor: Actor) -> Vec<usize> {
        let seats = self.seats(actor.user);
        let is_last = |id: usize| seats.iter().all(|it| it.1.is_none() || self[id].had_seen(it.0));
        let revocations = seats.iter().filter(|it| it.1.is_none() && is_last(it.0)).map(|it| it.0);
        let of_device = self.device_removals(actor).filter(|_| actor.device.is_some());
        revocations.chain(of_device).filter(|&id| self.removal_stands(id)).collect()
    }

    /// Whether every invitation of a user is ended or void, by removals in `known`.
    pub(super) fn is_surely_out(&self, user: usize, known: &Facts) -> bool {
        let is_over = |id: usize| self.is_ended(id, user, known) || self.is_void(id, known);
        let mut grants = self.seats(user).into_iter().filter(|it| it.1.is_some());
        user != FOUNDER && grants.all(|it| is_over(it.0))
    }

    /// A removal ends the invitations that it had seen, and those made in ignorance of it.
    fn is_ended(&self, invitation: usize, user: usize, known: &Facts) -> bool {
        let seats = self.seats(user).into_iter();
        let removals = Vec::from_iter(seats.filter(|it| it.1.is_none()).map(|it| it.0));
        removals.iter().any(|&id| {
            let is_answered = removals.iter().any(|&other| {
                !self[id].had_seen(other) && self[invitation].knew.maybe.contains(&other)
            });
            known.contains(&id)
                && match self[id].had_seen(invitation) {
                    true => self.removal_stands(id),
                    false => !is_answered && self.is_firm(id),
                }
        })
    }

    /// Whether its maker was removed by someone who cannot have seen it.
    fn is_void(&self, id: usize, known: &Facts) -> bool {
        self.final_removals(self[id].by).into_iter().any(|removal| {
            known.contains(&removal)
                && self[removal].sent.as_ref().is_some_and(|knew| !knew.contains(&id))
                && self.is_firm(removal)
        })
    }

    /// Among the facts of a kind, a firm one in `known` whose maker had seen all the others.
    pub(super) fn last_word(
        &self,
        known: &Facts,
        is_of_kind: impl Fn(&Act) -> bool,
    ) -> Option<&Act> {
        let all = Vec::from_iter(self.all().filter(|(_, it)| is_of_kind(&it.act)).map(|it| it.0));
        let (&last, earlier) = all.split_last()?;
        let is_last = earlier.iter().all(|&id| self[last].had_seen(id));
        (is_last && known.contains(&last) && self.is_firm(last)).then_some(&self[last].act)
    }

    /// The role that was last given to a user, by someone who had seen every other.
    pub(super) fn settled_role(&self, user: usize, known: &Facts) -> Option<Role> {
        self.last_word(known, |act| act.seat().is_some_and(|it| it.0 == user))?.seat()?.1
    }

    /// Whether a change may be gone: it has expired, or someone who had seen it replaced or purged it.
    pub(super) fn may_be_gone(&self, id: usize, maybe: &Facts, now: SystemTime) -> bool {
        let ends = |other: &usize| match &self[*other].act {
            Act::Change(change) => change.saw.contains(&id),
            Act::Compact { losers } => losers.contains(&id),
            _ => false,
        };
        self[id].change().and_then(|it| it.expires).is_some_and(|time| time <= now)
            || maybe.iter().any(ends)
    }
}
