//! The [`Roster`]: what all of a ledger's decisions say together.

use std::collections::{BTreeMap, BTreeSet};

use lofleet_wire::limits::{MAX_DEVICES, MAX_REMOVED_DEVICES};
use lofleet_wire::{Act, BrokerUse, Digest, Pass, PubKey, Role, Timestamp, Voucher};

use crate::Ledger;
use crate::authority::Authority;
use crate::ledger::Record;

/// A place in the order of decisions. The owner with the least has served longest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank {
    pub(crate) depth: u64,
    pub(crate) decision: Digest,
    pub(crate) order: usize,
}

/// How a member stands.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Standing {
    pub role: Role,
    pub rank: Rank,
    /// The decision that gives the role, and the invitation that it is or adds to.
    pub basis: Digest,
    pub invitation: Digest,
    pub devices: BTreeSet<PubKey>,
}

/// A link to a file that has not been ended, though it may have expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Link {
    pub decision: Digest,
    pub member: PubKey,
    pub expiry: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Compaction {
    /// The ids of its events.
    pub parts: Vec<Digest>,
    /// A void one drops nothing.
    pub is_void: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Member(Role),
    Removed,
    /// No decision names them.
    Unknown,
}

/// Members and devices are named by their pseudonyms.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Roster {
    pub members: BTreeMap<PubKey, Standing>,
    /// Those who were invited, and are no members.
    pub former: BTreeSet<PubKey>,
    /// Pairs of a member and a device.
    pub removed_devices: BTreeSet<(PubKey, PubKey)>,
    /// Those of them that only void decisions removed. Another removal cuts them off.
    pub uncut_devices: BTreeSet<(PubKey, PubKey)>,
    /// The same for owners, with the rank that it takes to beat.
    pub uncut_owners: BTreeMap<PubKey, Rank>,
    pub allows_sharing: bool,
    /// For each broker that a decision names, whether it is in use.
    pub brokers: BTreeMap<PubKey, bool>,
    pub links: BTreeMap<Digest, Link>,
    pub compactions: BTreeMap<Rank, Compaction>,
    /// The decisions that have a note and are not void, in their order.
    pub notes: BTreeMap<Rank, Digest>,
    pub is_deleted: bool,
}

impl Roster {
    pub(crate) fn of(ledger: &Ledger) -> Self {
        let (mut roster, authority) = (Self::default(), Authority::new(ledger, None));
        for (&member, record) in &ledger.records {
            roster.add_member(ledger, &authority, member, record);
        }
        roster.add_settings(ledger, &authority);
        for (place, node) in ledger.nodes.iter().enumerate() {
            if node.decision.note.is_some() && !authority.is_void(place) {
                roster.notes.extend(ledger.rank(&node.id).map(|rank| (rank, node.id)));
            }
        }
        roster
    }

    /// `signer` is the member, or one of their devices.
    pub fn admission(&self, member: &PubKey, signer: &PubKey) -> Admission {
        self.admission_with(member, signer, None)
    }

    /// The caller checks whom the pass is for, and its signature.
    pub fn admits(&self, pass: &Pass) -> Admission {
        self.admission_with(&pass.member, &pass.signer, pass.voucher.as_ref())
    }

    /// Whether an owner has taken the repository off this broker.
    pub fn has_retired(&self, broker: &PubKey) -> bool {
        self.brokers.get(broker) == Some(&false)
    }

    fn admission_with(
        &self,
        member: &PubKey,
        signer: &PubKey,
        voucher: Option<&Voucher>,
    ) -> Admission {
        if self.former.contains(member) || self.removed_devices.contains(&(*member, *signer)) {
            return Admission::Removed;
        }
        let lists = |it: &Voucher| {
            it.devices.kept.len() <= MAX_DEVICES
                && it.devices.removed.len() <= MAX_REMOVED_DEVICES
                && it.is_signed_by(member)
                && it.pseudonyms().kept.contains(signer)
        };
        let is_theirs = |it: &&Standing| {
            signer == member || it.devices.contains(signer) || voucher.is_some_and(lists)
        };
        let standing = self.members.get(member).filter(is_theirs);
        standing.map_or(Admission::Unknown, |it| Admission::Member(it.role))
    }

    fn add_member(&mut self, ledger: &Ledger, known: &Authority, member: PubKey, record: &Record) {
        for (&device, removals) in &record.removed {
            self.removed_devices.insert((member, device));
            if !removals.iter().any(|&removal| known.cuts_device(removal)) {
                self.uncut_devices.insert((member, device));
            }
        }
        let best = known.best_grant(&member);
        if best.is_none_or(|(role, _)| role < Role::Owner) {
            let is_uncut = |&&place: &&usize| {
                let grant = &ledger.grants[place];
                let mut restrictions = known.restrictions(&member).rev();
                grant.role == Role::Owner
                    && !known.is_void(grant.node)
                    && !restrictions.any(|(it, _)| known.may_cut(it, place) && !known.is_void(it))
            };
            let ranks = record.grants.iter().filter(is_uncut).map(|&it| ledger.grants[it].rank);
            self.uncut_owners.extend(ranks.max().map(|rank| (member, rank)));
        }
        let Some((role, grant)) = best else {
            self.former.insert(member);
            return;
        };
        let id_of = |grant: usize| ledger.nodes[ledger.grants[grant].node].id;
        let standing = Standing {
            role,
            rank: ledger.grants[grant].rank,
            basis: id_of(grant),
            invitation: id_of(ledger.grants[grant].invitation.unwrap_or(grant)),
            devices: record
                .kept
                .keys()
                .filter(|it| !record.removed.contains_key(it))
                .copied()
                .collect(),
        };
        self.members.insert(member, standing);
    }

    fn add_settings(&mut self, ledger: &Ledger, known: &Authority) {
        let (mut sharing, mut brokers) = (Switch::default(), BTreeMap::<_, Switch>::new());
        let (mut shares, mut withdrawn) = (Vec::new(), BTreeSet::new());
        for &place in &ledger.settings {
            let (node, is_void) = (&ledger.nodes[place], known.is_void(place));
            match &node.decision.act {
                // Anyone can name another's link as their own, so only an owner ends it for everyone.
                Act::Withdraw(link) => {
                    let maker = (node.decision.role < Role::Owner).then_some(node.decision.member);
                    withdrawn.insert((*link, maker));
                }
                Act::Compact(parts) => {
                    let compaction = Compaction { parts: parts.clone(), is_void };
                    self.compactions.extend(ledger.rank(&node.id).map(|rank| (rank, compaction)));
                }
                _ if is_void => {}
                Act::Found(founding) => sharing.set(ledger, place, founding.allows_sharing),
                Act::Sharing(is_allowed) => sharing.set(ledger, place, *is_allowed),
                Act::Broker(choice) => {
                    let switch = brokers.entry(choice.key).or_default();
                    if choice.usage != BrokerUse::Use {
                        switch.set(ledger, place, choice.usage == BrokerUse::Restore);
                    }
                }
                Act::Share(share) => shares.push((place, *share)),
                Act::Delete => self.is_deleted = true,
                _ => {}
            }
        }
        self.allows_sharing = sharing.is_on();
        // Two owners may each retire the other's broker, and the repository must stay somewhere.
        let has_none = !brokers.values().any(Switch::is_on);
        self.brokers = brokers.into_iter().map(|(key, it)| (key, has_none || it.is_on())).collect();
        for (place, share) in shares {
            let (node, decision) = (&ledger.nodes[place], &ledger.nodes[place].decision);
            let remains = node.basis.is_some_and(|basis| known.role(basis).is_some())
                && !self.removed_devices.contains(&(decision.member, decision.signer));
            let is_withdrawn = [None, Some(decision.member)]
                .iter()
                .any(|&maker| withdrawn.contains(&(share.link, maker)));
            if remains && !is_withdrawn && sharing.allowed(ledger, place) {
                let link =
                    Link { decision: node.id, member: decision.member, expiry: share.expiry };
                let known = self.links.entry(share.link).or_insert(link);
                *known = std::cmp::min_by_key(*known, link, |it| {
                    (std::cmp::Reverse(it.expiry), ledger.rank(&it.decision))
                });
            }
        }
    }
}

/// A setting that starts on. Of choices that were made at the same time, off wins.
#[derive(Default)]
struct Switch {
    all: Vec<(usize, bool)>,
    /// Those that no other follows.
    latest: Vec<(usize, bool)>,
}

impl Switch {
    fn set(&mut self, ledger: &Ledger, place: usize, is_on: bool) {
        self.latest.retain(|&(other, _)| !ledger.precedes(other, place));
        self.latest.push((place, is_on));
        self.all.push((place, is_on));
    }

    fn is_on(&self) -> bool {
        self.latest.iter().all(|&(_, is_on)| is_on)
    }

    /// Whether it was on for a decision, going by all the choices that had not seen that.
    fn allowed(&self, ledger: &Ledger, place: usize) -> bool {
        let mut then = Self::default();
        for &(choice, is_on) in self.all.iter().filter(|it| !ledger.precedes(place, it.0)) {
            then.set(ledger, choice, is_on);
        }
        then.is_on()
    }
}
