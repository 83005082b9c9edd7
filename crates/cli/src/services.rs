//! The commands that run services or look after them, and those for public data. They need Linux.

mod admin;
mod archive;
mod broker;
mod cluster;
mod device_plugin;
mod gateway;
mod operator;
mod peers;
mod public;
mod radicle;
mod storage;

use std::path::PathBuf;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

use crate::Global;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Sign, publish, fetch and apply software releases
    #[command(subcommand)]
    Release(Box<public::release::Command>),
    /// Put and get public files on Blossom servers
    #[command(subcommand)]
    Blob(public::blob::Command),
    /// Publish and play encrypted films
    #[command(subcommand)]
    Video(public::video::Command),
    /// Publish in an archive of public files, and look after one
    Archive(archive::Args),
    /// Run a broker, which stores and forwards a community's encrypted data
    Broker(Box<broker::Args>),
    /// Look after a community
    Admin(admin::Args),
    /// Run a gateway, which carries repositories over Reticulum and LoRa radio
    Gateway(gateway::Args),
    /// Carry Radicle over Reticulum and LoRa radio
    #[command(subcommand)]
    Radicle(Box<radicle::Command>),
    /// Run the Kubernetes operator
    Operator(operator::Args),
    /// Offer this node's radios to Kubernetes
    DevicePlugin(device_plugin::Args),
    /// Look at what runs on Kubernetes
    #[command(subcommand)]
    Cluster(cluster::Command),
}

/// Where a download goes. An `--output` that is a folder, or ends with a slash, gets the file's `name`.
fn destination(output: Option<PathBuf>, name: &str) -> anyhow::Result<PathBuf> {
    let Some(path) = output else { return Ok(name.into()) };
    if path.to_string_lossy().ends_with('/') {
        std::fs::create_dir_all(&path)
            .with_context(|| format!("cannot make {}", path.display()))?;
    }
    Ok(if path.is_dir() { path.join(name) } else { path })
}

/// Ends on SIGTERM or Ctrl-C, which from now on no longer end the program by themselves.
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

pub(crate) async fn run(command: Command, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Release(command) => public::release::run(*command, global).await,
        Command::Blob(command) => public::blob::run(command, global).await,
        Command::Video(command) => public::video::run(command, global).await,
        Command::Archive(args) => archive::run(args, global).await,
        Command::Broker(args) => broker::run(*args, global).await,
        Command::Gateway(args) => gateway::run(args, global).await,
        Command::Radicle(command) => radicle::run(*command, global).await,
        Command::Admin(args) => admin::run(args, global).await,
        Command::Operator(args) => operator::run(args).await,
        Command::DevicePlugin(args) => device_plugin::run(args).await,
        Command::Cluster(command) => cluster::run(command, global).await,
    }
}
