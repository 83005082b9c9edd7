//! Joins local connections to the streams of links: the hub's [`Tunnels`].

use std::collections::BTreeMap;
use std::time::Duration;

use lofleet_api::gateway::tunnel::Notice;
use lofleet_api::gateway::{Endpoint, Tunnel};

use super::Hub;
use crate::pump::{self, Activity, Local, Pump, PumpId};
use crate::session::StreamEvent;
use crate::session::wire::{Cause, StreamId, Target};
use crate::stack::LinkId;
use crate::{Call, Visit};

/// How long a connection waits for a link.
const CALLER_DEADLINE: Duration = Duration::from_secs(150);
const MAX_CALLERS_PER_PEER: usize = 32;
/// Connections whose streams have ended, and whose readers have yet to take the rest, count too.
const MAX_PUMPS: usize = 1024;

struct Caller {
    peer: usize,
    target: Target,
    local: Local,
    since: Duration,
}

#[derive(Default)]
pub(super) struct Tunnels {
    callers: Vec<Caller>,
    /// Each with its stream, until that has ended.
    pumps: BTreeMap<PumpId, (Pump, Option<(LinkId, StreamId)>)>,
    streams: BTreeMap<(LinkId, StreamId), PumpId>,
    last_pump: PumpId,
}

impl Tunnels {
    pub(super) fn has_callers(&self, peer: usize) -> bool {
        self.callers.iter().any(|caller| caller.peer == peer)
    }

    pub(super) fn handle_forgotten_peer(&mut self, peer: usize) {
        self.callers.retain(|caller| caller.peer != peer);
        self.callers.iter_mut().filter(|it| it.peer > peer).for_each(|caller| caller.peer -= 1);
    }

    pub(super) fn handle_lost_link(&mut self, link: LinkId) {
        for (_, pump) in self.streams.extract_if((link, 0)..=(link, StreamId::MAX), |_, _| true) {
            self.pumps.remove(&pump);
        }
    }
}

/// A tunnel that names the broker comes before one that names none.
fn destination(tunnels: &[Tunnel], peer: &str, target: &Target) -> Option<Endpoint> {
    let mut tunnels = tunnels.iter().filter(|tunnel| tunnel.peer == peer);
    match target {
        Target::Service(name) => {
            tunnels.find_map(|it| it.forward.clone().filter(|_| it.service.as_ref() == Some(name)))
        }
        Target::Broker(key) => tunnels
            .filter(|it| it.broker.is_some() && it.broker_key.is_none_or(|own| own == *key))
            .max_by_key(|it| it.broker_key.is_some())
            .and_then(|it| it.broker.clone()),
        Target::Radicle => None,
    }
}

impl Hub {
    pub(super) fn handle_caller(&mut self, peer: usize, target: Target, local: Local) {
        if self.tunnels.callers.iter().filter(|it| it.peer == peer).count() >= MAX_CALLERS_PER_PEER
        {
            return pump::refuse(local, &target, "too many connections wait for this peer");
        }
        self.tunnels.callers.push(Caller { peer, target, local, since: self.now });
    }

    pub(super) fn serve_callers(&mut self) {
        for caller in std::mem::take(&mut self.tunnels.callers) {
            let peer = &self.peers[caller.peer];
            let link = peer.link.and_then(|id| Some((id, self.links.get_mut(&id)?)));
            if let Some((id, link)) = link.filter(|(_, link)| link.speed.is_some()) {
                let Caller { target, local, .. } = caller;
                let has_room = self.tunnels.pumps.len() < MAX_PUMPS;
                match has_room.then(|| link.session.streams.open(target.clone())).flatten() {
                    Some(stream) => self.start_pump((id, stream), local, &target),
                    None => pump::refuse(local, &target, "there are too many streams"),
                }
            } else if self.now > caller.since + CALLER_DEADLINE {
                let why = self.stack_problem.as_ref().or(peer.problem.as_ref());
                let why = why.map_or("it does not answer", String::as_str);
                let why = format!("no link to gateway {}: {why}", peer.trusted.name);
                pump::refuse(caller.local, &caller.target, &why);
            } else {
                self.tunnels.callers.push(caller);
            }
        }
    }

    fn start_pump(&mut self, stream: (LinkId, StreamId), local: Local, target: &Target) {
        let speed = self.links.get(&stream.0).and_then(|link| link.speed);
        let notice = speed.filter(|_| target.takes_notice()).map(Notice::Open);
        let tunnels = &mut self.tunnels;
        tunnels.last_pump += 1;
        let pump = Pump::start(tunnels.last_pump, local, notice, self.parts.inputs.clone());
        tunnels.pumps.insert(tunnels.last_pump, (pump, Some(stream)));
        tunnels.streams.insert(stream, tunnels.last_pump);
    }

    /// Where a stream that a peer has opened leads.
    fn local_end(&self, peer: usize, target: &Target) -> Result<Local, Cause> {
        let peer = &self.peers[peer].trusted;
        if self.tunnels.pumps.len() >= MAX_PUMPS {
            return Err(Cause::TooMany);
        }
        if *target == Target::Radicle && self.visits.is_some() {
            let (ours, services) = pump::pipe();
            let is_taken = self.visit(Visit::Call(peer.address, Call(services)));
            return is_taken.then_some(Local::Pipe(ours)).ok_or(Cause::TooMany);
        }
        let to = destination(&self.parts.config.tunnels, &peer.name, target);
        to.map(Local::Dial).ok_or_else(|| {
            tracing::warn!(peer = peer.name, ?target, "there is no such tunnel");
            Cause::NoTunnel
        })
    }

    pub(super) fn handle_activity(&mut self, pump: PumpId, activity: Activity) {
        let Tunnels { pumps, streams, .. } = &mut self.tunnels;
        let stream = pumps.get(&pump).and_then(|it| it.1);
        if matches!(activity, Activity::Done | Activity::Failed(_)) {
            pumps.remove(&pump);
            stream.and_then(|stream| streams.remove(&stream));
        }
        let Some((link, id)) = stream else { return };
        let Some(link) = self.links.get_mut(&link) else { return };
        match activity {
            Activity::Read(bytes) => link.session.streams.write(id, &bytes),
            Activity::Ended => link.session.streams.finish(id),
            Activity::Written(count) => link.session.streams.handle_read(id, count),
            Activity::Failed(cause) => link.session.streams.reset(id, cause),
            Activity::Done => {}
        }
    }

    pub(super) fn serve_streams(&mut self, link_id: LinkId) {
        while let Some(link) = self.links.get_mut(&link_id)
            && let Some((id, event)) = link.session.streams.poll_event()
        {
            let (peer, stream) = (&mut self.peers[link.peer], (link_id, id));
            let Tunnels { pumps, streams, .. } = &mut self.tunnels;
            let pump = streams.get(&stream).and_then(|pump| pumps.get(pump)).map(|it| &it.0);
            let bytes = |way, count: usize| {
                self.parts.metrics.tunnel_bytes.with_label_values(&[way]).inc_by(count as u64);
            };
            match event {
                StreamEvent::Opened(target) => {
                    let peer = link.peer;
                    match self.local_end(peer, &target) {
                        Ok(local) => self.start_pump(stream, local, &target),
                        Err(cause) => {
                            let link = self.links.get_mut(&link_id);
                            link.into_iter().for_each(|link| link.session.streams.reset(id, cause));
                        }
                    }
                }
                StreamEvent::Data(data) => {
                    bytes("received", data.len());
                    peer.problem = None;
                    pump.into_iter().zip([data]).for_each(|(pump, data)| pump.write(Some(data)));
                }
                StreamEvent::End => pump.into_iter().for_each(|pump| pump.write(None)),
                StreamEvent::Taken(count) => {
                    bytes("sent", count);
                    pump.into_iter().for_each(|pump| pump.handle_taken(count));
                }
                StreamEvent::Reset(cause) => {
                    streams.remove(&stream).and_then(|pump| pumps.remove(&pump));
                    if cause != Cause::Broken {
                        tracing::warn!(
                            peer = peer.trusted.name,
                            "a stream was refused: {}",
                            cause.describe()
                        );
                        peer.problem = Some(cause.describe().into());
                    }
                }
                StreamEvent::Done => {
                    if let Some(pump) =
                        streams.remove(&stream).and_then(|pump| pumps.get_mut(&pump))
                    {
                        pump.1 = None;
                    }
                }
            }
        }
    }
}

#[test]
fn a_stream_reaches_only_what_its_own_peer_has_a_tunnel_to() {
    use lofleet_wire::PubKey;
    let tunnels: Vec<Tunnel> = serde_json::from_value(serde_json::json!([
        {"peer": "a", "broker": "any:1"},
        {"peer": "a", "broker": "named:1", "brokerKey": PubKey([1; 32])},
        {"peer": "b", "broker": "other:1", "brokerKey": PubKey([2; 32])},
        {"peer": "b", "service": "ssh", "forward": "ssh:1"},
    ]))
    .unwrap();
    let host =
        |peer, target| destination(&tunnels, peer, &target).map(|it| it.host).unwrap_or_default();
    let (broker, ssh) = (|key| Target::Broker(PubKey([key; 32])), || Target::Service("ssh".into()));
    assert_eq!(
        [host("a", broker(1)), host("a", broker(2)), host("a", ssh())],
        ["named", "any", ""]
    );
    assert_eq!(
        [host("b", broker(1)), host("b", broker(2)), host("b", ssh())],
        ["", "other", "ssh"]
    );
}
