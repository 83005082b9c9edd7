//! The Kubernetes operator: it turns each `Community` resource into running brokers, has them
//! host each `Overlay`, and runs each `Gateway`. The [`device_plugin`] hands radios to those.
//!
//! [`run`] watches until SIGTERM. The operator keeps no state of its own and sets no finalizers, so
//! it may be stopped or removed at any moment.

mod cache;
mod community;
mod controller;
mod definitions;
pub mod device_plugin;
mod gateway;
#[cfg(test)]
mod generated;
mod kinds;
mod labels;
mod leader;
mod manifest;
mod metrics;
mod objects;
mod overlay;
mod pods;
mod problem;
mod resources;
mod secrets;
mod server;
mod status;
mod survey;

use std::collections::BTreeSet;
use std::{io, net::SocketAddr};

pub use controller::{check, run};
pub use manifest::Manifest;
pub use resources::OverlayPeer;
pub use survey::{Health, Namespaces, Trouble, survey};

/// How the operator runs, and what it gives to the brokers and gateways that it starts.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where `/healthz`, `/readyz` and `/metrics` are served.
    pub admin_listen: SocketAddr,
    /// The image that brokers run, unless a Community names another.
    pub broker_image: String,
    /// The image that gateways run, unless a Gateway names another.
    pub gateway_image: String,
    /// `Always`, `IfNotPresent` or `Never`.
    pub image_pull_policy: String,
    /// Names of Secrets, in each resource's namespace, for pulling those images.
    pub image_pull_secrets: Vec<String>,
    /// The cluster's DNS suffix, which completes a Service's name.
    pub cluster_domain: String,
    /// Those to watch. With none, it watches all.
    pub namespaces: BTreeSet<String>,
    /// Where the operator's pods and their Lease are. Without it there is no election.
    pub own_namespace: Option<String>,
    pub lease: String,
}

#[cfg(test)]
impl Config {
    fn for_tests() -> Self {
        Self {
            admin_listen: ([127, 0, 0, 1], 0).into(),
            broker_image: "lofleet:1".into(),
            gateway_image: "lofleet-gateway:1".into(),
            image_pull_policy: "IfNotPresent".into(),
            image_pull_secrets: vec!["registry".into()],
            cluster_domain: "example.internal".into(),
            namespaces: Default::default(),
            own_namespace: None,
            lease: String::new(),
        }
    }
}

/// Why the operator could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("cannot find a cluster; run in a pod, or set KUBECONFIG")]
    NoCluster(#[source] Box<kube::Error>),
    #[error(
        "the CustomResourceDefinition {name} {fault}; install or upgrade the chart with \
         crds.install=true, or run `kubectl apply --server-side -f crds/`"
    )]
    Definition { name: String, fault: String },
    #[error("{0}")]
    Request(String),
    #[error("no operator has renewed Lease {0} lately; see the logs of the operator's pod")]
    NoLeader(String),
    #[error("could not renew Lease {0}, so another operator may have taken over")]
    Deposed(String),
    #[error("cannot serve on {address}; choose another address with --admin-listen")]
    Serve { address: SocketAddr, source: io::Error },
    #[error("cannot listen for signals")]
    Signals(#[source] io::Error),
    #[error("cannot register metrics")]
    Metrics(#[from] prometheus::Error),
}

impl From<problem::Problem> for RunError {
    fn from(problem: problem::Problem) -> Self {
        Self::Request(problem.message)
    }
}

async fn connect() -> Result<kube::Client, RunError> {
    kube::Client::try_default().await.map_err(|error| RunError::NoCluster(error.into()))
}
