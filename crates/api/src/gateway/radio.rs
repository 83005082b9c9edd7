//! A [`Radio`]'s settings, whether its region allows them, and the airtime of a packet.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Band, Ifac, Region};

/// The most that an RNode takes at once.
pub const MAX_PACKET_BYTES: usize = 508;
/// A longer packet takes two LoRa frames, each with a byte of header.
pub const MAX_FRAME_PACKET_BYTES: usize = 254;
/// What LoRa modems can do.
pub const BANDWIDTHS_HZ: [u32; 10] =
    [7_800, 10_400, 15_600, 20_800, 31_250, 41_700, 62_500, 125_000, 250_000, 500_000];

const LEAST_PREAMBLE_SYMBOLS: u64 = 18;
const LEAST_PREAMBLE: Duration = Duration::from_millis(24);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Radio {
    /// The RNode's serial port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<PathBuf>,
    pub region: Region,
    /// The middle of the channel.
    pub frequency_hz: u32,
    #[serde(default = "default_bandwidth_hz")]
    pub bandwidth_hz: u32,
    /// 7 to 12.
    #[serde(default = "default_spreading_factor")]
    pub spreading_factor: u8,
    /// 5 to 8, for 4/5 to 4/8.
    #[serde(default = "default_coding_rate")]
    pub coding_rate: u8,
    pub tx_power_dbm: u8,
    /// Lowers the band's duty cycle. It never raises it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub duty_cycle_percent: Option<f64>,
    /// The band of [`Region::Custom`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub custom: Option<Band>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ifac: Option<Ifac>,
}

fn default_bandwidth_hz() -> u32 {
    125_000
}

fn default_spreading_factor() -> u8 {
    8
}

fn default_coding_rate() -> u8 {
    5
}

/// What decides how long a packet is on the air.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Modulation {
    bandwidth_hz: u32,
    spreading_factor: u8,
    coding_rate: u8,
}

impl Modulation {
    pub fn new(bandwidth_hz: u32, spreading_factor: u8, coding_rate: u8) -> Result<Self, String> {
        if !BANDWIDTHS_HZ.contains(&bandwidth_hz) {
            Err(format!("bandwidthHz is {bandwidth_hz}; it must be one of {BANDWIDTHS_HZ:?}"))
        } else if !(7..=12).contains(&spreading_factor) {
            Err(format!("spreadingFactor is {spreading_factor}; it must be 7 to 12"))
        } else if !(5..=8).contains(&coding_rate) {
            Err(format!("codingRate is {coding_rate}; it must be 5 to 8"))
        } else {
            Ok(Self { bandwidth_hz, spreading_factor, coding_rate })
        }
    }

    pub fn bits_per_second(&self) -> u32 {
        let bits = f64::from(self.spreading_factor) * 4.0 / f64::from(self.coding_rate);
        (bits / self.symbol().as_secs_f64()).round() as u32
    }

    pub fn symbol(&self) -> Duration {
        let nanos = (1_000_000_000_u64 << self.spreading_factor).div_ceil(self.bandwidth_hz.into());
        Duration::from_nanos(nanos)
    }

    /// Of a packet as the host hands it over, with both frames of one that is split.
    pub fn airtime(&self, packet_bytes: usize) -> Duration {
        let first = packet_bytes.min(MAX_FRAME_PACKET_BYTES);
        let second = Some(packet_bytes - first).filter(|rest| *rest > 0);
        [first].into_iter().chain(second).map(|bytes| self.frame_airtime(bytes as u64 + 1)).sum()
    }

    /// Semtech's formula, with an explicit header and a CRC, and the RNode's longer preamble.
    fn frame_airtime(&self, bytes: u64) -> Duration {
        let (symbol, factor) = (self.symbol(), u64::from(self.spreading_factor));
        let preamble = LEAST_PREAMBLE.as_nanos().div_ceil(symbol.as_nanos()) as u64;
        let is_low_rate = symbol.as_millis() > 16;
        let bits = (8 * bytes + 44).saturating_sub(4 * factor);
        let blocks = bits.div_ceil(4 * (factor - 2 * u64::from(is_low_rate)));
        let symbols =
            preamble.max(LEAST_PREAMBLE_SYMBOLS) + 8 + blocks * u64::from(self.coding_rate);
        // The sync word adds 4.25 symbols.
        symbol * (4 * symbols + 17) as u32 / 4
    }
}

impl Radio {
    pub fn modulation(&self) -> Result<Modulation, String> {
        Modulation::new(self.bandwidth_hz, self.spreading_factor, self.coding_rate)
    }

    /// How long it may send in any hour, or why the settings are refused.
    pub fn hourly_airtime(&self) -> Result<Duration, String> {
        let longest = self.modulation()?.airtime(MAX_PACKET_BYTES);
        let own = self.duty_cycle_percent.unwrap_or(100.0);
        let percents = self.custom.iter().map(|band| band.duty_cycle_percent).chain([own]);
        if !percents.into_iter().all(|percent| percent > 0.0 && percent <= 100.0) {
            return Err("dutyCyclePercent must be more than 0 and at most 100".into());
        }
        let percent = self.band()?.duty_cycle_percent.min(own);
        let hourly = Duration::from_millis((percent * 36_000.0) as u64);
        if hourly < longest * 4 {
            return Err(format!(
                "a duty cycle of {percent} % is {hourly:.1?} an hour, and one packet takes \
                 {longest:.1?}; at least four must fit for a link to be made, so choose a lower \
                 spreadingFactor or another band"
            ));
        }
        Ok(hourly)
    }

    /// Of the bands that allow it, the one with the most airtime.
    fn band(&self) -> Result<Band, String> {
        let Self { region, frequency_hz, bandwidth_hz, tx_power_dbm, .. } = *self;
        let bands = match (region, &self.custom) {
            (Region::Custom, Some(band)) => std::slice::from_ref(band),
            (Region::Custom, None) => {
                let fields = "lowHz, highHz, maxPowerDbm and dutyCyclePercent";
                return Err(format!("region Custom needs `custom`, with {fields}"));
            }
            (_, Some(_)) => return Err("`custom` needs region Custom".into()),
            (_, None) => region.bands(),
        };
        let allowing = bands.iter().filter(|band| {
            band.holds(frequency_hz, bandwidth_hz) && tx_power_dbm <= band.max_power_dbm
        });
        let best = allowing.max_by(|a, b| a.duty_cycle_percent.total_cmp(&b.duty_cycle_percent));
        best.copied().ok_or_else(|| {
            format!(
                "region {region} does not allow {bandwidth_hz} Hz around {frequency_hz} Hz at \
                 {tx_power_dbm} dBm; the whole channel must lie within {}",
                Vec::from_iter(bands.iter().map(Band::to_string)).join(", or ")
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn airtimes_match_the_table_in_the_manual() {
        for (factor, bandwidth_hz, rate, millis) in [
            (7, 125_000, 5_469, [211, 288, 416, 817]),
            (8, 125_000, 3_125, [369, 502, 728, 1_424]),
            (10, 125_000, 977, [1_231, 1_640, 2_378, 4_674]),
            (12, 125_000, 293, [4_923, 6_562, 9_347, 18_530]),
            (8, 500_000, 12_500, [107, 140, 197, 386]),
        ] {
            let modulation = Modulation::new(bandwidth_hz, factor, 5).unwrap();
            let found = [115, 167, 254, 499]
                .map(|bytes| (modulation.airtime(bytes).as_secs_f64() * 1000.0).round() as u64);
            assert_eq!((modulation.bits_per_second(), found), (rate, millis), "SF{factor}");
        }
    }

    fn radio(region: Region, frequency_hz: u32, tx_power_dbm: u8) -> Radio {
        let settings = serde_json::json!({
            "region": region, "frequencyHz": frequency_hz, "txPowerDbm": tx_power_dbm,
        });
        serde_json::from_value(settings).unwrap()
    }

    fn seconds(region: Region, frequency_hz: u32, tx_power_dbm: u8) -> Result<u64, String> {
        let radio = Radio { spreading_factor: 7, ..radio(region, frequency_hz, tx_power_dbm) };
        radio.hourly_airtime().map(|hourly| hourly.as_secs())
    }

    #[test]
    fn an_hour_with_no_room_for_a_link_is_refused() {
        let refusal = radio(Region::Eu868, 864_000_000, 14).hourly_airtime().unwrap_err();
        assert!(refusal.contains("at least four must fit"), "{refusal}");
    }

    #[test]
    fn the_whole_channel_and_its_power_must_fit_one_band() {
        for (region, frequency_hz, power, allowed) in [
            (Region::Eu868, 869_525_000, 27, Some(360)),
            (Region::Eu868, 869_587_500, 14, Some(360)),
            (Region::Eu868, 869_587_501, 14, None),
            (Region::Eu868, 868_100_000, 14, Some(36)),
            (Region::Eu868, 868_100_000, 15, None),
            (Region::Eu868, 864_000_000, 14, Some(3)),
            (Region::Eu868, 0, 0, None),
            (Region::Us915, 914_875_000, 30, Some(3600)),
            (Region::Us915, 869_525_000, 14, None),
            (Region::Kr920, 922_000_000, 10, Some(3600)),
            (Region::Kr920, 922_000_000, 11, None),
            (Region::Kr920, 922_100_000, 14, Some(3600)),
            (Region::Jp, 921_000_000, 13, Some(3600)),
            (Region::Jp, 922_400_000, 13, Some(360)),
            (Region::Jp, 921_000_000, 14, None),
            (Region::Tw, 923_000_000, 27, Some(3600)),
            (Region::Tw, 925_000_000, 27, None),
            (Region::Au915, 916_000_000, 30, Some(3600)),
            (Region::Au915, 914_875_000, 30, None),
            (Region::Custom, 433_500_000, 10, None),
        ] {
            let found = seconds(region, frequency_hz, power);
            assert_eq!(found.ok(), allowed, "{region} {frequency_hz} {power}");
        }
        let refusal = seconds(Region::Eu868, 915_000_000, 14).unwrap_err();
        assert!(refusal.contains("869400000 to 869650000 Hz at up to 27 dBm"), "{refusal}");
    }
}
