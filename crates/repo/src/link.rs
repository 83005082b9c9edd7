//! The [`Link`] that lets one person into a repository, signed by the inviter and sealed to the
//! invitee, and the [`FileLink`] that gives anyone one file.

use lofleet_wire::text::{self, TextError};
use lofleet_wire::{
    BrokerUrl, DecodeError, Digest, Grant, Keypair, Peer, PubKey, Sig, SymKey, Wire, record,
    versioned,
};
use rand::CryptoRng;

use crate::sealed_box::SealedBox;
use crate::{Access, Attachment, UnusableKey};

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
    /// What brokers know a repository by. No fork changes it, and private branches share it.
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
        /// The first epoch, whose id fixes the root commit.
        pub genesis: Digest,
        pub access: Vec<Access>,
        pub brokers: Vec<BrokerHint>,
        /// Where another community's broker can join the overlay.
        pub peers: Vec<Peer>,
    }

    /// What a link holds.
    pub struct Link {
        /// The key that signs the link: the inviter's own, or their working key.
        pub signer: PubKey,
        pub ticket: Ticket,
    }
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

    struct SignedLink {
        link: Link,
        sig: Sig,
    }

    struct SealedLink {
        sealed: SealedBox,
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
        self,
        inviter: &Keypair,
        recipient: &PubKey,
        rng: &mut impl CryptoRng,
    ) -> Result<String, UnusableKey> {
        let signed = SignedLink { sig: inviter.sign(&self.signed_bytes(recipient)), link: self };
        let sealed = SealedBox::seal(recipient, DOMAIN, &signed.to_bytes(), rng)?;
        Ok(text::encode(Self::KIND, &SealedLink { sealed }))
    }

    pub fn open(text: &str, recipient: &Keypair) -> Result<Self, LinkError> {
        let SealedLink { sealed } = text::decode(Self::KIND, text)?;
        let me = recipient.public();
        let content = sealed.open(recipient, DOMAIN).ok_or(LinkError::OtherRecipient(me))?;
        let SignedLink { link, sig } = SignedLink::from_bytes(content)?;
        let holds = link.signer.verifies(&link.signed_bytes(&me), &sig);
        holds.then_some(link).ok_or(LinkError::BadSignature)
    }

    /// Names the recipient, so that they cannot pass the link on in the inviter's name.
    fn signed_bytes(&self, recipient: &PubKey) -> Vec<u8> {
        [DOMAIN, &recipient.0, &self.to_bytes()].concat()
    }
}
