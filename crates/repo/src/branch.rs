//! A branch's keys, and the version 1 events that carry its commits.

use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use lofleet_wire::limits::MAX_EVENT_BYTES;
use lofleet_wire::{
    Block, Branch, DecodeError, Digest, Event, EventV1, Keypair, Need, ObjectContent, PubKey, Raw,
    Ref, SEALED_KEY_BYTES, SymKey, record,
};
use rand::CryptoRng;

use crate::{ObjectError, RepoKeys, SignedCommit, WholeObject};

const NONCE_BYTES: usize = 24;

/// Why an event holds no signed commit of the branch. It says nothing about other events, which
/// may carry the same commit properly.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EventError {
    #[error("the event is not of version 1")]
    OldVersion,
    #[error("the event or its commit belongs to another branch")]
    OtherBranch,
    #[error("the topic key did not sign the event")]
    BadTopicSignature,
    #[error("the commit's key is not sealed for this branch")]
    BadSeal,
    #[error("the event does not start with a whole commit")]
    NoCommit,
    #[error("the commit has too many parents or references")]
    TooManyLinks,
    #[error("the commit's author did not sign it")]
    BadAuthorSignature,
    #[error("the commit's block is not the one that its content gives")]
    NotCanonical,
    #[error("the event neither carries nor lists the commit's body and references")]
    Incomplete,
    #[error("the commit cannot be read")]
    Unreadable(#[from] ObjectError),
    #[error("the commit's metadata cannot be decoded")]
    BadMetadata(#[from] DecodeError),
}

record! {
    /// What it takes to read a branch.
    #[derive(Copy)]
    pub struct BranchKeys {
        /// The keys that this branch's content derives from.
        pub repo: RepoKeys,
        pub id: PubKey,
        pub topic: PubKey,
        pub secret: SymKey,
        /// The object that holds the `Branch` body.
        pub definition: Ref,
    }
}

/// The content of an event whose two signatures hold.
#[derive(Debug)]
pub struct OpenedEvent {
    pub commit: SignedCommit,
    /// The body's only block, unless the event lists the body as a need.
    pub body_block: Option<Raw<Block>>,
}

impl BranchKeys {
    pub fn new(repo: RepoKeys, definition: Ref, branch: &Branch) -> Self {
        Self { repo, id: branch.id, topic: branch.topic, secret: branch.secret, definition }
    }

    pub fn convergence_key(&self) -> SymKey {
        self.repo.convergence_key()
    }

    pub fn is_root(&self) -> bool {
        self.id == self.repo.id
    }

    pub fn open_event(&self, event: &Event) -> Result<OpenedEvent, EventError> {
        let Event::V1(signed) = event else { return Err(EventError::OldVersion) };
        let EventV1 { topic, blocks, needs, sealed_key } = &signed.content;
        if *topic != self.topic {
            return Err(EventError::OtherBranch);
        }
        if !event.has_valid_signature() {
            return Err(EventError::BadTopicSignature);
        }
        let (root, others) = blocks.split_first().ok_or(EventError::NoCommit)?;
        let id = root.id();
        let reference = Ref { id, key: self.open_key(&id, sealed_key)? };
        let mut object = WholeObject::new(self.convergence_key(), reference, MAX_EVENT_BYTES);
        object.handle_block(root)?;
        let ObjectContent::Commit(commit) = object.finish()? else {
            return Err(EventError::NoCommit);
        };
        let commit = SignedCommit::verify(self, reference, commit)?;

        let is_listed = |object: &Ref| needs.iter().any(|need| need.id == object.id);
        let body = commit.content.body;
        let body_block =
            others.iter().find(|block| block.children.is_empty() && block.id() == body.id).cloned();
        if !(body_block.is_some() || is_listed(&body)) || !commit.content.refs.iter().all(is_listed)
        {
            return Err(EventError::Incomplete);
        }
        Ok(OpenedEvent { commit, body_block })
    }

    pub(crate) fn seal_event(
        &self,
        commit: &Ref,
        blocks: Vec<Raw<Block>>,
        needs: Vec<Need>,
        topic: &Keypair,
        rng: &mut impl CryptoRng,
    ) -> Raw<Event> {
        let mut nonce = [0; NONCE_BYTES];
        rng.fill_bytes(&mut nonce);
        let payload = Payload { msg: &commit.key.0, aad: &commit.id.0 };
        let sealed =
            self.cipher().encrypt(&nonce.into(), payload).expect("a key is never too long");
        let mut sealed_key = [0; SEALED_KEY_BYTES];
        sealed_key.copy_from_slice(&[&nonce[..], &sealed].concat());
        EventV1 { topic: self.topic, blocks, needs, sealed_key }.sign(topic).into()
    }

    fn open_key(&self, commit: &Digest, sealed: &[u8]) -> Result<SymKey, EventError> {
        let (nonce, msg) = sealed.split_first_chunk::<NONCE_BYTES>().ok_or(EventError::BadSeal)?;
        let key = self.cipher().decrypt(&XNonce::from(*nonce), Payload { msg, aad: &commit.0 });
        key.ok().and_then(|key| key.try_into().ok()).map(SymKey).ok_or(EventError::BadSeal)
    }

    fn cipher(&self) -> XChaCha20Poly1305 {
        XChaCha20Poly1305::new(&self.repo.event_key(&self.id, &self.secret).0.into())
    }
}
