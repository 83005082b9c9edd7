//! [`Authority`] applies the rules for concurrent decisions, to a whole ledger or to one past.
//!
//! The rules have no circle. Whether a decision is void depends only on its member's devices and on
//! decisions in a better rank than its own, and a device's removal depends on no other's being void.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use lofleet_wire::{Act, PubKey, Role};

use crate::Ledger;
use crate::past::Past;

/// The removals that make a decision void. It counts if there is none.
type Cuts = Rc<[usize]>;

pub(crate) struct Authority<'a> {
    ledger: &'a Ledger,
    /// `None` for the whole ledger.
    within: Option<&'a Past>,
    cuts: RefCell<HashMap<usize, Cuts>>,
}

impl<'a> Authority<'a> {
    pub(crate) fn new(ledger: &'a Ledger, within: Option<&'a Past>) -> Self {
        let this = Self { ledger, within, cuts: RefCell::default() };
        // In this order each answer needs only earlier ones, so no line of owners can exhaust the stack.
        for &place in ledger.owners.values() {
            let grant = &ledger.grants[place];
            if grant.is_used && this.sees(grant.node) {
                this.grant_cuts(place);
                let restrictions = this.restrictions(&grant.member).map(|it| it.0);
                restrictions.filter(|&it| this.may_cut(it, place)).for_each(|it| _ = this.cuts(it));
            }
        }
        this
    }

    pub(crate) fn sees(&self, node: usize) -> bool {
        self.within.is_none_or(|past| past.contains(node))
    }

    pub(crate) fn is_void(&self, node: usize) -> bool {
        !self.cuts(node).is_empty()
    }

    /// The role that a grant still gives.
    pub(crate) fn role(&self, place: usize) -> Option<Role> {
        let grant = &self.ledger.grants[place];
        let mut role = Some(grant.role).filter(|_| self.sees(grant.node))?;
        // The latest go first, since one of them usually ends the search.
        for (restriction, left) in self.restrictions(&grant.member).rev() {
            if left < Some(role) && self.applies(restriction, grant.node) {
                role = left?;
            }
        }
        if let Some(invitation) = grant.invitation {
            self.role(invitation)?;
        }
        self.grant_cuts(place).is_empty().then_some(role)
    }

    /// The earliest place at which the ledger has both a grant and something that ends it.
    pub(crate) fn ended_by(&self, place: usize) -> Option<usize> {
        let (grant, cuts) = (&self.ledger.grants[place], self.grant_cuts(place));
        let removals = self.restrictions(&grant.member).filter(|(_, left)| left.is_none());
        let removals = removals.map(|it| it.0).filter(|&it| self.applies(it, grant.node));
        let of_invitation = grant.invitation.and_then(|it| self.ended_by(it));
        let earliest = removals.chain(cuts.iter().copied()).chain(of_invitation).min();
        earliest.map(|end| end.max(grant.node))
    }

    /// A member's highest role, and the earliest grant that gives it.
    pub(crate) fn best_grant(&self, member: &PubKey) -> Option<(Role, usize)> {
        let grants = self.ledger.records.get(member)?.grants.iter();
        let live = grants.filter_map(|&place| Some((self.role(place)?, place)));
        live.max_by_key(|&(role, place)| (role, std::cmp::Reverse(self.ledger.grants[place].rank)))
    }

    /// The grants that make owners, the longest-serving first.
    pub(crate) fn owners(&self) -> impl Iterator<Item = usize> {
        self.ledger.owners.values().copied().filter(|&it| self.role(it) == Some(Role::Owner))
    }

    pub(crate) fn restrictions(
        &self,
        member: &PubKey,
    ) -> impl DoubleEndedIterator<Item = (usize, Option<Role>)> {
        let all = self.ledger.records.get(member).into_iter().flat_map(|it| &it.restrictions);
        all.copied().filter(|&(node, _)| self.sees(node))
    }

    pub(crate) fn device_removals(
        &self,
        member: &PubKey,
        device: &PubKey,
    ) -> impl Iterator<Item = usize> {
        let all = self.ledger.records.get(member).and_then(|record| record.removed.get(device));
        all.into_iter().flatten().copied().filter(|&node| self.sees(node))
    }

    /// Whether a restriction makes void what its target decided under a grant, unless it is void itself.
    pub(crate) fn may_cut(&self, restriction: usize, grant: usize) -> bool {
        let (grants, node) = (&self.ledger.grants, &self.ledger.nodes[restriction]);
        let outranks = node.basis.is_some_and(|basis| grants[basis].rank < grants[grant].rank);
        !self.ledger.precedes(restriction, grants[grant].node)
            && (outranks || grants[grant].role < Role::Owner || self.is_own(restriction))
    }

    /// Whether it removes or demotes the member who signed it.
    fn is_own(&self, node: usize) -> bool {
        let decision = &self.ledger.nodes[node].decision;
        matches!(decision.act, Act::Restrict(it) if it.member == decision.member)
    }

    fn applies(&self, restriction: usize, grant_node: usize) -> bool {
        let was_known = |node| self.ledger.precedes(node, grant_node);
        self.ledger.precedes(grant_node, restriction)
            || !(was_known(restriction) || self.cuts(restriction).iter().copied().any(was_known))
    }

    fn grant_cuts(&self, place: usize) -> Cuts {
        let grant = &self.ledger.grants[place];
        let own = self.cuts(grant.node);
        match grant.invitation {
            Some(invitation) if own.is_empty() => self.cuts(self.ledger.grants[invitation].node),
            _ => own,
        }
    }

    fn cuts(&self, node: usize) -> Cuts {
        if let Some(known) = self.cuts.borrow().get(&node) {
            return known.clone();
        }
        let cuts = self.find_cuts(node);
        self.cuts.borrow_mut().insert(node, cuts.clone());
        cuts
    }

    fn find_cuts(&self, place: usize) -> Cuts {
        let (node, decision) = (&self.ledger.nodes[place], &self.ledger.nodes[place].decision);
        let Some(basis) = node.basis.filter(|_| !self.is_own(place)) else {
            return Cuts::default();
        };
        let mut cuts = Vec::from_iter(self.unaware_device_removals(place));
        cuts.retain(|&removal| {
            let mut against = self.unaware_device_removals(removal);
            !self.is_too_late(removal, place, basis)
                && against.all(|it| self.is_too_late(it, place, basis))
        });
        cuts.extend(self.grant_cuts(basis).iter());
        for (restriction, left) in self.restrictions(&decision.member) {
            if left < Some(decision.role)
                && restriction != place
                && !self.ledger.precedes(place, restriction)
                && self.may_cut(restriction, basis)
                && !self.is_void(restriction)
                && !(self.is_own(restriction) && self.is_too_late(restriction, place, basis))
            {
                cuts.push(restriction);
            }
        }
        cuts.sort_unstable();
        cuts.dedup();
        cuts.into()
    }

    /// Whether somebody removed a member having seen their decision at `place`, but not their `own`
    /// leaving or removal of a device. If that had any effect there, they could backdate it.
    fn is_too_late(&self, own: usize, place: usize, basis: usize) -> bool {
        let decision = &self.ledger.nodes[place].decision;
        self.restrictions(&decision.member).any(|(it, left)| {
            left < Some(decision.role)
                && self.ledger.precedes(place, it)
                && !self.ledger.precedes(own, it)
                && !self.is_own(it)
                && self.may_cut(it, basis)
                && !self.is_void(it)
        })
    }

    /// Whether a decision that removes devices makes void what they decided.
    pub(crate) fn cuts_device(&self, removal: usize) -> bool {
        self.unaware_device_removals(removal).next().is_none()
    }

    /// The removals of a decision's signer that had not seen it.
    fn unaware_device_removals(&self, place: usize) -> impl Iterator<Item = usize> {
        let decision = &self.ledger.nodes[place].decision;
        self.device_removals(&decision.member, &decision.signer)
            .filter(move |&removal| removal != place && !self.ledger.precedes(place, removal))
    }
}
