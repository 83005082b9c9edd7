//! The graph of commits, as far as their headers show it: a topic's heads, and what a client lacks.
//!
//! Heads are worked out when someone asks, from where the last answer left off, so publishing pays
//! nothing for them.

use std::collections::{BTreeSet, HashSet};

use lofleet_wire::limits::MAX_HISTORY_COMMITS;
use lofleet_wire::{
    Block, BranchSyncReq, Bytes, Cursor, DepListReader, Digest, Event, EventBody, HistoryTooLarge,
    HistoryWalk, ObjectDeps, Raw, Wire, versioned,
};

use crate::sql::query;
use crate::{Overlay, Page, ReadError, Store, Topic};

/// Reading fewer events again is cheaper than a flush.
const SAVE_AFTER_EVENTS: u64 = 256;

versioned! {
    #[derive(Default)]
    struct SavedFrontier {
        cursor: Cursor,
        heads: Vec<Digest>,
        awaited: Vec<Digest>,
    }
}

#[derive(Default)]
struct Frontier {
    cursor: Cursor,
    heads: BTreeSet<Digest>,
    /// Named as dependencies before they were in the log, so they will be no heads.
    awaited: BTreeSet<Digest>,
}

/// In version 0, only a commit's root block comes with a key.
fn commit_of(event: &Event) -> Option<&Raw<Block>> {
    match event {
        Event::V0(v0) if matches!(&v0.content.body, EventBody::Change(c) if c.key.is_none()) => {
            None
        }
        _ => event.first_block(),
    }
}

impl Store {
    /// The commits of a topic that no other follows.
    pub async fn heads(&self, topic: Topic) -> Result<BTreeSet<Digest>, ReadError> {
        let mut frontier = self.saved_frontier(topic).await?;
        let (start, end) = (frontier.cursor.position, self.log_ends(&[topic]).await?[0].position);
        while frontier.cursor.position < end {
            let page = self.read_log(topic, frontier.cursor).await?;
            if page.after == frontier.cursor {
                break;
            }
            self.advance(topic, &mut frontier, page).await?;
        }
        if frontier.cursor.position - start >= SAVE_AFTER_EVENTS {
            let [heads, awaited] =
                [&frontier.heads, &frontier.awaited].map(|ids| ids.iter().copied().collect());
            let saved = SavedFrontier { cursor: frontier.cursor, heads, awaited }.to_bytes();
            let save = "INSERT INTO frontiers VALUES ($1, $2) \
                        ON CONFLICT (topic) DO UPDATE SET state = excluded.state";
            if let Err(failure) = self.0.sql.write(query!(save, topic.id, &saved)).await {
                self.0.metrics.failed("save a topic's heads", &failure);
            }
        }
        Ok(frontier.heads)
    }

    /// The event that brought a commit to a topic.
    pub async fn event(
        &self,
        topic: Topic,
        commit: Digest,
    ) -> Result<Option<Raw<Event>>, ReadError> {
        Ok(self.event_of(topic.overlay, Some(topic), commit).await?.map(|(_, event)| event))
    }

    /// The commits to send for a sync, oldest first. With a `topic`, only its events count.
    pub async fn lacking(
        &self,
        overlay: Overlay,
        topic: Option<Topic>,
        request: &BranchSyncReq,
    ) -> Result<Vec<Digest>, ReadError> {
        let [heads, known] = [&request.heads, &request.known_heads].map(HashSet::<_>::from_iter);
        let required = &heads - &known;
        let mut walk = HistoryWalk::new(&request.heads, &request.known_heads);
        while let Some(id) = walk.poll_commit() {
            match self.header(overlay, topic, id).await? {
                Some((rank, deps)) => walk.handle_commit(id, rank, deps)?,
                None if required.contains(&id) => return Err(ReadError::NotFound(id)),
                None => {}
            }
        }
        Ok(walk.finish().into_iter().filter(|id| !request.known_commits.contains(id)).collect())
    }

    /// A commit's rank and dependencies. One that was only put has no position to rank it by.
    async fn header(
        &self,
        overlay: Overlay,
        topic: Option<Topic>,
        id: Digest,
    ) -> Result<Option<(u64, Vec<Digest>)>, ReadError> {
        if let Some((position, event)) = self.event_of(overlay, topic, id).await?
            && let Some(block) = event.first_block()
        {
            return Ok(Some((position, self.deps(overlay, block, Some(&event)).await?)));
        }
        let block = if topic.is_none() { self.get(overlay, id).await? } else { None };
        match block.map(Block::from_bytes) {
            Some(Ok(block)) => Ok(Some((u64::MAX, self.deps(overlay, &block, None).await?))),
            _ => Ok(None),
        }
    }

    /// A list that is absent or malformed counts as empty.
    async fn deps(
        &self,
        overlay: Overlay,
        block: &Block,
        event: Option<&Event>,
    ) -> Result<Vec<Digest>, ReadError> {
        let mut list = match &block.deps {
            ObjectDeps::Ids(ids) => return Ok(ids.clone()),
            ObjectDeps::ListObject(root) => DepListReader::new(*root),
        };
        let inline = match event {
            Some(Event::V1(v1)) => &v1.content.blocks[..],
            _ => &[],
        };
        while let Some(id) = list.poll_block() {
            let bytes = match inline.iter().find(|block| block.id() == id) {
                Some(block) => Some(block.bytes().clone()),
                None => self.get(overlay, id).await?,
            };
            let Some(Ok(block)) = bytes.map(Block::from_bytes) else { return Ok(Vec::new()) };
            list.handle_block(&block);
        }
        Ok(list.finish().unwrap_or_default())
    }

    async fn saved_frontier(&self, topic: Topic) -> Result<Frontier, ReadError> {
        let select = query!("SELECT state FROM frontiers WHERE topic = $1", topic.id);
        let saved = self.0.sql.first::<Bytes>(select).await?;
        let SavedFrontier { cursor, heads, awaited } =
            saved.and_then(|saved| SavedFrontier::from_bytes(saved).ok()).unwrap_or_default();
        if !self.log_has(topic, cursor).await? {
            return Ok(Frontier::default());
        }
        Ok(Frontier {
            cursor,
            heads: BTreeSet::from_iter(heads),
            awaited: BTreeSet::from_iter(awaited),
        })
    }

    async fn advance(
        &self,
        topic: Topic,
        frontier: &mut Frontier,
        page: Page,
    ) -> Result<(), ReadError> {
        let (mut commits, mut named) = (BTreeSet::new(), BTreeSet::new());
        for event in page.events.into_iter().flat_map(Event::from_bytes) {
            if let Some(block) = commit_of(&event) {
                commits.insert(block.id());
                named.extend(self.deps(topic.overlay, block, Some(&event)).await?);
                if named.len() + frontier.awaited.len() + frontier.heads.len() > MAX_HISTORY_COMMITS
                {
                    return Err(HistoryTooLarge.into());
                }
            }
        }
        let before = frontier.cursor.position;
        let is_older = async |id| {
            let event = self.event_of(topic.overlay, Some(topic), id).await?;
            Ok::<_, ReadError>(event.is_some_and(|(position, _)| position <= before))
        };
        for &id in &commits {
            if !frontier.awaited.remove(&id) && !named.contains(&id) && !is_older(id).await? {
                frontier.heads.insert(id);
            }
        }
        for id in named {
            if !frontier.heads.remove(&id) && !commits.contains(&id) && !is_older(id).await? {
                frontier.awaited.insert(id);
            }
        }
        frontier.cursor = page.after;
        Ok(())
    }
}
