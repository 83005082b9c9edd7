//! The task for one other bridge: it meets it, keeps its node registered with ours, and fetches what
//! it has.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::radicle::{NodeId, RepoId};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use crate::bridges::{Bridge, Known, State};
use crate::offers::{Asked, Need, Outcome};
use crate::policies::Scope;
use crate::watch::Holdings;
use crate::wire::digest;
use crate::{Failure, Service};

const TICK: Duration = Duration::from_secs(1);
/// For a gateway that has never proved its node.
const MAX_FIRST_TRIES: u32 = 8;
/// After so many tries at a session, bundles stand in for one.
const MAX_TRIES_BEFORE_BUNDLES: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

impl Service {
    /// Until the bridge is of no more interest.
    pub(crate) async fn follow(self: Arc<Self>, bridge: Arc<Bridge>) -> Arc<Bridge> {
        let (mut port, mut run) = (JoinSet::new(), None);
        while self.bridges.is_of_interest(&bridge) {
            let (known, present) = (self.bridges.known(bridge.address), self.node.borrow().run);
            if known.is_some_and(|known| known.is_long_gone() || self.takes(known.node).is_err()) {
                self.forget(&bridge).await;
                break;
            }
            if known.is_some()
                && port.is_empty()
                && let Some(listener) = self.bind(&bridge)
            {
                port.spawn(self.clone().accept(bridge.clone(), listener));
            }
            if std::mem::replace(&mut run, present) != present {
                bridge.state.lock().handle_new_node();
            }
            if !self.step(&bridge, known, run.is_some()).await {
                let _ = timeout(TICK, bridge.wake.notified()).await;
            }
        }
        port.shutdown().await;
        bridge
    }

    /// Says whether there may be more to do at once.
    async fn step(&self, bridge: &Bridge, known: Option<Known>, has_node: bool) -> bool {
        let (must_meet, tries, is_met) = {
            let state = bridge.state.lock();
            // Two that refuse each other must not take each call for a reason to call back.
            let may_meet =
                (known.is_some() || state.is_sighted) && state.meeting.is_due(Instant::now());
            (may_meet && !state.is_current, state.meeting.failures, state.speed.is_some())
        };
        if must_meet {
            let Err(failure) = self.meet(bridge).await else { return true };
            let is_hopeless = !matches!(failure, Failure::Link(_)) || tries >= MAX_FIRST_TRIES;
            if is_hopeless && self.bridges.known(bridge.address).is_none() {
                tracing::warn!(gateway = %bridge.address, "not bridged: {}", failure.describe());
                self.forget(bridge).await;
            }
        } else if let Some(known) = known.filter(|_| is_met && has_node) {
            if bridge.state.lock().open_tunnels() > 0 {
                self.bridges.touch(bridge.address);
            }
            self.register(bridge, known).await;
            return self.fetch_next(bridge, known.node).await;
        }
        false
    }

    async fn forget(&self, bridge: &Bridge) {
        bridge.change(|state| *state = State { tunnels: state.tunnels, ..State::default() });
        if self.bridges.change(|known| known.remove(&bridge.address)).is_some() {
            self.mesh.host(bridge.address, false).await;
        }
    }

    /// A session that does not go through the tunnel may end unseen, so it is asked for now and then.
    async fn register(&self, bridge: &Bridge, known: Known) {
        let can_wait = self.node_id() > known.node && self.node.borrow().listener.is_some();
        let (is_due, has_tunnel) = {
            let (mut state, now) = (bridge.state.lock(), Instant::now());
            let has_tunnel = state.open_tunnels() > 0;
            let is_seen = state.has_session && has_tunnel;
            let is_due = state.is_fast() && !is_seen && state.registering.is_due(now);
            (is_due && (has_tunnel || !can_wait || !state.yields(now)), has_tunnel)
        };
        let Some(port) = known.port.filter(|_| is_due) else { return };
        bridge.state.lock().problem = None;
        let outcome = match has_tunnel {
            true => self.home.control().confirm(known.node).await,
            false => {
                self.home.control().connect(known.node, (Ipv4Addr::LOCALHOST, port).into()).await
            }
        };
        let mut state = bridge.state.lock();
        let had_session = std::mem::replace(&mut state.has_session, outcome.is_ok());
        match outcome {
            Ok(()) if !had_session => {
                tracing::info!(port, "registered the node {}", known.node);
                (state.problem, state.registering, state.yielding_since) = Default::default();
                state.offers.encourage(true);
            }
            Ok(()) => state.problem = None,
            // The tunnel knows more than the node does.
            Err(failure) => _ = state.problem.get_or_insert(failure.describe()),
        }
        state.registering.put_off(Instant::now(), LONGEST_PAUSE);
    }

    /// `None` if nothing of it is wanted from `node`.
    pub(crate) fn need(&self, holdings: &Holdings, node: NodeId, repo: &RepoId) -> Option<Need> {
        let Holdings { repos, policies } = holdings;
        let is_invited = self.config.seed_from.contains(&node) && !policies.names(repo);
        let scope = policies.scope(repo).or(is_invited.then_some(Scope::All))?;
        // What is private here is never named to a bridge.
        let state = repos.get(repo).map_or(Some(None), |state| state.map(Some))?;
        let nodes =
            policies.nodes.iter().flat_map(|(node, it)| node.0.into_iter().chain([*it as u8]));
        Some(Need { state, wish: digest(&Vec::from_iter(nodes.chain([scope as u8]))) })
    }

    /// Says whether there was anything.
    async fn fetch_next(&self, bridge: &Bridge, node: NodeId) -> bool {
        let (asked, by_session) = {
            let (state, holdings) = (bridge.state.lock(), self.holdings.borrow());
            let by_session = state.has_session && state.is_fast();
            if state.is_fast()
                && !by_session
                && state.registering.failures < MAX_TRIES_BEFORE_BUNDLES
            {
                return false;
            }
            let on_air = self.on_air.lock();
            let need = |repo: &_| {
                self.need(&holdings, node, repo).filter(|_| by_session || !on_air.contains(repo))
            };
            (state.offers.next(Instant::now(), need), by_session)
        };
        let Some(asked) = asked else { return false };
        let (repo, way) = (asked.change.repo, if by_session { "session" } else { "bundle" });
        let outcome = match self.fetch(bridge, node, &asked, by_session).await {
            Ok(outcome) => outcome,
            Err(failure) => Outcome::Failed(failure.describe()),
        };
        self.metrics.count_fetch(way, &outcome);
        match &outcome {
            Outcome::Done => tracing::info!(way, "{repo} has what {node} has"),
            Outcome::Declined(why) | Outcome::Failed(why) => {
                tracing::warn!(way, "{repo} waits for changes from {node}: {why}");
            }
        }
        bridge.state.lock().offers.handle_outcome(Instant::now(), asked, outcome);
        true
    }

    async fn fetch(
        &self,
        bridge: &Bridge,
        node: NodeId,
        asked: &Asked,
        by_session: bool,
    ) -> Result<Outcome, Failure> {
        let repo = asked.change.repo;
        if self.holdings.borrow().policies.scope(&repo).is_none() {
            self.home.control().seed(repo).await?;
        }
        match by_session {
            true => self.home.control().fetch(repo, node).await.map(|()| Outcome::Done),
            false => self.fetch_bundle(bridge, repo, asked.is_repeat).await,
        }
    }
}
