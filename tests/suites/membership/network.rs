//! The clients' host: a virtual clock, a seeded generator, and connections in memory that fail.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_broker::simulation::Simulated;
use lofleet_client::platform::{self, Transport};
use lofleet_client::{BrokerUrl, Skew};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::time::Instant;

pub(super) const BROKERS: usize = 2;
pub(super) const BROKER_NAMES: [&str; BROKERS] = ["north", "south"];
/// 2030-01-01.
const START: Duration = Duration::from_secs(1_893_456_000);

/// What a device can reach during one command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Online,
    Offline,
    Only(usize),
    /// The connection that makes this write breaks before the answer. It may come back.
    Cut {
        writes: u32,
        is_for_good: bool,
    },
}

pub(super) struct Network {
    /// Of the device whose turn it is: how wrong its clock is, and how many more writes its disk takes.
    pub(super) skew: Cell<Skew>,
    disk: Cell<Option<i32>>,
    rng: RefCell<StdRng>,
    pub(super) brokers: RefCell<[Option<Simulated>; BROKERS]>,
    reach: Cell<Reach>,
    /// The writes that are left until a cut.
    fuse: Arc<AtomicU32>,
    contacts: Cell<[bool; BROKERS]>,
}

thread_local! {
    static STARTED: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// The brokers' time.
pub(super) fn true_time() -> SystemTime {
    UNIX_EPOCH + START + STARTED.get().unwrap().elapsed()
}

/// No name under `.invalid` resolves, so nothing can leave the process.
pub(super) fn url(broker: usize) -> BrokerUrl {
    format!("ws://{}.invalid", BROKER_NAMES[broker]).parse().unwrap()
}

pub(super) fn broker_at(url: &BrokerUrl) -> usize {
    let name = url.host().strip_suffix(".invalid").unwrap().to_owned();
    BROKER_NAMES.iter().position(|it| *it == name).unwrap()
}

impl Network {
    pub(super) fn new(rng: StdRng) -> Self {
        STARTED.set(Some(Instant::now()));
        Self {
            skew: Cell::default(),
            disk: Cell::default(),
            rng: rng.into(),
            brokers: RefCell::default(),
            reach: Reach::Online.into(),
            fuse: AtomicU32::new(u32::MAX).into(),
            contacts: Cell::default(),
        }
    }

    pub(super) fn begin(&self, reach: Reach, rng: StdRng) {
        self.reach.set(reach);
        self.rng.replace(rng);
        self.fuse
            .store(if let Reach::Cut { writes, .. } = reach { writes } else { u32::MAX }, Relaxed);
    }

    pub(super) fn reach(&self) -> Reach {
        self.reach.get()
    }

    pub(super) fn set_disk(&self, writes_left: Option<i32>) {
        self.disk.set(writes_left);
    }

    /// Whether a write has failed.
    pub(super) fn is_disk_full(&self) -> bool {
        self.disk.get().is_some_and(|writes_left| writes_left < 0)
    }

    pub(super) fn was_cut(&self) -> bool {
        self.fuse.load(Relaxed) == 0
    }

    /// The brokers that were connected to since the last call.
    pub(super) fn take_contacts(&self) -> Vec<usize> {
        let contacts = self.contacts.take();
        (0..BROKERS).filter(|&broker| contacts[broker]).collect()
    }
}

impl platform::World for Network {
    fn now(&self) -> SystemTime {
        Skew(-self.skew.get().0).correct(true_time())
    }

    fn may_write(&self) -> bool {
        self.disk.update(|left| left.map(|writes| writes - 1));
        !self.is_disk_full()
    }

    fn rng(&self) -> StdRng {
        StdRng::from_rng(&mut *self.rng.borrow_mut())
    }

    fn dial(&self, url: &BrokerUrl) -> io::Result<Box<dyn Transport>> {
        let broker = broker_at(url);
        let is_open = match self.reach() {
            Reach::Online => true,
            Reach::Offline => false,
            Reach::Only(reached) => reached == broker,
            Reach::Cut { is_for_good, .. } => !(is_for_good && self.was_cut()),
        };
        if !is_open {
            return Err(ErrorKind::NetworkUnreachable.into());
        }
        let mut contacts = self.contacts.get();
        contacts[broker] = true;
        self.contacts.set(contacts);
        let stream = self.brokers.borrow()[broker].as_ref().map(Simulated::connect);
        Ok(Box::new(Fragile { stream, fuse: self.fuse.clone() }))
    }
}

struct Fragile {
    /// `None` once it is cut.
    stream: Option<DuplexStream>,
    fuse: Arc<AtomicU32>,
}

impl Fragile {
    fn stream(&mut self) -> io::Result<Pin<&mut DuplexStream>> {
        self.stream.as_mut().map(Pin::new).ok_or(ErrorKind::ConnectionReset.into())
    }
}

impl AsyncRead for Fragile {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream()?.poll_read(cx, buffer)
    }
}

impl AsyncWrite for Fragile {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(self.stream()?.poll_write(cx, bytes));
        let left = self.fuse.load(Relaxed);
        self.fuse.store(left.saturating_sub(1), Relaxed);
        if left == 1 {
            self.stream = None;
        }
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_shutdown(cx)
    }
}
