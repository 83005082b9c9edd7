//! Another gateway, and when to dial it: the [`Peer`]. It does no I/O.

use std::time::Duration;

use lofleet_api::gateway::TrustedPeer;

use crate::session::wire::Presence;
use crate::signal::{Kind, Position};
use crate::stack::LinkId;

/// A handshake is five packets, and a poor channel loses one of them more often than not.
const QUICK_TRIES: u32 = 8;
const LONGEST_PAUSE_WITH_RADIO: Duration = Duration::from_secs(900);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A link that has lasted this long was no part of a run of failures.
pub(super) const STEADY_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Setback {
    NoPath,
    NoAnswer,
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Listed,
    Vouched,
    Guest,
}

pub(super) struct Peer {
    pub(super) trusted: TrustedPeer,
    pub(super) standing: Standing,
    /// Whether the Radicle service has taken its proof.
    pub(super) is_hosted: bool,
    pub(super) link: Option<LinkId>,
    /// The link that is being made, and since when.
    pub(super) dialling: Option<(LinkId, Duration)>,
    /// How far we have its signals, and how far it says that they go.
    pub(super) follows: Position,
    pub(super) latest: Option<Position>,
    /// How far we had them when, as a guest, it first sent one that only a trusted peer may.
    pub(super) before_dropping: Option<Position>,
    /// The number of our last signal that it has.
    pub(super) delivered: u32,
    pub(super) boot: Option<u32>,
    pub(super) heard: Option<Duration>,
    pub(super) hops: Option<u8>,
    /// Whether its last announce or link came by radio.
    pub(super) by_radio: bool,
    /// Whether a path to it has been asked for since it was last heard.
    pub(super) is_missed: bool,
    pub(super) problem: Option<String>,
    pub(super) setback: Option<Setback>,
    /// How long a full packet takes on this gateway's radio.
    pub(super) packet_time: Option<Duration>,
    failures: u32,
    not_before: Duration,
}

impl Peer {
    pub(super) fn new(
        trusted: TrustedPeer,
        (follows, delivered): (Position, u32),
        packet_time: Option<Duration>,
    ) -> Self {
        let (link, dialling, latest, boot, heard, hops, problem, setback, failures, not_before) =
            Default::default();
        Self {
            trusted,
            standing: Standing::Listed,
            is_hosted: false,
            before_dropping: None,
            link,
            dialling,
            follows,
            latest,
            delivered,
            boot,
            heard,
            hops,
            by_radio: false,
            is_missed: false,
            problem,
            setback,
            packet_time,
            failures,
            not_before,
        }
    }

    pub(super) fn into_guest(self) -> Self {
        Self { standing: Standing::Guest, ..self }
    }

    /// A guest that has proved nothing.
    pub(super) fn is_strange(&self) -> bool {
        self.standing == Standing::Guest && !self.is_hosted
    }

    /// Whether the Radicle service should meet it, now that it has said this.
    pub(super) fn is_news(&self, presence: Presence) -> bool {
        !self.is_hosted || self.boot != Some(presence.boot)
    }

    pub(super) fn shares(&self, kind: Kind) -> bool {
        self.standing != Standing::Guest || (self.is_hosted && kind == Kind::RADICLE)
    }

    /// Whether signals wait in either direction. `ours` is the end of our log.
    pub(super) fn is_behind(&self, ours: Position) -> bool {
        let is_owed = self.delivered < ours.number;
        match self.standing {
            // Its log may end in a signal that is not for us.
            Standing::Guest => self.is_hosted && is_owed,
            _ => is_owed || self.latest.is_some_and(|it| it.number > 0 && it != self.follows),
        }
    }

    pub(super) fn may_dial(&self, now: Duration) -> bool {
        self.link.is_none() && self.dialling.is_none() && self.not_before <= now
    }

    /// Something has changed for the better, so it is worth trying soon.
    pub(super) fn encourage(&mut self, now: Duration) {
        self.failures = 0;
        self.not_before =
            now + self.packet_time.unwrap_or_default().mul_f64(rand::random_range(1.0..4.0));
    }

    /// Says whether to ask the network for a path, since the known one may be stale.
    pub(super) fn handle_setback(&mut self, now: Duration, setback: Setback) -> bool {
        self.failures = self.failures.saturating_add(1);
        let (least, most) = match self.packet_time {
            Some(time) => (Duration::from_secs(2) + time * 4, LONGEST_PAUSE_WITH_RADIO),
            None => (Duration::from_secs(1), LONGEST_PAUSE),
        };
        let pause = (least * (1 << self.failures.saturating_sub(QUICK_TRIES).min(16))).min(most);
        self.not_before = now + pause.mul_f64(rand::random_range(0.5..1.0));
        self.setback = Some(setback);
        setback == Setback::NoPath
            || (setback == Setback::NoAnswer && self.failures.is_multiple_of(2))
    }
}

#[test]
fn a_peer_that_stays_away_is_dialled_a_few_times_an_hour() {
    let trusted =
        TrustedPeer { name: "far".into(), address: lofleet_api::gateway::Address([0; 16]) };
    let mut peer = Peer::new(trusted, Default::default(), Some(Duration::from_millis(800)));
    let mut dials = [0; 2];
    for now in (0..7200).map(Duration::from_secs) {
        if peer.may_dial(now) {
            dials[now.as_secs() as usize / 3600] += 1;
            peer.handle_setback(now, Setback::NoPath);
        }
    }
    assert!(matches!(dials, [15..25, 4..9]), "{dials:?}");
}
