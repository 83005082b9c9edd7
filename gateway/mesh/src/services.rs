//! What a gateway offers to the services that run in it: the [`Mesh`].

use std::path::{Path, PathBuf};
use std::sync::Arc;

use lofleet_api::gateway::{Address, Identity, archive};
use lofleet_wire::Bytes;
use prometheus::Registry;
use tokio::sync::{broadcast, mpsc, oneshot};

use crate::Kind;
use crate::hub::Input;
use crate::metrics::Metrics;

/// A peer's signal that is new here. Its signature has been checked.
#[derive(Clone)]
pub struct Heard {
    pub from: Address,
    pub kind: Kind,
    pub body: Bytes,
}

#[derive(Clone)]
pub struct Mesh {
    pub(crate) inputs: mpsc::Sender<Input>,
    pub(crate) heard: broadcast::Sender<Heard>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) identity: Identity,
    pub(crate) folder: PathBuf,
}

impl Mesh {
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The data folder, which this gateway has locked.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// It puts `lofleet_gateway_` before each name.
    pub fn registry(&self) -> &Registry {
        &self.metrics.registry
    }

    /// Those that come from now on.
    pub fn listen(&self) -> broadcast::Receiver<Heard> {
        self.heard.subscribe()
    }

    /// It is stored when this returns, and goes to each peer when that can be reached.
    pub async fn signal(&self, kind: Kind, body: Bytes) -> Result<(), String> {
        let (answer, answered) = oneshot::channel();
        let _ = self.inputs.send(Input::Signal(kind, body, answer)).await;
        answered.await.map_err(|_| "the gateway is stopping")?.map(drop)
    }

    /// Exchanges signals with these gateways beside `peers`, in place of those of the last call. They
    /// get no tunnel.
    pub async fn vouch_for(&self, gateways: Vec<Address>) {
        let _ = self.inputs.send(Input::Vouch(gateways)).await;
    }

    pub async fn report_archive(&self, status: archive::Status) {
        let _ = self.inputs.send(Input::Archive(status)).await;
    }
}
