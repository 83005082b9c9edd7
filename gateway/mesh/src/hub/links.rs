//! Makes, drives and ends the [`Link`] to each peer. There is at most one, whichever side dialled.

use std::time::Duration;

use lofleet_api::gateway::tunnel::Speed;
use lofleet_api::gateway::{Address, PublicIdentity};
use lofleet_radio::Class;
use lofleet_wire::PubKey;

use super::peer::{STEADY_AFTER, Setback, Standing};
use super::{Hub, Mark};
use crate::Visit;
use crate::session::wire::{Control, Hello, Presence};
use crate::session::{Path, Session, slower};
use crate::stack::{Command, Data, LinkId, Linked};

/// Reticulum gives up sooner. This is for a command that was lost.
const DIAL_DEADLINE: Duration = Duration::from_secs(300);
/// A request and its answer may each wait behind other packets.
const DIAL_PACKET_TIMES: u32 = 6;
const GREETING_DEADLINE: Duration = Duration::from_secs(600);
/// Keeping a link up for this long costs about as much airtime as making it again.
const IDLE_DEADLINE: Duration = Duration::from_secs(3600);
/// The seconds between keepalives, and of silence before the end. A relay forgets a link after 900
/// seconds, so on a slow one two keepalives in a row may be lost.
const KEEP_SLOW: (u64, u64) = (290, 1200);
const KEEP_FAST: (u64, u64) = (10, 45);
const STRANGER_LOG_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Link {
    pub(super) peer: usize,
    pub(super) key: PubKey,
    pub(super) session: Session,
    pub(super) path: Path,
    /// Known once the peer has greeted.
    pub(super) speed: Option<Speed>,
    /// The number of our last signal that the session has.
    pub(super) signalled: u32,
    since: Duration,
    used: Duration,
}

impl Link {
    pub(super) fn is_on_radio(&self) -> bool {
        self.path.radio.is_some()
    }

    pub(super) fn next_due(&self) -> Option<Duration> {
        self.session.next_due()
    }
}

fn is_dialled(link: LinkId) -> bool {
    link.is_multiple_of(2)
}

impl Hub {
    pub(super) fn dial(&mut self) {
        for number in 0..self.peers.len() {
            let peer = &mut self.peers[number];
            let is_wanted =
                self.tunnels.has_callers(number) || peer.is_behind(self.presence.latest);
            if let Some((link, _)) = peer.dialling.filter(|it| self.now > it.1 + DIAL_DEADLINE) {
                self.parts.stack.tell(Command::Close { link });
                self.handle_failed_dial(link, Setback::NoAnswer);
            } else if is_wanted && peer.may_dial(self.now) {
                self.last_dialled += 2;
                let (link, address) = (self.last_dialled, peer.trusted.address);
                peer.dialling = Some((link, self.now));
                let radio_seconds =
                    (peer.packet_time.unwrap_or_default() * DIAL_PACKET_TIMES).as_secs();
                self.parts.stack.tell(Command::Dial { link, address, radio_seconds });
            }
        }
    }

    pub(super) fn handle_failed_dial(&mut self, link: LinkId, setback: Setback) {
        let is_its = |peer: &&mut super::Peer| peer.dialling.is_some_and(|it| it.0 == link);
        let Some(peer) = self.peers.iter_mut().find(is_its) else { return };
        peer.dialling = None;
        peer.problem = Some(match setback {
            Setback::NoPath => "no path to it is known".into(),
            _ => "it does not answer".into(),
        });
        if peer.handle_setback(self.now, setback) {
            self.parts.stack.tell(Command::Seek { address: peer.trusted.address });
            // A relay does not repeat that request on the radio that it came by, but does an announce.
            peer.is_missed = true;
            self.announcer.hasten(self.now);
        }
    }

    /// An announce only prompts: what it says is checked over a link.
    pub(super) fn handle_announce(
        &mut self,
        address: Address,
        presence: Presence,
        hops: u8,
        by_radio: bool,
    ) {
        if hops == 1 {
            self.announcer.handle_neighbour(self.now, address, presence.boot);
        }
        let is_bridge = presence.offers_radicle();
        let number = if is_bridge { self.find_or_admit(address) } else { self.find(address) };
        let Some(number) = number else { return };
        let peer = &self.peers[number];
        if is_bridge && (peer.is_news(presence) || (peer.by_radio && !by_radio)) {
            self.visit(Visit::Sighted(address));
        }
        let peer = &mut self.peers[number];
        let has_restarted = peer.boot.replace(presence.boot) != Some(presence.boot);
        (peer.heard, peer.hops, peer.is_missed) = (Some(self.now), Some(hops), false);
        if presence.missed & Presence::bit(self.address) != 0 {
            self.announcer.hasten(self.now);
        }
        let has_left_radio = std::mem::replace(&mut peer.by_radio, by_radio) && !by_radio;
        let Some((id, link)) = peer.link.and_then(|id| Some((id, self.links.get_mut(&id)?))) else {
            peer.latest = Some(presence.latest);
            if let Some((link, _)) = peer.dialling.take_if(|_| has_left_radio) {
                self.parts.stack.tell(Command::Close { link });
            }
            if has_restarted || has_left_radio || peer.setback == Some(Setback::NoPath) {
                peer.encourage(self.now);
            }
            return;
        };
        if link.is_on_radio() && !by_radio {
            self.close_link(id, "the backbone reaches it now");
            // It may not know that yet, and dial by radio again.
            self.announcer.hasten(self.now);
        } else if has_restarted && link.speed.is_some() {
            // The announce may be an old one that a relay kept.
            peer.latest = Some(presence.latest);
            link.session.doubt();
        }
    }

    pub(super) fn handle_linked(&mut self, linked: Linked) {
        let Linked { link: id, identity, payload_bytes, round_trip_seconds, hops, by_radio } =
            linked;
        let identity = <[[u8; 32]; 2]>::try_from(identity.0.as_chunks().0).map(PublicIdentity);
        let Some((number, key)) = identity.ok().and_then(|identity| self.admit(id, identity))
        else {
            self.parts.stack.tell(Command::Close { link: id });
            return;
        };
        let radio = self.parts.radio.as_ref().filter(|_| by_radio).map(|it| (it.1, it.2));
        let round_trip = Duration::try_from_secs_f64(round_trip_seconds).unwrap_or_default();
        let path = Path { payload_bytes, round_trip, hops, radio };
        let (keepalive, stale_seconds) = if path.is_slow() { KEEP_SLOW } else { KEEP_FAST };
        // The side that answers keepalives does so only if it has itself been quiet for as long.
        let keepalive_seconds = if is_dialled(id) { keepalive } else { keepalive / 2 };
        self.parts.stack.tell(Command::Keep { link: id, keepalive_seconds, stale_seconds });
        let session = Session::new(path.timing(rand::random()), is_dialled(id));
        let (since, used) = (self.now, self.now);
        self.links.insert(
            id,
            Link { peer: number, key, session, path, speed: None, signalled: 0, since, used },
        );
        let peer = &mut self.peers[number];
        (peer.link, peer.hops, peer.by_radio) = (Some(id), Some(hops), by_radio);
        if by_radio && self.has_backbone() {
            // An answer to a path request may have come by radio, though the backbone reaches both.
            self.announcer.hasten(self.now);
        }
        if is_dialled(id) {
            self.greet(id);
        }
    }

    /// Gives the peer that a new link is to be used for, and ends any other link to it.
    fn admit(&mut self, id: LinkId, identity: PublicIdentity) -> Option<(usize, PubKey)> {
        let address = identity.address();
        let Some(number) = self.find_or_admit(address) else {
            self.note_stranger(address);
            return None;
        };
        let (peer, dialling) = (&self.peers[number], self.peers[number].dialling.map(|it| it.0));
        // When both dial at once, the link of the lesser address stays.
        let is_rival = |old: &LinkId| is_dialled(*old) && self.links[old].speed.is_none();
        let gives_way = peer.link.filter(is_rival).is_some() && self.address < address;
        if self.is_stopping || if is_dialled(id) { dialling != Some(id) } else { gives_way } {
            return None;
        }
        if let Some(old) = peer.link {
            self.close_link(old, "it has made a new link");
        }
        if let Some((link, _)) = self.peers[number].dialling.take().filter(|it| it.0 != id) {
            self.parts.stack.tell(Command::Close { link });
        }
        Some((number, identity.signing_key()))
    }

    fn note_stranger(&mut self, address: Address) {
        self.parts.metrics.strangers.inc();
        if self.stranger_logged.is_none_or(|last| self.now > last + STRANGER_LOG_INTERVAL) {
            self.stranger_logged = Some(self.now);
            tracing::warn!(%address, "refused a gateway that is not among `peers`");
        }
    }

    fn greet(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let (follows, speed) = (self.peers[link.peer].follows, link.path.speed());
        link.session.send(&Control::Hello(Hello { presence: self.presence, follows, speed }));
    }

    pub(super) fn handle_packet(&mut self, id: LinkId, bytes: Vec<u8>) {
        let Some(link) = self.links.get_mut(&id) else { return };
        (link.used, self.peers[link.peer].heard) = (self.now, Some(self.now));
        let controls =
            link.session.handle_packet(self.now, bytes.into()).map_err(|it| it.to_string());
        let handled = controls.and_then(|controls| {
            controls.into_iter().try_for_each(|control| match control {
                Control::Hello(hello) => self.handle_hello(id, &hello),
                Control::Signal(signal) => self.handle_signal(id, &signal),
                Control::Skipped => {
                    self.handle_skipped(id);
                    Ok(())
                }
            })
        });
        if let Err(why) = handled {
            self.close_link(id, &why);
        }
    }

    fn handle_hello(&mut self, id: LinkId, hello: &Hello) -> Result<(), String> {
        let Some(link) = self.links.get(&id) else { return Ok(()) };
        let (peer, speed) = (&self.peers[link.peer], slower(link.path.speed(), hello.speed));
        let address = peer.trusted.address;
        if hello.presence.offers_radicle() {
            if peer.is_news(hello.presence) {
                self.visit(Visit::Sighted(address));
            }
            self.visit(Visit::Linked(address, speed));
        } else if peer.standing == Standing::Guest {
            self.note_stranger(address);
            return Err("it has no Radicle bridge".into());
        }
        if !is_dialled(id) {
            self.greet(id);
        }
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        link.speed = Some(speed);
        let peer = &mut self.peers[link.peer];
        (peer.boot, peer.latest) = (Some(hello.presence.boot), Some(hello.presence.latest));
        (peer.problem, peer.setback, peer.is_missed) = (None, None, false);
        tracing::info!(
            peer = peer.trusted.name,
            slow = link.path.is_slow(),
            hops = link.path.hops,
            "linked"
        );
        self.resume_signals(id, hello.follows)
    }

    pub(super) fn handle_left(&mut self, class: Class, mark: Mark, airtime: Option<Duration>) {
        self.parts.metrics.radio.count(class, airtime);
        if let Some((id, token)) = mark
            && let Some(link) = self.links.get_mut(&id)
        {
            link.session.handle_left(self.now, token);
        }
    }

    pub(super) fn drive_links(&mut self) {
        for id in Vec::from_iter(self.links.keys().copied()) {
            if let Err(why) = self.drive(id) {
                self.close_link(id, &why);
            }
        }
    }

    fn drive(&mut self, id: LinkId) -> Result<(), String> {
        self.feed_signals(id)?;
        self.serve_streams(id);
        let (now, stack) = (self.now, &self.parts.stack);
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        while let Some((bytes, token)) =
            link.session.poll_packet(now).map_err(|it| it.to_string())?
        {
            let purpose = if token.is_streams { Class::Tunnel } else { Class::Signal };
            if is_dialled(id) && link.speed.is_none() {
                stack.tell(Command::Identify { link: id, purpose });
            }
            let mark = link.is_on_radio().then_some((id, token));
            let is_taken = stack.tell(Command::Send {
                link: id,
                data: Data(bytes.into()),
                purpose,
                token: mark,
            });
            if mark.is_none() || !is_taken {
                link.session.handle_left(now, token);
            }
        }
        self.parts.metrics.resent.inc_by(link.session.poll_resent());
        if link.speed.is_none() && now > link.since + GREETING_DEADLINE {
            return Err("it does not greet".into());
        }
        if link.session.streams.len() == 0
            && link.session.is_drained()
            && now > link.used + IDLE_DEADLINE
        {
            return Err("the link was idle".into());
        }
        self.serve_streams(id);
        Ok(())
    }

    pub(super) fn handle_closed(&mut self, id: LinkId, timed_out: bool) {
        let why = match self.links.get(&id) {
            None => return self.handle_failed_dial(id, Setback::NoAnswer),
            Some(_) if timed_out => "it has fallen silent",
            Some(link) if link.speed.is_none() => {
                "it closed the link; is this gateway among its `peers`?"
            }
            Some(_) => "it closed the link",
        };
        self.close_link(id, why);
    }

    pub(super) fn close_links(&mut self, which: impl Fn(&Link) -> bool, why: &str) {
        for id in Vec::from_iter(self.links.iter().filter(|it| which(it.1)).map(|it| *it.0)) {
            self.close_link(id, why);
        }
    }

    fn close_link(&mut self, id: LinkId, why: &str) {
        let Some(link) = self.links.remove(&id) else { return };
        self.tunnels.handle_lost_link(id);
        if let Some((radio, ..)) = &self.parts.radio {
            radio.forget(move |mark| mark.is_some_and(|mark| mark.0 == id));
        }
        self.parts.stack.tell(Command::Close { link: id });
        let peer = &mut self.peers[link.peer];
        (peer.link, peer.problem) = (None, Some(why.into()));
        if link.speed.is_some() {
            tracing::info!(peer = peer.trusted.name, "a link ended: {why}");
        }
        if link.speed.is_some() && self.now > link.since + STEADY_AFTER {
            peer.encourage(self.now);
        } else {
            peer.handle_setback(self.now, Setback::Other);
        }
    }
}
