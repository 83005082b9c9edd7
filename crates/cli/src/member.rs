//! The commands of a community's members.

mod device;
mod doc;
mod exchange;
mod federate;
mod files;
mod folder;
#[cfg(target_os = "linux")]
mod manifest;
mod queue;
mod radio;
mod repo;
mod restore;
mod serve;
mod service;
pub(crate) mod share;
mod status;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use clap::builder::BoolishValueParser;
use lofleet_apps::files::{Name, NameError};
use lofleet_client::{Broker, Client, SyncError, Trust};
use lofleet_wire::{Invitation, PubKey, text};
use serde_json::json;

use self::exchange::find;
use crate::{Global, output, progress, values};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print your public key, making it on first use
    Id,
    /// Log in to a community's broker
    Login {
        /// An invitation, or an address: ws://, wss://, http(s):// or HOST[:PORT]
        #[arg(value_name = "URL|INVITATION")]
        target: String,
        /// The key that the broker must have [default: the one it had at the last login]
        #[arg(long, env = "LOFLEET_BROKER_KEY", value_name = "KEY")]
        broker_key: Option<PubKey>,
        /// Trust the certificates in this file for this broker, from now on
        #[arg(long, env = "LOFLEET_CA_FILE", value_name = "FILE")]
        ca_file: Option<PathBuf>,
    },
    /// Make, share and list repositories
    #[command(subcommand)]
    Repo(repo::Command),
    /// Edit and read shared documents
    #[command(subcommand)]
    Doc(doc::Command),
    /// Pair, remove and recover your devices
    #[command(subcommand)]
    Device(device::Command),
    /// Add a file or a folder to a repository; offline, it is queued
    Put {
        /// The repository, by your name for it
        repo: String,
        /// The file or folder to add
        path: PathBuf,
        /// Its name in the repository, or for a file the FOLDER/ to put it in [default: the last part of PATH]
        #[arg(long = "as", env = "LOFLEET_PUT_AS", value_name = "NAME")]
        name: Option<String>,
        /// Delete it from brokers and every member's device after this long, such as 7d
        #[arg(long, env = "LOFLEET_PUT_EXPIRE", value_name = "TIME", value_parser = values::nonzero_duration)]
        expire: Option<Duration>,
    },
    /// Write a file or a folder out of a repository, replacing files of the same name
    Get {
        /// The repository, by your name for it
        repo: String,
        /// The file or folder, by its name in the repository; `.` is all of it
        #[arg(value_parser = typed_scope)]
        name: Scope,
        /// Where to write it [default: the last part of NAME, or REPO]
        #[arg(short, long, env = "LOFLEET_GET_OUTPUT", value_name = "PATH")]
        output: Option<PathBuf>,
        /// Write it as it was at this version, from `lofleet log`
        #[arg(long, env = "LOFLEET_GET_VERSION", value_name = "ID")]
        version: Option<String>,
        /// Have the broker bring it over a radio link however large it is, and wait for it
        #[arg(long, env = "LOFLEET_GET_OVER_RADIO", value_parser = BoolishValueParser::new())]
        over_radio: bool,
    },
    /// List the files in a repository
    Ls {
        /// The repository, by your name for it
        repo: String,
    },
    /// Remove a file or a folder from a repository; its versions stay in the log
    Rm {
        /// The repository, by your name for it
        repo: String,
        /// The file or folder, by its name in the repository
        #[arg(value_parser = typed_name)]
        name: Name,
    },
    /// List the versions and removals of files, the latest first
    Log {
        /// The repository, by your name for it
        repo: String,
        /// Only those of this file or folder, under each name that it had
        #[arg(value_parser = typed_scope)]
        name: Option<Scope>,
    },
    /// Make a file, a folder or all files what they were, for everyone, as a new change
    Restore(restore::Args),
    /// Keep a folder in step with a repository, both ways
    Folder(folder::Args),
    /// Say what is queued, and which communities have your changes
    Status {
        /// Only this repository
        repo: Option<String>,
    },
    /// Give up files that have not reached a broker; what they replaced is current again
    Cancel {
        /// The repository, by your name for it
        repo: String,
        /// The file or folder, by its name in the repository, or . for all
        name: String,
    },
    /// Print a link that gives one file to someone with no account
    Share(share::Args),
    /// Serve your repositories to applications on this machine, and to your browser
    Serve(serve::Args),
    /// Send what is queued, and fetch everything for use offline
    Sync {
        /// The repository, by your name for it
        repo: String,
    },
    /// Stay connected, and print each file as it is put
    Watch {
        /// The repository, by your name for it
        repo: String,
    },
}

/// Shells complete a folder's name with a slash.
fn typed_name(text: &str) -> Result<Name, NameError> {
    text.trim_end_matches('/').parse()
}

/// A file or a folder, or else the whole repository.
#[derive(Clone)]
pub(crate) struct Scope(Option<Name>);

fn typed_scope(text: &str) -> Result<Scope, NameError> {
    Ok(Scope(if text.trim_end_matches('/') == "." { None } else { Some(typed_name(text)?) }))
}

fn name_for(path: &Path, mut typed: String) -> anyhow::Result<Name> {
    if typed.ends_with('/') && !path.is_dir() {
        typed += &path.file_name().unwrap_or_default().to_string_lossy();
    }
    typed_name(&typed).context("cannot use --as")
}

pub(crate) async fn run(command: Command, global: &Global) -> anyhow::Result<()> {
    let client = Client::open(global.home()?).await?;
    let is_server = matches!(command, Command::Serve(_));
    let _shown = (!is_server).then(|| progress::show(client.progress().clone()));
    match command {
        Command::Id => Ok(output::data(global, &json!({"key": client.key()}), client.key())?),
        Command::Login { target, broker_key, ca_file } => {
            let trust = ca_file.as_deref().map(values::certificates).transpose()?;
            let mut outcome = login(&client, &target, broker_key, trust.as_ref()).await;
            if outcome
                .as_ref()
                .is_err_and(|error| matches!(error.downcast_ref(), Some(SyncError::Locked)))
            {
                crate::secrets::unlock(&client, global).await?;
                outcome = login(&client, &target, broker_key, trust.as_ref()).await;
            }
            let Broker { key, url, .. } = outcome?;
            exchange::refresh_devices(&client).await?;
            let value = json!({"url": url.to_string(), "brokerKey": key, "key": client.key()});
            Ok(output::data(global, &value, format!("Logged in to {url}, whose key is {key}"))?)
        }
        Command::Repo(command) => repo::run(command, &client, global).await,
        Command::Doc(command) => doc::run(command, &client, global).await,
        Command::Device(command) => device::run(command, client, global).await,
        Command::Put { repo, path, name, expire } => {
            let name = name.map(|name| name_for(&path, name)).transpose()?;
            files::put(&find(&client, &repo).await?, &path, name, expire, global).await
        }
        Command::Get { repo, name, output, version, over_radio } => {
            let repository = find(&client, &repo).await?;
            let (version, path) = (version.as_deref(), output.as_deref());
            files::get(&repository, name.0, version, path, over_radio, global).await
        }
        Command::Rm { repo, name } => files::rm(&find(&client, &repo).await?, &name, global).await,
        Command::Log { repo, name } => {
            files::log(&find(&client, &repo).await?, name.and_then(|it| it.0).as_ref(), global)
                .await
        }
        Command::Restore(args) => restore::run(args, &client, global).await,
        Command::Folder(args) => folder::run(args, &client, global).await,
        Command::Status { repo } => status::run(repo.as_deref(), &client, global).await,
        Command::Cancel { repo, name } => {
            let Scope(name) = typed_scope(&name)?;
            queue::cancel(&client.repository(&repo).await?, name.as_ref(), global).await
        }
        Command::Share(args) => share::share(args, &client, global).await,
        Command::Serve(args) => serve::run(args, &client, global).await,
        Command::Ls { repo } => files::ls(&find(&client, &repo).await?, global).await,
        Command::Sync { repo } => exchange::sync(&find(&client, &repo).await?, global).await,
        Command::Watch { repo } => files::watch(&find(&client, &repo).await?, global).await,
    }
}

async fn login(
    client: &Client,
    target: &str,
    key: Option<PubKey>,
    trust: Option<&Trust>,
) -> anyhow::Result<Broker> {
    // `lofleet:3012` is an address, and has no kind.
    match text::kind_of(target).as_deref() {
        None => Ok(client.login(&target.parse()?, key, trust).await?),
        Some(_) => {
            let invitation: Invitation = target.parse().context("cannot use the invitation")?;
            if key.is_some_and(|key| key != invitation.broker) {
                bail!("the invitation is to a broker with another key, {}", invitation.broker);
            }
            Ok(client.redeem(&invitation, trust).await?)
        }
    }
}
