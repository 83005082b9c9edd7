//! A lean client [`Socket`] for both sides, so that the load generator takes little of the cores.

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

const READ_BYTES: usize = 256 * 1024;
const BINARY: u8 = 0x82;
const PING: u8 = 0x89;
const PONG: [u8; 6] = [0x8a, 0x80, 0, 0, 0, 0];

/// A binary message, with a mask of zeros.
pub(crate) fn frame(payload: &[u8]) -> Vec<u8> {
    let length = u16::try_from(payload.len()).unwrap();
    match length {
        ..126 => [&[BINARY, 0x80 | length as u8][..], &[0; 4], payload].concat(),
        _ => [&[BINARY, 0xfe][..], &length.to_be_bytes(), &[0; 4], payload].concat(),
    }
}

pub(crate) struct Socket {
    stream: TcpStream,
    unread: BytesMut,
}

impl Socket {
    /// Nothing may be on its way.
    pub(crate) fn take(socket: WebSocketStream<MaybeTlsStream<TcpStream>>) -> Self {
        let MaybeTlsStream::Plain(stream) = socket.into_inner() else { unreachable!() };
        Self { stream, unread: BytesMut::new() }
    }

    pub(crate) async fn send(&mut self, frames: &[u8]) {
        self.stream.write_all(frames).await.unwrap();
    }

    pub(crate) fn has_message(&self) -> bool {
        self.whole_frame().is_some()
    }

    pub(crate) async fn message(&mut self) -> Bytes {
        loop {
            let Some((header, length)) = self.whole_frame() else {
                // An idle connection takes no buffer until something comes.
                self.stream.readable().await.unwrap();
                self.unread.reserve(READ_BYTES);
                assert!(self.stream.read_buf(&mut self.unread).await.unwrap() > 0, "it closed");
                continue;
            };
            let kind = self.unread[0];
            self.unread.advance(header);
            let payload = self.unread.split_to(length).freeze();
            match kind {
                BINARY => return payload,
                PING => self.send(&PONG).await,
                _ => panic!("frame {kind:x}: {payload:?}"),
            }
        }
    }

    fn whole_frame(&self) -> Option<(usize, usize)> {
        let (header, length) = match *self.unread.get(1)? {
            126 => (4, u16::from_be_bytes(*self.unread[2..].first_chunk()?).into()),
            127 => (10, u64::from_be_bytes(*self.unread[2..].first_chunk()?) as usize),
            short => (2, short.into()),
        };
        (self.unread.len() >= header + length).then_some((header, length))
    }
}
