//! The server's side of WebSocket framing, on tungstenite's frame headers.
//!
//! Its streams are not used, because the broker has to learn a message's size before it makes room
//! for the body, keep no buffer for an idle connection, and send one encoded frame to many.

mod read;

use bytes::Bytes;
use lofleet_wire::Wire;
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
pub(crate) use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

pub(crate) use self::read::Reader;

const MAX_HEADER_BYTES: usize = 10;
const MAX_CONTROL_BYTES: usize = 125;

/// Why a connection ends.
#[derive(Debug)]
pub(crate) struct Close {
    code: CloseCode,
    reason: String,
}

impl Close {
    pub(crate) fn new(code: CloseCode, reason: impl ToString) -> Self {
        Self { code, reason: reason.to_string() }
    }

    pub(crate) fn normal() -> Self {
        Self::new(CloseCode::Normal, "")
    }

    pub(crate) fn frame(&self) -> Bytes {
        let reason = &self.reason[..self.reason.floor_char_boundary(MAX_CONTROL_BYTES - 2)];
        control(Control::Close, &[&u16::from(self.code).to_be_bytes(), reason.as_bytes()].concat())
    }
}

/// A binary message that holds `value`.
pub(crate) fn message(value: &impl Wire) -> Bytes {
    frame(OpCode::Data(Data::Binary), |out| value.encode(out))
}

pub(crate) fn ping() -> Bytes {
    control(Control::Ping, &[])
}

fn control(kind: Control, payload: &[u8]) -> Bytes {
    frame(OpCode::Control(kind), |out| out.extend_from_slice(payload))
}

/// The payload is written first, after a gap that the header then fills from the right.
fn frame(opcode: OpCode, payload: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut out = Vec::with_capacity(128);
    out.resize(MAX_HEADER_BYTES, 0);
    payload(&mut out);
    let (header, length) =
        (FrameHeader { opcode, ..FrameHeader::default() }, out.len() - MAX_HEADER_BYTES);
    let start = MAX_HEADER_BYTES - header.len(length as u64);
    header.format(length as u64, &mut &mut out[start..]).expect("the gap fits any header");
    Bytes::from(out).slice(start..)
}
