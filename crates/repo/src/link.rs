//! The link that lets one person into a repository: signed by the inviter, sealed to the invitee.

use lofleet_wire::text::{self, TextError};
use lofleet_wire::{
    BrokerUrl, DecodeError, Digest, Keypair, PubKey, Ref, Sig, Wire, record, versioned,
};
use rand::CryptoRng;

use crate::sealed_box::SealedBox;
use crate::{BranchKeys, RepoKeys, UnusableKey};

const DOMAIN: &[u8] = b"Lofleet link v1\0";

/// Why text is not a link for this user.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("the link was made for another key; ask for one made for yours, {0}")]
    OtherRecipient(PubKey),
    #[error("the link cannot be read by this version")]
    Undecodable(#[from] DecodeError),
    #[error("the link's inviter did not sign it")]
    BadSignature,
}

record! {
    /// What a link holds.
    pub struct Link {
        pub inviter: PubKey,
        /// The inviter's name for the repository. It is not to be trusted as a path.
        pub name: String,
        pub repo: RepoKeys,
        pub root_topic: PubKey,
        pub root_definition: Ref,
        /// The first commit of the root branch.
        pub root_commit: Ref,
        pub broker: PubKey,
        pub broker_url: BrokerUrl,
        /// The broker's TLS key, if the inviter has pinned it.
        pub tls_key: Option<Digest>,
    }
}

versioned! {
    struct SignedLink {
        link: Link,
        sig: Sig,
    }

    struct SealedLink {
        sealed: SealedBox,
    }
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
        let holds = link.inviter.verifies(&link.signed_bytes(&me), &sig);
        holds.then_some(link).ok_or(LinkError::BadSignature)
    }

    pub fn root_branch(&self) -> BranchKeys {
        BranchKeys {
            repo: self.repo,
            id: self.repo.id,
            topic: self.root_topic,
            secret: self.repo.root_branch_secret(),
            definition: self.root_definition,
        }
    }

    /// Names the recipient, so that they cannot pass the link on in the inviter's name.
    fn signed_bytes(&self, recipient: &PubKey) -> Vec<u8> {
        [DOMAIN, &recipient.0, &self.to_bytes()].concat()
    }
}
