//! A gateway's Radicle bridge. [`start`] runs one beside an unmodified `radicle-node`.
//!
//! Where the path to another bridge is fast, the two nodes have a session through a tunnel. Where it
//! crosses a radio, the bridges send Git bundles. Either way only the node writes to its storage, by
//! its own fetch, so it checks every signature. A repository is named to another bridge only if it is
//! public here, or that bridge has named it first.

mod answer;
mod bridges;
mod bundle;
mod control;
mod doctor;
mod failure;
mod files;
mod follow;
mod git;
mod home;
mod meet;
mod node;
mod offers;
mod policies;
mod proof;
mod report;
mod retry;
mod spool;
mod staging;
mod storage;
mod transfer;
mod tunnel;
mod watch;
#[doc(hidden)]
pub mod wire;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::radicle::{Config, NodeId, RepoId};
use lofleet_mesh::Mesh;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch::Sender};
use tokio::task::JoinSet;

pub use self::doctor::{Finding, Level, examine};
pub use self::failure::Failure;
use self::home::Home;
pub use self::home::has_seed;
pub use self::proof::{Passphrase, is_locked};

/// Each takes a Git process, and the bundle's size in memory.
const MAX_PACKINGS: usize = 2;

/// The bridge runs until this is stopped or dropped.
pub struct Running {
    tasks: JoinSet<()>,
    service: Arc<Service>,
}

struct Service {
    config: Config,
    airtime_budget: Duration,
    mesh: Mesh,
    home: Home,
    proof: wire::Proof,
    metrics: report::Metrics,
    node: Sender<node::View>,
    holdings: Sender<watch::Holdings>,
    bridges: bridges::Bridges,
    incoming: spool::Spool,
    outgoing: spool::Spool,
    staging: staging::Staging,
    packings: Semaphore,
    /// What is coming by radio, from whichever bridge.
    on_air: Mutex<BTreeSet<RepoId>>,
    changed: Notify,
}

/// `passphrase` is needed only where [`is_locked`] says so.
pub async fn start(
    config: &Config,
    mesh: Mesh,
    passphrase: Option<Passphrase>,
) -> Result<Running, Failure> {
    let folder = files::folder(mesh.folder());
    files::make_folder(&folder)?;
    git::version().await?;
    let home = Home::of(config, &folder)?;
    if config.supervise {
        home.make(config.alias()).await?;
    }
    let proof = proof::obtain(&home, &folder, mesh.identity().address(), passphrase)?;
    let (visits, signals) = (mesh.offer_radicle().await, mesh.listen());
    let mut watcher = watch::Watcher::new(home.clone());
    let service = Arc::new(Service {
        config: config.clone(),
        airtime_budget: config.airtime_budget()?,
        metrics: report::Metrics::new(mesh.registry()),
        node: Sender::default(),
        holdings: Sender::new(watcher.first_look().await?),
        bridges: bridges::Bridges::open(&folder)?,
        incoming: spool::Spool::open(folder.join("incoming"))?,
        outgoing: spool::Spool::open(folder.join("outgoing"))?,
        staging: staging::Staging::open(folder.join("staging")).await?,
        packings: Semaphore::new(MAX_PACKINGS),
        on_air: Mutex::default(),
        changed: Notify::new(),
        mesh,
        home,
        proof,
    });
    tracing::info!("bridging the Radicle node {}", service.node_id());
    let mut tasks = JoinSet::new();
    if config.supervise {
        tasks.spawn(service.clone().supervise());
    }
    tasks.spawn(service.clone().keep_node_in_view());
    tasks.spawn(service.clone().keep_watching(watcher));
    tasks.spawn(service.clone().keep_reporting());
    tasks.spawn(service.clone().keep_bridges(visits, signals));
    Ok(Running { tasks, service })
}

impl Running {
    /// Lets a node that the gateway runs end in order.
    pub async fn stop(mut self) {
        if self.service.config.supervise {
            self.service.node.send_modify(|node| node.is_stopping = true);
            self.service.home.control().shut_down().await;
        }
        self.tasks.shutdown().await;
    }
}

impl Service {
    fn node_id(&self) -> NodeId {
        NodeId(self.proof.node)
    }
}
