//! The local TCP connections of tunnels: the ports that take them, and the task that moves each
//! one's bytes.
//!
//! A connection ends with a reset unless its stream ended in order, so a program never takes a lost
//! link, or a killed gateway, for the end of the data.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::Endpoint;
use lofleet_api::gateway::tunnel::{self, Notice, Request};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::net::tcp::WriteHalf;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::hub::Input;
use crate::session::wire::{Cause, Target};

/// How much of a connection is read before the link has taken it. On a slow link that is still
/// enough to fill each burst.
const READ_AHEAD_BYTES: usize = 64 * 1024;
const LOCAL_DEADLINE: Duration = Duration::from_secs(10);
/// Connections to one port that have yet to say which broker they want.
const MAX_UNNAMED: usize = 32;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Tells a pump from all others that the gateway has had.
pub(crate) type PumpId = u64;

/// `None` is the end.
type Chunk = Option<Vec<u8>>;

pub(crate) enum Activity {
    Read(Vec<u8>),
    Ended,
    Written(usize),
    Failed(Cause),
    /// Both directions have ended in order.
    Done,
}

pub(crate) enum Local {
    Accepted(TcpStream),
    Dial(Endpoint),
    /// To a service in this program.
    Pipe(DuplexStream),
}

pub(crate) fn pipe() -> (DuplexStream, DuplexStream) {
    tokio::io::duplex(READ_AHEAD_BYTES)
}

pub(crate) struct Pump {
    /// Bounded by the stream's window.
    output: mpsc::UnboundedSender<Chunk>,
    room: Arc<Semaphore>,
    task: AbortHandle,
}

impl Pump {
    /// The local end gets `notice` before anything else.
    pub(crate) fn start(
        id: PumpId,
        local: Local,
        notice: Option<Notice>,
        hub: mpsc::Sender<Input>,
    ) -> Self {
        let (output, chunks) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(READ_AHEAD_BYTES));
        let mover = Mover { id, hub, room: room.clone() };
        let task = tokio::spawn(async move {
            let outcome = mover.run(local, notice, chunks).await;
            mover.tell(outcome.map_or_else(Activity::Failed, |()| Activity::Done)).await;
        });
        Self { output, room, task: task.abort_handle() }
    }

    pub(crate) fn write(&self, bytes: Chunk) {
        let _ = self.output.send(bytes);
    }

    pub(crate) fn handle_taken(&self, count: usize) {
        self.room.add_permits(count);
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn dial(to: Endpoint) -> Result<TcpStream, Cause> {
    let dialled = timeout(LOCAL_DEADLINE, TcpStream::connect((&to.host[..], to.port))).await;
    dialled.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|error| {
        tracing::warn!(%error, "a tunnel's connection to {to} cannot be made");
        Cause::Unreachable
    })
}

struct Mover {
    id: PumpId,
    hub: mpsc::Sender<Input>,
    room: Arc<Semaphore>,
}

impl Mover {
    async fn run(
        &self,
        local: Local,
        notice: Option<Notice>,
        chunks: mpsc::UnboundedReceiver<Chunk>,
    ) -> Result<(), Cause> {
        let mut socket = match local {
            Local::Accepted(socket) => socket,
            Local::Dial(to) => dial(to).await?,
            Local::Pipe(pipe) => {
                let moved = self.join(tokio::io::split(pipe), notice, chunks, |_| Ok(())).await;
                return moved.map_err(|_| Cause::Broken);
            }
        };
        let moved = async {
            socket.set_nodelay(true).and_then(|()| socket.set_zero_linger())?;
            #[allow(deprecated, reason = "only a linger that is set blocks")]
            let spare_reset = |output: &WriteHalf<'_>| output.as_ref().set_linger(None);
            self.join(socket.split(), notice, chunks, spare_reset).await
        };
        moved.await.map_err(|_| Cause::Broken)
    }

    async fn join<W: AsyncWrite + Unpin>(
        &self,
        (mut input, mut output): (impl AsyncRead + Unpin, W),
        notice: Option<Notice>,
        mut chunks: mpsc::UnboundedReceiver<Chunk>,
        before_end: impl FnOnce(&W) -> io::Result<()>,
    ) -> io::Result<()> {
        if let Some(notice) = notice {
            tunnel::write(&mut output, &notice).await?;
        }
        let reading = async {
            let mut buffer = vec![0; READ_AHEAD_BYTES / 2];
            loop {
                let room = self.room.acquire_many(buffer.len() as u32).await;
                let mut room = room.map_err(io::Error::other)?;
                let count = input.read(&mut buffer).await?;
                if count == 0 {
                    self.tell(Activity::Ended).await;
                    return Ok::<_, io::Error>(());
                }
                room.split(count).into_iter().for_each(|used| used.forget());
                self.tell(Activity::Read(buffer[..count].into())).await;
            }
        };
        let writing = async {
            while let Some(chunk) = chunks.recv().await.ok_or(io::ErrorKind::BrokenPipe)? {
                output.write_all(&chunk).await?;
                self.tell(Activity::Written(chunk.len())).await;
            }
            before_end(&output)?;
            output.shutdown().await
        };
        tokio::try_join!(reading, writing).map(drop)
    }

    async fn tell(&self, activity: Activity) {
        let _ = self.hub.send(Input::Pump(self.id, activity)).await;
    }
}

/// Hands the hub each connection to a tunnel's port. With no `service`, it is a broker's.
pub(crate) async fn accept(
    port: TcpListener,
    peer: usize,
    service: Option<String>,
    hub: mpsc::Sender<Input>,
) {
    let mut unnamed = JoinSet::new();
    loop {
        let Ok((mut socket, _)) = port.accept().await else {
            sleep(PAUSE_AFTER_FAILURE).await;
            continue;
        };
        while unnamed.try_join_next().is_some() {}
        if let Some(service) = service.clone() {
            // It is reset, too, if the gateway ends while it waits for a link.
            let _ = socket.set_zero_linger();
            let _ =
                hub.send(Input::Caller { peer, target: Target::Service(service), socket }).await;
        } else if unnamed.len() < MAX_UNNAMED {
            let hub = hub.clone();
            unnamed.spawn(async move {
                match timeout(LOCAL_DEADLINE, tunnel::read(&mut socket)).await {
                    Ok(Ok(Request { broker })) => {
                        let _ = hub.send(Input::Caller { peer, target: Target::Broker(broker), socket }).await;
                    }
                    Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {}
                    _ => tracing::warn!(
                        "what dialled a tunnel for brokers named none; a broker needs --mesh-peer or \
                         a mesh:// address, and any other program a tunnel with a `service`"
                    ),
                }
            });
        }
    }
}

/// Ends a connection that gets no stream. A broker or a service is told why.
pub(crate) fn refuse(local: Local, target: &Target, why: &str) {
    let mut output: Box<dyn AsyncWrite + Send + Unpin> = match local {
        Local::Accepted(socket) if target.takes_notice() => Box::new(socket),
        Local::Pipe(pipe) => Box::new(pipe),
        _ => return,
    };
    let notice = Notice::Refused(why.chars().take(200).collect());
    tokio::spawn(async move { timeout(LOCAL_DEADLINE, tunnel::write(&mut output, &notice)).await });
}
