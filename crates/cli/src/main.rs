//! The `lofleet` program: arguments and output for every role.

mod admin;
mod archive;
mod broker;
mod cluster;
mod device_plugin;
mod gateway;
mod member;
mod operator;
mod output;
mod peers;
mod progress;
mod public;
mod radicle;
mod secrets;
mod storage;
mod values;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::builder::BoolishValueParser;
use clap::{Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// End-to-end encrypted repositories, and the brokers that store and forward them.
#[derive(Parser)]
#[command(name = "lofleet", version, max_term_width = 100)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    /// The folder with your keys and repositories [default: ~/.local/share/lofleet/home]
    #[arg(long, global = true, env = "LOFLEET_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    /// Print data as JSON
    #[arg(long, global = true, env = "LOFLEET_JSON", value_parser = BoolishValueParser::new())]
    json: bool,
    /// A file with your password, for commands that would ask for it
    #[arg(long, global = true, env = "LOFLEET_PASSWORD_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// What to log: error, warn, info, debug, or a filter such as lofleet_store=debug
    #[arg(long, global = true, env = "LOFLEET_LOG", default_value = "warn,lofleet=info")]
    #[arg(value_name = "FILTER")]
    log: String,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Member(member::Command),
    /// Get the file that a link from `lofleet share` gives; it needs no account
    Fetch(member::share::FetchArgs),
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

impl Global {
    fn home(&self) -> anyhow::Result<PathBuf> {
        match &self.home {
            Some(home) => Ok(home.clone()),
            None => default_folder("home").context("there is no home folder; pass --home"),
        }
    }
}

/// A folder below the user's data folder.
fn default_folder(name: &str) -> Option<PathBuf> {
    let data = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|p| p.is_absolute());
    let data = data.or_else(|| Some(std::env::home_dir()?.join(".local/share")))?;
    Some(data.join("lofleet").join(name))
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

async fn run(Cli { global, command }: Cli) -> anyhow::Result<()> {
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_new(&global.log).context("--log is not a valid filter")?)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();
    match command {
        Command::Member(command) => member::run(command, &global).await,
        Command::Fetch(args) => member::share::fetch(args, &global).await,
        Command::Release(command) => public::release::run(*command, &global).await,
        Command::Blob(command) => public::blob::run(command, &global).await,
        Command::Video(command) => public::video::run(command, &global).await,
        Command::Archive(args) => archive::run(args, &global).await,
        Command::Broker(args) => broker::run(*args).await,
        Command::Gateway(args) => gateway::run(args, &global).await,
        Command::Radicle(command) => radicle::run(*command, &global).await,
        Command::Admin(args) => admin::run(args, &global).await,
        Command::Operator(args) => operator::run(args).await,
        Command::DevicePlugin(args) => device_plugin::run(args).await,
        Command::Cluster(command) => cluster::run(command, &global).await,
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Cli::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output::failure(&error),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_flag_has_a_variable() {
        Cli::command().debug_assert();
        let mut commands = vec![Cli::command()];
        while let Some(command) = commands.pop() {
            for flag in command.get_arguments().filter(|arg| !arg.is_positional()) {
                let variable = flag.get_env().and_then(|name| name.to_str()).unwrap_or_default();
                assert!(variable.starts_with("LOFLEET_"), "{command} {}", flag.get_id());
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
