//! The task that holds a gateway's state, the [`Hub`]. It stands between the stack, the radio, the
//! tunnels' connections and the log, and waits for none of them but the log.

mod announcer;
mod links;
mod peer;
mod report;
mod signals;
mod tunnels;
mod unlisted;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::{
    Address, Config, Identity, Modulation, STACK_IS_STARTING, Status, archive, radicle,
};
use lofleet_radio::{Class, Packet, Transceiver};
use lofleet_wire::{Bytes, Wire};
use tokio::io::DuplexStream;
use tokio::net::TcpStream;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use self::announcer::Announcer;
use self::links::Link;
use self::peer::Peer;
use self::tunnels::Tunnels;
use crate::log::Log;
use crate::metrics::Metrics;
use crate::pump::{Activity, Local, PumpId};
use crate::session::Token;
use crate::session::wire::{Presence, Target};
use crate::stack::{Command, Data, Event, LinkId, Report, Stack};
use crate::{Heard, Kind, ListedSignal, StartError, Visit};

const TICK: Duration = Duration::from_millis(500);
/// How long the radio has to send the last packets, which close the links.
const FAREWELL: Duration = Duration::from_secs(2);
/// Reasons for having no link that end by themselves.
const RADIO_OFFLINE: &str = "this gateway's radio is offline";
const STACK_ENDED: &str = "Reticulum has ended";

type Mark = Option<(LinkId, Token)>;
pub(crate) type Radio = Transceiver<Mark>;
pub(crate) type Answer<T> = oneshot::Sender<Result<T, String>>;

pub(crate) enum Input {
    /// A local connection that wants a stream to a peer.
    Caller {
        peer: usize,
        target: Target,
        socket: TcpStream,
    },
    Pump(PumpId, Activity),
    Status(Answer<Status>),
    Signal(Kind, Bytes, Answer<ListedSignal>),
    Signals(Answer<Vec<ListedSignal>>),
    Vouch(Vec<Address>),
    Archive(archive::Status),
    Offer(mpsc::Sender<Visit>),
    Host(Address, bool),
    Call(Address, DuplexStream),
    Radicle(radicle::Status),
}

pub(crate) struct Inboxes {
    pub(crate) stack: mpsc::Receiver<Report>,
    pub(crate) radio: mpsc::Receiver<lofleet_radio::Event<Mark>>,
    pub(crate) inputs: mpsc::Receiver<Input>,
}

pub(crate) struct Parts {
    pub(crate) config: Config,
    pub(crate) identity: Identity,
    pub(crate) stack: Stack,
    /// With its modulation and its hourly airtime.
    pub(crate) radio: Option<(Radio, Modulation, Duration)>,
    pub(crate) log: Log,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) inputs: mpsc::Sender<Input>,
    pub(crate) heard: broadcast::Sender<Heard>,
}

impl Parts {
    fn packet_time(&self) -> Option<Duration> {
        self.radio.as_ref().map(|it| it.1.airtime(lofleet_api::gateway::MAX_PACKET_BYTES))
    }

    fn peer(&self, trusted: lofleet_api::gateway::TrustedPeer) -> rusqlite::Result<Peer> {
        let places = self.log.places(trusted.address)?;
        Ok(Peer::new(trusted, places, self.packet_time()))
    }
}

pub(crate) struct Hub {
    parts: Parts,
    address: Address,
    presence: Presence,
    announcer: Announcer,
    /// Those of the configuration, and then the unlisted ones.
    peers: Vec<Peer>,
    links: BTreeMap<LinkId, Link>,
    last_dialled: LinkId,
    tunnels: Tunnels,
    stack_problem: Option<String>,
    has_started: bool,
    is_stopping: bool,
    /// The stack's interfaces that are up, and how many nodes are connected to the listener.
    backbone: (Vec<String>, usize),
    /// The backbone peers that the stack leaves out, since others are nearer.
    farther: Vec<usize>,
    archive: Option<archive::Status>,
    radicle: Option<radicle::Status>,
    /// The Radicle service's inbox.
    visits: Option<mpsc::Sender<Visit>>,
    stranger_logged: Option<Duration>,
    started: Instant,
    /// Since `started`, as of this turn of the loop.
    now: Duration,
}

fn is_peer(interface: &str) -> bool {
    interface.starts_with("peer")
}

impl Hub {
    pub(crate) fn new(parts: Parts) -> Result<Self, StartError> {
        let (address, log) = (parts.identity.address(), &parts.log);
        let interval = parts.config.announce_interval()?;
        let peers = parts.config.peers.iter().map(|it| parts.peer(it.clone()));
        let peers = peers.collect::<rusqlite::Result<_>>();
        let unreadable = |error: rusqlite::Error| StartError::Log(error.into());
        Ok(Self {
            presence: Presence {
                boot: 0,
                latest: log.places(address).map_err(unreadable)?.0,
                missed: 0,
                offers: 0,
            },
            announcer: Announcer::new(
                interval,
                parts.packet_time().zip(parts.radio.as_ref().map(|it| it.2)),
            ),
            peers: peers.map_err(unreadable)?,
            links: BTreeMap::new(),
            last_dialled: 0,
            tunnels: Tunnels::default(),
            stack_problem: Some(STACK_IS_STARTING.into()),
            has_started: false,
            is_stopping: false,
            backbone: Default::default(),
            farther: Vec::new(),
            archive: None,
            radicle: None,
            visits: None,
            stranger_logged: None,
            started: Instant::now(),
            now: Duration::ZERO,
            address,
            parts,
        })
    }

    /// It fails only if the stack never starts.
    pub(crate) async fn run(
        mut self,
        mut inboxes: Inboxes,
        stop: impl Future,
    ) -> Result<(), StartError> {
        let mut outcome = tokio::select! {
            Err(error) = self.serve(&mut inboxes) => Err(error),
            _ = stop => Ok(()),
        };
        self.is_stopping = true;
        let has_links = !self.links.is_empty();
        self.close_links(|_| true, "this gateway is stopping");
        if has_links
            && let Ok(Err(error)) = tokio::time::timeout(FAREWELL, self.serve(&mut inboxes)).await
        {
            outcome = Err(error);
        }
        drop(inboxes);
        self.parts.stack.stop().await;
        if let Some((radio, ..)) = self.parts.radio {
            radio.stop().await;
        }
        outcome
    }

    async fn serve(
        &mut self,
        inboxes: &mut Inboxes,
    ) -> Result<std::convert::Infallible, StartError> {
        loop {
            let due =
                self.links.values().filter_map(Link::next_due).fold(self.now + TICK, Ord::min);
            let (mut report, mut radio, mut input) = (None, None, None);
            tokio::select! {
                Some(it) = inboxes.stack.recv() => report = Some(it),
                Some(it) = inboxes.radio.recv() => radio = Some(it),
                Some(it) = inboxes.inputs.recv() => input = Some(it),
                () = sleep_until(self.started + due) => {}
            }
            self.now = self.started.elapsed();
            report.map(|report| self.handle_report(report)).transpose()?;
            radio.into_iter().for_each(|event| self.handle_radio(event));
            input.into_iter().for_each(|input| self.handle_input(input));
            self.serve_callers();
            if self.stack_problem.is_none() && !self.is_stopping {
                self.dial();
                if self.announcer.poll(self.now) {
                    self.announce();
                }
                if let Some(bytes) = self.announcer.poll_held(self.now) {
                    self.transmit(bytes, Class::Tunnel, None);
                }
            }
            self.drive_links();
        }
    }

    fn handle_report(&mut self, report: Report) -> Result<(), StartError> {
        match report {
            Report::Down(why) if !self.has_started => return Err(StartError::Stack(why)),
            Report::Down(why) => {
                tracing::warn!("Reticulum has ended, and will be started again: {why}");
                self.parts.metrics.stack_restarts.inc();
                self.close_links(|_| true, STACK_ENDED);
                self.peers.iter_mut().for_each(|peer| peer.dialling = None);
                (self.stack_problem, self.backbone) = (Some(why), Default::default());
            }
            Report::Event(Event::Ready { address, .. }) if address != self.address => {
                return Err(StartError::Stack(format!(
                    "it takes {address} for this gateway's address"
                )));
            }
            Report::Farther(peers) => self.farther = peers,
            Report::Event(event) => self.handle_event(event),
        }
        Ok(())
    }

    fn handle_event(&mut self, event: Event) {
        match event {
            Event::Ready { address, version } => {
                tracing::info!(%address, "Reticulum {version} is running");
                (self.stack_problem, self.has_started) = (None, true);
                self.presence.boot = rand::random();
                self.publish_presence();
                self.handle_new_way();
            }
            Event::Interfaces { online, clients } => {
                let is_new = |name: &String| is_peer(name) && !self.backbone.0.contains(name);
                if online.iter().any(is_new) {
                    self.handle_new_way();
                } else if clients > self.backbone.1 {
                    self.announcer.hasten(self.now);
                }
                self.backbone = (online, clients);
            }
            Event::Transmit { data, purpose, token } => self.transmit(data.0, purpose, token),
            Event::Announced { data } if self.has_backbone() => {
                self.announcer.hold(self.now, data.0);
            }
            Event::Announced { data } => self.transmit(data.0, Class::Tunnel, None),
            Event::Unsent { token } => self.handle_left(Class::Tunnel, Some(token), None),
            Event::Announce { address, data, hops, by_radio } => {
                if let Ok(presence) = Presence::from_bytes(data.0) {
                    self.handle_announce(address, presence, hops, by_radio);
                }
            }
            Event::Pathless { link } => self.handle_failed_dial(link, peer::Setback::NoPath),
            Event::Linked(linked) => self.handle_linked(linked),
            Event::Packet { link, data } => self.handle_packet(link, data.0),
            Event::Closed { link, timed_out } => self.handle_closed(link, timed_out),
        }
    }

    fn has_backbone(&self) -> bool {
        self.backbone.1 > 0 || self.backbone.0.iter().any(|name| is_peer(name))
    }

    fn transmit(&mut self, bytes: Vec<u8>, class: Class, token: Mark) {
        let is_perishable = token.is_none() && class != Class::Signal;
        let packet = Packet { class, bytes, is_perishable, token };
        if !self.parts.radio.as_ref().is_some_and(|(radio, ..)| radio.send(packet)) {
            self.handle_left(class, token, None);
        }
    }

    fn handle_radio(&mut self, event: lofleet_radio::Event<Mark>) {
        match event {
            lofleet_radio::Event::Online(true) => self.handle_new_way(),
            lofleet_radio::Event::Online(false) => {
                self.close_links(Link::is_on_radio, RADIO_OFFLINE);
            }
            lofleet_radio::Event::Heard(bytes) => {
                self.parts.metrics.radio.received.inc();
                self.parts.stack.tell(Command::Heard { data: Data(bytes) });
            }
            lofleet_radio::Event::Left { class, token, airtime } => {
                self.handle_left(class, token, airtime)
            }
        }
    }

    fn handle_input(&mut self, input: Input) {
        match input {
            Input::Caller { peer, target, socket } => {
                self.handle_caller(peer, target, Local::Accepted(socket))
            }
            Input::Pump(pump, activity) => self.handle_activity(pump, activity),
            Input::Status(answer) => drop(answer.send(Ok(self.report()))),
            Input::Signal(kind, body, answer) => drop(answer.send(self.send_signal(kind, body))),
            Input::Vouch(gateways) => self.vouch_for(&gateways),
            Input::Archive(status) => self.archive = Some(status),
            Input::Offer(visits) => self.offer_radicle(visits),
            Input::Host(guest, is_hosted) => self.host(guest, is_hosted),
            Input::Call(gateway, pipe) => {
                if let Some(peer) = self.find_or_admit(gateway) {
                    self.handle_caller(peer, Target::Radicle, Local::Pipe(pipe));
                }
            }
            Input::Radicle(status) => self.radicle = Some(status),
            Input::Signals(answer) => drop(answer.send(self.list_signals())),
        }
    }

    /// An interface has come up, so peers may be within reach that were not.
    fn handle_new_way(&mut self) {
        self.announcer.start_over(self.now);
        for peer in &mut self.peers {
            peer.problem.take_if(|why| [RADIO_OFFLINE, STACK_ENDED].contains(&why.as_str()));
            peer.encourage(self.now);
        }
    }

    fn announce(&mut self) {
        let missed = self.peers.iter().filter(|peer| peer.is_missed);
        self.presence.missed = missed.fold(0, |all, it| all | Presence::bit(it.trusted.address));
        self.publish_presence();
        self.parts.stack.tell(Command::Announce);
    }

    fn publish_presence(&self) {
        self.parts.stack.tell(Command::Presence { data: Data(self.presence.to_bytes().into()) });
    }
}
