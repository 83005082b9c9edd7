//! The other [`Bridges`]: who they are, what is kept of them on disk, and a task for each.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use lofleet_api::gateway::Address;
use lofleet_api::gateway::radicle::{MAX_BRIDGES, NodeId};
use lofleet_api::gateway::tunnel::Speed;
use lofleet_mesh::{Heard, Kind, Visit};
use lofleet_wire::Wire;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore, broadcast, mpsc};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::offers::Offers;
use crate::retry::Retry;
use crate::wire::News;
use crate::{Failure, Service, files};

const VERSION: u32 = 1;
/// Gateways that are being met for the first time.
const MAX_STRANGERS: usize = 16;
/// To and from one bridge, together. Radicle sets none for what comes from loopback.
pub(crate) const MAX_TUNNELS: usize = 4;
/// Of one bridge, that are being answered.
const MAX_CALLS: usize = MAX_TUNNELS + 4;
/// A bridge that has been away for this long is forgotten.
const MEMORY: Duration = Duration::from_secs(30 * DAY_SECONDS);
const DAY_SECONDS: u64 = 24 * 3600;
/// How long the greater of two nodes leaves the dialling to the lesser.
const HEAD_START: Duration = Duration::from_secs(10);

/// A bridge that has proved its node.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Known {
    pub(crate) node: NodeId,
    pub(crate) port: Option<u16>,
    /// Unix seconds, rounded down to a day.
    last_seen: u64,
}

#[derive(Serialize, Deserialize)]
struct File<T> {
    version: u32,
    bridges: T,
}

pub(crate) struct Bridge {
    pub(crate) address: Address,
    pub(crate) state: Mutex<State>,
    pub(crate) wake: Notify,
    calls: Arc<Semaphore>,
}

#[derive(Default)]
pub(crate) struct State {
    /// Of the last link. It is absent until the bridge has been met, and after a call has failed.
    pub(crate) speed: Option<Speed>,
    /// Whether `offers` has had every change since the start of the last meeting.
    pub(crate) is_current: bool,
    /// Whether it has said that it is a bridge.
    pub(crate) is_sighted: bool,
    pub(crate) is_meeting: bool,
    pub(crate) meeting: Retry,
    pub(crate) registering: Retry,
    pub(crate) has_session: bool,
    /// Since when this node has left the dialling to the other, in vain.
    pub(crate) yielding_since: Option<Instant>,
    /// How many are open inwards, and outwards.
    pub(crate) tunnels: [usize; 2],
    pub(crate) offers: Offers,
    pub(crate) problem: Option<String>,
}

pub(crate) struct Bridges {
    file: PathBuf,
    known: Mutex<BTreeMap<Address, Known>>,
    /// Those that have a task.
    all: Mutex<BTreeMap<Address, Arc<Bridge>>>,
}

#[derive(Default)]
struct Tasks {
    followers: JoinSet<Arc<Bridge>>,
    calls: JoinSet<()>,
}

fn today() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / DAY_SECONDS * DAY_SECONDS
}

impl Known {
    pub(crate) fn is_long_gone(&self) -> bool {
        today().saturating_sub(self.last_seen) > MEMORY.as_secs()
    }
}

impl Bridge {
    pub(crate) fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.wake.notify_one();
    }
}

impl State {
    pub(crate) fn open_tunnels(&self) -> usize {
        self.tunnels.iter().sum()
    }

    pub(crate) fn is_fast(&self) -> bool {
        self.speed.is_some_and(|speed| speed.radio.is_none())
    }

    /// Whether the other node still has time to dial first. A node that is dialling closes a session
    /// that comes in meanwhile, even if its own call has been refused.
    pub(crate) fn yields(&mut self, now: Instant) -> bool {
        now < *self.yielding_since.get_or_insert(now) + HEAD_START
    }

    /// The local node has ended or started.
    pub(crate) fn handle_new_node(&mut self) {
        (self.has_session, self.registering, self.yielding_since) = Default::default();
        self.offers.encourage(false);
    }

    /// A link has been made, or a call has come.
    pub(crate) fn handle_speed(&mut self, speed: Speed) {
        if self.speed.is_some_and(|old| old.radio.is_some() != speed.radio.is_some()) {
            self.offers.encourage(speed.radio.is_none());
            self.problem = None;
        }
        self.speed = self.speed.and(Some(speed));
    }
}

impl Bridges {
    pub(crate) fn open(folder: &Path) -> Result<Self, Failure> {
        let (file, mut known) = (folder.join("bridges.json"), BTreeMap::new());
        if let Some(text) = files::read(&file)? {
            let read = serde_json::from_slice(&text).map_err(Failure::content(&file));
            let File::<serde_json::Value> { version, bridges } = read?;
            if version != VERSION {
                let why =
                    format!("it has format {version}, which needs a newer version of Lofleet");
                return Err(Failure::content(&file)(why));
            }
            known = serde_json::from_value(bridges).map_err(Failure::content(&file))?;
        }
        Ok(Self { file, known: Mutex::new(known), all: Mutex::default() })
    }

    pub(crate) fn known(&self, address: Address) -> Option<Known> {
        self.known.lock().get(&address).copied()
    }

    pub(crate) fn is_of_interest(&self, bridge: &Bridge) -> bool {
        let is_calling = bridge.calls.available_permits() < MAX_CALLS;
        is_calling || self.known(bridge.address).is_some() || bridge.state.lock().is_sighted
    }

    pub(crate) fn all_known(&self) -> Vec<(Arc<Bridge>, Known)> {
        let all = Vec::from_iter(self.all.lock().values().cloned());
        all.into_iter().filter_map(|it| self.known(it.address).map(|known| (it, known))).collect()
    }

    /// Stores what `change` does, if that is anything.
    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut BTreeMap<Address, Known>) -> T) -> T {
        let mut known = self.known.lock();
        let (before, result) = (known.clone(), change(&mut known));
        if before != *known {
            let text =
                format!("{:#}\n", serde_json::json!(File { version: VERSION, bridges: &*known }));
            if let Err(failure) = files::replace(&self.file, text.as_bytes()) {
                tracing::warn!("{}", failure.describe());
            }
        }
        result
    }

    /// Says whether there is room.
    pub(crate) fn remember(&self, address: Address, node: NodeId) -> bool {
        self.change(|known| {
            let has_room = known.len() < MAX_BRIDGES || known.contains_key(&address);
            let port = known.get(&address).and_then(|it| it.port);
            has_room
                .then(|| known.insert(address, Known { node, port, last_seen: today() }))
                .is_some()
        })
    }

    pub(crate) fn touch(&self, address: Address) {
        self.change(|known| known.get_mut(&address).map(|it| it.last_seen = today()));
    }
}

impl Service {
    pub(crate) async fn keep_bridges(
        self: Arc<Self>,
        mut visits: mpsc::Receiver<Visit>,
        mut signals: broadcast::Receiver<Heard>,
    ) {
        let mut tasks = Tasks::default();
        self.bridges.change(|known| known.retain(|_, it| self.takes(it.node).is_ok()));
        let known = Vec::from_iter(self.bridges.known.lock().keys().copied());
        for address in known {
            self.mesh.host(address, true).await;
            self.bridge(address, &mut tasks);
        }
        loop {
            tokio::select! {
                Some(visit) = visits.recv() => self.handle_visit(visit, &mut tasks),
                signal = signals.recv() => self.handle_signal(signal.ok()),
                Some(_) = tasks.calls.join_next() => {}
                Some(Ok(bridge)) = tasks.followers.join_next() => {
                    // It may have been sighted, or have called, since its task last looked.
                    if self.bridges.is_of_interest(&bridge) {
                        tasks.followers.spawn(self.clone().follow(bridge));
                    } else {
                        self.bridges.all.lock().remove(&bridge.address);
                    }
                }
            }
        }
    }

    /// `None` if it is a stranger too many.
    fn bridge(self: &Arc<Self>, address: Address, tasks: &mut Tasks) -> Option<Arc<Bridge>> {
        let most = self.bridges.known.lock().len() + MAX_STRANGERS;
        let mut all = self.bridges.all.lock();
        if !all.contains_key(&address) && all.len() < most {
            let calls = Arc::new(Semaphore::new(MAX_CALLS));
            let (state, wake) = Default::default();
            let bridge = Arc::new(Bridge { address, state, wake, calls });
            all.insert(address, bridge.clone());
            tasks.followers.spawn(self.clone().follow(bridge));
        }
        all.get(&address).cloned()
    }

    fn handle_visit(self: &Arc<Self>, visit: Visit, tasks: &mut Tasks) {
        match visit {
            Visit::Sighted(address) => {
                let Some(bridge) = self.bridge(address, tasks) else { return };
                bridge.change(|state| {
                    (state.is_current, state.meeting) = Default::default();
                    state.is_sighted = true;
                    // It may have been restarted with a larger budget.
                    state.offers.encourage(true);
                });
            }
            Visit::Linked(address, speed) => {
                let Some(bridge) = self.bridges.all.lock().get(&address).cloned() else { return };
                let is_known = self.bridges.known(address).is_some();
                self.bridges.touch(address);
                bridge.change(|state| {
                    state.handle_speed(speed);
                    state.offers.encourage(false);
                    if is_known {
                        (state.meeting, state.registering) = Default::default();
                    }
                });
            }
            Visit::Call(address, call) => {
                let bridge = self.bridge(address, tasks);
                let turn = bridge.as_ref().and_then(|it| it.calls.clone().try_acquire_owned().ok());
                let Some((bridge, turn)) = bridge.zip(turn) else {
                    return self.metrics.count_refusal("limit");
                };
                let service = self.clone();
                tasks.calls.spawn(async move {
                    service.answer(&bridge, call).await;
                    drop(turn);
                });
            }
        }
    }

    /// `None` if some were missed.
    fn handle_signal(&self, signal: Option<Heard>) {
        let all = self.bridges.all.lock();
        let Some(signal) = signal else {
            return all.values().for_each(|bridge| bridge.change(|it| it.is_current = false));
        };
        let Some(bridge) = all.get(&signal.from).filter(|_| signal.kind == Kind::RADICLE) else {
            return;
        };
        self.bridges.touch(bridge.address);
        bridge.change(|state| match News::from_bytes(signal.body) {
            Ok(News::Changed(change)) if !state.is_meeting => state.offers.handle_change(change),
            // The catalogue that is on its way may be older than the signal.
            _ => state.is_current = false,
        });
    }
}
