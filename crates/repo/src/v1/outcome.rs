//! The [`Outcome`] of reading a version 1 repository: what its successor starts from.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use lofleet_wire::{CommitType, DeviceList, Digest, Mark, PubKey, Role};

use super::government::Government;
use super::{Definition, MAIN_BRANCH, Reader, Roster, Ticket};
use crate::{BranchGrant, FirstMember, Policies, Policy, Quorum, Retained, change_mark};

/// Members who read the same root branches get the same `members` and `allows_sharing`.
pub struct Outcome {
    /// With the keys of every epoch that was found.
    pub ticket: Ticket,
    /// Owners first, by rank. A member's working key stands for all their devices.
    pub members: Vec<FirstMember>,
    pub revoked: BTreeSet<PubKey>,
    /// Whether the current epoch could be read. If not, later decisions may be missing.
    pub is_current: bool,
    pub allows_sharing: bool,
    pub policies: Policies,
    /// Those that count, each after all that it followed.
    pub changes: Vec<Retained>,
    /// The changes that a compaction took in.
    pub covered: Vec<Mark>,
    /// The topics of all branches but the root ones.
    pub topics: Vec<PubKey>,
    /// Whether a commit's body was nowhere to be had.
    pub has_gap: bool,
}

impl Government<'_> {
    /// The current branches, with the decisions on them that a fork left behind.
    pub(super) fn definitions(&self) -> BTreeMap<Digest, Definition> {
        let mut all = self.branches().unwrap_or_default();
        for late in self.branches_to_add() {
            all.entry(late.policy().id).or_insert(late);
        }
        self.branches_to_remove().iter().for_each(|it| _ = all.remove(&it.policy().id));
        all.into_iter().map(|(id, definition)| (id, definition.clone())).collect()
    }
}

/// A branch's policy, given the rights and rules at its end.
pub fn policy_of(definition: &Definition, roster: &Roster) -> Policy {
    let (old, rules) = (definition.policy().clone(), &roster.rules);
    let members = rules.quorum.get(&CommitType::Transaction).copied().unwrap_or(0);
    let quorum = Quorum { members, ack_delay: rules.ack_delay };
    let (name, is_open, metadata) = (old.name, old.is_open, old.metadata);
    let mut policy = Policy { name, is_open, metadata, quorum, grants: Vec::new() };
    for (&user, standing) in &roster.members {
        let (commit_types, note) = (standing.commit_types(), standing.note.clone());
        let comes_with = |role| policy.rights(&user, role, None) == commit_types;
        if !note.is_empty() || !(comes_with(Role::Writer) || comes_with(Role::Owner)) {
            policy.grants.push(BranchGrant { user, invitation: None, commit_types, note });
        }
    }
    policy
}

impl Reader {
    /// `None` if the first epoch has not started in these logs.
    pub fn finish(self) -> Option<Outcome> {
        let government = self.government()?;
        let (definitions, mut seats) =
            (government.definitions(), Vec::from_iter(&government.seats));
        seats.sort_by_key(|(user, seat)| (Reverse(seat.role), seat.rank, **user));
        let members = seats.into_iter().map(|(user, seat)| {
            let working =
                government.working_keys.get(user).filter(|it| it.generation >= seat.floor);
            let kept = Vec::from_iter(working.map(|it| it.key));
            let devices = DeviceList { kept, removed: Vec::new() };
            FirstMember { user: *user, role: seat.role, devices }
        });
        let mut outcome = Outcome {
            ticket: self.ticket.clone(),
            members: members.collect(),
            revoked: government.revoked(),
            is_current: definitions.contains_key(&MAIN_BRANCH),
            allows_sharing: definitions
                .get(&MAIN_BRANCH)
                .is_none_or(|it| it.policy().allows_sharing),
            policies: Policies::default(),
            changes: Vec::new(),
            covered: Vec::new(),
            topics: BTreeSet::from_iter(self.definitions.values().map(|it| it.1.topic))
                .into_iter()
                .collect(),
            has_gap: self.segments.values().any(|segment| segment.has_gap),
        };
        for (&id, definition) in &definitions {
            let roster = self.segments.get(&definition.object.id).and_then(|it| it.roster.clone());
            let roster = roster.unwrap_or_else(|| Roster::of(&definition.branch));
            outcome.policies.branches.insert(id, Some(policy_of(definition, &roster)));
            self.add_line(definition, &mut outcome);
        }
        Some(outcome)
    }

    /// The changes of a definition, and those of each earlier one that the next one's heads reach.
    fn add_line(&self, tip: &Definition, outcome: &mut Outcome) {
        let (mut backwards, mut heads) = (Vec::new(), None::<HashSet<Digest>>);
        for (definition, _) in self.line(tip.object.id) {
            let Some(segment) = self.segments.get(&definition.object.id) else { break };
            for (id, parents, changes) in segment.commits.iter().rev() {
                if heads.as_ref().is_none_or(|heads| heads.contains(id)) {
                    heads.iter_mut().for_each(|heads| heads.extend(parents));
                    backwards.extend(changes.iter().rev());
                }
            }
            outcome.covered.extend(&segment.covered);
            heads = Some(definition.lineage.heads.iter().copied().collect());
        }
        let changes = backwards.into_iter().rev().cloned().map(|it| Retained {
            branch: tip.policy().id,
            mark: change_mark(&it.author, &it.id),
            is_summary: false,
            id: it.id,
            author: it.author,
            unix_millis: it.unix_millis,
            expiry: it.expiry,
            attachments: it.attachments,
            ops: it.ops,
        });
        let mut seen = HashSet::new();
        outcome.changes.extend(changes.filter(|it| seen.insert((it.mark, Digest::of(&it.ops)))));
    }
}
