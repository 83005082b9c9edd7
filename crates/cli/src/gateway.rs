//! `lofleet gateway`: runs a gateway, and the commands around one.

mod emulate;
mod show;

use std::path::{Path, PathBuf};

use anyhow::Context;
use lofleet_api::gateway::Config;
use lofleet_mesh::{Client, Gateway};
use serde_json::json;

use crate::{Global, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The gateway's configuration, in YAML
    #[arg(long, global = true, env = "LOFLEET_GATEWAY_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// A Python that has the package `rns`
    #[arg(long, env = "LOFLEET_PYTHON", value_name = "PROGRAM", default_value = "python3")]
    python: PathBuf,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check a configuration or a Gateway resource, and the radio's region. It opens no device
    Check,
    /// Print what the operator of another gateway needs to reach this one
    Address,
    /// Print this gateway's secret identity, to keep or to move it
    ExportIdentity,
    /// Show the running gateway's radio, backbone, peers and archive
    Status,
    /// Send a short note to every peer, as a signal
    Signal { text: String },
    /// List the latest signals, of this gateway and its peers
    Signals,
    /// Make emulated RNodes that share one channel, to try gateways with no hardware
    EmulateRadio(emulate::Args),
}

async fn serve(config: Config, python: &Path) -> anyhow::Result<()> {
    let (stop, archive) = (crate::stop_signal()?, config.archive.clone());
    let gateway = Gateway::start(config, python).await?;
    let _archive = match &archive {
        Some(archive) => Some(lofleet_archive::start(archive, gateway.mesh()).await?),
        None => None,
    };
    Ok(gateway.run(stop).await?)
}

pub(crate) async fn run(args: Args, global: &Global) -> anyhow::Result<()> {
    let read = |read: fn(&_) -> Result<Config, _>| {
        let path = args.config.as_deref().context("this needs --config FILE")?;
        read(path).with_context(|| format!("cannot use {}", path.display()))
    };
    let open = || {
        let config = read(Config::read)?;
        anyhow::Ok((lofleet_mesh::identity(&config)?, config))
    };
    match args.command {
        None => serve(read(Config::read)?, &args.python).await?,
        Some(Command::EmulateRadio(args)) => emulate::run(args, global).await?,
        Some(Command::Check) => show::checked(&read(Config::read_any)?, global)?,
        Some(Command::Address) => {
            let (identity, config) = open()?;
            show::address(identity.address(), &config, global)?;
        }
        Some(Command::ExportIdentity) => {
            let (identity, _) = open()?;
            let value = json!({"address": identity.address(), "identity": identity.to_hex()});
            output::data(global, &value, lofleet_mesh::export(&identity))?;
        }
        Some(Command::Status) => {
            let (identity, config) = open()?;
            show::status(&Client::new(&config, &identity).status().await?, global)?;
        }
        Some(Command::Signal { text }) => {
            let (identity, config) = open()?;
            let signal = Client::new(&config, &identity).send_note(text).await?;
            let line =
                format!("Signal {} is stored, and goes to each peer within reach", signal.number);
            output::data(global, &signal, line)?;
        }
        Some(Command::Signals) => {
            let (identity, config) = open()?;
            let signals = Client::new(&config, &identity).signals().await?;
            output::list(global, &signals, |signal| show::signal(signal, identity.address()))?;
        }
    }
    Ok(())
}
