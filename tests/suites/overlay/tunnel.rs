//! A [`Tunnel`] on loopback, which stands in for two gateways and the radio between them.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use lofleet_api::gateway::tunnel::{self, Notice, RadioSpeed, Request, Speed};
use lofleet_tests::{Broker, free_port};
use lofleet_wire::Peer;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;

/// What it really carries in a second, whatever it claims.
const BYTES_PER_SECOND: f64 = 100_000.0;
/// With no duty cycle to speak of.
pub(super) const RADIO: Kind = radio(100_000_000);
/// The directions: from the broker that dials, and to it.
pub(super) const OUT: usize = 0;
pub(super) const BACK: usize = 1;

pub(super) const fn radio(bytes_per_hour: u32) -> Kind {
    Kind::Mesh(Speed { radio: Some(RadioSpeed { bytes_per_second: 450, bytes_per_hour }) })
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Mesh(Speed),
    /// No gateway: a route by IP that can be cut.
    Ip,
}

#[derive(Clone, Copy, Default)]
struct Controls {
    is_cut: bool,
    /// How often it has been cut.
    cuts: u32,
    /// Nothing comes back beyond this total.
    most_back: Option<usize>,
}

#[derive(Default)]
struct Counts {
    bytes: [usize; 2],
    dials: usize,
    streams: usize,
}

struct Shared {
    kind: Kind,
    to: Peer,
    controls: watch::Sender<Controls>,
    counts: Mutex<Counts>,
}

pub(super) struct Tunnel {
    shared: Arc<Shared>,
    port: u16,
    runtime: Option<Runtime>,
}

impl Tunnel {
    pub(super) fn to(broker: &Broker, kind: Kind) -> Self {
        let (to, port) = (broker.peer_address().parse().unwrap(), free_port());
        let shared =
            Arc::new(Shared { kind, to, controls: Default::default(), counts: Mutex::default() });
        let listener = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let (runtime, this) = (runtime.unwrap(), shared.clone());
        runtime.spawn(async move {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(this.clone().serve(stream));
            }
        });
        Self { shared, port, runtime: Some(runtime) }
    }

    /// `KEY@ADDRESS`, for `--peer` or `--mesh-peer`.
    pub(super) fn peer(&self) -> String {
        let scheme = if matches!(self.shared.kind, Kind::Ip) { "tls" } else { "mesh" };
        format!("{}@{scheme}://127.0.0.1:{}", self.shared.to.key, self.port)
    }

    /// Ends its streams, and refuses new ones.
    pub(super) fn cut(&self) {
        self.shared.controls.send_modify(|it| (it.is_cut, it.cuts) = (true, it.cuts + 1));
    }

    pub(super) fn mend(&self) {
        self.shared.controls.send_modify(|it| it.is_cut = false);
    }

    pub(super) fn stall_after(&self, bytes_back: Option<usize>) {
        self.shared.controls.send_modify(|it| it.most_back = bytes_back);
    }

    /// All that has followed the notices, in each direction.
    pub(super) fn bytes(&self) -> [usize; 2] {
        self.shared.counts.lock().unwrap().bytes
    }

    pub(super) fn bytes_since(&self, before: [usize; 2]) -> [usize; 2] {
        let now = self.bytes();
        [OUT, BACK].map(|way| now[way] - before[way])
    }

    pub(super) fn dials(&self) -> usize {
        self.shared.counts.lock().unwrap().dials
    }

    pub(super) fn open_streams(&self) -> usize {
        self.shared.counts.lock().unwrap().streams
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

impl Shared {
    async fn serve(self: Arc<Self>, mut near: TcpStream) -> io::Result<()> {
        self.counts.lock().unwrap().dials += 1;
        let (mut controls, is_mesh) =
            (self.controls.subscribe(), matches!(self.kind, Kind::Mesh(_)));
        let Controls { is_cut, cuts, .. } = *controls.borrow();
        if is_mesh && tunnel::read::<Request>(&mut near).await?.broker != self.to.key {
            return tunnel::write(&mut near, &Notice::Refused("no such broker".into())).await;
        }
        if is_cut {
            return tunnel::write(&mut near, &Notice::Refused("no path is known".into())).await;
        }
        let mut far = TcpStream::connect(("127.0.0.1", self.to.address.port)).await?;
        for stream in [&mut far, &mut near] {
            stream.set_nodelay(true)?;
            if let Kind::Mesh(speed) = self.kind {
                tunnel::write(stream, &Notice::Open(speed)).await?;
            }
        }
        let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
        self.counts.lock().unwrap().streams += 1;
        tokio::select! {
            _ = self.carry(from_near, to_far, OUT) => {}
            _ = self.carry(from_far, to_near, BACK) => {}
            _ = controls.wait_for(|now| now.cuts != cuts) => {}
        }
        self.counts.lock().unwrap().streams -= 1;
        Ok(())
    }

    async fn carry(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        way: usize,
    ) -> io::Result<()> {
        let (mut buffer, mut controls) = ([0; 4096], self.controls.subscribe());
        while let length @ 1.. = from.read(&mut buffer).await? {
            let total = self.counts.lock().unwrap().bytes[way];
            let has_room =
                |now: &Controls| way == OUT || now.most_back.is_none_or(|most| total < most);
            drop(controls.wait_for(has_room).await);
            self.counts.lock().unwrap().bytes[way] += length;
            tokio::time::sleep(Duration::from_secs_f64(length as f64 / BYTES_PER_SECOND)).await;
            to.write_all(&buffer[..length]).await?;
        }
        Ok(())
    }
}
