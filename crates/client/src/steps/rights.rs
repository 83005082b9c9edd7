//! The [`Rights`]: who may commit what, in which branch.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use lofleet_repo::{Kind, Lister, Policies};
use lofleet_wire::{CommitType, Digest, PubKey, Role};

use super::Work;
use crate::replica::intents::{self, Intent};
use crate::replica::{Stored, repos};

#[derive(Clone, Copy)]
pub(crate) struct Place {
    /// Their pseudonym.
    pub(crate) member: PubKey,
    pub(crate) role: Role,
    pub(crate) invitation: Option<Digest>,
}

#[derive(Default)]
pub(crate) struct Rights {
    /// By their real keys.
    pub(crate) members: BTreeMap<PubKey, Place>,
    /// With this device's intents.
    pub(crate) policies: Policies,
    /// The commits that decisions list.
    pub(super) listed: HashMap<Digest, Vec<Lister>>,
    /// The pseudonyms of members who were removed elsewhere: from a private branch's repository, or in
    /// a log that the upgrade lacked. They get no keys and write nothing, until an owner removes them here.
    pub(super) excluded: BTreeSet<PubKey>,
}

pub(super) fn type_of(kind: Kind) -> CommitType {
    match kind {
        Kind::Change => CommitType::Transaction,
        Kind::Snapshot | Kind::Part => CommitType::Snapshot,
        Kind::Ack => CommitType::Ack,
    }
}

impl Rights {
    pub(crate) fn of(&self, user: &PubKey, branch: &Digest) -> Vec<CommitType> {
        let place = self.members.get(user).filter(|it| !self.excluded.contains(&it.member));
        let found = place.zip(self.policies.get(branch));
        found.map(|(it, policy)| policy.rights(user, it.role, it.invitation)).unwrap_or_default()
    }

    /// Whoever may commit anything to a branch may acknowledge there.
    pub(super) fn allow(&self, user: &PubKey, branch: &Digest, kind: Kind) -> bool {
        let rights = self.of(user, branch);
        rights.contains(&type_of(kind)) || (kind == Kind::Ack && !rights.is_empty())
    }

    /// Whether someone who could have built on a commit has listed it.
    pub(super) fn lists(&self, id: &Digest, branch: &Digest) -> bool {
        let (listers, policy) = (self.listed.get(id), self.policies.get(branch));
        listers.zip(policy).is_some_and(|(listers, policy)| {
            listers
                .iter()
                .any(|(user, role, invitation)| !policy.rights(user, *role, *invitation).is_empty())
        })
    }
}

impl Work<'_, '_> {
    pub(super) fn rights(&self) -> Stored<Rights> {
        let (db, group) = (self.db, &self.state.group);
        let base = repos::base(db, self.repo.row)?;
        let mut rights = Rights { policies: base.policies, ..Rights::default() };
        for (&member, standing) in &group.roster.members {
            let place = Place {
                member,
                role: standing.role,
                invitation: group.invitation(standing.invitation),
            };
            rights.members.insert(group.user(&member), place);
        }
        for seat in repos::upgrade(db, self.repo.row)?.into_iter().flat_map(|it| it.known.members) {
            rights
                .members
                .insert(seat.user, Place { member: seat.user, role: seat.role, invitation: None });
        }
        for (id, lister) in group.apply_notes(&mut rights.policies) {
            rights.listed.entry(id).or_default().push(lister);
        }
        for pending in intents::all(db, self.repo.row)? {
            if let (Intent::Branch(note), Some(me)) =
                (pending.intent, rights.members.get(&self.user))
            {
                rights.policies.apply(&note, (&self.user, me.role, me.invitation));
            }
        }
        if let Some(parent) = self.repo.parent.map(|id| repos::find(db, &id)).transpose()?.flatten()
        {
            let former = repos::summary(db, parent.row)?.former;
            rights.excluded =
                former.iter().filter_map(|it| Some(rights.members.get(it)?.member)).collect();
        }
        let founders = base.revoked.iter().filter_map(|it| rights.members.get(it));
        rights.excluded.extend(founders.filter(|it| it.invitation.is_none()).map(|it| it.member));
        Ok(rights)
    }

    /// Whether a commit counts on its author's own word. One of this device's has no signer at first.
    pub(super) fn authorizes(
        &self,
        author: &PubKey,
        signer: Option<PubKey>,
        branch: &Digest,
        kind: Kind,
    ) -> bool {
        let (rights, roster) = (&self.state.rights, &self.state.group.roster);
        let is_theirs = |signer: PubKey| {
            let member = rights.members.get(author).map(|place| place.member);
            let standing = member.and_then(|member| roster.members.get(&member));
            member == Some(signer) || standing.is_some_and(|it| it.devices.contains(&signer))
        };
        rights.allow(author, branch, kind) && signer.is_none_or(is_theirs)
    }
}
