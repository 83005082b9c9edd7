//! What a gateway offers to the services that run in it: the [`Mesh`].

use std::path::{Path, PathBuf};
use std::sync::Arc;

use lofleet_api::gateway::tunnel::{self, Notice, Speed};
use lofleet_api::gateway::{Address, Identity, archive, radicle};
use lofleet_wire::Bytes;
use prometheus::Registry;
use tokio::io::DuplexStream;
use tokio::sync::{broadcast, mpsc, oneshot};

use crate::hub::Input;
use crate::metrics::Metrics;
use crate::{Kind, MAX_INPUTS, pump};

/// A peer's signal that is new here. Its signature has been checked.
#[derive(Clone)]
pub struct Heard {
    pub from: Address,
    pub kind: Kind,
    pub body: Bytes,
}

/// What the Radicle service learns of other gateways that offer it.
pub enum Visit {
    /// It is new, or has restarted, or a backbone reaches it now.
    Sighted(Address),
    Linked(Address, Speed),
    Call(Address, Call),
}

/// A stream between two gateways' Radicle services.
pub struct Call(pub(crate) DuplexStream);

impl Call {
    /// Waits for a link. The stream just ends if that is lost.
    pub async fn open(mut self) -> Result<(DuplexStream, Speed), String> {
        match tunnel::read(&mut self.0).await {
            Ok(Notice::Open(speed)) => Ok((self.0, speed)),
            Ok(Notice::Refused(why)) => Err(why),
            Err(_) => Err("the link has ended".into()),
        }
    }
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

    /// Says in announces that this gateway has a Radicle bridge, and takes guests from now on.
    pub async fn offer_radicle(&self) -> mpsc::Receiver<Visit> {
        let (visits, receiver) = mpsc::channel(MAX_INPUTS);
        let _ = self.inputs.send(Input::Offer(visits)).await;
        receiver
    }

    /// Begins or ends the exchange of Radicle's signals with a guest.
    pub async fn host(&self, guest: Address, is_hosted: bool) {
        let _ = self.inputs.send(Input::Host(guest, is_hosted)).await;
    }

    pub async fn call(&self, gateway: Address) -> Call {
        let (ours, hubs) = pump::pipe();
        let _ = self.inputs.send(Input::Call(gateway, hubs)).await;
        Call(ours)
    }

    pub async fn report_radicle(&self, status: radicle::Status) {
        let _ = self.inputs.send(Input::Radicle(status)).await;
    }

    pub async fn report_archive(&self, status: archive::Status) {
        let _ = self.inputs.send(Input::Archive(status)).await;
    }
}
