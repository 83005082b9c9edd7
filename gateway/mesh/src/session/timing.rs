//! How fast a link's [`Path`] is, and the [`Timing`] that follows from it.

use std::time::Duration;

use lofleet_api::gateway::tunnel::{RadioSpeed, Speed};
use lofleet_api::gateway::{MAX_PACKET_BYTES, Modulation};
use lofleet_radio::BULK_SHARE;

use super::wire::{CHUNK_HEADER_BYTES, HEADER_BYTES};

/// What a link packet holds at Reticulum's base size. Only fast interfaces agree on more.
const RADIO_PAYLOAD_BYTES: usize = 431;
const MAX_PAYLOAD_BYTES: usize = 16_000;
const MAX_ROUND_TRIP: Duration = Duration::from_secs(60);
/// Waiting for the channel, and acknowledgements, as a multiple of the data's airtime.
const OVERHEAD: f64 = 1.3;
/// Taken for a radio on the way that belongs to neither end.
const ASSUMED_LIMIT: Duration = Duration::from_secs(360);

#[derive(Clone, Copy)]
pub(crate) struct Path {
    pub(crate) payload_bytes: usize,
    pub(crate) round_trip: Duration,
    pub(crate) hops: u8,
    /// With its hourly airtime, if the first hop is this gateway's radio.
    pub(crate) radio: Option<(Modulation, Duration)>,
}

pub(crate) struct Timing {
    /// The most segments under way at once.
    pub(super) burst: usize,
    /// A long burst asks for an answer this often, so that it need never stop.
    pub(super) poll_interval: u32,
    pub(super) payload_bytes: usize,
    pub(super) least_timeout: Duration,
    /// How long an answer waits for data to ride on.
    pub(super) answer_delay: Duration,
    pub(super) seed: u32,
}

impl Path {
    pub(crate) fn is_slow(&self) -> bool {
        self.radio.is_some() || self.payload_bytes <= RADIO_PAYLOAD_BYTES
    }

    /// How long a full packet takes on one hop. Reticulum's handshake is about half as long.
    fn packet_time(&self) -> Duration {
        let guess = (self.round_trip.min(MAX_ROUND_TRIP) * 3 / 2).max(Duration::from_millis(20));
        self.radio.map_or(guess, |(modulation, _)| modulation.airtime(MAX_PACKET_BYTES))
    }

    /// What this end can tell. The link's speed is the [`slower`] of the two ends'.
    pub(crate) fn speed(&self) -> Speed {
        let chunk_bytes = RADIO_PAYLOAD_BYTES - HEADER_BYTES - CHUNK_HEADER_BYTES;
        let on_air = chunk_bytes as f64 / self.packet_time().as_secs_f64() / OVERHEAD;
        // A relay on the same channel takes as long again.
        let per_second = on_air / f64::from(self.radio.map_or(1, |_| self.hops.clamp(1, 4)));
        let limit = self.radio.map_or(ASSUMED_LIMIT, |(_, limit)| limit).as_secs_f64();
        let per_hour = (on_air * limit * BULK_SHARE).min(per_second * 3600.0);
        let radio = RadioSpeed {
            bytes_per_second: per_second.max(1.0) as u32,
            bytes_per_hour: per_hour.max(chunk_bytes as f64) as u32,
        };
        Speed { radio: self.is_slow().then_some(radio) }
    }

    pub(crate) fn timing(&self, seed: u32) -> Timing {
        let round_trip = self.round_trip.min(MAX_ROUND_TRIP);
        if !self.is_slow() {
            return Timing {
                burst: 16,
                poll_interval: 4,
                payload_bytes: self.payload_bytes.min(MAX_PAYLOAD_BYTES) - HEADER_BYTES,
                least_timeout: round_trip * 3 + Duration::from_secs(1),
                answer_delay: Duration::from_millis(5),
                seed,
            };
        }
        // Behind a backbone, a whole burst waits at the radio before its answer can come.
        let packets = self.radio.map_or(7, |_| 2 + 2 * u32::from(self.hops.clamp(1, 8)));
        Timing {
            burst: if self.hops == 1 { 6 } else { 4 },
            poll_interval: u32::MAX,
            payload_bytes: RADIO_PAYLOAD_BYTES - HEADER_BYTES,
            least_timeout: self.packet_time() * packets + Duration::from_secs(1),
            answer_delay: Duration::from_millis(400),
            seed,
        }
    }
}

pub(crate) fn slower(ours: Speed, theirs: Speed) -> Speed {
    let radio = ours.radio.into_iter().chain(theirs.radio).reduce(|a, b| RadioSpeed {
        bytes_per_second: a.bytes_per_second.min(b.bytes_per_second),
        bytes_per_hour: a.bytes_per_hour.min(b.bytes_per_hour),
    });
    let at_least_one = |it: RadioSpeed| RadioSpeed {
        bytes_per_second: it.bytes_per_second.max(1),
        bytes_per_hour: it.bytes_per_hour.max(1),
    };
    Speed { radio: radio.map(at_least_one) }
}
