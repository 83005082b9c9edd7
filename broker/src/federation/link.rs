//! A [`Link`] to another broker, which carries a [`Channel`] for each overlay that both have proved.
//!
//! Sending never waits for the peer, so one slow neighbour holds up no router: a link whose queue
//! is full is cut instead. Blocks go in pieces, behind everything else. A radio link has no padding
//! and no pings, and blocks cross it only as ranges that the receiver asks for.

mod ranges;
mod receive;
mod requests;

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lofleet_overlay::{Frame, LinkId, Message, Path, SwarmAddress, frames};
use lofleet_wire::{Credential, Pass, PubKey};
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::ranges::Ranges;
use self::requests::Requests;
use super::Federation;
use super::dial::Problem;
use super::host::{Host, Input};
use super::listen::Stranger;
use super::transport::Pipe;
use super::tunnel::{answer_deadline, handshake_deadline};

const PING_INTERVAL: Duration = Duration::from_secs(5);
/// A link that has had no channel for this long is closed.
const IDLE_DEADLINE: Duration = Duration::from_secs(10);
/// Added to a handshake's time for a radio link, which is free to keep and costly to make again.
const RADIO_IDLE_DEADLINE: Duration = Duration::from_secs(600);
/// On a radio link, frames that are queued within this time share a TLS record.
const RADIO_GATHERING: Duration = Duration::from_millis(30);
const OPEN_DEADLINE: Duration = Duration::from_secs(15);
const MAX_CHANNELS: usize = 16_384;
/// Well above what a router's window lets out.
const CHANNEL_QUEUE_BYTES: usize = 16 * 1024 * 1024;
/// For frames that belong to no channel.
const LINK_QUEUE_BYTES: usize = 8 * 1024 * 1024;
const QUEUED_PIECES: usize = 8;

type Queued = (Vec<u8>, OwnedSemaphorePermit);

pub(super) struct Link {
    pub(super) peer: PubKey,
    pub(super) remote: SocketAddr,
    pub(super) path: Path,
    binding: [u8; 32],
    is_dialled: bool,
    state: Mutex<State>,
    requests: Requests,
    ranges: Ranges,
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
    pieces: mpsc::Sender<Vec<u8>>,
    ended: CancellationToken,
    why: OnceLock<&'static str>,
}

#[derive(Default)]
struct State {
    channels: HashMap<u32, Channel>,
    /// Each is told whether the peer accepted.
    opening: HashMap<u32, (Arc<Host>, oneshot::Sender<bool>)>,
    opened: u32,
    stranger: Option<Stranger>,
    /// Whether the peer has ever proved a secret on this link.
    is_proved: bool,
    swarm: Option<SwarmAddress>,
}

/// One overlay on one link.
#[derive(Clone)]
pub(super) struct Channel {
    pub(super) id: LinkId,
    pub(super) link: Arc<Link>,
    pub(super) is_ours: bool,
    number: u32,
    host: Arc<Host>,
    room: Arc<Semaphore>,
    shown: Arc<Mutex<Shown>>,
}

/// The passes that a peer has last shown on a channel, which have been checked.
#[derive(Default)]
struct Shown {
    passes: Vec<Pass>,
    /// How many frames of credentials it has sent.
    frames: usize,
}

impl Channel {
    pub(super) fn passes(&self) -> Vec<Pass> {
        self.shown.lock().passes.clone()
    }

    pub(super) fn send_credentials(
        &self,
        frame: fn(frames::Credentials) -> Frame,
        credentials: Vec<Credential>,
    ) {
        if !credentials.is_empty() {
            let frame = frame(frames::Credentials { channel: self.number, credentials });
            self.link.send_within(&self.room, &frame);
        }
    }

    /// Whether the peer may have blocks.
    async fn may_read(&self) -> bool {
        self.host.governance.rules().await.is_ok_and(|rules| {
            !rules.roster.is_deleted && self.host.admits(&rules, &self.link.peer, &self.passes())
        })
    }

    pub(super) fn send(&self, message: Message) {
        let frame = Frame::Routed(frames::Routed { channel: self.number, message });
        self.link.send_within(&self.room, &frame);
    }

    pub(super) fn close(&self) {
        let mut state = self.link.state.lock();
        if state.channels.get(&self.number).is_some_and(|open| open.id == self.id) {
            state.channels.remove(&self.number);
            self.link.send(&Frame::Close(self.number));
        }
    }
}

impl Link {
    /// A link that was accepted comes with its place among the strangers.
    pub(super) fn start(
        federation: &Arc<Federation>,
        Pipe { input, output, peer, remote, path, binding }: Pipe,
        stranger: Option<Stranger>,
    ) -> Arc<Self> {
        let ((queue, queued), (pieces, cut)) =
            (mpsc::unbounded_channel(), mpsc::channel(QUEUED_PIECES));
        let link = Arc::new(Self {
            is_dialled: stranger.is_none(),
            state: Mutex::new(State { stranger, ..State::default() }),
            requests: Requests::default(),
            ranges: Ranges::default(),
            room: Arc::new(Semaphore::new(LINK_QUEUE_BYTES)),
            ended: federation.stopping.child_token(),
            why: OnceLock::new(),
            remote: SocketAddr::new(remote.ip().to_canonical(), remote.port()),
            peer,
            path,
            binding,
            queue,
            pieces,
        });
        federation.links.add(link.clone());
        let (federation, this) = (federation.clone(), link.clone());
        tokio::spawn(async move {
            let sending = async {
                match path.is_radio() {
                    true => transmit_by_radio(output, queued).await,
                    false => transmit(output, queued, cut).await,
                }
            };
            let why = tokio::select! {
                Err(why) = receive::run(&federation, &this, input) => why,
                Err(_) = sending => "the connection broke",
                () = this.idle(&federation) => "it carried no overlay",
                () = this.ended.cancelled() => "the broker is stopping",
            };
            this.end(why);
            this.clear(&federation);
        });
        link
    }

    /// Proves the overlay's secret. The host then gets the channel as an input.
    pub(super) async fn open(&self, host: &Arc<Host>) -> Result<(), Problem> {
        let (tell, told) = oneshot::channel();
        let channel = {
            let mut state = self.state.lock();
            state.opened = state.opened.wrapping_add(2);
            let channel = state.opened + u32::from(!self.is_dialled);
            if !self.ended.is_cancelled() {
                state.opening.insert(channel, (host.clone(), tell));
            }
            channel
        };
        let tag = host.key.tag(&self.binding, channel, false);
        self.send(&Frame::Open(frames::Open { channel, tag }));
        let deadline = self.path.pace().map_or(OPEN_DEADLINE, answer_deadline);
        match self.ended.run_until_cancelled(timeout(deadline, told)).await {
            Some(Ok(Ok(is_accepted))) => is_accepted.then_some(()).ok_or(Problem::NotHosted),
            Some(Err(_)) => Err(Problem::Ended(self.end("the peer did not answer"))),
            _ => Err(Problem::Ended(self.end("the broker is stopping"))),
        }
    }

    pub(super) fn send(&self, frame: &Frame) {
        self.send_within(&self.room, frame);
    }

    /// The peer's swarm node, as it vouched for it.
    pub(super) fn swarm(&self) -> Option<(PubKey, SocketAddr)> {
        let SwarmAddress { key, port } = self.state.lock().swarm?;
        Some((key, SocketAddr::new(self.remote.ip(), port)))
    }

    fn send_within(&self, room: &Arc<Semaphore>, frame: &Frame) {
        let bytes = if self.path.is_radio() { frame.to_unpadded() } else { frame.to_padded() };
        match room.clone().try_acquire_many_owned(bytes.len() as u32) {
            Ok(room) => drop(self.queue.send((bytes, room))),
            Err(_) => drop(self.end("the peer does not read what it is sent")),
        }
    }

    /// Gives the first reason that it was ended for.
    fn end(&self, why: &'static str) -> &'static str {
        let why = self.why.get_or_init(|| why);
        self.ended.cancel();
        why
    }

    /// Both sides have now proved the overlay's secret.
    fn add_channel(self: &Arc<Self>, federation: &Federation, number: u32, host: Arc<Host>) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let channel = Channel {
            id: NEXT_ID.fetch_add(1, Relaxed),
            link: self.clone(),
            is_ours: self.is_ours(number),
            room: Arc::new(Semaphore::new(CHANNEL_QUEUE_BYTES)),
            shown: Arc::default(),
            number,
            host,
        };
        let was_proved = {
            let mut state = self.state.lock();
            state.channels.insert(number, channel.clone());
            state.stranger = None;
            std::mem::replace(&mut state.is_proved, true)
        };
        if !was_proved {
            tracing::info!(peer = %self.peer, address = %self.remote, path = ?self.path, "linked");
            federation.metrics.links.inc();
            // The address of a tunnel is a gateway's, where no swarm node is.
            let swarm = federation.swarm.as_ref().filter(|_| !self.path.is_mesh());
            if let Some(local) = swarm.map(lofleet_swarm::Swarm::local) {
                let port = local.address.map_or(0, |address| address.port());
                self.send(&Frame::Swarm(SwarmAddress { key: local.key, port }));
            }
        }
        if !channel.host.tell(Input::Linked(channel.clone())) {
            channel.close();
        }
    }

    fn is_ours(&self, channel: u32) -> bool {
        channel.is_multiple_of(2) == self.is_dialled
    }

    async fn idle(&self, federation: &Federation) {
        let deadline =
            || match self.path.is_radio() && federation.links.find(self.peer, false).is_none() {
                true => RADIO_IDLE_DEADLINE + handshake_deadline(self.path),
                false => IDLE_DEADLINE,
            };
        let mut last_used = Instant::now();
        while last_used.elapsed() < IDLE_DEADLINE || last_used.elapsed() < deadline() {
            sleep(IDLE_DEADLINE / 10).await;
            let state = self.state.lock();
            if !state.channels.is_empty() || !state.opening.is_empty() {
                last_used = Instant::now();
            }
        }
    }

    fn clear(self: &Arc<Self>, federation: &Federation) {
        federation.links.remove(self);
        let (state, why) = (std::mem::take(&mut *self.state.lock()), self.end(""));
        for Channel { id, host, .. } in state.channels.into_values() {
            host.tell(Input::Lost(id, why));
        }
        if state.is_proved {
            tracing::info!(peer = %self.peer, "a link ended: {why}");
            federation.metrics.links.dec();
        }
    }
}

async fn transmit(
    mut output: impl AsyncWrite + Unpin,
    mut queue: mpsc::UnboundedReceiver<Queued>,
    mut pieces: mpsc::Receiver<Vec<u8>>,
) -> std::io::Result<Infallible> {
    loop {
        let (bytes, _room) = tokio::select! {
            biased;
            Some((bytes, room)) = queue.recv() => (bytes, Some(room)),
            Some(piece) = pieces.recv() => (piece, None),
            () = sleep(PING_INTERVAL) => (Frame::Ping.to_padded(), None),
        };
        output.write_all(&bytes).await?;
        if queue.is_empty() && pieces.is_empty() {
            output.flush().await?;
        }
    }
}

async fn transmit_by_radio(
    mut output: impl AsyncWrite + Unpin,
    mut queue: mpsc::UnboundedReceiver<Queued>,
) -> std::io::Result<Infallible> {
    while let Some(first) = queue.recv().await {
        sleep(RADIO_GATHERING).await;
        let rest = std::iter::from_fn(|| queue.try_recv().ok());
        let (frames, _room): (Vec<_>, Vec<_>) = std::iter::once(first).chain(rest).unzip();
        output.write_all(&frames.concat()).await?;
        output.flush().await?;
    }
    Err(std::io::ErrorKind::BrokenPipe.into())
}
