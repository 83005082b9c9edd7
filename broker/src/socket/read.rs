//! Reads binary messages, in two steps: the size, and then the body.

use std::future::poll_fn;
use std::io::Cursor;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::{Buf, BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

use super::{Close, CloseCode, MAX_CONTROL_BYTES, control};
use crate::outbox::Outbox;

const READ_BYTES: usize = 32 * 1024;

/// The start of a frame whose payload has not been read.
pub(crate) struct Head {
    opcode: OpCode,
    is_final: bool,
    mask: [u8; 4],
    length: usize,
    limit: usize,
}

impl Head {
    /// The most bytes that the message can have.
    pub(crate) fn size(&self) -> usize {
        if self.is_final { self.length } else { self.limit }
    }
}

pub(crate) struct Reader<R> {
    input: R,
    /// Read from the socket and not yet used. It holds no memory while it is empty.
    unread: Bytes,
    /// Where pongs go.
    outbox: Arc<Outbox>,
}

fn violation(reason: impl ToString) -> Close {
    Close::new(CloseCode::Protocol, reason)
}

fn too_large(limit: usize) -> Close {
    Close::new(CloseCode::Size, format!("a message may have {limit} bytes"))
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub(crate) fn new(input: R, unread: &[u8], outbox: Arc<Outbox>) -> Self {
        Self { input, unread: Bytes::copy_from_slice(unread), outbox }
    }

    /// Waits for the start of a message. One over `limit` is refused before it is read.
    pub(crate) async fn head(&mut self, limit: usize) -> Result<Head, Close> {
        let head = self.data_frame(limit).await?;
        match head.opcode {
            OpCode::Data(Data::Binary) => Ok(head),
            _ => Err(Close::new(CloseCode::Unsupported, "every message must be binary")),
        }
    }

    pub(crate) async fn body(&mut self, mut head: Head) -> Result<Bytes, Close> {
        let mut message = Vec::new();
        loop {
            self.payload(&head, &mut message).await?;
            if head.is_final {
                return Ok(message.into());
            }
            head = self.data_frame(head.limit).await?;
            if head.opcode != OpCode::Data(Data::Continue) {
                return Err(violation("a message began inside another"));
            }
            if message.len() + head.length > head.limit {
                return Err(too_large(head.limit));
            }
        }
    }

    pub(crate) async fn message(&mut self, limit: usize) -> Result<Bytes, Close> {
        let head = self.head(limit).await?;
        self.body(head).await
    }

    /// Reads until the peer closes. Closing with input unread could discard our last words.
    pub(crate) async fn discard(&mut self) {
        loop {
            self.unread = Bytes::new();
            if self.fill().await.is_err() {
                return;
            }
        }
    }

    /// The next frame that is not a control frame. Those are answered on the way.
    async fn data_frame(&mut self, limit: usize) -> Result<Head, Close> {
        loop {
            let head = self.frame(limit).await?;
            let OpCode::Control(kind) = head.opcode else { return Ok(head) };
            if !head.is_final || head.length > MAX_CONTROL_BYTES {
                return Err(violation("a control frame is too long"));
            }
            let mut payload = Vec::new();
            self.payload(&head, &mut payload).await?;
            match kind {
                Control::Ping => {
                    self.outbox.has_room().await;
                    self.outbox.push(control(Control::Pong, &payload));
                }
                Control::Pong => {}
                _ => return Err(Close::normal()),
            }
        }
    }

    async fn frame(&mut self, limit: usize) -> Result<Head, Close> {
        let (header, length) = loop {
            let mut cursor = Cursor::new(&self.unread[..]);
            if let Some(parsed) = FrameHeader::parse(&mut cursor).map_err(violation)? {
                self.unread.advance(cursor.position() as usize);
                break parsed;
            }
            self.fill().await?;
        };
        let FrameHeader {
            is_final,
            rsv1: false,
            rsv2: false,
            rsv3: false,
            opcode,
            mask: Some(mask),
        } = header
        else {
            return Err(violation("a frame is not masked, or uses an extension"));
        };
        let length = usize::try_from(length).ok().filter(|&length| length <= limit);
        Ok(Head { opcode, is_final, mask, length: length.ok_or_else(|| too_large(limit))?, limit })
    }

    async fn payload(&mut self, head: &Head, out: &mut Vec<u8>) -> Result<(), Close> {
        let (start, end) = (out.len(), out.len() + head.length);
        out.reserve(head.length);
        loop {
            let buffered = self.unread.len().min(end - out.len());
            out.extend_from_slice(&self.unread[..buffered]);
            self.unread.advance(buffered);
            match end - out.len() {
                0 => break,
                left @ READ_BYTES.. => match self.input.read_buf(&mut out.limit(left)).await {
                    Ok(1..) => self.outbox.heard(),
                    _ => return Err(Close::normal()),
                },
                _ => self.fill().await?,
            }
        }
        unmask(&mut out[start..], head.mask);
        Ok(())
    }

    async fn fill(&mut self) -> Result<(), Close> {
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
        poll_fn(|cx| {
            let mut space = [MaybeUninit::uninit(); READ_BYTES];
            let mut space = ReadBuf::uninit(&mut space);
            let read = ready!(Pin::new(&mut self.input).poll_read(cx, &mut space));
            if read.is_err() || space.filled().is_empty() {
                return Poll::Ready(Err(Close::normal()));
            }
            self.unread = [&self.unread, space.filled()].concat().into();
            self.outbox.heard();
            Poll::Ready(Ok(()))
        })
        .await
    }
}

fn unmask(payload: &mut [u8], mask: [u8; 4]) {
    let wide = u128::from(u32::from_ne_bytes(mask)) * 0x1_0000_0001_0000_0001_0000_0001;
    let (words, rest) = payload.as_chunks_mut::<16>();
    for word in words {
        *word = (u128::from_ne_bytes(*word) ^ wide).to_ne_bytes();
    }
    rest.iter_mut().zip(mask.iter().cycle()).for_each(|(byte, mask)| *byte ^= mask);
}

#[cfg(test)]
mod tests {
    use tokio_tungstenite::tungstenite::protocol::frame::Frame;

    use super::*;

    fn masked(mut frame: Frame) -> Vec<u8> {
        let mut bytes = Vec::new();
        frame.header_mut().mask = Some([1, 2, 3, 4]);
        frame.format(&mut bytes).unwrap();
        bytes
    }

    fn part(kind: Data, payload: &[u8], is_final: bool) -> Vec<u8> {
        masked(Frame::message(payload.to_vec(), OpCode::Data(kind), is_final))
    }

    /// Feeds `input` in pieces of at most `piece` bytes.
    async fn read(input: Vec<u8>, piece: usize, limit: usize) -> Result<Bytes, CloseCode> {
        let (mut client, server) = tokio::io::duplex(piece);
        tokio::spawn(async move { tokio::io::AsyncWriteExt::write_all(&mut client, &input).await });
        Reader::new(server, &[], Arc::default()).message(limit).await.map_err(|close| close.code)
    }

    #[tokio::test]
    async fn a_message_reads_the_same_however_it_is_cut() {
        let payload: Vec<u8> = (0..70_001_u32).map(|n| (n % 251) as u8).collect();
        let whole = part(Data::Binary, &payload, true);
        let ping = masked(Frame::ping(&b"hi"[..]));
        let (first, second) = payload.split_at(1001);
        let parts = [part(Data::Binary, first, false), ping, part(Data::Continue, second, true)];
        for input in [whole, parts.concat()] {
            for piece in [3, 1000, 1 << 20] {
                assert_eq!(read(input.clone(), piece, payload.len()).await.unwrap(), payload);
                assert_eq!(
                    read(input.clone(), piece, payload.len() - 1).await,
                    Err(CloseCode::Size)
                );
            }
        }
    }

    #[tokio::test]
    async fn frames_that_break_the_rules_end_the_connection() {
        let nested = [part(Data::Binary, b"a", false), part(Data::Binary, b"b", true)].concat();
        assert_eq!(read(nested, 64, 64).await, Err(CloseCode::Protocol));
        assert_eq!(read(vec![0x82, 1, 0], 64, 64).await, Err(CloseCode::Protocol));
        assert_eq!(read(part(Data::Text, b"a", true), 64, 64).await, Err(CloseCode::Unsupported));
    }
}
