//! A [`Decision`]: one signed step in a repository's membership, keys or settings.
//!
//! Brokers read decisions, so members and devices appear in them under pseudonyms.
//! `lofleet-membership` says what a set of them means.

use bytes::Bytes;

use crate::{BlindedKey, Digest, Event, PubKey, Sig, Timestamp, Voucher, Wire, choice, record};

const DOMAIN: &[u8] = b"Lofleet decision v2\0";

/// Names a content key, and tells nothing of it.
pub type KeyId = [u8; 16];

choice! {
    /// What a member may do in a repository. Each role includes those before it.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    #[non_exhaustive]
    pub enum Role {
        0 => Reader,
        1 => Writer,
        /// Decides on members, settings and branches.
        2 => Owner,
    }

    pub enum Act {
        /// The first decision. Its id is the overlay's.
        0 => Found(Founding),
        1 => Grant(RoleGrant),
        2 => Restrict(Restriction),
        /// Adds or removes the signing member's devices.
        3 => Devices(Voucher),
        4 => Key(KeyShare),
        /// Whether members may make links to files.
        5 => Sharing(bool),
        6 => Broker(BrokerChoice),
        7 => Share(FileShare),
        /// Ends the link with this id.
        8 => Withdraw(Digest),
        /// The ids of the events that hold a compaction's parts.
        9 => Compact(Vec<Digest>),
        /// Nothing but its note.
        10 => Note,
        /// Has brokers drop all that the repository holds.
        11 => Delete,
    }

    #[derive(Copy)]
    pub enum BrokerUse {
        /// Any member's word that they use it.
        0 => Use,
        /// An owner's word that nobody is to.
        1 => Retire,
        /// An owner takes that back.
        2 => Restore,
    }
}

record! {
    pub struct Decision {
        /// The latest decisions that its signer knew.
        pub parents: Vec<Digest>,
        pub member: PubKey,
        /// The member, or one of their devices.
        pub signer: PubKey,
        /// The role that it is made in, and the decision that gave the member that role.
        pub role: Role,
        pub basis: Digest,
        /// Lets a home that was restored from a backup see that it has made this already.
        pub nonce: u64,
        pub act: Act,
        /// The keys and addresses behind the act's pseudonyms, sealed under the repository's secret.
        pub names: Bytes,
        pub note: Option<Note>,
    }

    pub struct SignedDecision {
        pub content: Decision,
        pub sig: Sig,
    }

    /// The part of a decision that is content.
    pub struct Note {
        pub key: KeyId,
        pub sealed: Bytes,
    }

    pub struct Founding {
        /// Owners rank in this order.
        pub founders: Vec<Founder>,
        pub allows_sharing: bool,
    }

    pub struct Founder {
        pub member: PubKey,
        pub role: Role,
        pub devices: Vec<PubKey>,
        pub removed_devices: Vec<PubKey>,
    }

    #[derive(Copy)]
    pub struct RoleGrant {
        pub member: PubKey,
        pub role: Role,
        /// For a promotion, the invitation that it adds to and ends with.
        pub invitation: Option<Digest>,
    }

    /// A demotion, or with no role a removal.
    #[derive(Copy)]
    pub struct Restriction {
        pub member: PubKey,
        pub role: Option<Role>,
    }

    /// Gives a content key to some members and devices, and other keys to whoever has it.
    pub struct KeyShare {
        pub id: KeyId,
        pub envelopes: Vec<KeyEnvelope>,
        pub wraps: Vec<KeyWrap>,
    }

    pub struct KeyEnvelope {
        pub to: PubKey,
        pub sealed: Bytes,
    }

    pub struct KeyWrap {
        pub id: KeyId,
        pub sealed: Bytes,
    }

    #[derive(Copy)]
    pub struct BrokerChoice {
        pub key: PubKey,
        pub usage: BrokerUse,
    }

    #[derive(Copy)]
    pub struct FileShare {
        /// See [`crate::Terms::link`].
        pub link: Digest,
        pub expiry: Timestamp,
    }
}

impl Decision {
    pub fn sign(self, signer: &BlindedKey) -> Event {
        Event::Decision(SignedDecision { sig: signer.sign(&self.signed_bytes()), content: self })
    }

    pub(crate) fn signed_bytes(&self) -> Vec<u8> {
        let mut bytes = DOMAIN.to_vec();
        self.encode(&mut bytes);
        bytes
    }
}
