//! The RNode's serial framing, and the commands that are used here.

const END: u8 = 0xc0;
const ESCAPE: u8 = 0xdb;
const ESCAPED_END: u8 = 0xdc;
const ESCAPED_ESCAPE: u8 = 0xdd;
/// A command and the longest packet.
const MAX_FRAME_BYTES: usize = 1 + lofleet_api::gateway::MAX_PACKET_BYTES;

pub(crate) const PACKET: u8 = 0x00;
pub(crate) const FREQUENCY: u8 = 0x01;
pub(crate) const BANDWIDTH: u8 = 0x02;
pub(crate) const POWER: u8 = 0x03;
pub(crate) const SPREADING_FACTOR: u8 = 0x04;
pub(crate) const CODING_RATE: u8 = 0x05;
pub(crate) const STATE: u8 = 0x06;
pub(crate) const DETECT: u8 = 0x08;
pub(crate) const LEAVE: u8 = 0x0a;
pub(crate) const SHORT_LIMIT: u8 = 0x0b;
pub(crate) const LONG_LIMIT: u8 = 0x0c;
pub(crate) const RSSI: u8 = 0x23;
pub(crate) const SNR: u8 = 0x24;
pub(crate) const PLATFORM: u8 = 0x48;
pub(crate) const MCU: u8 = 0x49;
pub(crate) const FIRMWARE: u8 = 0x50;
pub(crate) const RESET: u8 = 0x55;
pub(crate) const ERROR: u8 = 0x90;

pub(crate) const DETECT_REQUEST: u8 = 0x73;
pub(crate) const DETECT_REPLY: u8 = 0x46;
pub(crate) const QUERY: u8 = 0xff;
/// What the RNode adds to a signal strength in dBm.
pub(crate) const RSSI_OFFSET: i16 = 157;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub command: u8,
    pub payload: Vec<u8>,
}

pub fn encode(command: u8, payload: &[u8]) -> Vec<u8> {
    let mut bytes = vec![END];
    for &byte in [command].iter().chain(payload) {
        match byte {
            END => bytes.extend([ESCAPE, ESCAPED_END]),
            ESCAPE => bytes.extend([ESCAPE, ESCAPED_ESCAPE]),
            _ => bytes.push(byte),
        }
    }
    bytes.push(END);
    bytes
}

/// Skips what is no frame, such as a board's boot messages, and frames that are too long.
#[derive(Default)]
pub struct Decoder {
    /// `None` until the next frame starts.
    frame: Option<Vec<u8>>,
    is_escaped: bool,
}

impl Decoder {
    pub fn handle_bytes(&mut self, bytes: &[u8]) -> Vec<Frame> {
        bytes.iter().filter_map(|&byte| self.handle_byte(byte)).collect()
    }

    fn handle_byte(&mut self, byte: u8) -> Option<Frame> {
        let byte = match (std::mem::take(&mut self.is_escaped), byte) {
            (_, END) => {
                let frame = self.frame.replace(Vec::new())?;
                let (&command, payload) = frame.split_first()?;
                return Some(Frame { command, payload: payload.into() });
            }
            (false, ESCAPE) => {
                self.is_escaped = true;
                return None;
            }
            (true, ESCAPED_END) => END,
            (true, ESCAPED_ESCAPE) => ESCAPE,
            (_, byte) => byte,
        };
        self.frame.take_if(|frame| frame.len() == MAX_FRAME_BYTES);
        self.frame.as_mut()?.push(byte);
        None
    }
}

#[test]
fn frames_are_found_among_noise_however_the_bytes_arrive() {
    assert_eq!(encode(1, &[END, 2, ESCAPE]), [0xc0, 1, 0xdb, 0xdc, 2, 0xdb, 0xdd, 0xc0]);
    let (longest, too_long) = (vec![END; 508], encode(PACKET, &[0; 509]));
    let bytes =
        [b"boot\r\n", &encode(PACKET, &longest)[..], &too_long, &encode(6, &[1])[1..]].concat();
    for step in [1, 7, 4096] {
        let mut decoder = Decoder::default();
        let frames = Vec::from_iter(bytes.chunks(step).flat_map(|it| decoder.handle_bytes(it)));
        let frames = Vec::from_iter(frames.into_iter().map(|it| (it.command, it.payload)));
        assert_eq!(frames, [(PACKET, longest.clone()), (6, vec![1])]);
    }
}
