//! The device plugin: it offers the node's chosen serial ports to the kubelet, and has one put at
//! [`PORT_PATH`] in each pod that asks.
//!
//! It reads names, links and sysfs, and never opens a port. It keeps no record of allocations: the
//! kubelet does.

mod messages;
mod ports;
mod selector;
mod service;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use futures::future::{LocalBoxFuture, join_all};
use lofleet_wire::Digest;
use lofleet_wire::text::describe;
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use self::ports::{Node, Ports};
pub use self::selector::{Selector, SelectorError};
use self::service::Service;

/// What pods ask for, unless a [`Selector`] names another.
pub(crate) const RESOURCE: &str = "lofleet.io/rnode";
pub(crate) const PORT_PATH: &str = "/dev/rnode";

const KUBELET_SOCKET: &str = "kubelet.sock";
/// Of the ports, and of the two sockets.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// For the kubelet to answer a registration, and to ask for the ports.
const KUBELET_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Config {
    /// A port goes to the first one that matches it.
    pub selectors: Vec<Selector>,
    /// The kubelet's folder for device plugins.
    pub socket_dir: PathBuf,
    /// Where the node's `/` is seen.
    pub host_root: PathBuf,
    pub sysfs: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {path}, which {flag} names")]
    Folder { path: PathBuf, flag: &'static str, source: io::Error },
    #[error("cannot listen for signals")]
    Signals(#[source] io::Error),
}

/// Runs until it receives SIGTERM or SIGINT.
pub fn run(config: Config) -> LocalBoxFuture<'static, Result<(), Error>> {
    Box::pin(async move {
        let Config { selectors, socket_dir, host_root, sysfs } = config;
        let mut terminate = signal(SignalKind::terminate()).map_err(Error::Signals)?;
        for (path, flag) in [
            (socket_dir.clone(), "--socket-dir"),
            (host_root.join("dev"), "--host-root"),
            (sysfs.join("class"), "--sysfs"),
        ] {
            fs::read_dir(&path).map_err(|source| Error::Folder { path, flag, source })?;
        }
        if selectors.is_empty() {
            warn!("no port is offered; choose some with --port, or the chart's devicePlugin.ports");
        }
        let resources = selectors.iter().map(|it| &*it.resource).chain([RESOURCE]);
        let offers = BTreeMap::from_iter(resources.map(|it| (it, watch::Sender::default())));
        let node = Node { root: host_root, sysfs };
        let sessions = offers.iter().map(|(name, it)| offer(name, &socket_dir, it.subscribe()));
        tokio::select! {
            // The first scan comes before the first registration.
            biased;
            never = follow_ports(&node, &selectors, &offers) => match never {},
            _ = join_all(sessions) => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = tokio::signal::ctrl_c() => Ok(()),
        }
    })
}

async fn follow_ports(
    node: &Node,
    selectors: &[Selector],
    offers: &BTreeMap<&str, watch::Sender<Ports>>,
) -> Infallible {
    let mut passed_over = Vec::new();
    loop {
        let mut scan = node.scan(selectors);
        for (resource, offer) in offers {
            let new = scan.offered.remove(*resource).unwrap_or_default();
            if *offer.borrow() != new {
                let ports = Vec::from_iter(new.values().map(ToString::to_string));
                info!(resource, ?ports, "offering");
                offer.send_replace(new);
            }
        }
        for port in scan.passed_over.iter().filter(|it| !passed_over.contains(*it)) {
            info!("not offered, since no --port matches it: {port}");
        }
        passed_over = scan.passed_over;
        sleep(POLL_INTERVAL).await;
    }
}

/// Keeps one resource registered, whenever the kubelet runs.
async fn offer(resource: &str, folder: &Path, ports: watch::Receiver<Ports>) -> Infallible {
    let mut last = String::new();
    loop {
        let Err(why) = serve(resource, folder, ports.clone()).await;
        if why != last {
            warn!(resource, "will register again: {why}");
        }
        last = why;
        sleep(POLL_INTERVAL).await;
    }
}

/// Serves one run of the kubelet, which deletes every plugin's socket when it starts.
async fn serve(
    resource: &str,
    folder: &Path,
    ports: watch::Receiver<Ports>,
) -> Result<Infallible, String> {
    // A socket's path has at most 107 bytes, and a resource's name may have more.
    let name = format!("lofleet-{}.sock", &Digest::of(resource.as_bytes()).to_string()[..16]);
    let (own, kubelet) = (folder.join(&name), folder.join(KUBELET_SOCKET));
    let _ = fs::remove_file(&own);
    let listener = UnixListener::bind(&own)
        .map_err(|error| format!("cannot listen on {}: {error}", own.display()))?;
    let sockets = || {
        [&own, &kubelet]
            .map(|path| fs::metadata(path).ok().map(|it| (it.ino(), it.mtime(), it.mtime_nsec())))
    };
    let (at_first, service) = (sockets(), Service::new(ports));
    let stay = async {
        let refusal =
            match timeout(KUBELET_DEADLINE, service::register(&kubelet, name, resource)).await {
                Ok(outcome) => outcome.err().map(|error| describe(&*error)),
                Err(_) => Some(format!("no answer within {KUBELET_DEADLINE:?}")),
            };
        if let Some(cause) = refusal {
            return format!("the kubelet at {}: {cause}", kubelet.display());
        }
        info!(resource, "registered with the kubelet");
        let mut watched_at = Instant::now();
        while sockets() == at_first {
            if service.is_watched() {
                watched_at = Instant::now();
            } else if watched_at.elapsed() > KUBELET_DEADLINE {
                return "the kubelet does not ask for the ports".into();
            }
            sleep(POLL_INTERVAL).await;
        }
        "the kubelet has stopped or restarted".into()
    };
    Err(tokio::select! {
        why = stay => why,
        why = service.serve(listener) => why,
    })
}
