//! `lofleet radicle`: a gateway that is set up by flags as a Radicle bridge, and its check.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use lofleet_api::gateway::radicle::{NodeId, RepoId};
use lofleet_api::gateway::{Config, Endpoint};
use lofleet_mesh::Client;
use lofleet_radicle::Level;

use crate::output::printable;
use crate::services::gateway;
use crate::{Global, output, values};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Join your own Radicle node to the others on the mesh
    Bridge(Args),
    /// Run a Radicle node and its bridge, to seed repositories on the mesh
    Seed(SeedArgs),
    /// Check the set-up of a bridge or a seed, and say what to fix
    Doctor(Place),
}

/// Where a bridge and its node are.
#[derive(clap::Args)]
pub(crate) struct Place {
    /// A gateway's configuration, such as for a radio. Flags are added to it
    #[arg(long, env = "LOFLEET_GATEWAY_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The gateway's folder [default: ~/.local/share/lofleet/gateway]
    #[arg(long, env = "LOFLEET_GATEWAY_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// The node's home [default: $RAD_HOME or ~/.radicle; a seed's is in the gateway's folder]
    #[arg(long, env = "LOFLEET_RAD_HOME", value_name = "DIR")]
    rad_home: Option<PathBuf>,
    /// Where to serve health, metrics and status [default: 127.0.0.1:3015]
    #[arg(long, env = "LOFLEET_GATEWAY_ADMIN_LISTEN", value_name = "ADDR")]
    #[arg(value_parser = values::socket_address)]
    admin_listen: Option<SocketAddr>,
    #[command(flatten)]
    python: gateway::Python,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    place: Place,
    /// A Reticulum node to connect to
    #[arg(long, env = "LOFLEET_BACKBONE", value_name = "HOST:PORT", value_delimiter = ',')]
    backbone: Vec<Endpoint>,
    /// Let other Reticulum nodes connect here
    #[arg(long, env = "LOFLEET_BACKBONE_LISTEN", value_name = "ADDR")]
    #[arg(value_parser = values::socket_address)]
    backbone_listen: Option<SocketAddr>,
    /// A repository to seed
    #[arg(long, env = "LOFLEET_RADICLE_SEED", value_name = "RID", value_delimiter = ',')]
    seed: Vec<RepoId>,
    /// Seed every public repository that this node does
    #[arg(long, env = "LOFLEET_RADICLE_SEED_FROM", value_name = "NID", value_delimiter = ',')]
    seed_from: Vec<NodeId>,
    /// Bridge only the nodes that are named [default: any that proves its id]
    #[arg(long, env = "LOFLEET_RADICLE_NODE", value_name = "NID", value_delimiter = ',')]
    node: Vec<NodeId>,
    /// The longest that one transfer by radio may take [default: 5m]
    #[arg(long, env = "LOFLEET_RADICLE_AIRTIME_BUDGET", value_name = "TIME")]
    airtime_budget: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct SeedArgs {
    #[command(flatten)]
    bridge: Args,
    /// The name of a new node [default: lofleet]
    #[arg(long, env = "LOFLEET_RADICLE_ALIAS", value_name = "NAME")]
    alias: Option<String>,
    /// Where the node listens [default: 127.0.0.1:8776]
    #[arg(long, env = "LOFLEET_RADICLE_LISTEN", value_name = "ADDR")]
    #[arg(value_parser = values::socket_address)]
    listen: Option<SocketAddr>,
}

impl Place {
    fn config(&self) -> anyhow::Result<Config> {
        let file = self.config.as_deref().map(|path| gateway::read(path, Config::read));
        let mut config = file.transpose()?.unwrap_or_default();
        let data =
            self.data.clone().or(config.data_dir).or_else(|| crate::default_folder("gateway"));
        config.data_dir = Some(data.context("there is no home folder; pass --data")?);
        config.admin_listen = self.admin_listen.or(config.admin_listen);
        let radicle = config.radicle.get_or_insert_default();
        radicle.home = self.rad_home.clone().or(radicle.home.take());
        Ok(config)
    }
}

/// With `node`, the alias and the address of a seed.
async fn serve(
    args: Args,
    node: Option<(Option<String>, Option<SocketAddr>)>,
    global: &Global,
) -> anyhow::Result<()> {
    let mut config = args.place.config()?;
    let (backbone, radicle) = (&mut config.backbone, config.radicle.get_or_insert_default());
    backbone.peers.extend(args.backbone);
    backbone.listen = args.backbone_listen.or(backbone.listen);
    radicle.seed.extend(args.seed);
    radicle.seed_from.extend(args.seed_from);
    radicle.nodes.extend(args.node);
    radicle.airtime_budget = args.airtime_budget.or(radicle.airtime_budget.take());
    ensure!(
        node.is_some() || !radicle.supervise,
        "that configuration is for `lofleet radicle seed`"
    );
    if let Some((alias, listen)) = node {
        (radicle.alias, radicle.listen) =
            (alias.or(radicle.alias.take()), listen.or(radicle.listen));
        radicle.supervise = true;
    }
    ensure!(
        config.radio.is_some() || backbone.listen.is_some() || !backbone.peers.is_empty(),
        "it could reach nobody; pass --backbone or --backbone-listen, or a `radio` in --config"
    );
    gateway::serve(config, &args.place.python, global).await
}

async fn doctor(place: Place, global: &Global) -> anyhow::Result<()> {
    let mut config = place.config()?;
    let identity = lofleet_mesh::identity(&config)?;
    if let Some((radicle, data)) = config.radicle.as_mut().zip(config.data_dir.as_ref()) {
        radicle.supervise |= lofleet_radicle::has_seed(data);
    }
    let status = Client::new(&config, &identity).status().await.map_err(|error| error.to_string());
    let findings = lofleet_radicle::examine(&config, &place.python.python, status).await;
    output::list(global, &findings, |it| {
        let level = format!("{:?}", it.level).to_lowercase();
        printable(&format!("{level:5} {:15} {}", it.subject, it.text))
    })?;
    ensure!(findings.iter().all(|it| it.level != Level::Fix), "there is something to fix");
    Ok(())
}

pub(crate) async fn run(command: Command, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Bridge(args) => serve(args, None, global).await,
        Command::Seed(args) => serve(args.bridge, Some((args.alias, args.listen)), global).await,
        Command::Doctor(place) => doctor(place, global).await,
    }
}
