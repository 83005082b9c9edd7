//! The task that feeds one overlay's router, and does what it says.
//!
//! When the store fails, all channels are closed and a new router starts. Its peers then resume from
//! their saved places, so nothing is lost.

mod admission;
mod publish;
mod succession;

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lofleet_overlay::{Frame, LinkId, Message, Output, Remembered, Router, Settings, frames};
use lofleet_wire::{Peer, PubKey, Wire, versioned};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use self::admission::Admissions;
use self::succession::Succession;
use super::{Host, Input};
use crate::federation::Federation;
use crate::federation::dial::{Problem, Target};
use crate::federation::link::Channel;
use crate::federation::log::StoreLog;
use crate::refusal::Outcome;

const TICK: Duration = Duration::from_secs(1);
const TICK_WHILE_WAITING: Duration = Duration::from_millis(100);
/// Catches whatever no notice told of.
const POLL_INTERVAL: Duration = Duration::from_secs(10);
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
const WAIT_AFTER_FAILURE: Duration = Duration::from_secs(2);
const MAX_PROBLEMS: usize = 128;
const PROBLEM_LIFETIME: Duration = Duration::from_secs(600);

versioned! {
    struct SavedPeers {
        peers: Vec<Remembered>,
    }
}

type Dialled = (Target, Result<(), Problem>);

struct Driver {
    federation: Arc<Federation>,
    host: Arc<Host>,
    router: Router,
    log: StoreLog,
    named: Vec<Peer>,
    channels: BTreeMap<LinkId, Channel>,
    admissions: Admissions,
    succession: Succession,
    dials: JoinSet<Dialled>,
    /// The peers that are being dialled through the gateway.
    mesh_dials: BTreeSet<PubKey>,
    /// The latest for each peer, direct and then through the mesh, with the address that was tried.
    problems: BTreeMap<(PubKey, bool), (Problem, Option<String>, Instant)>,
    next_poll: Instant,
    next_save: Instant,
}

pub(super) async fn run(
    federation: Arc<Federation>,
    host: Arc<Host>,
    mut inbox: mpsc::UnboundedReceiver<Input>,
) {
    let routing = async {
        loop {
            let Err(refusal) = Driver::new(&federation, &host).run(&mut inbox).await;
            tracing::warn!(overlay = %host.overlay.name, "routing starts again: {}", refusal.detail);
            sleep(WAIT_AFTER_FAILURE).await;
        }
    };
    host.stopping.run_until_cancelled(routing).await;
    inbox.close();
    while let Some(input) = inbox.recv().await {
        if let Input::Linked(channel) = input {
            channel.close();
        }
    }
}

impl Driver {
    fn new(federation: &Arc<Federation>, host: &Arc<Host>) -> Self {
        let (key, addresses) = (federation.key.clone(), federation.config.addresses.clone());
        let overlay = host.overlay.name;
        let settings = Settings { key, overlay, addresses, wants_all: false, dials: false };
        let mut router = Router::new(settings, rand::random());
        router.membership.set_tunnels(&federation.config.mesh_peers);
        Self {
            federation: federation.clone(),
            host: host.clone(),
            router,
            log: StoreLog::new(federation.clone(), host.clone()),
            admissions: Admissions::default(),
            succession: Succession::default(),
            named: Vec::new(),
            channels: BTreeMap::new(),
            dials: JoinSet::new(),
            mesh_dials: BTreeSet::new(),
            problems: BTreeMap::new(),
            next_poll: Instant::now(),
            next_save: Instant::now(),
        }
    }

    async fn run(&mut self, inbox: &mut mpsc::UnboundedReceiver<Input>) -> Outcome<Infallible> {
        let (host, mut last_tick) = (self.host.clone(), None);
        let (mut hosting, mut rules) = (host.hosting.subscribe(), host.governance.watch());
        let saved = self.federation.store.neighbours(host.overlay).await?;
        self.remember(saved.and_then(|it| SavedPeers::from_bytes(it).ok()).map(|it| it.peers));
        self.configure();
        self.judge().await?;
        self.router.handle_change(&mut self.log, None).await?;
        loop {
            let pause = if self.router.is_waiting() { TICK_WHILE_WAITING } else { TICK };
            tokio::select! {
                biased;
                () = sleep_until(last_tick.map_or_else(Instant::now, |last| last + pause)) => {
                    self.tick().await?;
                    last_tick = Some(Instant::now());
                }
                Ok(()) = hosting.changed() => {
                    self.configure();
                    self.judge().await?;
                }
                Ok(()) = rules.changed() => self.judge().await?,
                Some(Ok(dialled)) = self.dials.join_next() => self.handle_dialled(dialled),
                () = host.changed.notified() => {}
                Some(input) = inbox.recv() => self.handle_input(input).await?,
            }
            // Under a steady stream of changes, the inbox still gets every other turn.
            if let Ok(input) = inbox.try_recv() {
                self.handle_input(input).await?;
            }
            self.read_changes().await?;
            self.flush();
        }
    }

    fn configure(&mut self) {
        let hosting = self.host.hosting.borrow().clone();
        self.named = self.federation.named(&hosting);
        self.router.membership.set_named(&self.named);
        self.router.membership.set_hinted(&hosting.peers(false));
        // A replica does not know what the neighbours of the others subscribe to.
        let wants_all = hosting.requests.values().any(|request| request.wants_all);
        self.router.set_wants_all(wants_all || self.federation.store.is_shared());
        self.problems.clear();
        self.admissions.choose_again();
    }

    fn remember(&mut self, peers: Option<Vec<Remembered>>) {
        for peer in peers.unwrap_or_default() {
            self.router.membership.remember(peer, &mut rand::rng());
        }
    }

    /// With no neighbour to tell, changes wait for the next link.
    async fn read_changes(&mut self) -> Outcome<()> {
        let changes = std::mem::take(&mut *self.host.changes.lock());
        if self.channels.is_empty() || (!changes.all && changes.topics.is_empty()) {
            return Ok(());
        }
        // A member may have entered, with a pass for this broker.
        if changes.all {
            self.show_credentials().await?;
        }
        let topics = Vec::from_iter(changes.topics);
        self.router.handle_change(&mut self.log, (!changes.all).then_some(&topics)).await
    }

    async fn tick(&mut self) -> Outcome<()> {
        self.router.set_dials(self.federation.dials.load(Relaxed));
        self.router.handle_tick(&mut self.log, self.federation.now()).await?;
        let now = Instant::now();
        if now >= self.next_poll {
            self.next_poll = now + POLL_INTERVAL;
            self.host.handle_change(None);
        }
        if now >= self.next_save {
            self.next_save = now + SAVE_INTERVAL;
            // The next dial through the mesh may be hours away.
            self.problems
                .retain(|(_, is_mesh), (.., since)| *is_mesh || now - *since < PROBLEM_LIFETIME);
            self.cut_unadmitted();
            self.follow_upgrade().await;
            self.publish();
            if let Some(peers) = self.router.membership.poll_remembered() {
                let saved = SavedPeers { peers }.to_bytes();
                // A full disk must not end the links, which also serve what is stored.
                if let Err(failure) =
                    self.federation.store.save_neighbours(self.host.overlay, saved).await
                {
                    tracing::warn!(%failure, "cannot remember an overlay's peers");
                }
            }
        }
        Ok(())
    }

    async fn handle_input(&mut self, input: Input) -> Outcome<()> {
        let now = self.federation.now();
        match input {
            Input::Linked(channel) => self.handle_linked(channel).await?,
            Input::Lost(id, why) => {
                self.router.handle_lost_link(id, now);
                self.forget(id, why);
            }
            Input::Message(id, message, _room) => match *message {
                Message::Frozen(successors) => self.handle_frozen(successors).await,
                message => self.router.handle_message(&mut self.log, id, message, now).await?,
            },
            Input::Shown => self.judge().await?,
            Input::Vouched => self.publish(),
            Input::Found(peers) => self.remember(Some(peers)),
        }
        Ok(())
    }

    async fn handle_linked(&mut self, channel: Channel) -> Outcome<()> {
        let (id, peer, is_ours) = (channel.id, channel.link.peer, channel.is_ours);
        let (path, was_alone) = (channel.link.path, self.channels.is_empty());
        self.channels.insert(id, channel);
        if was_alone {
            self.router.handle_change(&mut self.log, None).await?;
        }
        self.judge().await?;
        let (access, now) = (self.admissions.access(id), self.federation.now());
        self.router.handle_link(&mut self.log, (id, peer), path, is_ours, access, now).await?;
        self.cut_unadmitted();
        // When both dial at once, the one with the greater key gives way. The router sees to the mesh.
        let is_direct_to_peer = |it: &&Channel| it.link.peer == peer && !it.link.path.is_mesh();
        let of_peer = || self.channels.values().filter(is_direct_to_peer);
        if self.federation.key.public() > peer
            && of_peer().any(|it| !it.is_ours)
            && let Some(ours) = of_peer().find(|it| it.is_ours).map(|it| it.id)
        {
            self.router.handle_lost_link(ours, self.federation.now());
            self.forget(ours, "both sides dialled");
        }
        self.problems.retain(|&(key, is_mesh), _| key != peer || (path.is_mesh() && !is_mesh));
        self.publish();
        self.hasten_fetching().await;
        Ok(())
    }

    /// A new neighbour may have what the others lacked.
    async fn hasten_fetching(&self) {
        if let Err(failure) = self.federation.store.retry_wants(self.host.overlay).await {
            tracing::warn!(%failure, "cannot hasten what is still to be fetched");
        }
        self.host.wake_fetchers();
    }

    fn handle_dialled(&mut self, (target, outcome): Dialled) {
        let is_mesh = target.is_mesh();
        if is_mesh {
            self.mesh_dials.remove(&target.peer);
        }
        if let Err(problem) = outcome {
            tracing::debug!(peer = %target.peer, overlay = %self.host.overlay.name, "not linked: {problem}");
            self.router.handle_failed_dial(
                &target.peer,
                is_mesh,
                problem.failure(),
                self.federation.now(),
            );
            self.note(
                target.peer,
                is_mesh,
                problem,
                target.addresses.first().map(ToString::to_string),
            );
            self.publish();
        }
    }

    fn flush(&mut self) {
        while let Some(output) = self.router.poll_output() {
            match output {
                Output::Send(id, message) => {
                    if let Some(channel) = self.channels.get(&id) {
                        channel.send(message);
                    }
                }
                Output::Close(id, why) => self.forget(id, why),
                Output::Dial { peer, addresses, is_named } => {
                    let (federation, host) = (self.federation.clone(), self.host.clone());
                    let target = Target { peer, addresses, is_named };
                    self.mesh_dials.extend(target.is_mesh().then_some(peer));
                    self.dials.spawn(async move {
                        (target.clone(), dial(federation, host, target).await)
                    });
                }
            }
        }
    }

    fn forget(&mut self, id: LinkId, why: &'static str) {
        let Some(channel) = self.channels.remove(&id) else { return };
        channel.close();
        self.admissions.forget(id);
        self.succession.forget(id);
        if self.channels.values().all(|other| other.link.peer != channel.link.peer) {
            self.note(channel.link.peer, channel.link.path.is_mesh(), Problem::Ended(why), None);
        }
        self.publish();
    }

    fn note(&mut self, peer: PubKey, is_mesh: bool, problem: Problem, address: Option<String>) {
        let is_named = self.named.iter().any(|named| named.key == peer);
        if is_named
            || self.problems.len() < MAX_PROBLEMS
            || self.problems.contains_key(&(peer, is_mesh))
        {
            self.problems.insert((peer, is_mesh), (problem, address, Instant::now()));
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        std::mem::take(&mut self.channels).values().for_each(Channel::close);
        self.publish();
    }
}

async fn dial(federation: Arc<Federation>, host: Arc<Host>, target: Target) -> Result<(), Problem> {
    if target.is_mesh() {
        let elsewhere = federation.peers_elsewhere(&host).await.unwrap_or_default();
        if elsewhere.iter().any(|peer| peer.key == target.peer && peer.linked) {
            return Err(Problem::LinkedElsewhere);
        }
    }
    let link = federation.link_to(target).await?;
    if federation.config.upstream.as_ref().is_some_and(|upstream| upstream.key == link.peer) {
        let (overlay, seed) = (host.overlay.name, host.hosting.borrow().seed);
        link.send(&Frame::Host(frames::Host { overlay, seed }));
    }
    link.open(&host).await
}
