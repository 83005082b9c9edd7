//! The commits that start a repository, and the entries that admit a member to it.

use std::collections::BTreeMap;
use std::time::SystemTime;

use lofleet_wire::{
    Block, Branch, Bytes, CommitBody, CommitType, Keypair, Member, ObjectContent, PrivKey, PubKey,
    Raw, Ref, RelTime, Repository, SymKey, Wire, versioned,
};
use rand::CryptoRng;

use crate::sealed_box::SealedBox;
use crate::{BranchKeys, CommitDraft, ObjectBuilder, RepoKeys, SealedCommit, UnusableKey};

const ENVELOPE_DOMAIN: &[u8] = b"Lofleet envelope v1\0";
const ACK_DELAY: RelTime = RelTime::Minutes(10);

versioned! {
    /// Private keys of topics and branches. Each says what it is for by its public key.
    struct Envelope {
        keys: Vec<PrivKey>,
    }

    /// A member's metadata in the root branch.
    struct MemberMetadata {
        envelope: SealedBox,
    }
}

/// A set of rights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Writes, and decides on members and branches.
    Owner,
    Writer,
}

impl Role {
    fn commit_types(self, in_root: bool) -> Vec<CommitType> {
        use CommitType::*;
        match (self, in_root) {
            (Self::Owner, true) => {
                vec![Repository, AddBranch, RemoveBranch, AddMembers, EndOfBranch, Ack]
            }
            (Self::Owner, false) => vec![AddMembers, EndOfBranch, Transaction, Snapshot, Ack],
            (Self::Writer, true) => Vec::new(),
            (Self::Writer, false) => vec![Transaction, Ack],
        }
    }
}

fn envelope_purpose(repo: &PubKey) -> Vec<u8> {
    [ENVELOPE_DOMAIN, &repo.0].concat()
}

/// A member's entries for the root branch, with `keys` sealed to them, and for the main branch.
pub fn admit(
    repo: &PubKey,
    id: PubKey,
    role: Role,
    keys: Vec<PrivKey>,
    rng: &mut impl CryptoRng,
) -> Result<(Member, Member), UnusableKey> {
    let envelope =
        SealedBox::seal(&id, &envelope_purpose(repo), &Envelope { keys }.to_bytes(), rng)?;
    let metadata = MemberMetadata { envelope }.to_bytes();
    Ok((
        Member { id, commit_types: role.commit_types(true), metadata },
        Member { id, commit_types: role.commit_types(false), metadata: Bytes::new() },
    ))
}

/// The keys in a member's entry of the root branch, if they are sealed to `user`.
pub fn open_envelope(repo: &PubKey, member: &Member, user: &Keypair) -> Option<Vec<PrivKey>> {
    let MemberMetadata { envelope } = MemberMetadata::from_bytes(member.metadata.clone()).ok()?;
    Some(Envelope::from_bytes(envelope.open(user, &envelope_purpose(repo))?).ok()?.keys)
}

/// A new repository: a root branch that publishes one main branch, both with one owner.
#[derive(Debug)]
pub struct Genesis {
    pub root: BranchKeys,
    pub main: BranchKeys,
    /// The root branch's definition, then the repository's.
    pub root_commits: [SealedCommit; 2],
    pub main_commit: SealedCommit,
    /// The main branch's definition, which the root branch refers to.
    pub blocks: Vec<Raw<Block>>,
}

impl Genesis {
    pub fn new(owner: &Keypair, time: SystemTime, rng: &mut impl CryptoRng) -> Self {
        let keypairs = [(); 4].map(|()| Keypair::generate(rng));
        let [repo_key, root_topic, main_key, main_topic] = &keypairs;
        let repo = RepoKeys { id: repo_key.public(), secret: SymKey::generate(rng) };
        let seeds = keypairs.iter().map(Keypair::seed).collect();
        let (in_root, in_main) = admit(&repo.id, owner.public(), Role::Owner, seeds, rng)
            .expect("a key pair's public key is usable");
        let root = define(repo, repo_key, root_topic, repo.root_branch_secret(), in_root);
        let main = define(repo, main_key, main_topic, SymKey::generate(rng), in_main);

        let mut seal = |branch: &BranchKeys, author, topic, deps, refs: Vec<Ref>, body| {
            let draft = CommitDraft { seq: 0, deps, refs, body, time };
            draft.seal(branch, author, topic, rng).expect("the first commits are small")
        };
        let first = seal(&root.keys, repo_key, root_topic, vec![], vec![], root.body);
        let branches = vec![main.keys.definition];
        let repository = CommitBody::Repository(Repository {
            id: repo.id,
            branches: branches.clone(),
            allow_ext_requests: false,
            metadata: Bytes::new(),
        });
        let second =
            seal(&root.keys, owner, root_topic, vec![first.reference], branches, repository);
        Self {
            root: root.keys,
            main: main.keys,
            root_commits: [first, second],
            main_commit: seal(&main.keys, main_key, main_topic, vec![], vec![], main.body),
            blocks: main.blocks,
        }
    }
}

struct Definition {
    keys: BranchKeys,
    body: CommitBody,
    blocks: Vec<Raw<Block>>,
}

fn define(
    repo: RepoKeys,
    key: &Keypair,
    topic: &Keypair,
    secret: SymKey,
    owner: Member,
) -> Definition {
    let branch = Branch {
        id: key.public(),
        topic: topic.public(),
        secret,
        members: vec![owner],
        quorum: BTreeMap::new(),
        ack_delay: ACK_DELAY,
        tags: Bytes::new(),
        metadata: Bytes::new(),
    };
    let body = CommitBody::Branch(branch.clone());
    let object =
        ObjectBuilder::build(repo.convergence_key(), &ObjectContent::Body(body.clone()), &[]);
    Definition { keys: BranchKeys::new(repo, object.root, &branch), body, blocks: object.blocks }
}
