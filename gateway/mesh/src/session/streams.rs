//! The byte [`Streams`] of one link, which take turns in its stream lane.
//!
//! A sender may be [`WINDOW_BYTES`] ahead of the reader at the other end, so one slow reader holds
//! up no other stream, and takes bounded memory.

use std::collections::{BTreeMap, VecDeque};

use lofleet_wire::codec::Reader;
use lofleet_wire::{Bytes, Wire};

use super::Failure;
use super::lane::Source;
use super::wire::{
    CHUNK_HEADER_BYTES, Cause, Chunk, Credit, Open, Reset, StreamId, StreamMessage, Target,
};

pub(crate) const WINDOW_BYTES: usize = 256 * 1024;
pub(crate) const MAX_STREAMS: usize = 64;
const MAX_WAITING_MESSAGES: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum StreamEvent {
    Opened(Target),
    Data(Vec<u8>),
    End,
    Reset(Cause),
    /// So many of the bytes that were written have gone into segments.
    Taken(usize),
    /// Both directions have ended.
    Done,
}

#[derive(Default)]
struct Stream {
    unsent: VecDeque<u8>,
    /// Bytes that were sent, and that came, for which no credit has been returned.
    sent: usize,
    received: usize,
    /// Of those that came, how many have been read.
    read: usize,
    is_finished: bool,
    has_sent_end: bool,
    has_got_end: bool,
}

impl Stream {
    fn sendable(&self) -> usize {
        self.unsent.len().min(WINDOW_BYTES - self.sent)
    }

    fn owes_end(&self) -> bool {
        self.is_finished && self.unsent.is_empty() && !self.has_sent_end
    }
}

pub(crate) struct Streams {
    open: BTreeMap<StreamId, Stream>,
    /// They go before any data.
    messages: VecDeque<Bytes>,
    events: VecDeque<(StreamId, StreamEvent)>,
    last_opened: StreamId,
    last_served: StreamId,
}

impl Streams {
    pub(super) fn new(is_dialler: bool) -> Self {
        let (open, messages, events) = Default::default();
        Self { open, messages, events, last_opened: (!is_dialler).into(), last_served: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.open.len()
    }

    pub(crate) fn poll_event(&mut self) -> Option<(StreamId, StreamEvent)> {
        self.events.pop_front()
    }

    /// `None` if there are too many.
    pub(crate) fn open(&mut self, target: Target) -> Option<StreamId> {
        if self.open.len() >= MAX_STREAMS || self.messages.len() >= MAX_WAITING_MESSAGES / 2 {
            return None;
        }
        let mut ids = (1..).map(|step| self.last_opened.wrapping_add(2 * step));
        let id = ids.find(|id| !self.open.contains_key(id))?;
        self.last_opened = id;
        self.open.insert(id, Stream::default());
        self.queue(&StreamMessage::Open(Open { id, target }));
        Some(id)
    }

    /// The caller bounds what it writes by [`StreamEvent::Taken`].
    pub(crate) fn write(&mut self, id: StreamId, bytes: &[u8]) {
        self.open.entry(id).and_modify(|stream| stream.unsent.extend(bytes));
    }

    pub(crate) fn finish(&mut self, id: StreamId) {
        self.open.entry(id).and_modify(|stream| stream.is_finished = true);
    }

    pub(crate) fn reset(&mut self, id: StreamId, cause: Cause) {
        if self.open.remove(&id).is_some() {
            self.queue(&StreamMessage::Reset(Reset { id, cause }));
        }
    }

    pub(crate) fn handle_read(&mut self, id: StreamId, count: usize) {
        let Some(stream) = self.open.get_mut(&id) else { return };
        stream.read = (stream.read + count).min(stream.received);
        if stream.read >= WINDOW_BYTES / 4 && !stream.has_got_end {
            let bytes = std::mem::take(&mut stream.read);
            stream.received -= bytes;
            self.queue(&StreamMessage::Credit(Credit { id, bytes: bytes as u32 }));
        }
    }

    pub(super) fn handle_payload(&mut self, payload: Bytes) -> Result<(), Failure> {
        let mut input = Reader::new(payload);
        while !input.rest().is_empty() {
            self.handle_message(StreamMessage::decode(&mut input)?)?;
        }
        match self.messages.len() > MAX_WAITING_MESSAGES {
            true => Err(Failure::Broke("it does not take what it is sent")),
            false => Ok(()),
        }
    }

    /// What comes for a stream that was reset here is dropped.
    fn handle_message(&mut self, message: StreamMessage) -> Result<(), Failure> {
        match message {
            StreamMessage::Open(Open { id, target }) => {
                if id % 2 == self.last_opened % 2 || self.open.contains_key(&id) {
                    return Err(Failure::Broke("it opened a stream that is not its own"));
                }
                self.open.insert(id, Stream::default());
                match self.open.len() > MAX_STREAMS {
                    true => self.reset(id, Cause::TooMany),
                    false => self.events.push_back((id, StreamEvent::Opened(target))),
                }
            }
            StreamMessage::Data(Chunk { id, bytes }) => {
                let Some(stream) = self.open.get_mut(&id) else { return Ok(()) };
                stream.received += bytes.len();
                if stream.received > WINDOW_BYTES || stream.has_got_end || bytes.is_empty() {
                    return Err(Failure::Broke("it sent more than a stream had room for"));
                }
                // A copy, so that a short chunk does not keep its whole packet in memory.
                self.events.push_back((id, StreamEvent::Data(bytes.to_vec())));
            }
            StreamMessage::End(id) => {
                if let Some(stream) = self.open.get_mut(&id).filter(|it| !it.has_got_end) {
                    stream.has_got_end = true;
                    self.events.push_back((id, StreamEvent::End));
                    self.retire(id);
                }
            }
            StreamMessage::Credit(Credit { id, bytes }) => {
                self.open
                    .entry(id)
                    .and_modify(|it| it.sent = it.sent.saturating_sub(bytes as usize));
            }
            StreamMessage::Reset(Reset { id, cause }) => {
                self.events.extend(self.open.remove(&id).map(|_| (id, StreamEvent::Reset(cause))));
            }
        }
        Ok(())
    }

    fn queue(&mut self, message: &StreamMessage) {
        self.messages.push_back(message.to_bytes());
    }

    fn retire(&mut self, id: StreamId) {
        if self.open.get(&id).is_some_and(|it| it.has_sent_end && it.has_got_end) {
            self.open.remove(&id);
            self.events.push_back((id, StreamEvent::Done));
        }
    }

    fn next_to_serve(&self) -> Option<StreamId> {
        let due = self.open.iter().filter(|(_, it)| it.sendable() > 0 || it.owes_end());
        due.map(|(&id, _)| id).min_by_key(|&id| (id <= self.last_served, id))
    }
}

impl Source for Streams {
    fn has_more(&self) -> bool {
        !self.messages.is_empty() || self.next_to_serve().is_some()
    }

    fn take(&mut self, most_bytes: usize) -> Bytes {
        let mut out = Vec::new();
        while let Some(message) =
            self.messages.pop_front_if(|it| out.len() + it.len() <= most_bytes)
        {
            out.extend_from_slice(&message);
        }
        while self.messages.is_empty()
            && let Some(room @ 1..) = most_bytes.checked_sub(out.len() + CHUNK_HEADER_BYTES)
            && let Some(id) = self.next_to_serve()
            && let Some(stream) = self.open.get_mut(&id)
        {
            self.last_served = id;
            let count = stream.sendable().min(room);
            if count == 0 {
                stream.has_sent_end = true;
                StreamMessage::End(id).encode(&mut out);
                self.retire(id);
            } else {
                stream.sent += count;
                let bytes = stream.unsent.drain(..count).collect();
                StreamMessage::Data(Chunk { id, bytes }).encode(&mut out);
                self.events.push_back((id, StreamEvent::Taken(count)));
            }
        }
        out.into()
    }
}
