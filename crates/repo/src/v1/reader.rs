//! The [`Reader`] says which logs and blocks it wants, and the caller brings them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use lofleet_wire::limits::MAX_TOPICS_PER_CONNECTION;
use lofleet_wire::{
    Block, CommitBody, Digest, Empty, Event, Keypair, Mark, ObjectContent, PubKey, Raw, Ref,
    Timestamp, Wire,
};
use rand::CryptoRng;

use super::snapshot::{Retained, SnapshotPart};
use super::{
    Access, Act, BranchKeys, Definition, Fact, Fork, Government, OpenedEvent, Parent, RootStart,
    Roster, Ticket, authorize, roster_after,
};
use crate::{MAX_BODY_BYTES, WholeObject, credible_origin, unix_millis};

/// Version 1 followed all root branches on one connection.
const MAX_EPOCHS: usize = 2 * MAX_TOPICS_PER_CONNECTION;

/// What a [`Reader`] needs next.
#[derive(Debug, Default)]
pub struct Wanted {
    pub topics: BTreeSet<PubKey>,
    pub blocks: BTreeSet<Digest>,
}

/// The valid commits of one topic.
#[derive(Default)]
pub(super) struct Segment {
    /// Each after its parents, with its parents and its changes.
    pub(super) commits: Vec<(Digest, Vec<Digest>, Vec<Retained>)>,
    pub(super) covered: Vec<Mark>,
    pub(super) roster: Option<Roster>,
    /// Whether a commit's body was nowhere to be had.
    pub(super) has_gap: bool,
}

pub struct Reader {
    /// It gains the keys of each epoch that is found.
    pub(super) ticket: Ticket,
    openers: HashMap<PubKey, Keypair>,
    now: Timestamp,
    logs: HashMap<PubKey, Vec<Raw<Event>>>,
    /// `None` for one that is nowhere to be had.
    blocks: HashMap<Digest, Option<Raw<Block>>>,
    /// By the id of their definition or their epoch.
    pub(super) segments: HashMap<Digest, Segment>,
    pub(super) definitions: HashMap<Digest, (Definition, BranchKeys)>,
    facts: Vec<Fact>,
    rosters: BTreeMap<Digest, Roster>,
    epochs: BTreeSet<Digest>,
}

impl Reader {
    pub fn new(mut ticket: Ticket, openers: Vec<Keypair>, now: Timestamp) -> Self {
        let access = std::mem::take(&mut ticket.access);
        let openers = openers.into_iter().map(|key| (key.public(), key)).collect();
        let (logs, blocks, segments, definitions, facts, rosters, epochs) = Default::default();
        let mut reader = Self {
            ticket,
            openers,
            now,
            logs,
            blocks,
            segments,
            definitions,
            facts,
            rosters,
            epochs,
        };
        access.into_iter().for_each(|access| reader.learn(access));
        reader
    }

    pub fn handle_log(&mut self, topic: PubKey, events: Vec<Raw<Event>>) {
        self.logs.insert(topic, events);
    }

    pub fn handle_block(&mut self, id: Digest, block: Option<Raw<Block>>) {
        self.blocks.insert(id, block);
    }

    /// Reads as far as it can. When it wants nothing, [`Self::finish`] comes next.
    pub fn poll_wanted(&mut self, rng: &mut impl CryptoRng) -> Option<Wanted> {
        let (mut wanted, mut next) = (Wanted::default(), 0);
        while let Some(keys) = self.ticket.access.get(next).map(|access| access.keys) {
            self.read(keys.root_branch(self.ticket.id), &mut wanted, rng);
            next += 1;
        }
        if wanted.topics.is_empty() && wanted.blocks.is_empty() {
            let tips = self.government().map(|it| it.definitions()).unwrap_or_default();
            let lines = Vec::from_iter(tips.values().flat_map(|tip| self.line(tip.object.id)));
            let keys = Vec::from_iter(lines.into_iter().map(|(_, keys)| *keys));
            keys.into_iter().for_each(|keys| self.read(keys, &mut wanted, rng));
        }
        Some(wanted).filter(|it| !it.topics.is_empty() || !it.blocks.is_empty())
    }

    pub(super) fn government(&self) -> Option<Government<'_>> {
        Government::new(self.ticket.genesis, &self.facts, &self.epochs, &self.rosters)
    }

    /// A definition and those that it continues. Ids are hashes, so this ends.
    pub(super) fn line(&self, tip: Digest) -> impl Iterator<Item = &(Definition, BranchKeys)> {
        let previous = |it: &&(Definition, _)| self.definitions.get(&it.0.lineage.previous?);
        std::iter::successors(self.definitions.get(&tip), previous)
    }

    fn learn(&mut self, access: Access) {
        if self.epochs.len() < MAX_EPOCHS && self.epochs.insert(access.keys.id()) {
            self.ticket.access.push(access);
        } else if let Some(known) = self.ticket.access.iter_mut().find(|it| it.keys == access.keys)
            && access.stewards.len() > known.stewards.len()
        {
            known.stewards = access.stewards;
        }
    }

    /// Leaves the segment unread if anything of it is still wanted.
    fn read(&mut self, keys: BranchKeys, wanted: &mut Wanted, rng: &mut impl CryptoRng) {
        let id = keys.definition.id;
        if self.segments.contains_key(&id) {
            return;
        }
        let Some(log) = self.logs.get(&keys.topic) else {
            return wanted.topics.extend([keys.topic]);
        };
        let opened = keys.open_events(log.iter().map(|event| &**event), rng).into_iter().flatten();
        let mut pass =
            Pass { reader: self, keys, lacking: BTreeSet::new(), found: Found::default() };
        pass.run(opened.collect());
        let Pass { lacking, found: Found { segment, facts, earlier }, .. } = pass;
        if !lacking.is_empty() {
            return wanted.blocks.extend(lacking);
        }
        let open = |it: super::Envelope| it.open(self.openers.get(&it.to)?);
        let opened = Vec::from_iter(facts.iter().flat_map(Fact::envelopes).filter_map(open));
        opened.into_iter().chain(earlier).for_each(|access| self.learn(access));
        for definition in facts.iter().flat_map(|fact| fact.act.definitions()) {
            self.definitions
                .insert(definition.object.id, (definition.clone(), definition.keys(&keys)));
        }
        self.facts.extend(facts);
        self.rosters.extend(segment.roster.clone().filter(|_| keys.is_root()).map(|it| (id, it)));
        self.segments.insert(id, segment);
    }
}

#[derive(Default)]
struct Found {
    segment: Segment,
    facts: Vec<Fact>,
    earlier: Vec<Access>,
}

/// One reading of one topic.
struct Pass<'a> {
    reader: &'a Reader,
    keys: BranchKeys,
    lacking: BTreeSet<Digest>,
    found: Found,
}

impl Pass<'_> {
    /// Applies each commit after its parents, whatever the log's order.
    fn run(&mut self, mut events: Vec<OpenedEvent>) {
        // Any writer can repack a commit, and must not be able to hide its body that way.
        let whole = events.iter().filter(|it| it.body_block.is_some());
        let whole = HashSet::<_>::from_iter(whole.map(|it| it.commit.reference.id));
        events.retain(|it| it.body_block.is_some() || !whole.contains(&it.commit.reference.id));
        events.reverse();
        let (mut applied, mut waiting) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
        let mut rosters = Vec::<Roster>::new();
        while let Some(event) = events.pop() {
            let (commit, id) = (&event.commit, event.commit.reference.id);
            let lacked = commit.parents().find(|it| !applied.contains_key(it));
            if let Some(lacked) = lacked {
                waiting.entry(lacked).or_default().push(event);
                continue;
            }
            let parent = |id| {
                let (place, expiry): (usize, _) = applied[&id];
                Parent { roster: &rosters[place], expiry }
            };
            let parents = Vec::from_iter(commit.parents().map(parent));
            let Some(roster) =
                (!applied.contains_key(&id)).then(|| self.apply(&event, &parents)).flatten()
            else {
                continue;
            };
            if rosters.last() != Some(&roster) {
                self.found.segment.roster.get_or_insert_with(|| roster.clone()).merge(&roster);
                rosters.push(roster);
            }
            applied.insert(id, (rosters.len() - 1, commit.content.expiry));
            events.extend(waiting.remove(&id).unwrap_or_default());
        }
    }

    /// Gives the roster after the commit, if that is valid.
    fn apply(&mut self, event: &OpenedEvent, parents: &[Parent]) -> Option<Roster> {
        let commit = &event.commit;
        let before = authorize(&self.keys, commit, parents).ok()?;
        let has_expired = commit.content.expiry.is_some_and(|it| it <= self.reader.now);
        let body =
            (!has_expired).then(|| self.body(commit.content.body, event.body_block.as_ref()));
        let body = body.flatten().filter(|body| body.commit_type() == commit.commit_type);
        let roster = roster_after(&self.keys, commit, body.as_ref(), before).ok()?;
        let mut changes = Vec::new();
        match body {
            Some(body) if self.keys.is_root() => {
                let (epoch, user, delegation) =
                    (self.keys.definition.id, commit.user(), commit.delegation);
                let act = self.act(body);
                self.found.facts.extend(act.map(|act| Fact { epoch, user, delegation, act }));
            }
            Some(CommitBody::Transaction(it)) => changes.push(Retained {
                id: credible_origin(commit.origin, &it.ops).unwrap_or(commit.reference.id),
                author: commit.user(),
                unix_millis: unix_millis(commit.time),
                expiry: commit.content.expiry,
                attachments: event.attachments.clone(),
                ops: it.ops,
            }),
            Some(CommitBody::Snapshot(it)) if commit.is_compaction(&self.keys) => {
                let part = SnapshotPart::from_bytes(it.content).unwrap_or_default();
                self.found.segment.covered.extend(part.covered);
                changes = part.retained;
            }
            _ => {}
        }
        self.found.segment.commits.push((commit.reference.id, commit.parents().collect(), changes));
        Some(roster)
    }

    fn act(&mut self, body: CommitBody) -> Option<Act> {
        let root = self.keys;
        let mut definition =
            |object: Ref| Definition::parse(&root, object, self.body(object, None)?);
        Some(match body {
            CommitBody::Repository(it) => {
                Act::List(it.branches.into_iter().filter_map(definition).collect())
            }
            CommitBody::AddBranch(it) => Act::Add(definition(it.branch)?),
            CommitBody::RemoveBranch(it) => Act::Remove(definition(it.branch)?.policy().id),
            CommitBody::Branch(it) => {
                let RootStart { charter, earlier } = RootStart::of(&root, &it)?;
                let access = |keys| Access { keys, writer: None, stewards: Vec::new() };
                self.found.earlier.extend(earlier.into_iter().map(access));
                Act::Start(charter)
            }
            CommitBody::AddMembers(it) => Act::Admit(it.members),
            CommitBody::EndOfBranch(it) => Act::End(Fork::of(&it)?),
            CommitBody::Ack(_) => Act::Ack(Empty {}),
            CommitBody::Transaction(_) | CommitBody::Snapshot(_) => return None,
        })
    }

    fn body(&mut self, root: Ref, inline: Option<&Raw<Block>>) -> Option<CommitBody> {
        let mut object = WholeObject::new(self.keys.convergence_key(), root, MAX_BODY_BYTES);
        while let Some(id) = object.wanted() {
            let block = match (inline, self.reader.blocks.get(&id)) {
                (Some(block), _) | (None, Some(Some(block))) => block,
                (None, known) => {
                    self.lacking.extend(known.is_none().then_some(id));
                    self.found.segment.has_gap = true;
                    return None;
                }
            };
            object.handle_block(block).ok()?;
        }
        match object.finish() {
            Ok(ObjectContent::Body(body)) => Some(body),
            _ => None,
        }
    }
}
