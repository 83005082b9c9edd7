//! Finds or makes the link to a peer. All overlays share it, whichever side dialled.
//!
//! An address that no admin gave is resolved first, and dialled only if the admin allows the result.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, Shared};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use lofleet_overlay::DialFailure;
use lofleet_wire::{Carrier, PeerAddress, PubKey};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::tls::Expected;
use super::transport::Pipe;
use super::{Federation, Link};

const DEADLINE: Duration = Duration::from_secs(8);
const RESOLVE_DEADLINE: Duration = Duration::from_secs(5);
/// Each further address or carrier is tried this much later, while the earlier ones go on.
const STAGGER: Duration = Duration::from_millis(300);
const MAX_ATTEMPTS: usize = 12;
const MAX_REASON_CHARS: usize = 200;
/// Stands in a link for a broker that only the mesh reaches. It is never looked up.
pub(super) const NO_HOST: &str = "mesh.invalid";

/// Why an overlay is not linked to a peer. Admins read it.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("its address is outside what --peer-allow lets this broker dial")]
    NotAllowed,
    #[error("its host name does not resolve")]
    Unresolved,
    #[error("the broker at its address has another key, {0}")]
    WrongKey(PubKey),
    #[error("cannot reach it: {0}")]
    Unreachable(String),
    #[error("it does not host this overlay, or has another secret for it")]
    NotHosted,
    #[error("the link ended: {0}")]
    Ended(&'static str),
    #[error("it has no address but through the mesh, which needs --mesh-peer")]
    NoAddress,
    #[error("cannot reach the gateway: {0}")]
    NoGateway(String),
    #[error("the gateway has no tunnel to it: {0}")]
    NoTunnel(String),
    #[error("another replica has the link")]
    LinkedElsewhere,
}

impl Problem {
    pub(super) fn failure(&self) -> DialFailure {
        match self {
            Self::NotHosted => DialFailure::Declined,
            Self::NoGateway(_) | Self::LinkedElsewhere => DialFailure::Local,
            _ => DialFailure::Unreachable,
        }
    }
}

/// For a reason that may hold a peer's own words.
pub(super) fn printable(why: impl ToString) -> String {
    let why = why.to_string();
    let escaped = why.chars().flat_map(|c| c.escape_debug().skip(matches!(c, '\'' | '"').into()));
    escaped.take(MAX_REASON_CHARS).collect()
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Target {
    pub(super) peer: PubKey,
    pub(super) addresses: Vec<PeerAddress>,
    pub(super) is_named: bool,
}

impl Target {
    /// Only an admin's word sends a dial through the gateway.
    pub(super) fn is_mesh(&self) -> bool {
        self.is_named && self.addresses.first().is_some_and(PeerAddress::is_mesh)
    }
}

type Dial = Shared<BoxFuture<'static, Result<Arc<Link>, Problem>>>;

#[derive(Default)]
pub(super) struct Links {
    /// The newest comes last.
    open: Mutex<Vec<Arc<Link>>>,
    dials: Mutex<HashMap<Target, Dial>>,
}

impl Links {
    pub(super) fn len(&self) -> usize {
        self.open.lock().len()
    }

    /// The newest link to a peer through the mesh, or the newest direct one.
    pub(super) fn find(&self, peer: PubKey, is_mesh: bool) -> Option<Arc<Link>> {
        let open = self.open.lock();
        open.iter().rfind(|link| link.peer == peer && link.path.is_mesh() == is_mesh).cloned()
    }

    pub(super) fn add(&self, link: Arc<Link>) {
        self.open.lock().push(link);
    }

    pub(super) fn remove(&self, link: &Arc<Link>) {
        self.open.lock().retain(|other| !Arc::ptr_eq(other, link));
    }
}

impl Federation {
    pub(super) async fn link_to(self: &Arc<Self>, target: Target) -> Result<Arc<Link>, Problem> {
        if let Some(link) = self.links.find(target.peer, target.is_mesh()) {
            return Ok(link);
        }
        let start = |target: &Target| {
            let (this, target) = (self.clone(), target.clone());
            let dial = async move {
                let link = this.dial(&target).await.map(|pipe| Link::start(&this, pipe, None));
                this.links.dials.lock().remove(&target);
                link
            };
            let dial = dial.boxed().shared();
            self.spawn(dial.clone());
            dial
        };
        let dial = self.links.dials.lock().entry(target).or_insert_with_key(start).clone();
        dial.await
    }

    async fn dial(&self, target: &Target) -> Result<Pipe, Problem> {
        if target.is_mesh() {
            return self.dial_tunnels(target).await;
        }
        let expected = &Expected::key(target.peer);
        let attempt = |(turn, (to, is_quic))| async move {
            sleep(STAGGER * turn).await;
            match is_quic {
                true => self.transport.dial_quic(to, expected.clone()).await,
                false => self.transport.dial_tls(to, expected.clone()).await,
            }
        };
        let attempts = (0_u32..).zip(self.resolve(target).await?).take(MAX_ATTEMPTS);
        let (mut attempts, mut why) = (FuturesUnordered::from_iter(attempts.map(attempt)), None);
        let first = async {
            while let Some(outcome) = attempts.next().await {
                match outcome {
                    Ok(pipe) => return Some(pipe),
                    Err(error) => why = Some(error.to_string()),
                }
            }
            None
        };
        timeout(DEADLINE, first).await.ok().flatten().ok_or_else(|| {
            let why = printable(why.as_deref().unwrap_or("it does not answer"));
            expected.found_instead().map_or(Problem::Unreachable(why), Problem::WrongKey)
        })
    }

    /// Where to try, and whether by QUIC.
    async fn resolve(&self, target: &Target) -> Result<Vec<(SocketAddr, bool)>, Problem> {
        let direct = target.addresses.iter().filter(|it| !it.is_mesh() && it.host != NO_HOST);
        if direct.clone().next().is_none() {
            return Err(Problem::NoAddress);
        }
        // Even a lookup contacts someone.
        if !target.is_named && self.config.allowed.is_empty() {
            return Err(Problem::NotAllowed);
        }
        let (mut attempts, mut problem) = (Vec::new(), Problem::Unresolved);
        for PeerAddress { carrier, host, port } in direct {
            let found =
                timeout(RESOLVE_DEADLINE, tokio::net::lookup_host((&host[..], *port))).await;
            for to in found.into_iter().flatten().flatten() {
                let to = SocketAddr::new(to.ip().to_canonical(), to.port());
                if !target.is_named && !self.allows(to.ip()) {
                    problem = Problem::NotAllowed;
                    continue;
                }
                attempts.extend((*carrier != Carrier::Tls).then_some((to, true)));
                attempts.extend((*carrier != Carrier::Quic).then_some((to, false)));
            }
        }
        if attempts.is_empty() { Err(problem) } else { Ok(attempts) }
    }
}
