//! `lofleet operator`: runs the Kubernetes operator.

use std::net::SocketAddr;

use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};
use lofleet_operator::Config;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The image that brokers run
    #[arg(long, env = "LOFLEET_BROKER_IMAGE", value_name = "IMAGE")]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    broker_image: String,

    /// The image that gateways run
    #[arg(long, env = "LOFLEET_GATEWAY_IMAGE", value_name = "IMAGE")]
    #[arg(default_value = concat!("lofleet-gateway:", env!("CARGO_PKG_VERSION")))]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    gateway_image: String,

    /// When a node pulls those images
    #[arg(long, env = "LOFLEET_IMAGE_PULL_POLICY", value_name = "POLICY")]
    #[arg(default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: String,

    /// A Secret, in each resource's namespace, for pulling those images; may be repeated
    #[arg(long, env = "LOFLEET_IMAGE_PULL_SECRET", value_name = "NAME", value_delimiter = ',')]
    image_pull_secret: Vec<String>,

    /// The cluster's DNS suffix
    #[arg(long, env = "LOFLEET_CLUSTER_DOMAIN", value_name = "DOMAIN")]
    #[arg(default_value = "cluster.local", value_parser = NonEmptyStringValueParser::new())]
    cluster_domain: String,

    /// Watch this namespace; may be repeated [default: all]
    #[arg(long, env = "LOFLEET_WATCH_NAMESPACE", value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    watch_namespace: Vec<String>,

    /// The operator's own namespace, where its replicas elect a leader [default: no election]
    #[arg(long, env = "LOFLEET_OWN_NAMESPACE", value_name = "NAME")]
    own_namespace: Option<String>,

    /// The name of the Lease that the leader holds
    #[arg(long, env = "LOFLEET_LEASE", value_name = "NAME", default_value = "lofleet-operator")]
    lease: String,

    /// Only check the resource definitions, the right to list resources, and that a leader is alive
    #[arg(long, env = "LOFLEET_OPERATOR_CHECK", value_parser = BoolishValueParser::new())]
    check: bool,

    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, env = "LOFLEET_OPERATOR_ADMIN_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:3013", value_parser = crate::values::socket_address)]
    admin_listen: SocketAddr,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let config = Config {
        admin_listen: args.admin_listen,
        broker_image: args.broker_image,
        gateway_image: args.gateway_image,
        image_pull_policy: args.image_pull_policy,
        image_pull_secrets: args.image_pull_secret,
        cluster_domain: args.cluster_domain,
        namespaces: args.watch_namespace.into_iter().collect(),
        own_namespace: args.own_namespace,
        lease: args.lease,
    };
    if args.check {
        lofleet_operator::check(config).await?;
        crate::output::note("The operator is in order.");
        return Ok(());
    }
    Ok(lofleet_operator::run(config).await?)
}
