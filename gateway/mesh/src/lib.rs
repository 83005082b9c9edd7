//! A gateway: a Reticulum transport node that carries tunnels and signals between the gateways that
//! trust each other. A [`Gateway`] is one, and its services reach it through a [`Mesh`].
//!
//! The Python Reticulum stack finds paths and encrypts links. It reaches the radio only through this
//! crate, so every packet passes the airtime governor.

mod admin;
mod client;
mod folder;
mod hub;
mod log;
mod metrics;
mod pump;
mod services;
mod session;
mod signal;
mod stack;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lofleet_api::gateway::{Config, ConfigError};
use lofleet_radio::Transceiver;
use tokio::net::TcpListener;
use tokio::sync::{broadcast, mpsc};
use tokio::task::JoinSet;

pub use self::admin::ListedSignal;
pub use self::client::{Client, ClientError};
pub use self::folder::{export, identity};
use self::hub::{Hub, Inboxes, Parts};
pub use self::log::LogError;
pub use self::services::{Call, Heard, Mesh, Visit};
pub use self::signal::{Kind, MAX_SIGNAL_BYTES};

/// What other gateways send, for the fuzzer.
#[doc(hidden)]
pub mod wire {
    pub use crate::session::wire::{Control, Packet, Presence, StreamMessage};
}

/// For each of the hub's inboxes. A sender that finds one full waits.
const MAX_INPUTS: usize = 256;
/// Signals that a service has yet to take. One that falls further behind is told so.
const MAX_UNREAD: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("{0}")]
    Settings(String),
    #[error("cannot use {path}")]
    File { path: PathBuf, source: io::Error },
    #[error("another gateway is using {0}")]
    InUse(PathBuf),
    #[error("cannot use signals.sqlite in the dataDir")]
    Log(#[from] LogError),
    #[error(transparent)]
    Ledger(#[from] lofleet_radio::NewerLedger),
    #[error("cannot listen on {address}, from {field}")]
    Listen { address: SocketAddr, field: &'static str, source: io::Error },
    #[error("Reticulum does not start: {0}")]
    Stack(String),
}

impl StartError {
    fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |source| Self::File { path: path.into(), source }
    }
}

async fn listen(address: SocketAddr, field: &'static str) -> Result<TcpListener, StartError> {
    TcpListener::bind(address).await.map_err(|source| StartError::Listen { address, field, source })
}

pub struct Gateway {
    hub: Hub,
    inboxes: Inboxes,
    mesh: Mesh,
    _tasks: JoinSet<()>,
    _lock: std::fs::File,
}

impl Gateway {
    pub fn mesh(&self) -> Mesh {
        self.mesh.clone()
    }

    /// Until `stop`.
    pub async fn run(self, stop: impl Future) -> Result<(), StartError> {
        self.hub.run(self.inboxes, stop).await
    }

    /// `python` must have the package `rns`.
    pub async fn start(config: Config, python: &Path) -> Result<Self, StartError> {
        config.validate()?;
        let folder = folder::path(&config)?.to_owned();
        let (_lock, identity) = (folder::lock(&folder)?, identity(&config)?);
        if config.peers.iter().any(|peer| peer.address == identity.address()) {
            return Err(StartError::Settings("`peers` has this gateway's own address".into()));
        }
        let stack_folder = folder.join("reticulum");
        stack::wait_for_predecessor(&stack_folder).await?;
        let log = log::Log::open(&folder.join("signals.sqlite"))?;
        let metrics = Arc::new(metrics::Metrics::new(config.radio.is_some()));
        let ((inputs, from_others), mut tasks) = (mpsc::channel(MAX_INPUTS), JoinSet::new());
        let admin = admin::Admin {
            hub: inputs.clone(),
            metrics: metrics.clone(),
            token: identity.admin_token(),
        };
        let port = listen(config.admin_listen(), "adminListen").await?;
        tasks.spawn(async move { drop(axum::serve(port, admin.router()).await) });
        for tunnel in &config.tunnels {
            let peer = config.peers.iter().position(|peer| peer.name == tunnel.peer);
            if let Some((address, peer)) = tunnel.listen.zip(peer) {
                let port = listen(address, "tunnels").await?;
                tasks.spawn(pump::accept(port, peer, tunnel.service.clone(), inputs.clone()));
            }
        }
        if let Some(address) = config.backbone.listen {
            // Reticulum would only say that something failed.
            listen(address, "backbone.listen").await?;
        }
        let ((reports, from_stack), (events, from_radio)) =
            (mpsc::channel(MAX_INPUTS), mpsc::channel(MAX_INPUTS));
        let radio =
            config.radio.as_ref().map(|radio| radio_settings(radio, &folder)).transpose()?;
        let radio = radio.map(|settings| {
            let (modulation, limit) = (settings.modulation, settings.limit);
            Transceiver::start(settings, events).map(|radio| (radio, modulation, limit))
        });
        let radio = radio.transpose()?;
        let stack = stack::Stack::start(&config, &identity, (python, &stack_folder), reports)?;
        let heard = broadcast::Sender::new(MAX_UNREAD);
        let mesh = Mesh {
            inputs: inputs.clone(),
            heard: heard.clone(),
            metrics: metrics.clone(),
            identity: identity.clone(),
            folder,
        };
        let hub = Hub::new(Parts { config, identity, stack, radio, log, metrics, inputs, heard })?;
        let inboxes = Inboxes { stack: from_stack, radio: from_radio, inputs: from_others };
        Ok(Self { hub, inboxes, mesh, _tasks: tasks, _lock })
    }
}

fn radio_settings(
    radio: &lofleet_api::gateway::Radio,
    folder: &Path,
) -> Result<lofleet_radio::Settings, StartError> {
    let no_port = || StartError::Settings("`radio` needs a `port`, such as /dev/ttyUSB0".into());
    Ok(lofleet_radio::Settings {
        port: radio.port.clone().ok_or_else(no_port)?,
        radio: radio.clone(),
        modulation: radio.modulation().map_err(StartError::Settings)?,
        limit: radio.hourly_airtime().map_err(StartError::Settings)?,
        ledger_file: folder.join("airtime"),
    })
}
