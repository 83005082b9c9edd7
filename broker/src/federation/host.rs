//! A [`Host`]: one hosted overlay, as links, searches and the store see it.
//!
//! One task owns the overlay's router, and two fetch what its events need: over fast links, and
//! by radio. Its inbox is bounded by each link's budget for unhandled messages, and changes to the
//! store are merged as they wait.

mod driver;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lofleet_api::PeerStatus;
use lofleet_overlay::{LinkId, LinkKey, Message, Remembered};
use lofleet_store::{Author, Governance, Hosting, Overlay, Store};
use lofleet_wire::{Digest, Keypair, PubKey, SymKey};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc, watch};
use tokio_util::sync::CancellationToken;

use super::link::Channel;
use super::search::{Seen, Underway};
use super::{Federation, fetch, radio};

/// With more changed topics than this, all are read again.
const MAX_CHANGED_TOPICS: usize = 1024;

pub(super) enum Input {
    Linked(Channel),
    Lost(LinkId, &'static str),
    Message(LinkId, Box<Message>, OwnedSemaphorePermit),
    /// A neighbour has told of its swarm node.
    Vouched,
    /// A neighbour has shown other passes.
    Shown,
    /// The global overlay says that these have it too.
    Found(Vec<Remembered>),
}

#[derive(Default)]
struct Changes {
    all: bool,
    topics: BTreeSet<PubKey>,
}

/// For each peer that has a status, how far it has acknowledged each topic's log.
pub(super) type Confirmed = BTreeMap<PubKey, BTreeMap<PubKey, u64>>;

/// A linked peer, and the topics that it has told of.
pub(super) struct Neighbour {
    pub(super) channel: Channel,
    pub(super) topics: BTreeSet<PubKey>,
}

pub(super) struct Host {
    pub(super) overlay: Overlay,
    pub(super) governance: Governance,
    pub(super) key: LinkKey,
    /// What the swarm calls this overlay.
    pub(super) scope: Digest,
    /// The newest link comes first.
    pub(super) neighbours: Mutex<Arc<Vec<Neighbour>>>,
    pub(super) status: Mutex<Vec<PeerStatus>>,
    pub(super) confirmed: Mutex<Confirmed>,
    pub(super) seen: Mutex<Seen>,
    pub(super) underway: Underway,
    /// There may be something new to fetch.
    pub(super) wanted: Notify,
    pub(super) wanted_by_radio: Notify,
    hosting: watch::Sender<Hosting>,
    inbox: mpsc::UnboundedSender<Input>,
    changes: Mutex<Changes>,
    changed: Notify,
    stopping: CancellationToken,
}

impl Host {
    pub(super) fn start(federation: &Arc<Federation>, hosting: &Hosting) -> Arc<Self> {
        let (inbox, inputs) = mpsc::unbounded_channel();
        let (neighbours, status, seen, underway, wanted, changes, changed) = Default::default();
        let host = Arc::new(Self {
            overlay: hosting.overlay,
            governance: federation.store.governance(hosting.overlay),
            key: LinkKey::new(&Keypair::new(&hosting.seed)),
            scope: Digest(SymKey::derive("Lofleet swarm scope v1", &[&hosting.seed.0]).0),
            hosting: watch::Sender::new(hosting.clone()),
            stopping: federation.stopping.child_token(),
            neighbours,
            status,
            confirmed: Mutex::default(),
            seen,
            underway,
            wanted,
            wanted_by_radio: Notify::new(),
            inbox,
            changes,
            changed,
        });
        let fetching = fetch::run(federation.clone(), host.clone());
        federation.spawn_essential(host.stopping.clone().run_until_cancelled_owned(fetching));
        let by_radio = radio::run(federation.clone(), host.clone());
        federation.spawn_essential(host.stopping.clone().run_until_cancelled_owned(by_radio));
        federation.spawn_essential(driver::run(federation.clone(), host.clone(), inputs));
        host
    }

    pub(super) fn stop(&self) {
        self.stopping.cancel();
    }

    pub(super) fn configure(&self, hosting: &Hosting) {
        self.hosting.send_if_modified(|old| std::mem::replace(old, hosting.clone()) != *hosting);
    }

    /// Says whether it is still running.
    pub(super) fn tell(&self, input: Input) -> bool {
        self.inbox.send(input).is_ok()
    }

    pub(super) fn handle_change(&self, topics: Option<&[PubKey]>) {
        let mut changes = self.changes.lock();
        match topics.filter(|_| changes.topics.len() < MAX_CHANGED_TOPICS) {
            Some(topics) => changes.topics.extend(topics),
            None => changes.all = true,
        }
        self.changed.notify_one();
        self.wake_fetchers();
    }

    fn wake_fetchers(&self) {
        self.wanted.notify_one();
        self.wanted_by_radio.notify_one();
    }

    pub(super) fn hosting(&self) -> watch::Ref<'_, Hosting> {
        self.hosting.borrow()
    }

    pub(super) fn is_findable(&self) -> bool {
        self.hosting.borrow().requests.values().any(|request| request.is_findable)
    }

    pub(super) fn has_fast_link(&self) -> bool {
        self.neighbours.lock().iter().any(|it| !it.channel.link.path.is_radio())
    }

    pub(super) fn radio_channels(&self) -> Vec<Channel> {
        let neighbours = self.neighbours.lock().clone();
        let channels = neighbours.iter().map(|neighbour| &neighbour.channel);
        channels.filter(|channel| channel.link.path.is_radio()).cloned().collect()
    }

    pub(super) fn author(&self, store: &Store, origin: PubKey) -> Author {
        store.relay(&self.hosting.borrow(), origin)
    }
}
