//! What a broker and its own gateway say before a tunnel's bytes begin. None of it is sent on.
//!
//! A broker that dials a tunnel writes a [`Request`] and reads a [`Notice`]. A gateway that brings a
//! peer's stream to a broker writes [`Notice::Open`] first. Each is [`MAGIC`], two bytes of length,
//! and a BARE value.

use std::io;

use lofleet_wire::{PubKey, Wire, choice, record, versioned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// No TLS record starts with its first byte.
pub const MAGIC: [u8; 4] = *b"LFT1";
const MAX_BYTES: usize = 1024;

versioned! {
    pub struct Request {
        /// The broker to reach, of those behind the other gateway.
        pub broker: PubKey,
    }
}

choice! {
    pub enum Notice {
        0 => Open(Speed),
        /// Why there is no link to the other gateway.
        1 => Refused(String),
    }
}

record! {
    /// It holds for as long as the stream lasts.
    #[derive(Copy)]
    pub struct Speed {
        /// `None` unless the path crosses a radio.
        pub radio: Option<RadioSpeed>,
    }

    /// Estimates of what a stream carries, in either direction.
    #[derive(Copy)]
    pub struct RadioSpeed {
        /// While there is airtime.
        pub bytes_per_second: u32,
        /// What the duty cycles let through in any hour. Beyond it, everything waits.
        pub bytes_per_hour: u32,
    }
}

pub async fn write(output: &mut (impl AsyncWrite + Unpin), value: &impl Wire) -> io::Result<()> {
    let bytes = value.to_bytes();
    let length = u16::try_from(bytes.len()).map_err(io::Error::other)?;
    output.write_all(&[&MAGIC[..], &length.to_le_bytes(), &bytes].concat()).await
}

/// Reads nothing beyond the value.
pub async fn read<T: Wire>(input: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let foreign = || io::Error::new(io::ErrorKind::InvalidData, "it does not speak of tunnels");
    let mut head = [0; 6];
    input.read_exact(&mut head).await?;
    let length = usize::from(u16::from_le_bytes([head[4], head[5]]));
    if head[..4] != MAGIC || length > MAX_BYTES {
        return Err(foreign());
    }
    let mut bytes = vec![0; length];
    input.read_exact(&mut bytes).await?;
    T::from_bytes(bytes).map_err(|_| foreign())
}
