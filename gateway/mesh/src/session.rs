//! Signals and streams over one Reticulum link: a [`Session`]. It does no I/O and reads no clock.
//!
//! Reticulum's own channels are not used. They prove each packet, which costs a quarter more airtime,
//! and they give up on a packet that is only waiting for the duty cycle. `docs/mesh.md` describes the
//! protocol.

mod lane;
mod streams;
mod timing;
pub(crate) mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use lofleet_wire::{Bytes, DecodeError, Wire};

use self::lane::{Lane, Source};
pub(crate) use self::streams::{StreamEvent, Streams};
pub(crate) use self::timing::{Path, Timing, slower};
use self::wire::{Control, Packet};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error("it has stopped answering")]
    Silent,
    #[error("the link has carried all that one can")]
    WornOut,
    #[error("{0}")]
    Broke(&'static str),
    #[error("it sent what this version does not know: {0}")]
    Malformed(#[from] DecodeError),
}

/// Goes with a packet, and must come back to [`Session::handle_left`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Token {
    pub(crate) is_streams: bool,
    pub(crate) has_segment: bool,
}

pub(crate) struct Session {
    pub(crate) streams: Streams,
    timing: Timing,
    /// For signals, and for streams.
    lanes: [Lane; 2],
    controls: VecDeque<Bytes>,
    is_greeted: bool,
}

impl Session {
    pub(crate) fn new(timing: Timing, is_dialler: bool) -> Self {
        let mut lanes = [Lane::new(false), Lane::new(true)];
        // The other end may have missed the last packet of Reticulum's handshake.
        lanes[0].is_doubtful = is_dialler;
        let (streams, controls) = (Streams::new(is_dialler), VecDeque::new());
        Self { streams, timing, lanes, controls, is_greeted: false }
    }

    pub(crate) fn send(&mut self, control: &Control) {
        self.controls.push_back(control.to_bytes());
    }

    /// Whether all that was given to [`Self::send`] has been acknowledged.
    pub(crate) fn is_drained(&self) -> bool {
        self.controls.is_empty() && self.lanes[0].is_drained()
    }

    pub(crate) fn doubt(&mut self) {
        self.lanes[0].doubt();
    }

    /// How many segments were sent again since the last call.
    pub(crate) fn poll_resent(&mut self) -> u64 {
        self.lanes.iter_mut().map(|lane| std::mem::take(&mut lane.resent)).sum()
    }

    /// What it gives is acknowledged by the next packet. The first is a greeting, and no other is.
    pub(crate) fn handle_packet(
        &mut self,
        now: Duration,
        bytes: Bytes,
    ) -> Result<Vec<Control>, Failure> {
        let (packet, mut controls) = (Packet::from_bytes(bytes)?, Vec::new());
        let is_streams = packet.is_streams;
        if is_streams && !self.is_greeted {
            return Ok(controls);
        }
        for payload in
            self.lanes[usize::from(is_streams)].handle_packet(now, &self.timing, packet)?
        {
            if is_streams {
                self.streams.handle_payload(payload)?;
                continue;
            }
            let control = Control::from_bytes(payload)?;
            if matches!(control, Control::Hello(_)) == std::mem::replace(&mut self.is_greeted, true)
            {
                return Err(Failure::Broke("it did not greet first, and once"));
            }
            controls.push(control);
        }
        Ok(controls)
    }

    pub(crate) fn handle_left(&mut self, now: Duration, token: Token) {
        self.lanes[usize::from(token.is_streams)].handle_left(now, token.has_segment);
    }

    pub(crate) fn poll_packet(&mut self, now: Duration) -> Result<Option<(Bytes, Token)>, Failure> {
        let packet = match self.lanes[0].poll_packet(now, &self.timing, &mut self.controls)? {
            None => self.lanes[1].poll_packet(now, &self.timing, &mut self.streams)?,
            packet => packet,
        };
        Ok(packet.map(|packet| {
            let token =
                Token { is_streams: packet.is_streams, has_segment: packet.segment.is_some() };
            (packet.to_bytes(), token)
        }))
    }

    /// When [`Self::poll_packet`] has something, if nothing else happens.
    pub(crate) fn next_due(&self) -> Option<Duration> {
        self.lanes.iter().filter_map(|lane| lane.next_due(&self.timing)).min()
    }
}

impl Source for VecDeque<Bytes> {
    fn has_more(&self) -> bool {
        !self.is_empty()
    }

    fn take(&mut self, _: usize) -> Bytes {
        self.pop_front().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests;
