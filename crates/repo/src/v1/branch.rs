//! A branch's keys, and the version 1 events that carry its commits.

use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use lofleet_wire::limits::MAX_EVENT_BYTES;
use lofleet_wire::{
    Block, Branch, CommitContent, DecodeError, Digest, Event, EventV1, ObjectContent, PubKey, Raw,
    Ref, Sig, SignatureBatch, SymKey, Wire, record,
};
use rand::CryptoRng;

use super::{Attachment, Delegation, ObjectError, RepoKeys, SignedCommit, WholeObject};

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
    #[error("the user that the commit names did not vouch for its author")]
    BadDelegation,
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
    pub attachments: Vec<Attachment>,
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

    /// Checks all of the events' signatures in one batch.
    pub fn open_events<'a>(
        &self,
        events: impl IntoIterator<Item = &'a Event>,
        rng: &mut impl CryptoRng,
    ) -> Vec<Result<OpenedEvent, EventError>> {
        let (cipher, key) = (self.cipher(), self.convergence_key());
        let (mut batch, mut delegations) = (SignatureBatch::default(), Vec::new());
        let mut open = |event: &Event| {
            let (opened, sig) = self.open_unchecked(event, &cipher, key)?;
            let (content, (message, topic_sig)) = (&opened.commit.content, event.signed());
            batch.push(&self.topic, &message, topic_sig);
            batch.push(&content.author, &content.to_bytes(), &sig);
            delegations.extend(opened.commit.delegation.filter(|it| !delegations.contains(it)));
            Ok(opened)
        };
        let unchecked: Vec<Result<_, EventError>> = events.into_iter().map(&mut open).collect();
        delegations.retain(Delegation::is_signed);
        let mut verdicts = batch.verify(rng).into_iter();
        let mut check = |opened: OpenedEvent| match (verdicts.next(), verdicts.next()) {
            (Some(true), Some(true)) => match opened.commit.delegation {
                Some(it) if !delegations.contains(&it) => Err(EventError::BadDelegation),
                _ => Ok(opened),
            },
            (Some(true), _) => Err(EventError::BadAuthorSignature),
            _ => Err(EventError::BadTopicSignature),
        };
        unchecked.into_iter().map(|opened| opened.and_then(&mut check)).collect()
    }

    /// Also gives the author's signature.
    fn open_unchecked(
        &self,
        event: &Event,
        cipher: &XChaCha20Poly1305,
        convergence_key: SymKey,
    ) -> Result<(OpenedEvent, Sig), EventError> {
        let Event::V1(signed) = event else { return Err(EventError::OldVersion) };
        let EventV1 { topic, blocks, needs, sealed_key } = &signed.content;
        if *topic != self.topic {
            return Err(EventError::OtherBranch);
        }
        let (root, others) = blocks.split_first().ok_or(EventError::NoCommit)?;
        let id = root.id();
        let reference = Ref { id, key: open_key(cipher, &id, sealed_key)? };
        let mut object = WholeObject::new(convergence_key, reference, MAX_EVENT_BYTES);
        object.handle_block(root)?;
        let ObjectContent::Commit(commit) = object.finish()? else {
            return Err(EventError::NoCommit);
        };
        let sig = commit.sig;
        let commit = SignedCommit::parse(self, convergence_key, reference, commit)?;

        let listed = |root: &Ref| {
            let need = needs.iter().find(|need| need.id == root.id);
            need.map(|need| Attachment { root: *root, expiry: need.expiry })
        };
        let CommitContent { body, refs, expiry, .. } = &commit.content;
        let body_block =
            others.iter().find(|block| block.children.is_empty() && block.id() == body.id).cloned();
        if body_block.is_none() && listed(body).is_none_or(|need| need.expiry != *expiry) {
            return Err(EventError::Incomplete);
        }
        let attachments = refs.iter().map(listed).collect::<Option<_>>();
        let attachments = attachments.ok_or(EventError::Incomplete)?;
        Ok((OpenedEvent { commit, body_block, attachments }, sig))
    }

    fn cipher(&self) -> XChaCha20Poly1305 {
        XChaCha20Poly1305::new(&self.repo.event_key(&self.id, &self.secret).0.into())
    }
}

fn open_key(
    cipher: &XChaCha20Poly1305,
    commit: &Digest,
    sealed: &[u8],
) -> Result<SymKey, EventError> {
    let (nonce, msg) = sealed.split_first_chunk::<NONCE_BYTES>().ok_or(EventError::BadSeal)?;
    let key = cipher.decrypt(&XNonce::from(*nonce), Payload { msg, aad: &commit.0 });
    key.ok().and_then(|key| key.try_into().ok()).map(SymKey).ok_or(EventError::BadSeal)
}
