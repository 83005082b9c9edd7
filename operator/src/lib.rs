//! The Kubernetes operator: it turns each `Community` resource into a running broker.
//!
//! [`run`] watches every namespace until SIGTERM. The operator keeps no state of its own and sets
//! no finalizers, so it may be stopped or removed at any moment.

mod community;
mod controller;
#[cfg(test)]
mod generated;
mod labels;
mod metrics;
mod problem;
mod resources;
mod server;

use std::{io, net::SocketAddr};

pub use controller::run;

/// How the operator runs, and what it gives to the brokers that it starts.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where `/healthz`, `/readyz` and `/metrics` are served.
    pub admin_listen: SocketAddr,
    /// The image that brokers run.
    pub broker_image: String,
    /// `Always`, `IfNotPresent` or `Never`.
    pub image_pull_policy: String,
    /// Names of Secrets, in each Community's namespace, for pulling that image.
    pub image_pull_secrets: Vec<String>,
    /// The cluster's DNS suffix, which completes a Service's name.
    pub cluster_domain: String,
}

/// Why the operator could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("cannot find a cluster; run in a pod, or set KUBECONFIG")]
    NoCluster(#[source] Box<kube::Error>),
    #[error(
        "the CustomResourceDefinition {0} is not installed; install the chart with \
         crds.install=true, or run `kubectl apply --server-side -f crds/`"
    )]
    MissingDefinition(&'static str),
    #[error("cannot list Communities")]
    List(#[source] Box<kube::Error>),
    #[error("cannot serve on {address}; choose another address with --admin-listen")]
    Serve { address: SocketAddr, source: io::Error },
    #[error("cannot register metrics")]
    Metrics(#[from] prometheus::Error),
}
