//! The [`Link`] that lets one person into a repository, signed by the inviter and sealed to the
//! invitee, and the [`FileLink`] that gives anyone one file.

use lofleet_wire::codec::Reader;
use lofleet_wire::text::{self, TextError};
use lofleet_wire::{
    BrokerUrl, DecodeError, Digest, Grant, Keypair, Peer, PubKey, Sig, SymKey, Wire, choice,
    record, versioned,
};
use rand::CryptoRng;

use crate::sealed_box::SealedBox;
use crate::{Attachment, ContentKey, RepoSecret, UnusableKey, v1};

const DOMAIN: &[u8] = b"Lofleet link v1\0";

/// Why text is not a link for this user.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("the link was made for another key; ask for one made for yours, {0}")]
    OtherRecipient(PubKey),
    #[error("the link needs a newer version of Lofleet")]
    Undecodable(#[from] DecodeError),
    #[error("the link's inviter did not sign it")]
    BadSignature,
}

record! {
    /// What brokers know a repository by.
    #[derive(Copy)]
    pub struct OverlayKeys {
        pub id: Digest,
        pub secret: SymKey,
    }

    pub struct BrokerHint {
        pub key: PubKey,
        pub url: BrokerUrl,
        /// The broker's TLS key, if it is pinned.
        pub tls_key: Option<Digest>,
    }

    /// All that a replica needs to start on a repository.
    pub struct Ticket {
        pub id: PubKey,
        /// Someone's own name for it. It is not to be trusted as a path.
        pub name: String,
        /// For a private branch, the repository that it belongs to.
        pub parent: Option<PubKey>,
        pub overlay: OverlayKeys,
        pub secret: RepoSecret,
        /// Content keys, for a device that no envelope has been made for yet.
        pub keys: Vec<ContentKey>,
        pub brokers: Vec<BrokerHint>,
        /// Where another community's broker can join the overlay.
        pub peers: Vec<Peer>,
    }
}

choice! {
    /// What a link holds.
    pub enum Link {
        0 => V1(SignedTicket<v1::Ticket>),
        1 => V2(SignedTicket<Ticket>),
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedTicket<T> {
    signer: PubKey,
    pub ticket: T,
    sig: Sig,
}

versioned! {
    pub struct FileLink {
        /// The sender's. It is not to be trusted as a path.
        pub name: String,
        pub object: Attachment,
        pub length: u64,
        pub grant: Grant,
        pub brokers: Vec<BrokerHint>,
    }

    struct SealedLink {
        sealed: SealedBox,
    }
}

impl OverlayKeys {
    /// Those of the overlay that takes over from this one of version 1, under the name `id`.
    pub fn successor(&self, id: Digest) -> Self {
        Self { id, secret: Keypair::of_overlay(&self.id, &self.secret).successor_secret(&id) }
    }
}

impl FileLink {
    /// These are written `lofleet:file:...`.
    pub const KIND: &'static str = "file";
}

impl Link {
    /// Links are written `lofleet:repo:...`.
    pub const KIND: &'static str = "repo";

    pub fn seal(
        ticket: Ticket,
        inviter: &Keypair,
        recipient: &PubKey,
        rng: &mut impl CryptoRng,
    ) -> Result<String, UnusableKey> {
        let signer = inviter.public();
        let sig = inviter.sign(&signed_bytes(recipient, &signer, &ticket));
        let link = Self::V2(SignedTicket { signer, ticket, sig });
        let sealed = SealedBox::seal(recipient, DOMAIN, &link.to_bytes(), rng)?;
        Ok(text::encode(Self::KIND, &SealedLink { sealed }))
    }

    pub fn open(text: &str, recipient: &Keypair) -> Result<Self, LinkError> {
        let SealedLink { sealed } = text::decode(Self::KIND, text)?;
        let me = recipient.public();
        let content = sealed.open(recipient, DOMAIN).ok_or(LinkError::OtherRecipient(me))?;
        let link = Self::from_bytes(content)?;
        let holds = match &link {
            Self::V1(signed) => signed.is_for(&me),
            Self::V2(signed) => signed.is_for(&me),
        };
        holds.then_some(link).ok_or(LinkError::BadSignature)
    }
}

impl<T: Wire> SignedTicket<T> {
    fn is_for(&self, recipient: &PubKey) -> bool {
        self.signer.verifies(&signed_bytes(recipient, &self.signer, &self.ticket), &self.sig)
    }
}

impl<T: Wire> Wire for SignedTicket<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.signer.encode(out);
        self.ticket.encode(out);
        self.sig.encode(out);
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        let (signer, ticket) = (Wire::decode(input)?, Wire::decode(input)?);
        Ok(Self { signer, ticket, sig: Wire::decode(input)? })
    }
}

/// Names the recipient, so that they cannot pass the link on in the inviter's name.
fn signed_bytes(recipient: &PubKey, signer: &PubKey, ticket: &impl Wire) -> Vec<u8> {
    [DOMAIN, &recipient.0, &signer.to_bytes(), &ticket.to_bytes()].concat()
}
