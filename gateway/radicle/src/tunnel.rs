//! The tunnel between two nodes: a local port for the other's, and the way in to ours.
//!
//! It is never made over a radio, where the nodes' own gossip and pings would take the airtime, and a
//! fetch of two minutes would end their session. A connection ends with its link, and is never joined
//! to another.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::tunnel::Speed;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::bridges::{Bridge, MAX_TUNNELS};
use crate::meet::{ask, out_of_turn};
use crate::wire::{self, Reply, Request};
use crate::{Failure, Service};

/// They are below those that the system hands out, so they stay free while the gateway is down.
const PORTS: std::ops::Range<u16> = 18_776..19_776;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// Counts a tunnel as open.
struct Turn {
    bridge: Arc<Bridge>,
    is_outward: bool,
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.bridge.change(|state| {
            state.tunnels[usize::from(self.is_outward)] -= 1;
            state.has_session = false;
        });
    }
}

/// Until either side ends, since Radicle has no use for half a connection.
async fn join(mut socket: TcpStream, stream: &mut DuplexStream) {
    // The node can overlook an orderly end that comes together with data.
    let _ = socket.set_nodelay(true).and(socket.set_zero_linger());
    let ((mut from_node, mut to_node), (mut input, mut output)) =
        (socket.split(), tokio::io::split(stream));
    tokio::select! {
        _ = tokio::io::copy(&mut from_node, &mut output) => {}
        _ = tokio::io::copy(&mut input, &mut to_node) => {}
    }
    let _ = output.shutdown().await;
}

fn only_fast(speed: Speed) -> Result<(), Failure> {
    speed.radio.map_or(Ok(()), |_| Err(Failure::Setup("a radio carries no tunnel".into())))
}

impl Service {
    /// The port that it had, unless another program has taken that.
    pub(crate) fn bind(&self, bridge: &Bridge) -> Option<TcpListener> {
        let listener = self.bridges.change(|known| {
            let is_free = |port: &u16| known.values().all(|other| other.port != Some(*port));
            let mut ports =
                known.get(&bridge.address)?.port.into_iter().chain(PORTS.filter(is_free));
            let bind = |port| std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
            let (port, listener) = ports.find_map(|port| Some((port, bind(port)?)))?;
            known.get_mut(&bridge.address)?.port = Some(port);
            Some(listener)
        })?;
        listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener)).ok()
    }

    pub(crate) async fn accept(self: Arc<Self>, bridge: Arc<Bridge>, port: TcpListener) {
        let mut tunnels = JoinSet::new();
        loop {
            let Ok((socket, _)) = port.accept().await else {
                sleep(PAUSE_AFTER_FAILURE).await;
                continue;
            };
            while tunnels.try_join_next().is_some() {}
            // A call would spend airtime only to be refused.
            let is_fast = bridge.state.lock().is_fast();
            let Some(turn) = is_fast.then(|| self.take_turn(&bridge, true).ok()).flatten() else {
                continue;
            };
            let (service, bridge) = (self.clone(), bridge.clone());
            tunnels.spawn(async move {
                if let Err(failure) = service.open_tunnel(&bridge, socket).await {
                    bridge.state.lock().problem = Some(failure.describe());
                }
                drop(turn);
            });
        }
    }

    /// Nodes that connect to each other at once close one connection, and with it may lose each other's
    /// greeting, after which they heed no announcement. So only one way is open until there is a
    /// session, and of two that cross, the lesser node's.
    fn take_turn(&self, bridge: &Arc<Bridge>, is_outward: bool) -> Result<Turn, Failure> {
        let is_lesser =
            self.bridges.known(bridge.address).is_some_and(|it| self.node_id() < it.node);
        let mut state = bridge.state.lock();
        let crosses = !state.has_session && state.tunnels[usize::from(!is_outward)] > 0;
        if crosses && (is_outward || is_lesser) {
            return Err(Failure::Setup("its node is dialling this one".into()));
        }
        if state.open_tunnels() >= MAX_TUNNELS {
            self.metrics.count_refusal("limit");
            return Err(Failure::Setup(format!(
                "it has {MAX_TUNNELS} tunnels with this gateway already"
            )));
        }
        state.tunnels[usize::from(is_outward)] += 1;
        Ok(Turn { bridge: bridge.clone(), is_outward })
    }

    async fn open_tunnel(&self, bridge: &Bridge, socket: TcpStream) -> Result<(), Failure> {
        let (mut stream, speed) = self.call(bridge).await?;
        only_fast(speed)?;
        let Reply::Open = ask(bridge, &mut stream, speed, &Request::Tunnel).await? else {
            return Err(out_of_turn());
        };
        join(socket, &mut stream).await;
        Ok(())
    }

    pub(crate) async fn answer_tunnel(
        &self,
        bridge: &Arc<Bridge>,
        stream: &mut DuplexStream,
        speed: Speed,
    ) -> Result<(), Failure> {
        let (_turn, node) = (self.take_turn(bridge, false)?, self.node.borrow().clone());
        only_fast(speed)?;
        let away = || Failure::Setup("its node is not running".into());
        let deaf = || Failure::Setup("its node does not listen".into());
        let listener = node.run.ok_or_else(away).and(node.listener.ok_or_else(deaf))?;
        let socket = TcpStream::connect(listener).await.map_err(|_| away())?;
        wire::write(stream, &Reply::Open).await?;
        bridge.change(|state| state.registering = Default::default());
        join(socket, stream).await;
        Ok(())
    }
}
