//! The protocol's coarse times.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::codec::Reader;
use crate::{DecodeError, Wire, choice};

/// 2022-02-22T22:22:00Z.
const EPOCH_UNIX_SECONDS: u64 = 1_645_568_520;

/// Whole minutes since the protocol's epoch, 2022-02-22T22:22:00Z.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u32);

impl Timestamp {
    /// The minute that `time` falls in, clamped to the range of the type.
    pub fn at(time: SystemTime) -> Self {
        let since_epoch = time.duration_since(Self(0).to_time()).unwrap_or_default();
        Self(u32::try_from(since_epoch.as_secs() / 60).unwrap_or(u32::MAX))
    }

    /// The start of this minute. Whatever expires at this timestamp is gone from then on.
    pub fn to_time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(EPOCH_UNIX_SECONDS + u64::from(self.0) * 60)
    }
}

impl Wire for Timestamp {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        u32::decode(input).map(Self)
    }
}

choice! {
    /// A short span of time.
    #[derive(Copy)]
    pub enum RelTime {
        0 => Seconds(u8),
        1 => Minutes(u8),
        2 => Hours(u8),
        3 => Days(u8),
    }
}

impl RelTime {
    /// The shortest span that is not below `duration`, or else the longest, 255 days.
    pub fn at_least(duration: Duration) -> Self {
        let count = |unit: u128| u8::try_from(duration.as_millis().div_ceil(unit * 1000)).ok();
        let shorter = count(1).map(Self::Seconds).or(count(60).map(Self::Minutes));
        let days = Self::Days(count(86_400).unwrap_or(u8::MAX));
        shorter.or(count(3600).map(Self::Hours)).unwrap_or(days)
    }

    pub fn to_duration(self) -> Duration {
        let (count, unit) = match self {
            Self::Seconds(count) => (count, 1),
            Self::Minutes(count) => (count, 60),
            Self::Hours(count) => (count, 3600),
            Self::Days(count) => (count, 86_400),
        };
        Duration::from_secs(u64::from(count) * unit)
    }
}
