//! The [`RepoSecret`], which hides who the members are. It never changes, and reads no content.

use lofleet_wire::{
    Act, Blind, Bytes, Decision, DeviceList, Digest, Event, Founder, Founding, Keypair, PrivKey,
    PubKey, Raw, Role, SymKey, Wire, choice, record,
};

use crate::cipher::Cipher;
use crate::{BrokerHint, SignedDevices};

record! {
    #[derive(Copy)]
    pub struct RepoSecret {
        pub secret: SymKey,
    }

    /// One of those whom a repository starts with, by their real keys.
    pub struct FirstMember {
        pub user: PubKey,
        pub role: Role,
        pub devices: DeviceList,
    }
}

choice! {
    /// What stands behind the pseudonyms or the key in a decision's act.
    pub enum Names {
        0 => Founders(Vec<FirstMember>),
        1 => User(PubKey),
        2 => Devices(SignedDevices),
        3 => Broker(BrokerHint),
    }
}

impl RepoSecret {
    /// Gives the pseudonyms of a user and of their devices.
    pub fn blind(&self, user: &PubKey) -> Blind {
        Blind { secret: SymKey::derive("Lofleet blind v2", &[&self.secret.0, &user.0]) }
    }

    /// A user's pseudonym. What is no key at all stands for itself, since nobody can sign for it.
    pub fn member(&self, user: &PubKey) -> PubKey {
        self.blind(user).pseudonym(user).unwrap_or(*user)
    }

    pub fn overlay_secret(&self) -> SymKey {
        SymKey::derive("Lofleet overlay secret v2", &[&self.secret.0])
    }

    /// The first decision, whose id is the overlay's. It follows from its arguments alone.
    pub fn found(&self, members: Vec<FirstMember>, allows_sharing: bool) -> Raw<Event> {
        let founder = |FirstMember { user, role, devices }: &FirstMember| {
            let DeviceList { kept, removed } = devices.blinded(&self.blind(user));
            Founder {
                member: self.member(user),
                role: *role,
                devices: kept,
                removed_devices: removed,
            }
        };
        let founders = members.iter().map(founder).collect();
        let seed = SymKey::derive("Lofleet founding key v2", &[&self.secret.0]);
        let key = Keypair::new(&PrivKey(seed.0));
        let signer = self.blind(&key.public()).apply(&key);
        let decision = Decision {
            parents: Vec::new(),
            member: signer.public(),
            signer: signer.public(),
            role: Role::Owner,
            basis: Digest([0; 32]),
            nonce: 0,
            act: Act::Found(Founding { founders, allows_sharing }),
            names: self.seal(&Names::Founders(members)),
            note: None,
        };
        decision.sign(&signer).into()
    }

    pub fn seal(&self, names: &Names) -> Bytes {
        self.cipher().seal(&[], &names.to_bytes())
    }

    pub(crate) fn open(&self, sealed: &[u8]) -> Option<Names> {
        Names::from_bytes(self.cipher().open(&[], sealed)?).ok()
    }

    fn cipher(&self) -> Cipher {
        Cipher::new("Lofleet names v2", &self.secret)
    }
}
