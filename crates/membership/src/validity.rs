//! Whether a decision is valid. That depends on its ancestors alone, so every ledger agrees.

use std::collections::BTreeSet;

use lofleet_wire::limits::{MAX_DECISION_BYTES, MAX_DEVICES, MAX_PARENTS, MAX_REMOVED_DEVICES};
use lofleet_wire::{Act, BrokerUse, Decision, Digest, Event, Raw, Restriction, Role};

use crate::Ledger;
use crate::authority::Authority;
use crate::ledger::Node;

/// Why a ledger does not take an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    #[error("the event is no decision")]
    NoDecision,
    #[error("the decision is too large, or has too many parents or devices")]
    TooLarge,
    #[error("the decision's signer did not sign it")]
    BadSignature,
    #[error("only the decision that the overlay is named after founds it")]
    BadFounding,
    /// It may be valid once that has come.
    #[error("the decision follows {0}, which has not arrived")]
    UnknownParent(Digest),
    #[error("the signer is none of the member's devices")]
    NotDevice,
    #[error("the member's own key did not sign the list of devices")]
    BadVoucher,
    #[error("the member lacks the role that the decision needs")]
    NotPermitted,
    #[error("the decision names an invitation or a member that it does not follow")]
    UnknownTarget,
    #[error("only a longer-serving owner may do that")]
    Outranked,
    #[error("the last owner cannot leave")]
    LastOwner,
    #[error("only the member's own key may do that")]
    NeedsOwnKey,
}

fn require(holds: bool, or: Invalid) -> Result<(), Invalid> {
    holds.then_some(()).ok_or(or)
}

pub(crate) fn check_shape(
    ledger: &Ledger,
    id: Digest,
    event: &Raw<Event>,
    decision: &Decision,
) -> Result<(), Invalid> {
    let fits = event.bytes().len() <= MAX_DECISION_BYTES && decision.parents.len() <= MAX_PARENTS;
    require(fits, Invalid::TooLarge)?;
    require(event.has_valid_signature(), Invalid::BadSignature)?;
    match &decision.act {
        Act::Found(founding) => {
            let members = BTreeSet::from_iter(founding.founders.iter().map(|it| it.member));
            let is_first = id == ledger.overlay && decision.parents.is_empty();
            require(is_first && members.len() == founding.founders.len(), Invalid::BadFounding)
        }
        _ if decision.parents.is_empty() => Err(Invalid::BadFounding),
        Act::Devices(voucher) => {
            let (kept, removed) = (voucher.devices.kept.len(), voucher.devices.removed.len());
            require(kept <= MAX_DEVICES && removed <= MAX_REMOVED_DEVICES, Invalid::TooLarge)?;
            require(voucher.is_signed_by(&decision.member), Invalid::BadVoucher)
        }
        _ => Ok(()),
    }
}

pub(crate) fn check_rights(ledger: &Ledger, node: &Node) -> Result<(), Invalid> {
    let (decision, known) = (&node.decision, Authority::new(ledger, Some(&node.past)));
    let basis = node.basis.filter(|&basis| known.role(basis) >= Some(decision.role));
    let basis = basis.ok_or(Invalid::NotPermitted)?;
    require(is_device(ledger, &known, decision), Invalid::NotDevice)?;
    let as_owner = require(decision.role == Role::Owner, Invalid::NotPermitted);
    match &decision.act {
        Act::Found(_) => Err(Invalid::BadFounding),
        Act::Devices(_) | Act::Key(_) | Act::Share(_) | Act::Note => Ok(()),
        Act::Broker(choice) if choice.usage == BrokerUse::Use => Ok(()),
        Act::Broker(_) | Act::Sharing(_) | Act::Compact(_) => as_owner,
        Act::Grant(grant) => {
            let is_invitation = |id: Digest| {
                let found = ledger.grant(&id, &grant.member).map(|place| &ledger.grants[place]);
                found.is_some_and(|it| it.invitation.is_none() && known.sees(it.node))
            };
            as_owner
                .and(require(grant.invitation.is_none_or(is_invitation), Invalid::UnknownTarget))
        }
        Act::Restrict(it) if it.member == decision.member => {
            check_leaving(ledger, &known, decision)
        }
        Act::Restrict(it) => as_owner.and_then(|()| check_removal(ledger, &known, basis, it)),
        Act::Withdraw(link) => as_owner.or_else(|refusal| {
            let all = ledger.settings.iter().filter(|&&place| known.sees(place));
            let mut own = all
                .map(|&place| &ledger.nodes[place].decision)
                .filter(|it| it.member == decision.member);
            require(own.any(|it| matches!(it.act, Act::Share(it) if it.link == *link)), refusal)
        }),
        Act::Delete => {
            require(decision.signer == decision.member, Invalid::NeedsOwnKey)?;
            as_owner.and(require(known.owners().next() == Some(basis), Invalid::Outranked))
        }
    }
}

/// A device may sign the decision that adds it.
fn is_device(ledger: &Ledger, known: &Authority, decision: &Decision) -> bool {
    let Decision { member, signer, act, .. } = decision;
    let listed = if let Act::Devices(it) = act { it.pseudonyms() } else { Default::default() };
    let additions = ledger.records.get(member).and_then(|record| record.kept.get(signer));
    let is_added = additions.into_iter().flatten().any(|&place| known.sees(place));
    let is_removed = known.device_removals(member, signer).next().is_some();
    signer == member
        || ((is_added || listed.kept.contains(signer))
            && !(is_removed || listed.removed.contains(signer)))
}

/// It takes the member's own key, since a removal stands even if a stolen device made it.
fn check_leaving(ledger: &Ledger, known: &Authority, decision: &Decision) -> Result<(), Invalid> {
    require(decision.signer == decision.member, Invalid::NeedsOwnKey)?;
    let is_owner = known.best_grant(&decision.member).is_some_and(|it| it.0 == Role::Owner);
    let has_other = || known.owners().any(|it| ledger.grants[it].member != decision.member);
    require(!is_owner || has_other(), Invalid::LastOwner)
}

fn check_removal(
    ledger: &Ledger,
    known: &Authority,
    basis: usize,
    Restriction { member, .. }: &Restriction,
) -> Result<(), Invalid> {
    let mut grants = ledger.records.get(member).into_iter().flat_map(|record| &record.grants);
    require(grants.any(|&it| known.sees(ledger.grants[it].node)), Invalid::UnknownTarget)?;
    let outranks = |(role, grant): (Role, usize)| {
        role == Role::Owner && ledger.grants[grant].rank < ledger.grants[basis].rank
    };
    require(!known.best_grant(member).is_some_and(outranks), Invalid::Outranked)
}
