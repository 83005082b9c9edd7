//! What an emulated radio answers on its serial port: its [`Firmware`].

use lofleet_api::gateway::Modulation;

use super::channel::Tuning;
use crate::kiss::{self, Frame};

const VERSION: [u8; 2] = [1, 86];
const ESP32_PLATFORM: u8 = 0x80;
const ESP32_MCU: u8 = 0x81;
/// That of a plain SX1262.
const MAX_POWER_DBM: u8 = 22;
/// Every packet that arrives has this strength.
const RSSI_DBM: i16 = -90;
const SNR_QUARTER_DB: u8 = 32;

#[derive(Default)]
pub(super) struct Firmware {
    frequency_hz: u32,
    bandwidth_hz: u32,
    spreading_factor: u8,
    coding_rate: u8,
    is_on: bool,
}

impl Firmware {
    /// It echoes the airtime limits and keeps to none, so that a host's own limit can be seen.
    pub(super) fn handle_command(&mut self, Frame { command, payload }: &Frame) -> Option<Vec<u8>> {
        let mut reply = payload.clone();
        match (*command, &payload[..]) {
            (kiss::DETECT, [kiss::DETECT_REQUEST]) => reply = vec![kiss::DETECT_REPLY],
            (kiss::FIRMWARE, _) => reply = VERSION.into(),
            (kiss::PLATFORM, _) => reply = vec![ESP32_PLATFORM],
            (kiss::MCU, _) => reply = vec![ESP32_MCU],
            (kiss::FREQUENCY, &[a, b, c, d]) => {
                self.frequency_hz = u32::from_be_bytes([a, b, c, d])
            }
            (kiss::BANDWIDTH, &[a, b, c, d]) => {
                self.bandwidth_hz = u32::from_be_bytes([a, b, c, d])
            }
            (kiss::POWER, &[power]) => reply = vec![power.min(MAX_POWER_DBM)],
            (kiss::SPREADING_FACTOR, &[factor]) => self.spreading_factor = factor,
            (kiss::CODING_RATE, &[rate]) => self.coding_rate = rate,
            (kiss::SHORT_LIMIT | kiss::LONG_LIMIT, [_, _]) => {}
            (kiss::STATE, &[state]) => {
                self.is_on = if state == kiss::QUERY { self.is_on } else { state == 1 };
                reply = vec![self.tuning().is_some().into()];
            }
            _ => return None,
        }
        Some(kiss::encode(*command, &reply))
    }

    /// `None` while it is off.
    pub(super) fn tuning(&self) -> Option<Tuning> {
        let Self { frequency_hz, bandwidth_hz, spreading_factor, coding_rate, is_on } = *self;
        let modulation = Modulation::new(bandwidth_hz, spreading_factor, coding_rate).ok()?;
        is_on.then_some(Tuning {
            channel: (frequency_hz, bandwidth_hz, spreading_factor),
            modulation,
        })
    }
}

pub(super) fn reception(packet: &[u8]) -> Vec<u8> {
    let rssi = kiss::encode(kiss::RSSI, &[(RSSI_DBM + kiss::RSSI_OFFSET) as u8]);
    [rssi, kiss::encode(kiss::SNR, &[SNR_QUARTER_DB]), kiss::encode(kiss::PACKET, packet)].concat()
}
