//! A gateway's archive: public files on IPFS, their records on ATProto, and signals over the mesh.
//! [`start`] runs one, and a [`Client`] calls it.
//!
//! The publishers' repositories decide what is pinned. A signal only says where to look, so one that is
//! lost, forged, repeated or late does no harm. Nothing is unpinned on the strength of an error.

mod admin;
mod atproto;
mod client;
mod failure;
mod follow;
mod grants;
mod hint;
mod holders;
mod kubo;
mod mirror;
mod names;
mod pinning;
mod publish;
mod records;
mod report;
mod retry;
mod roster;
mod schedule;
mod site;
mod store;
mod turns;
mod view;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use lofleet_api::gateway::ConfigError;
use lofleet_api::gateway::archive::{Config, Settings};
use lofleet_mesh::Mesh;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use self::atproto::{Network, OAuth};
pub use self::client::{Client, ClientError, Login, Upload};
use self::failure::Failure;
#[doc(hidden)]
pub use self::hint::Hint;
pub use self::names::{Cid, ItemId};
pub use self::records::{Entry, Instance};
use self::store::Store;
pub use self::store::StoreError;
pub use self::view::{Holder, ItemView, RosterView, SessionView, State, WITHDRAWAL_NOTICE};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot listen on {0}, from archive.listen")]
    Listen(SocketAddr, #[source] std::io::Error),
}

/// The archive runs until this is dropped.
pub struct Running {
    _tasks: JoinSet<()>,
}

struct Archive {
    settings: Settings,
    mesh: Mesh,
    store: Store,
    kubo: kubo::Kubo,
    network: Arc<Network>,
    oauth: OAuth,
    metrics: report::Metrics,
    problems: report::Problems,
    rosters: roster::Rosters,
    schedule: parking_lot::Mutex<schedule::Schedule>,
    holders: holders::Holders,
    grant_turns: turns::Turns,
    /// Held while a pin is made or removed, together with its row.
    pin_turn: tokio::sync::Mutex<()>,
    /// Until then, the store may lack pins that Kubo has.
    has_audited: AtomicBool,
    wake: Wake,
}

/// Each tells a task that there may be work.
#[derive(Default)]
struct Wake {
    follow: Notify,
    pins: Notify,
    mirrors: Notify,
    mirror_login: Notify,
    report: Notify,
}

pub async fn start(config: &Config, mesh: Mesh) -> Result<Running, StartError> {
    let settings = config.settings()?;
    let (key, address) = (mesh.identity().archive_key(), mesh.identity().address());
    let store =
        Store::open(&mesh.folder().join("archive.sqlite"), key, address, settings.retention)?;
    store.claim_for(&settings.admin)?;
    let listener = TcpListener::bind(settings.listen).await;
    let listener = listener.map_err(|error| StartError::Listen(settings.listen, error))?;
    let (network, signals) = (Arc::new(Network::new(&settings)), mesh.listen());
    tracing::info!("the archive is at {}", settings.site);
    let archive = Arc::new(Archive {
        kubo: kubo::Kubo::new(settings.kubo.clone(), &settings.admin),
        oauth: OAuth::new(network.clone(), settings.site.clone(), store.client_key()?),
        metrics: report::Metrics::new(mesh.registry()),
        problems: Default::default(),
        rosters: Default::default(),
        schedule: Default::default(),
        holders: Default::default(),
        grant_turns: Default::default(),
        pin_turn: Default::default(),
        has_audited: Default::default(),
        wake: Default::default(),
        settings,
        mesh,
        store,
        network,
    });
    let mut tasks = JoinSet::new();
    tasks.spawn(archive.clone().keep_reporting());
    tasks.spawn(archive.clone().keep_roster());
    tasks.spawn(archive.clone().keep_following(signals));
    tasks.spawn(archive.clone().keep_pins());
    tasks.spawn(archive.clone().keep_mirrors());
    tasks.spawn(site::serve(listener, archive));
    Ok(Running { _tasks: tasks })
}

impl Archive {
    fn address(&self) -> lofleet_api::gateway::Address {
        self.mesh.identity().address()
    }

    /// Items or the outbox have changed.
    fn claims_changed(&self) {
        self.wake.pins.notify_one();
        self.wake.mirrors.notify_one();
        self.wake.report.notify_one();
    }
}
