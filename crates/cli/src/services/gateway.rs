//! `lofleet gateway`: runs a gateway, and the commands around one.

mod emulate;
mod show;

use std::path::{Path, PathBuf};

use anyhow::Context;
use lofleet_api::gateway::{Config, ConfigError};
use lofleet_mesh::{Client, Gateway};
use lofleet_radicle::Passphrase;
use serde_json::json;

use crate::{Global, output, secrets};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The gateway's configuration, in YAML
    #[arg(long, global = true, env = "LOFLEET_GATEWAY_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    python: Python,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Args)]
pub(crate) struct Python {
    /// A Python that has the package `rns`
    #[arg(long, env = "LOFLEET_PYTHON", value_name = "PROGRAM", default_value = "python3")]
    pub(crate) python: PathBuf,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check a configuration or a Gateway resource, and the radio's region. It opens no device
    Check,
    /// Print what the operator of another gateway needs to reach this one
    Address,
    /// Print this gateway's secret identity, to keep or to move it
    ExportIdentity,
    /// Show the running gateway's radio, backbone, peers and services
    Status,
    /// Send a short note to every peer, as a signal
    Signal {
        /// The note, of up to 320 bytes
        text: String,
    },
    /// List the latest signals, of this gateway and its peers
    Signals,
    /// Make emulated RNodes that share one channel, to try gateways with no hardware
    EmulateRadio(emulate::Args),
}

pub(crate) fn read(
    path: &Path,
    how: fn(&Path) -> Result<Config, ConfigError>,
) -> anyhow::Result<Config> {
    how(path).with_context(|| format!("cannot use {}", path.display()))
}

/// Asks before anything starts, while Ctrl-C still ends the program.
fn passphrase(config: &Config, global: &Global) -> anyhow::Result<Option<Passphrase>> {
    let Some((radicle, data)) = config.radicle.as_ref().zip(config.data_dir.as_ref()) else {
        return Ok(None);
    };
    let is_locked =
        lofleet_radicle::is_locked(radicle, data, lofleet_mesh::identity(config)?.address());
    is_locked.then(|| secrets::radicle_passphrase(global).map(Passphrase)).transpose()
}

pub(crate) async fn serve(config: Config, python: &Python, global: &Global) -> anyhow::Result<()> {
    let (passphrase, stop) = (passphrase(&config, global)?, crate::services::stop_signal()?);
    let (archive, radicle) = (config.archive.clone(), config.radicle.clone());
    let gateway = Gateway::start(config, &python.python).await?;
    let _archive = match &archive {
        Some(archive) => Some(lofleet_archive::start(archive, gateway.mesh()).await?),
        None => None,
    };
    let bridge = match &radicle {
        Some(radicle) => Some(lofleet_radicle::start(radicle, gateway.mesh(), passphrase).await?),
        None => None,
    };
    let outcome = gateway.run(stop).await;
    if let Some(bridge) = bridge {
        bridge.stop().await;
    }
    Ok(outcome?)
}

pub(crate) async fn run(args: Args, global: &Global) -> anyhow::Result<()> {
    let read = |how| read(args.config.as_deref().context("this needs --config FILE")?, how);
    let open = || {
        let config = read(Config::read)?;
        anyhow::Ok((lofleet_mesh::identity(&config)?, config))
    };
    match args.command {
        None => serve(read(Config::read)?, &args.python, global).await?,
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
