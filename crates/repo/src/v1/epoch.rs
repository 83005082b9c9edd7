//! Epochs. Each has its own secret, topics and root branch, and a [`Charter`] that seats its first
//! members. A revocation or a compaction ends one with a [`Fork`] to the next.

use std::collections::BTreeMap;

use lofleet_wire::{
    Branch, Digest, EndOfBranch, ForkRef, Keypair, PrivKey, PubKey, Ref, Role, SymKey, Wire,
    record, versioned,
};

use super::{BranchKeys, Envelope};
use crate::RepoKeys;

record! {
    /// A member's place in a repository.
    #[derive(Copy)]
    pub struct Seat {
        pub role: Role,
        /// An owner who was made earlier has a lower rank. Other members have the greatest.
        pub rank: u32,
        /// The least generation of their working keys that counts.
        pub floor: u32,
    }

    /// What it takes to read an epoch. Its id covers both parts, so neither can be swapped.
    #[derive(Copy)]
    pub struct EpochKeys {
        /// The hash of the charter.
        pub charter: Digest,
        pub secret: SymKey,
    }
}

versioned! {
    pub struct Charter {
        /// Signs the first commit of the root branch, and is then forgotten.
        pub key: PubKey,
        /// Guards the epoch's history on brokers. Owners alone have its private half.
        pub steward: PubKey,
        /// The owner who made it, and the generation of their key.
        pub author: PubKey,
        pub generation: u32,
        pub parents: Vec<Digest>,
        pub seats: BTreeMap<PubKey, Seat>,
        /// Those who were revoked, as opposed to not known yet.
        pub removed: Vec<PubKey>,
        /// How often the history that it continues has been compacted.
        pub compactions: u32,
    }

    /// What an `EndOfBranch` commit says of the next epoch.
    pub struct Fork {
        pub charter: Charter,
        /// A hash of the epoch's secret.
        pub check: Digest,
        pub envelopes: Vec<Envelope>,
    }

    /// The metadata of a root branch's definition.
    pub struct RootStart {
        pub charter: Charter,
        /// Whoever reads an epoch reads all that its author could.
        pub earlier: Vec<EpochKeys>,
    }
}

fn epoch_id(charter: &Digest, check: &Digest) -> Digest {
    Digest(SymKey::derive("Lofleet epoch id v1", &[&charter.0, &check.0]).0)
}

impl Charter {
    pub fn hash(&self) -> Digest {
        Digest::of(&self.to_bytes())
    }

    /// Whether this user, with a key of this generation, is one of the first owners.
    pub(crate) fn empowers(&self, user: &PubKey, generation: u32) -> bool {
        self.seats.get(user).is_some_and(|seat| seat.empowers(generation))
    }
}

impl Seat {
    pub fn empowers(&self, generation: u32) -> bool {
        self.role == Role::Owner && generation >= self.floor
    }
}

impl EpochKeys {
    pub fn id(&self) -> Digest {
        epoch_id(&self.charter, &self.check())
    }

    pub fn check(&self) -> Digest {
        Digest(SymKey::derive("Lofleet epoch check v1", &[&self.secret.0]).0)
    }

    /// The epoch's secret takes the place of the repository's in all that is derived for content.
    pub fn content(&self, repo: PubKey) -> RepoKeys {
        RepoKeys { id: repo, secret: self.secret }
    }

    /// Every member has this key, so that any of them can announce a new working key.
    pub fn root_topic(&self) -> Keypair {
        let seed = SymKey::derive("Lofleet root topic v1", &[&self.secret.0, &self.charter.0]);
        Keypair::new(&PrivKey(seed.0))
    }

    /// The root branch's commits name the epoch where others name their branch's definition.
    pub fn root_branch(&self, repo: PubKey) -> BranchKeys {
        let (content, topic) = (self.content(repo), self.root_topic().public());
        let secret = content.root_branch_secret();
        let definition = Ref { id: self.id(), key: SymKey(self.check().0) };
        BranchKeys { repo: content, id: repo, topic, secret, definition }
    }
}

impl Fork {
    pub(super) fn epoch(&self) -> Digest {
        epoch_id(&self.charter.hash(), &self.check)
    }

    pub(super) fn of(end: &EndOfBranch) -> Option<Self> {
        let Some(ForkRef::Encrypted(bytes)) = &end.fork else { return None };
        Self::from_bytes(bytes.clone()).ok()
    }
}

impl RootStart {
    /// `None` unless the definition holds the charter of this root branch's epoch.
    pub(super) fn of(root: &BranchKeys, definition: &Branch) -> Option<Self> {
        let start = Self::from_bytes(definition.metadata.clone()).ok()?;
        let keys = EpochKeys { charter: start.charter.hash(), secret: root.repo.secret };
        (keys.id() == root.definition.id).then_some(start)
    }
}
