//! An overlay's [`Rules`], which follow from its log of decisions, and the cache that holds them.
//!
//! A [`Governance`] is a handle on one overlay's. Whatever this replica changes shows in it before
//! anyone is told. What another replica changes shows on its notice, at the next poll, or on
//! [`Governance::fresh`]. No write relies on the cache: each checks its [`Fences`] in SQL.

mod decide;
mod fence;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use lofleet_membership::{Admission, Ledger, Roster};
use lofleet_wire::{Cursor, DECISIONS, Event, Pass, Raw, Wire};
use parking_lot::Mutex;
use quick_cache::Weighter;
use tokio::sync::watch;

pub(crate) use self::fence::{Fences, state};
use crate::sql::{query, values};
use crate::{Failure, Overlay, ReadError, Store, Topic, TopicId, blocking};

/// For the overlays that nothing is using. A decision takes about a kilobyte.
const MAX_CACHED_DECISIONS: u64 = 65_536;
/// What an overlay counts as beside its decisions.
const ENTRY_WEIGHT: u64 = 16;

#[derive(Debug, Default)]
pub struct Rules {
    /// The end of the log of decisions.
    pub decisions: Cursor,
    pub roster: Roster,
    /// Whether anyone has ever been removed or demoted.
    pub has_removals: bool,
    /// Whether it is an overlay of an older format that has been upgraded.
    pub is_frozen: bool,
    /// Rises when peers should send again what a compaction has dropped.
    pub refills: i64,
}

impl Rules {
    /// Whether the overlay has any decisions. One that has none is open to all who know its secret.
    pub fn is_governed(&self) -> bool {
        self.decisions != Cursor::START
    }

    /// What the best of these passes is worth. The caller has checked whom they are for.
    pub fn admits(&self, passes: &[Pass]) -> Admission {
        best_of(&self.roster, passes)
    }

    fn stamp(&self) -> Stamp {
        Stamp { decisions: self.decisions, is_frozen: self.is_frozen, refills: self.refills }
    }
}

/// The best that any of these passes is worth. Removal is the worst, and no pass at all is unknown.
fn best_of(roster: &Roster, passes: &[Pass]) -> Admission {
    let worth = |admission: &Admission| match admission {
        Admission::Member(_) => 2,
        Admission::Unknown => 1,
        Admission::Removed => 0,
    };
    passes.iter().map(|pass| roster.admits(pass)).max_by_key(worth).unwrap_or(Admission::Unknown)
}

/// Tells one state of an overlay's rules from another.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Stamp {
    decisions: Cursor,
    is_frozen: bool,
    refills: i64,
}

struct Entry {
    decisions: Topic,
    /// `None` until they have been read.
    rules: watch::Sender<Option<Arc<Rules>>>,
    /// Holds the decisions of `rules`. Whoever changes either holds this lock.
    ledger: tokio::sync::Mutex<Arc<Ledger>>,
}

#[derive(Clone)]
struct ByDecisions;

impl Weighter<TopicId, (Arc<Entry>, u64)> for ByDecisions {
    fn weight(&self, _: &TopicId, (_, decisions): &(Arc<Entry>, u64)) -> u64 {
        ENTRY_WEIGHT + decisions
    }
}

/// The entries, by the topic of their decisions.
pub(crate) struct Governed {
    all: Mutex<HashMap<TopicId, Weak<Entry>>>,
    /// Keeps some alive after their last handle has gone.
    recent: quick_cache::sync::Cache<TopicId, (Arc<Entry>, u64), ByDecisions>,
}

impl Default for Governed {
    fn default() -> Self {
        // With more shards, each would be too small for a long log.
        let options = quick_cache::OptionsBuilder::new()
            .shards(1)
            .estimated_items_capacity(1024)
            .weight_capacity(MAX_CACHED_DECISIONS)
            .build()
            .expect("both capacities are given");
        let (hasher, lifecycle) = Default::default();
        let recent =
            quick_cache::sync::Cache::with_options(options, ByDecisions, hasher, lifecycle);
        Self { all: Mutex::default(), recent }
    }
}

#[derive(Clone)]
pub struct Governance {
    store: Store,
    entry: Arc<Entry>,
}

impl Store {
    pub fn governance(&self, overlay: Overlay) -> Governance {
        let (decisions, governed) = (self.topic(overlay, DECISIONS), &self.0.governed);
        let mut all = governed.all.lock();
        let entry = governed.recent.get(&decisions.id()).map(|it| it.0);
        let entry = entry.or_else(|| all.get(&decisions.id())?.upgrade()).unwrap_or_else(|| {
            if all.len() == all.capacity() {
                all.retain(|_, entry| entry.strong_count() > 0);
            }
            let ledger = Arc::new(Ledger::without_sealed(overlay.name)).into();
            let entry = Arc::new(Entry { decisions, rules: watch::Sender::new(None), ledger });
            all.insert(decisions.id(), Arc::downgrade(&entry));
            entry
        });
        Governance { store: self.clone(), entry }
    }

    /// Another replica has changed this topic, which may be a log of decisions.
    pub(crate) async fn hear_of_rules(&self, topic: TopicId) {
        let entry = self.0.governed.all.lock().get(&topic).and_then(Weak::upgrade);
        if let Some(entry) = entry
            && let Err(failure) = (Governance { store: self.clone(), entry }).fresh().await
        {
            self.0.metrics.failed("read an overlay's decisions", &failure);
        }
    }

    /// Catches whatever no notice told of.
    pub(crate) async fn poll_rules(&self) -> Result<(), Failure> {
        let entries = Vec::from_iter(self.0.governed.all.lock().values().filter_map(Weak::upgrade));
        let stamps = self.stamps(&Vec::from_iter(entries.iter().map(|it| it.decisions))).await?;
        for (entry, stamp) in entries.iter().zip(stamps) {
            if entry.rules.borrow().as_ref().is_some_and(|rules| rules.stamp() != stamp) {
                self.hear_of_rules(entry.decisions.id()).await;
            }
        }
        Ok(())
    }

    async fn stamps(&self, logs: &[Topic]) -> Result<Vec<Stamp>, Failure> {
        let select = "SELECT overlay, state, refills, \
            coalesce((SELECT position FROM topics WHERE id = listed.column2), 0), \
            coalesce((SELECT chain FROM topics WHERE id = listed.column2), $1) \
            FROM ({rows}) AS listed CROSS JOIN overlays WHERE overlay = listed.column1";
        let listed = logs.iter().map(|log| values![log.overlay.id, log.id]);
        let select = query!(select, Cursor::START.hash).rows(listed);
        let stamp = |(overlay, state, refills, position, hash): (i64, i64, _, _, _)| {
            let (decisions, is_frozen) = (Cursor { position, hash }, state == state::FROZEN);
            (overlay, Stamp { decisions, is_frozen, refills })
        };
        let found =
            HashMap::<_, _>::from_iter(self.0.sql.all(select).await?.into_iter().map(stamp));
        Ok(logs.iter().map(|log| found.get(&log.overlay.id).copied().unwrap_or_default()).collect())
    }
}

impl Governance {
    pub fn overlay(&self) -> Overlay {
        self.entry.decisions.overlay
    }

    /// The rules as last read, if they have been.
    pub fn known(&self) -> Option<Arc<Rules>> {
        self.entry.rules.borrow().clone()
    }

    /// The rules as last read, or else as they are.
    pub async fn rules(&self) -> Result<Arc<Rules>, Failure> {
        match self.known() {
            Some(rules) => Ok(rules),
            None => Box::pin(self.fresh()).await,
        }
    }

    /// The rules with every change that has been answered, by any replica.
    pub async fn current(&self) -> Result<Arc<Rules>, Failure> {
        if self.store.is_shared() { Box::pin(self.fresh()).await } else { self.rules().await }
    }

    /// The rules with every change that was committed before this call.
    pub async fn fresh(&self) -> Result<Arc<Rules>, Failure> {
        if let Some(known) = self.known()
            && known.stamp() == self.stamp().await?
        {
            return Ok(known);
        }
        self.catch_up(&mut *self.entry.ledger.lock().await).await
    }

    /// Changes whenever the rules do.
    pub fn watch(&self) -> watch::Receiver<Option<Arc<Rules>>> {
        self.entry.rules.subscribe()
    }

    pub async fn has_all(&self, decisions: &[Raw<Event>]) -> bool {
        let ledger = self.entry.ledger.lock().await.clone();
        decisions.iter().all(|event| ledger.get(&event.id()).is_some())
    }

    /// How many decisions it takes to know that all of these passes have ended.
    pub async fn removed_at(&self, passes: &[Pass]) -> u64 {
        let ledger = self.entry.ledger.lock().await.clone();
        let ends = passes.iter().filter_map(|pass| ledger.removed_at(&pass.member, &pass.signer));
        ends.max().unwrap_or(0) as u64
    }

    async fn stamp(&self) -> Result<Stamp, Failure> {
        Ok(self.store.stamps(&[self.entry.decisions]).await?[0])
    }

    /// Reads what the log has beyond `held`, or all of it if it is no longer the same log.
    async fn catch_up(&self, held: &mut Arc<Ledger>) -> Result<Arc<Rules>, Failure> {
        let (topic, stamp) = (self.entry.decisions, self.stamp().await?);
        let known = self.known();
        if let Some(known) = known.clone().filter(|known| known.stamp() == stamp) {
            return Ok(known);
        }
        let mut cursor = known.map_or(Cursor::START, |known| known.decisions);
        let mut ledger = Ledger::clone(held);
        if !self.store.log_has(topic, cursor).await? {
            (cursor, ledger) = (Cursor::START, Ledger::without_sealed(topic.overlay.name));
        }
        while cursor.position < stamp.decisions.position {
            let page = match self.store.read_log(topic, cursor).await {
                Ok(page) if page.after != cursor => page,
                Err(ReadError::Failed(failure)) => return Err(failure),
                _ => return Err(Failure::UnreadableDecisions),
            };
            for event in page.events {
                let event = Raw::from_bytes(event).map_err(|_| Failure::UnreadableDecisions)?;
                ledger.restore(&event).map_err(|_| Failure::UnreadableDecisions)?;
            }
            cursor = page.after;
        }
        let (roster, ledger) = match ledger.is_empty() {
            true => (Roster::default(), ledger),
            false => blocking(|| (ledger.roster(), ledger)).await?,
        };
        Ok(self.set(held, ledger, roster, Stamp { decisions: cursor, ..stamp }))
    }

    fn set(
        &self,
        held: &mut Arc<Ledger>,
        ledger: Ledger,
        roster: Roster,
        stamp: Stamp,
    ) -> Arc<Rules> {
        let Stamp { decisions, is_frozen, refills } = stamp;
        let has_removals = !ledger.is_empty() && !ledger.follows_all_removals(&self.overlay().name);
        let rules = Arc::new(Rules { decisions, roster, has_removals, is_frozen, refills });
        *held = Arc::new(ledger);
        self.entry.rules.send_replace(Some(rules.clone()));
        let kept = (self.entry.clone(), decisions.position);
        self.store.0.governed.recent.insert(self.entry.decisions.id(), kept);
        rules
    }
}
