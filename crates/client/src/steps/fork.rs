//! Starts epochs: a repository's first, and those that revocations and compactions fork to.

use std::collections::BTreeMap;

use lofleet_repo::{
    Access, Attachment, Charter, CommitDraft, Definition, Fork, Government, Lineage, MAIN_BRANCH,
    OverlayKeys, Policy, Role, RootStart, Roster, Seat, Signer, Ticket,
};
use lofleet_wire::limits::MAX_TOPICS_PER_CONNECTION;
use lofleet_wire::{Bytes, CommitBody, Digest, Keypair, PrivKey, PubKey, Repository, SymKey};
use rand::CryptoRng;

use super::append::{Written, append, append_body, open_with};
use super::members::envelopes;
use super::settle::settle;
use crate::WriteError;
use crate::replica::repos::Repo;
use crate::replica::segments::{self, Segment};
use crate::replica::{Tx, blocks, commits, epochs, views};

/// Leaves room for the root branches of epochs that do not stand.
const MAX_FOLLOWED: usize = MAX_TOPICS_PER_CONNECTION - 128;

/// What an epoch's keys come from.
pub(crate) struct Seeds {
    key: Keypair,
    steward: Keypair,
    writer: SymKey,
}

impl Seeds {
    pub(crate) fn generate(rng: &mut impl CryptoRng) -> Self {
        Self::derive(&SymKey::generate(rng).0)
    }

    pub(crate) fn derive(secret: &[u8; 32]) -> Self {
        let part = |name: &[u8]| SymKey::derive("Lofleet epoch seeds v1", &[secret, name]);
        let key = |name| Keypair::new(&PrivKey(part(name).0));
        Self { key: key(b"key"), steward: key(b"steward"), writer: part(b"writer") }
    }

    fn charter(&self, author: &Signer, seats: BTreeMap<PubKey, Seat>) -> Charter {
        Charter {
            key: self.key.public(),
            steward: self.steward.public(),
            author: author.user(),
            generation: author.generation(),
            parents: Vec::new(),
            seats,
            removed: Vec::new(),
            compactions: 0,
        }
    }

    fn first_charter(&self, owner: &Signer) -> Charter {
        let floor = owner.delegation.map_or(0, |delegation| delegation.generation);
        self.charter(owner, [(owner.user(), Seat { role: Role::Owner, rank: 0, floor })].into())
    }

    /// The way into the repository that these seeds start.
    pub(crate) fn ticket(&self, owner: &Signer, parent: Option<&Repo>) -> Ticket {
        let access =
            Access::new(&self.first_charter(owner), self.writer, vec![self.steward.seed()]);
        let (id, genesis) = (self.key.public(), access.keys.id());
        let keys = access.keys.content(id);
        let own = OverlayKeys { id: keys.overlay_id(), secret: keys.overlay_secret() };
        let (overlay, parent) = (parent.map_or(own, |it| it.overlay), parent.map(|it| it.id));
        let (name, brokers, peers) = Default::default();
        Ticket { id, name, parent, overlay, genesis, access: vec![access], brokers, peers }
    }
}

/// How one branch starts in a new segment.
pub(crate) struct Opening {
    pub(crate) lineage: Lineage,
    /// The rights and rules that it takes over.
    pub(crate) roster: Roster,
    pub(crate) snapshots: Vec<CommitDraft>,
}

impl Opening {
    pub(crate) fn empty(policy: Policy, roster: Roster) -> Self {
        let lineage = Lineage { policy, previous: None, heads: Vec::new(), snapshots: 0 };
        Self { lineage, roster, snapshots: Vec::new() }
    }

    /// Goes on from where a branch is now.
    pub(crate) fn continuing(tx: &Tx, repo: &Repo, branch: &Digest) -> Written<Self> {
        let view = views::find(tx.db, repo.row, branch)?.filter(|view| !view.is_stale);
        let segment =
            segments::at(tx.db, view.and_then(|it| it.segment).ok_or(WriteError::NotArrived)?)?;
        let definition = segments::definition(tx.db, &segment)?;
        let roster = commits::whole_roster(tx.db, &segment)?.unwrap_or_default();
        let mut opening = Self::empty(definition.lineage.policy, roster);
        opening.lineage.previous = Some(definition.object.id);
        opening.lineage.heads = commits::final_heads(tx.db, &segment)?;
        Ok(opening)
    }
}

/// Makes the first commits of the repository that `seeds` gave the ticket for.
pub(crate) fn found(tx: &mut Tx, repo: &Repo, seeds: &Seeds) -> Written<()> {
    let (name, metadata) = ("main".into(), Bytes::new());
    let policy = Policy {
        id: MAIN_BRANCH,
        revision: 0,
        name,
        is_open: true,
        allows_sharing: true,
        metadata,
    };
    let charter = seeds.first_charter(&tx.keys.governor(repo));
    start(tx, repo, seeds, &charter, vec![Opening::empty(policy, Roster::default())])?;
    Ok(settle(tx, repo)?)
}

/// Ends every tip with a fork to an epoch without `removed`. With `snapshots` for each branch, the
/// new epoch does not depend on the old ones' history.
pub(crate) fn fork(
    tx: &mut Tx,
    repo: &Repo,
    government: &Government,
    removed: &[PubKey],
    mut snapshots: Option<BTreeMap<Digest, Vec<CommitDraft>>>,
) -> Written<()> {
    let branches = government.branches().ok_or(WriteError::NotArrived)?;
    if snapshots.is_none() {
        check_room(tx, repo, branches.len() + 1)?;
    }
    let (seeds, mut seats) = (Seeds::generate(tx.rng), government.seats.clone());
    seats.retain(|user, _| !removed.contains(user));
    let compactions = government.charter(&government.current()).map_or(0, |it| it.compactions);
    let charter = Charter {
        parents: government.tips.clone(),
        removed: [removed, &government.carried_removals(&government.seats)].concat(),
        compactions: compactions.saturating_add(snapshots.is_some().into()),
        ..seeds.charter(&tx.keys.governor(repo), seats)
    };
    let mut openings = Vec::new();
    for id in branches.keys() {
        let mut opening = Opening::continuing(tx, repo, id)?;
        if let Some(snapshots) = &mut snapshots {
            opening = Opening::empty(opening.lineage.policy, opening.roster);
            opening.snapshots = snapshots.remove(id).ok_or(WriteError::NotArrived)?;
            opening.lineage.snapshots = opening.snapshots.len() as u32;
        }
        openings.push(opening);
    }
    let access = start(tx, repo, &seeds, &charter, openings)?;
    let sealed = charter
        .seats
        .iter()
        .flat_map(|(user, seat)| envelopes(tx, government, &access, user, seat));
    let fork = Fork { envelopes: sealed.collect(), check: access.keys.check(), charter };
    for tip in &government.tips {
        append_body(tx, repo, &root(tx, repo, tip)?, fork.to_body())?;
    }
    Ok(settle(tx, repo)?)
}

pub(crate) fn root(tx: &Tx, repo: &Repo, epoch: &Digest) -> Written<Segment> {
    segments::find(tx.db, repo.row, epoch)?.ok_or(WriteError::NotArrived)
}

/// One connection follows all of a repository's topics.
pub(crate) fn check_room(tx: &Tx, repo: &Repo, more: usize) -> Written<()> {
    let fits = segments::followed(tx.db, repo.row)?.len() + more <= MAX_FOLLOWED;
    let why = "the repository has too many branches and forks; run `lofleet repo compact` first";
    fits.then_some(()).ok_or_else(|| WriteError::TooLarge(why.into()))
}

fn start(
    tx: &mut Tx,
    repo: &Repo,
    seeds: &Seeds,
    charter: &Charter,
    openings: Vec<Opening>,
) -> Written<Access> {
    let mut stewards = epochs::stewards(tx.db, repo.row)?;
    stewards.push(seeds.steward.seed());
    let access = Access::new(charter, seeds.writer, stewards);
    let earlier = epochs::all(tx.db, repo.row)?.into_iter().map(|known| known.keys);
    let start = RootStart {
        charter: charter.clone(),
        earlier: earlier.filter(|it| *it != access.keys).collect(),
    };
    epochs::learn(tx.db, repo, &access)?;
    let root = root(tx, repo, &access.keys.id())?;
    open_with(tx, repo, &root, &seeds.key, CommitDraft::new(start.to_body(&root.keys), tx.now))?;
    let mut policies = openings.iter().map(|opening| &opening.lineage.policy);
    let allow_ext_requests = policies.any(|it| it.id == MAIN_BRANCH && it.allows_sharing);
    open_branches(tx, repo, &root, &charter.seats, openings, |branches| {
        let (id, metadata) = (repo.id, Bytes::new());
        CommitBody::Repository(Repository { id, branches, allow_ext_requests, metadata })
    })?;
    Ok(access)
}

/// Defines branches, names them in the root branch with the body that `list` makes, and makes their
/// first commits.
pub(crate) fn open_branches(
    tx: &mut Tx,
    repo: &Repo,
    root: &Segment,
    seats: &BTreeMap<PubKey, Seat>,
    openings: Vec<Opening>,
    list: impl FnOnce(Vec<lofleet_wire::Ref>) -> CommitBody,
) -> Written<()> {
    let access = epochs::access(tx.db, repo.row, &root.epoch)?.ok_or(WriteError::NotArrived)?;
    let mut defined = Vec::new();
    for Opening { lineage, roster, snapshots } in openings {
        let made = Definition::new(repo.id, &access, lineage, seats, &roster, tx.rng);
        let (definition, key, object) = made.ok_or(WriteError::NotOwner)?;
        blocks::insert(tx.db, repo.row, &object)?;
        defined.push((definition, key, snapshots));
    }
    let objects: Vec<_> = defined.iter().map(|(definition, ..)| definition.object).collect();
    let refs = objects.iter().map(|&root| Attachment { root, expiry: None }).collect();
    append(tx, repo, root, CommitDraft { refs, ..CommitDraft::new(list(objects), tx.now) })?;
    for (definition, key, snapshots) in defined {
        let segment = segments::find(tx.db, repo.row, &definition.object.id)?
            .ok_or(WriteError::NotArrived)?;
        let first = CommitDraft::new(CommitBody::Branch(definition.branch), tx.now);
        for draft in [first].into_iter().chain(snapshots) {
            open_with(tx, repo, &segment, &key, draft)?;
        }
    }
    Ok(())
}
