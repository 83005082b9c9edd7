//! Where and how strongly a radio may send: each [`Region`]'s [`Band`]s.
//!
//! The figures come from secondary sources, which `docs/radio.md` names.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Region {
    #[serde(rename = "EU868", alias = "eu868")]
    Eu868,
    #[serde(rename = "US915", alias = "us915")]
    Us915,
    #[serde(rename = "KR920", alias = "kr920")]
    Kr920,
    #[serde(rename = "JP", alias = "jp")]
    Jp,
    #[serde(rename = "TW", alias = "tw")]
    Tw,
    #[serde(rename = "AU915", alias = "au915")]
    Au915,
    /// The radio's own `custom` band.
    #[serde(alias = "custom", alias = "CUSTOM")]
    Custom,
}

/// A channel is allowed if one band holds the whole of its width, and allows its power.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Band {
    pub low_hz: u32,
    pub high_hz: u32,
    pub max_power_dbm: u8,
    /// Of any hour. 100 is no limit.
    pub duty_cycle_percent: f64,
}

const fn band(low_khz: u32, high_khz: u32, max_power_dbm: u8, duty_cycle_percent: f64) -> Band {
    Band { low_hz: low_khz * 1000, high_hz: high_khz * 1000, max_power_dbm, duty_cycle_percent }
}

const EU868: [Band; 5] = [
    band(863_000, 865_000, 14, 0.1),
    band(865_000, 868_600, 14, 1.0),
    band(868_700, 869_200, 14, 0.1),
    band(869_400, 869_650, 27, 10.0),
    band(869_700, 870_000, 14, 1.0),
];
const US915: [Band; 1] = [band(902_000, 928_000, 30, 100.0)];
const KR920: [Band; 2] = [band(920_000, 923_000, 10, 100.0), band(922_000, 923_000, 14, 100.0)];
const JP: [Band; 2] = [band(920_500, 922_400, 13, 100.0), band(920_500, 923_500, 13, 10.0)];
/// The lower of the two powers, which holds indoors and on the coast.
const TW: [Band; 1] = [band(920_000, 925_000, 27, 100.0)];
const AU915: [Band; 1] = [band(915_000, 928_000, 30, 100.0)];

impl Region {
    pub const ALL: [Self; 7] =
        [Self::Eu868, Self::Us915, Self::Kr920, Self::Jp, Self::Tw, Self::Au915, Self::Custom];

    /// Empty for [`Self::Custom`].
    pub fn bands(self) -> &'static [Band] {
        match self {
            Self::Eu868 => &EU868,
            Self::Us915 => &US915,
            Self::Kr920 => &KR920,
            Self::Jp => &JP,
            Self::Tw => &TW,
            Self::Au915 => &AU915,
            Self::Custom => &[],
        }
    }

    /// The region's rules that a gateway does not enforce, beyond antenna gain.
    pub fn unenforced(self) -> Option<&'static str> {
        match self {
            Self::Us915 => Some("a fixed channel may have to be 500 kHz wide, and nothing hops"),
            Self::Kr920 => Some("listen before talk"),
            Self::Jp => Some("listen before talk, and the longest single transmission"),
            Self::Eu868 | Self::Tw | Self::Au915 | Self::Custom => None,
        }
    }
}

impl Band {
    pub fn holds(&self, frequency_hz: u32, bandwidth_hz: u32) -> bool {
        let (middle, half) = (i64::from(frequency_hz), i64::from(bandwidth_hz / 2));
        middle - half >= self.low_hz.into() && middle + half <= self.high_hz.into()
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["EU868", "US915", "KR920", "JP", "TW", "AU915", "Custom"][*self as usize])
    }
}

impl fmt::Display for Band {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {} Hz at up to {} dBm", self.low_hz, self.high_hz, self.max_power_dbm)
    }
}
