//! The [`Ticket`] in a version 1 link, and what the next version derives from it.

use lofleet_wire::{Digest, Keypair, Peer, PrivKey, PubKey, Role, SymKey, record};

use super::{Access, Charter, EpochKeys, Seat};
use crate::{BrokerHint, OverlayKeys, RepoSecret};

record! {
    pub struct Ticket {
        pub id: PubKey,
        pub name: String,
        pub parent: Option<PubKey>,
        pub overlay: OverlayKeys,
        /// The first epoch, whose id fixes the root commit.
        pub genesis: Digest,
        pub access: Vec<Access>,
        pub brokers: Vec<BrokerHint>,
        pub peers: Vec<Peer>,
    }
}

impl Ticket {
    /// That of a user's own repository, whose keys derive from the user's.
    pub fn of_user(user: &Keypair) -> Self {
        let seed = SymKey::derive("Lofleet user repository v1", &[&user.seed().0]);
        let part = |name: &[u8]| SymKey::derive("Lofleet epoch seeds v1", &[&seed.0, name]);
        let key = |name: &[u8]| Keypair::new(&PrivKey(part(name).0));
        let (id, steward, writer) = (key(b"key").public(), key(b"steward"), part(b"writer"));
        let charter = Charter {
            key: id,
            steward: steward.public(),
            author: user.public(),
            generation: u32::MAX,
            parents: Vec::new(),
            seats: [(user.public(), Seat { role: Role::Owner, rank: 0, floor: 0 })].into(),
            removed: Vec::new(),
            compactions: 0,
        };
        let secret = SymKey::derive("Lofleet epoch secret v1", &[&writer.0]);
        let keys = EpochKeys { charter: charter.hash(), secret };
        let content = keys.content(id);
        let overlay = OverlayKeys { id: content.overlay_id(), secret: content.overlay_secret() };
        let access = vec![Access { keys, writer: Some(writer), stewards: vec![steward.seed()] }];
        let (name, brokers, peers) = Default::default();
        Self { id, name, parent: None, overlay, genesis: keys.id(), access, brokers, peers }
    }

    /// The secret that the repository goes on with, if this has the first epoch's keys.
    pub fn secret(&self) -> Option<RepoSecret> {
        let first = self.access.iter().find(|access| access.keys.id() == self.genesis)?.keys;
        Some(RepoSecret {
            secret: SymKey::derive("Lofleet upgraded secret v2", &[&first.secret.0]),
        })
    }
}
