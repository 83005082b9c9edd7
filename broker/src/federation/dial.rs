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
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Target {
    pub(super) peer: PubKey,
    pub(super) addresses: Vec<PeerAddress>,
    pub(super) is_named: bool,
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

    pub(super) fn add(&self, link: Arc<Link>) {
        self.open.lock().push(link);
    }

    pub(super) fn remove(&self, link: &Arc<Link>) {
        self.open.lock().retain(|other| !Arc::ptr_eq(other, link));
    }
}

impl Federation {
    pub(super) async fn link_to(self: &Arc<Self>, target: Target) -> Result<Arc<Link>, Problem> {
        let known = self.links.open.lock().iter().rfind(|link| link.peer == target.peer).cloned();
        if let Some(link) = known {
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
            // A peer's own words may be in it.
            let why = why.as_deref().unwrap_or("it does not answer").escape_debug().take(200);
            expected.found_instead().map_or(Problem::Unreachable(why.collect()), Problem::WrongKey)
        })
    }

    /// Where to try, and whether by QUIC.
    async fn resolve(&self, target: &Target) -> Result<Vec<(SocketAddr, bool)>, Problem> {
        // Even a lookup contacts someone.
        if !target.is_named && self.config.allowed.is_empty() {
            return Err(Problem::NotAllowed);
        }
        let (mut attempts, mut problem) = (Vec::new(), Problem::Unresolved);
        for PeerAddress { carrier, host, port } in &target.addresses {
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
