//! The [`Ledger`]: a repository's valid decisions, each after its parents, and indexes into them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use lofleet_wire::{Act, Decision, DeviceList, Digest, Event, PubKey, Raw, Role};

use crate::authority::Authority;
use crate::past::Past;
use crate::{Invalid, Rank, Roster, validity};

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) id: Digest,
    pub(crate) decision: Decision,
    pub(crate) past: Past,
    depth: u64,
    /// The grant that it rests on. The first decision has none.
    pub(crate) basis: Option<usize>,
}

/// An invitation, a promotion, or a place among the founders.
#[derive(Clone)]
pub(crate) struct Grant {
    pub(crate) node: usize,
    pub(crate) member: PubKey,
    pub(crate) role: Role,
    pub(crate) rank: Rank,
    /// For a promotion, the grant that it adds to.
    pub(crate) invitation: Option<usize>,
    /// Whether any decision rests on it.
    pub(crate) is_used: bool,
}

/// All that concerns one member. Numbers are places among the ledger's grants or nodes.
#[derive(Clone, Default)]
pub(crate) struct Record {
    pub(crate) grants: Vec<usize>,
    pub(crate) restrictions: Vec<(usize, Option<Role>)>,
    /// For each device, the decisions that list it as kept, and as removed.
    pub(crate) kept: BTreeMap<PubKey, Vec<usize>>,
    pub(crate) removed: BTreeMap<PubKey, Vec<usize>>,
}

#[derive(Clone)]
pub struct Ledger {
    pub(crate) overlay: Digest,
    pub(crate) nodes: Vec<Node>,
    pub(crate) grants: Vec<Grant>,
    pub(crate) records: BTreeMap<PubKey, Record>,
    /// The grants that make owners, by rank.
    pub(crate) owners: BTreeMap<Rank, usize>,
    /// The decisions on sharing, brokers, links, compactions and deletion.
    pub(crate) settings: Vec<usize>,
    places: HashMap<Digest, usize>,
    heads: BTreeSet<usize>,
    /// The removals and demotions that no other follows.
    latest_removals: Vec<usize>,
    members_changed_at: usize,
    keeps_sealed: bool,
}

impl Ledger {
    /// The overlay's id is that of the first decision.
    pub fn new(overlay: Digest) -> Self {
        let (nodes, grants, records, owners, settings, places, heads, latest_removals) =
            Default::default();
        let members_changed_at = 0;
        Self {
            overlay,
            nodes,
            grants,
            records,
            owners,
            settings,
            places,
            heads,
            latest_removals,
            members_changed_at,
            keeps_sealed: true,
        }
    }

    /// A ledger that leaves out the names, notes and keys of its decisions, for a broker, which
    /// can open none of them. Its roster is the same.
    pub fn without_sealed(overlay: Digest) -> Self {
        Self { keeps_sealed: false, ..Self::new(overlay) }
    }

    /// Adds a decision if it is valid, and says whether it is new.
    pub fn insert(&mut self, event: &Raw<Event>) -> Result<bool, Invalid> {
        self.add(event, true)
    }

    /// The same for one that [`Self::insert`] has taken before, whose checks are not repeated.
    pub fn restore(&mut self, event: &Raw<Event>) -> Result<bool, Invalid> {
        self.add(event, false)
    }

    /// It takes time in proportion to the number of decisions.
    pub fn roster(&self) -> Roster {
        Roster::of(self)
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub fn get(&self, id: &Digest) -> Option<&Decision> {
        self.place(id).map(|place| &self.nodes[place].decision)
    }

    /// The decisions after the first `count`, in the order in which they came.
    pub fn after(&self, count: usize) -> impl DoubleEndedIterator<Item = (Digest, &Decision)> {
        self.nodes.iter().skip(count).map(|node| (node.id, &node.decision))
    }

    /// The decisions that no other follows.
    pub fn heads(&self) -> Vec<Digest> {
        self.heads.iter().map(|&place| self.nodes[place].id).collect()
    }

    /// Every ledger orders decisions alike by this, and a decision comes after its parents.
    pub fn rank(&self, id: &Digest) -> Option<Rank> {
        self.place(id).map(|place| self.rank_at(place, 0))
    }

    /// Whether the signer of `id` knew of every removal and demotion that this ledger has.
    pub fn follows_all_removals(&self, id: &Digest) -> bool {
        let follows = |place| self.latest_removals.iter().all(|&it| self.precedes(it, place));
        self.place(id).is_some_and(follows)
    }

    /// How many decisions it takes to know all that this ledger has on members and devices.
    pub fn members_changed_at(&self) -> usize {
        self.members_changed_at
    }

    /// How often a member has been removed or demoted.
    pub fn restrictions_of(&self, member: &PubKey) -> usize {
        self.records.get(member).map_or(0, |record| record.restrictions.len())
    }

    /// How many decisions it takes to know that a member or their device is out, if it is.
    pub fn removed_at(&self, member: &PubKey, signer: &PubKey) -> Option<usize> {
        let (record, known) = (self.records.get(member)?, Authority::new(self, None));
        let ends: Option<Vec<_>> = record.grants.iter().map(|&it| known.ended_by(it)).collect();
        let of_member = ends.and_then(|ends| ends.into_iter().max());
        let earliest = known.device_removals(member, signer).chain(of_member).min();
        earliest.map(|place| place + 1)
    }

    pub(crate) fn place(&self, id: &Digest) -> Option<usize> {
        self.places.get(id).copied()
    }

    pub(crate) fn precedes(&self, earlier: usize, later: usize) -> bool {
        self.nodes[later].past.contains(earlier)
    }

    /// The grant to `member` in the decision `id`.
    pub(crate) fn grant(&self, id: &Digest, member: &PubKey) -> Option<usize> {
        let (node, grants) = (self.place(id)?, &self.records.get(member)?.grants);
        let found = grants.binary_search_by_key(&node, |&grant| self.grants[grant].node);
        Some(grants[found.ok()?])
    }

    fn rank_at(&self, place: usize, order: usize) -> Rank {
        Rank { depth: self.nodes[place].depth, decision: self.nodes[place].id, order }
    }

    fn add(&mut self, event: &Raw<Event>, is_checked: bool) -> Result<bool, Invalid> {
        let (id, decision) = (event.id(), event.as_decision().ok_or(Invalid::NoDecision)?);
        if self.places.contains_key(&id) {
            return Ok(false);
        }
        if is_checked {
            validity::check_shape(self, id, event, decision)?;
        }
        let place_of = |id: &Digest| self.place(id).ok_or(Invalid::UnknownParent(*id));
        let parents: Vec<_> = decision.parents.iter().map(place_of).collect::<Result<_, _>>()?;
        let node = Node {
            id,
            decision: if self.keeps_sealed { decision.clone() } else { without_sealed(decision) },
            past: Past::of(parents.iter().map(|&place| (place, &self.nodes[place].past))),
            depth: parents.iter().map(|&place| self.nodes[place].depth + 1).max().unwrap_or(0),
            basis: self.grant(&decision.basis, &decision.member),
        };
        if is_checked && !parents.is_empty() {
            validity::check_rights(self, &node)?;
        }
        let place = self.nodes.len();
        node.basis.iter().for_each(|&grant| self.grants[grant].is_used = true);
        parents.iter().for_each(|parent| _ = self.heads.remove(parent));
        self.heads.insert(place);
        self.places.insert(id, place);
        self.nodes.push(node);
        self.index(place, decision);
        Ok(true)
    }

    fn index(&mut self, place: usize, decision: &Decision) {
        match &decision.act {
            Act::Found(founding) => {
                for (order, it) in founding.founders.iter().enumerate() {
                    self.add_grant(place, order, it.member, it.role, None);
                    let (kept, removed) = (it.devices.clone(), it.removed_devices.clone());
                    self.add_devices(place, it.member, DeviceList { kept, removed });
                }
                self.settings.push(place);
            }
            Act::Grant(grant) => {
                let invitation = grant.invitation.and_then(|id| self.grant(&id, &grant.member));
                self.add_grant(place, 0, grant.member, grant.role, invitation);
            }
            Act::Restrict(it) => {
                self.records.entry(it.member).or_default().restrictions.push((place, it.role));
                self.add_removal(place);
            }
            Act::Devices(voucher) => {
                self.add_devices(place, decision.member, voucher.pseudonyms());
                if !voucher.devices.removed.is_empty() {
                    self.add_removal(place);
                }
            }
            Act::Key(_) | Act::Note => return,
            _ => return self.settings.push(place),
        }
        self.members_changed_at = place + 1;
    }

    fn add_grant(
        &mut self,
        node: usize,
        order: usize,
        member: PubKey,
        role: Role,
        invitation: Option<usize>,
    ) {
        let (rank, place) = (self.rank_at(node, order), self.grants.len());
        self.grants.push(Grant { node, member, role, rank, invitation, is_used: false });
        self.records.entry(member).or_default().grants.push(place);
        self.owners.extend((role == Role::Owner).then_some((rank, place)));
    }

    fn add_devices(&mut self, place: usize, member: PubKey, devices: DeviceList) {
        let Record { kept, removed, .. } = self.records.entry(member).or_default();
        for (known, keys) in [(kept, devices.kept), (removed, devices.removed)] {
            let keys = keys.into_iter().filter(|key| *key != member);
            keys.for_each(|key| known.entry(key).or_default().push(place));
        }
    }

    fn add_removal(&mut self, place: usize) {
        self.latest_removals.retain(|&other| !self.nodes[place].past.contains(other));
        self.latest_removals.push(place);
    }
}

fn without_sealed(decision: &Decision) -> Decision {
    let mut bare = Decision { names: Default::default(), ..decision.clone() };
    bare.note.iter_mut().for_each(|note| note.sealed = Default::default());
    if let Act::Key(share) = &mut bare.act {
        (share.envelopes, share.wraps) = Default::default();
    }
    bare
}
