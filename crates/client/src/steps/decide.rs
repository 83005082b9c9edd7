//! Signs this device's decisions.

use std::collections::VecDeque;

use lofleet_membership::Invalid;
use lofleet_repo::{ContentKey, Names, NoteContent, Subject};
use lofleet_wire::limits::MAX_PARENTS;
use lofleet_wire::{
    Act, BlindedKey, Decision, Digest, KeyId, PubKey, Raw, Restriction, Role, record,
};
use rand::{Rng, RngExt};

use super::{Work, Written};
use crate::WriteError;
use crate::replica::repos::Column;
use crate::replica::{Stored, commits};

record! {
    struct Served {
        key: KeyId,
        pseudonyms: Vec<PubKey>,
    }
}

/// A decision before it is signed.
#[derive(Clone)]
pub(crate) struct Motion {
    pub(crate) act: Act,
    pub(crate) nonce: u64,
    pub(crate) names: Option<Names>,
    pub(crate) subject: Subject,
    pub(super) heads: Option<Vec<Digest>>,
}

impl Motion {
    pub(crate) fn new(act: Act, rng: &mut impl Rng) -> Self {
        Self { act, nonce: rng.random(), names: None, subject: Subject::Nothing, heads: None }
    }
}

impl From<Invalid> for WriteError {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::NotPermitted => Self::NotOwner,
            Invalid::Outranked => Self::Outranked,
            Invalid::LastOwner => Self::LastOwner,
            Invalid::NeedsOwnKey | Invalid::NotDevice => Self::Locked,
            Invalid::TooLarge => Self::TooLarge(invalid.into()),
            _ => Self::Invalid(invalid.into()),
        }
    }
}

impl Work<'_, '_> {
    /// Signs it after all the decisions that the replica has.
    pub(crate) fn decide(&mut self, motion: Motion) -> Written<()> {
        let (identity, me) = (self.identity(), self.state.member);
        let needs_own_key =
            matches!(motion.act, Act::Restrict(it) if it.member == me) || motion.act == Act::Delete;
        let signer = if needs_own_key {
            identity.own.as_ref()
        } else {
            identity.signer(&self.state.group.roster)
        };
        self.decide_as(motion, signer)
    }

    /// Lowers a member's role, or with none removes them. All of their work that is here stays.
    pub(crate) fn restrict(
        &mut self,
        member: PubKey,
        role: Option<Role>,
        nonce: u64,
    ) -> Written<()> {
        let devices =
            self.state.group.roster.members.get(&member).into_iter().flat_map(|it| &it.devices);
        let signers = Vec::from_iter(devices.copied().chain([member]));
        let motion = Motion::new(Act::Restrict(Restriction { member, role }), self.tx.rng);
        self.decide(self.listing(Motion { nonce, ..motion }, &signers)?)
    }

    /// Adds the list of commits that go on counting.
    pub(super) fn listing(&self, motion: Motion, signers: &[PubKey]) -> Stored<Motion> {
        Ok(Motion { heads: Some(commits::to_list(self.db, self.repo.row, signers)?), ..motion })
    }

    pub(super) fn decide_as(&mut self, motion: Motion, signer: Option<&BlindedKey>) -> Written<()> {
        let signer = signer.ok_or(WriteError::Locked)?;
        let key = match (&motion.subject, &motion.heads) {
            (Subject::Nothing, None) => None,
            (Subject::Nothing, Some(_)) => self.state.group.latest_key(),
            _ => Some(self.provide_key()?),
        };
        let Motion { act, nonce, names, subject, heads } = motion;
        let is_key = matches!(act, Act::Key(_));
        let decision = Decision {
            parents: self.merged_heads(signer)?,
            nonce,
            names: names.map(|names| self.state.group.secret.seal(&names)).unwrap_or_default(),
            note: key.map(|key| {
                key.seal_note(&NoteContent { subject, heads: heads.unwrap_or_default() })
            }),
            ..self.blank(act, signer)?
        };
        self.add_decision(&Raw::from(decision.sign(signer)), None)??;
        if is_key { Ok(()) } else { Ok(self.refresh()?) }
    }

    fn blank(&self, act: Act, signer: &BlindedKey) -> Written<Decision> {
        let standing = self.standing().ok_or(WriteError::Revoked)?;
        let (member, role, basis) = (self.state.member, standing.role, standing.basis);
        let (parents, nonce, names, note) = Default::default();
        Ok(Decision {
            parents,
            member,
            signer: signer.public(),
            role,
            basis,
            nonce,
            act,
            names,
            note,
        })
    }

    /// Joins heads until one decision can follow them all. A join is valid only if it follows what gives
    /// this device its rights, so a flood of backdated heads is tried again behind one that does.
    fn merged_heads(&mut self, signer: &BlindedKey) -> Written<Vec<Digest>> {
        let mut heads = VecDeque::from(self.state.group.ledger.heads());
        for _ in 0..2 * heads.len().div_ceil(MAX_PARENTS - 1) {
            if heads.len() <= MAX_PARENTS {
                break;
            }
            let parents = Vec::from_iter(heads.drain(..MAX_PARENTS));
            let join = Decision { parents: parents.clone(), ..self.blank(Act::Note, signer)? };
            let join = Raw::from(join.sign(signer));
            match self.add_decision(&join, None)? {
                Ok(()) => heads.push_front(join.id()),
                Err(_) => heads.extend(parents),
            }
        }
        Ok(heads.into())
    }

    /// A key that nobody has who is out, and that every member and device can open. Any member may
    /// make one.
    pub(crate) fn provide_key(&mut self) -> Written<ContentKey> {
        let (group, excluded) = (&mut self.state.group, &self.state.rights.excluded);
        let key = group.safe_key(excluded).unwrap_or_else(|| ContentKey::generate(self.tx.rng));
        group.learn_key(key);
        let served =
            Column::Served.get::<Served>(self.db, self.repo.row)?.filter(|it| it.key == key.id());
        let plan =
            group.plan(&key, excluded, served.into_iter().flat_map(|it| it.pseudonyms).collect());
        for share in plan.shares {
            let motion = Motion::new(Act::Key(share), self.tx.rng);
            self.decide(motion)?;
        }
        let served = Served { key: key.id(), pseudonyms: plan.served.into_iter().collect() };
        Column::Served.set(self.db, self.repo.row, Some(&served))?;
        Ok(key)
    }
}
