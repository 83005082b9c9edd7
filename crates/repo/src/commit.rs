//! A [`Commit`], and the events that carry runs of them.
//!
//! A commit names no key and no decision, and its id is fixed when it is made. It is sealed and
//! signed when it is first sent, so what waited in a queue goes out under the key of that day.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_wire::limits::MAX_PARENTS;
use lofleet_wire::{
    BlindedKey, Block, Bytes, Digest, Event, EventV2, Mark, Need, PubKey, Raw, Ref, SymKey,
    Timestamp, Wire, choice, record,
};

use crate::{BlockSize, ContentKey, ObjectBuilder};

/// The id of the branch that every repository has.
pub const MAIN_BRANCH: Digest = Digest([0; 32]);
/// The most objects that one commit refers to.
pub const MAX_REFS: usize = 1024;
/// The most bytes of one change.
pub const MAX_OPS_BYTES: usize = 16 * 1024 * 1024;
/// The largest body. The largest change fits in a part of a compaction.
pub const MAX_BODY_BYTES: usize = MAX_OPS_BYTES + 1024 * 1024;
/// A larger body is an object of its own, and a run of several commits ends before this size.
pub const MAX_RUN_BYTES: usize = 64 * 1024;
/// 9999-12-31T23:59:59.999Z, the last time that can be written down.
const MAX_UNIX_MILLIS: u64 = 253_402_300_799_999;
const RUN: &str = "Lofleet commits v2";

choice! {
    #[derive(Copy)]
    pub enum Kind {
        /// An application's change.
        0 => Change,
        /// An application's state, as of the commit's parents.
        1 => Snapshot,
        /// Nothing but its parents.
        2 => Ack,
        /// A [`crate::Part`] of a compaction. It has no parents, and is none.
        3 => Part,
    }

    pub enum Body {
        0 => Inline(Bytes),
        /// One that is large, or expires.
        1 => Object(Attachment),
    }
}

record! {
    /// An object that a commit refers to. Brokers keep it as long as the commit, or until it expires.
    #[derive(Copy)]
    pub struct Attachment {
        pub root: Ref,
        pub expiry: Option<Timestamp>,
    }

    pub struct Commit {
        pub kind: Kind,
        /// `None` for the main branch.
        pub branch: Option<Digest>,
        /// By the author's clock, which nothing checks.
        pub unix_millis: u64,
        /// Tells apart what two of a user's devices do alike at one moment.
        pub nonce: u32,
        pub parents: Vec<Digest>,
        /// The id that its change had in a version 1 repository.
        pub origin: Option<Digest>,
        pub files: Vec<Attachment>,
        pub body: Body,
    }
}

pub fn unix_millis(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_millis().min(MAX_UNIX_MILLIS.into()) as u64
}

pub fn from_unix_millis(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(millis.min(MAX_UNIX_MILLIS))
}

/// A true origin is a hash over the `ops`, so they cannot contain it. Applications rely on that: only
/// an owner's compaction can give a change `ops` that name its own id.
pub fn credible_origin(origin: Option<Digest>, ops: &[u8]) -> Option<Digest> {
    origin.filter(|origin| !ops.windows(origin.0.len()).any(|bytes| bytes == origin.0))
}

/// The mark of a change whose id is not that of its commit. It covers the author, so nobody can make
/// a change that passes for someone else's.
pub fn change_mark(author: &PubKey, id: &Digest) -> Mark {
    Digest::of(&[author.0, id.0].concat()).mark()
}

impl Body {
    /// Also gives the blocks of an object. `key` must be random, so that no old key confirms a guess.
    pub fn new(content: Bytes, expiry: Option<Timestamp>, key: SymKey) -> (Self, Vec<Raw<Block>>) {
        if content.len() <= MAX_RUN_BYTES && expiry.is_none() {
            return (Self::Inline(content), Vec::new());
        }
        let mut builder = ObjectBuilder::new(key, BlockSize::MAX, expiry);
        builder.write(&content);
        let object = builder.finish(&[]);
        (Self::Object(Attachment { root: object.root, expiry }), object.blocks)
    }

    pub fn object(&self) -> Option<Attachment> {
        if let Self::Object(object) = self { Some(*object) } else { None }
    }
}

impl Commit {
    /// `author` is a user's own key, whichever of their devices made it.
    pub fn id(&self, author: &PubKey) -> Digest {
        Digest(SymKey::derive("Lofleet commit id v2", &[&author.0, &self.to_bytes()]).0)
    }

    pub fn branch(&self) -> Digest {
        self.branch.unwrap_or(MAIN_BRANCH)
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        self.body.object()?.expiry
    }

    pub fn needs(&self) -> impl Iterator<Item = Need> {
        let need = |it: Attachment, is_body| Need { id: it.root.id, expiry: it.expiry, is_body };
        let body = self.body.object().map(|it| need(it, true));
        body.into_iter().chain(self.files.iter().map(move |&it| need(it, false)))
    }

    /// Whether it can come next in a run that ends with `last`, whose id is `last_id`.
    pub fn continues(&self, last: &Self, last_id: &Digest) -> bool {
        self.parents == [*last_id]
            && self.branch == last.branch
            && [self, last].iter().all(|it| it.kind != Kind::Part && it.needs().next().is_none())
    }

    fn is_sound(&self) -> bool {
        self.parents.len() <= MAX_PARENTS
            && self.files.len() <= MAX_REFS
            && self.branch != Some(MAIN_BRANCH)
            && (self.kind != Kind::Part || self.parents.is_empty())
    }
}

fn needs_of(commits: &[Commit]) -> Vec<Need> {
    let mut needs = Vec::from_iter(commits.iter().flat_map(Commit::needs));
    needs.sort_unstable_by_key(|need| (need.id, need.expiry, need.is_body));
    needs.dedup();
    needs
}

/// Each commit after the first [continues](Commit::continues) the run, so its parent is left out.
/// `member` is the author's pseudonym, and `signer` that or one of their devices'.
pub fn seal_run(
    mut commits: Vec<Commit>,
    replaces: Vec<Mark>,
    key: &ContentKey,
    member: &PubKey,
    signer: &BlindedKey,
) -> Raw<Event> {
    commits.iter_mut().skip(1).for_each(|commit| commit.parents.clear());
    let sealed = key.cipher(RUN).seal(&[member.0, signer.public().0].concat(), &commits.to_bytes());
    let (needs, key) = (needs_of(&commits), key.id());
    EventV2 { signer: signer.public(), key, needs, replaces, sealed }.sign(signer).into()
}

/// The commits with their ids. `None` unless the event holds a sound run by this member, whose real
/// key is `author`. The caller checks the signature.
pub fn open_run(
    event: &EventV2,
    key: &ContentKey,
    member: &PubKey,
    author: &PubKey,
) -> Option<Vec<(Digest, Commit)>> {
    let plain = key.cipher(RUN).open(&[member.0, event.signer.0].concat(), &event.sealed)?;
    let commits = Vec::<Commit>::from_bytes(plain).ok().filter(|it| needs_of(it) == event.needs)?;
    let mut run = Vec::<(Digest, Commit)>::new();
    for mut commit in commits {
        if let Some((id, last)) = run.last() {
            commit.parents.push(*id);
            commit.continues(last, id).then_some(())?;
        }
        commit.is_sound().then_some(())?;
        run.push((commit.id(author), commit));
    }
    Some(run).filter(|run| !run.is_empty())
}

#[test]
fn an_origin_that_its_own_ops_name_is_not_believed() {
    let origin = Some(Digest([7; 32]));
    assert_eq!([&[7; 31][..], &[7; 40]].map(|ops| credible_origin(origin, ops)), [origin, None]);
}
