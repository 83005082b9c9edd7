//! `lofleet device`.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use lofleet_client::{BrokerUrl, Client, Device, DeviceError, PubKey};
use serde_json::json;

use super::exchange::{describe, refresh_devices, send_all};
use super::files::count;
use crate::secrets;
use crate::{Global, output, values};

#[derive(clap::Args)]
pub(crate) struct Naming {
    /// What to call this device [default: its host name]
    #[arg(long, env = "LOFLEET_DEVICE_NAME")]
    name: Option<String>,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Lock your key under a password, and print a recovery phrase
    Setup(Naming),
    /// Print the code that pairs another device
    Code,
    /// Make this one of your devices, with a code from another and your password
    Pair {
        /// What `lofleet device code` printed
        code: String,
        #[command(flatten)]
        naming: Naming,
    },
    /// List your devices
    List,
    /// Shut out a lost device, and replace every key that it knew
    Remove {
        /// The device, from `lofleet device list`
        #[arg(value_name = "NAME|KEY")]
        device: String,
    },
    /// Start again from your recovery phrase, and remove all your other devices
    Recover {
        /// The address of one of your brokers
        url: BrokerUrl,
        /// A file with the phrase [default: ask for it]
        #[arg(long, env = "LOFLEET_PHRASE_FILE", value_name = "FILE")]
        phrase_file: Option<PathBuf>,
        /// Trust the certificates in this file for this broker, from now on
        #[arg(long, env = "LOFLEET_CA_FILE", value_name = "FILE")]
        ca_file: Option<PathBuf>,
        /// Leave the other devices as they are
        #[arg(long, env = "LOFLEET_RECOVER_KEEP_DEVICES", value_parser = clap::builder::BoolishValueParser::new())]
        keep_devices: bool,
        #[command(flatten)]
        naming: Naming,
    },
    /// Print your recovery phrase again
    Phrase,
}

impl Naming {
    fn name(self) -> String {
        self.name.unwrap_or_else(host_name)
    }
}

#[cfg(unix)]
fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

#[cfg(windows)]
fn host_name() -> String {
    std::env::var("COMPUTERNAME").unwrap_or_else(|_| "windows".into())
}

pub(super) async fn run(command: Command, client: Client, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Setup(naming) => {
            ensure!(client.devices().await?.is_empty(), DeviceError::AlreadySetUp);
            let phrase =
                client.set_up_devices(&naming.name(), &secrets::new_password(global)?).await?;
            show_phrase(&phrase, global)?;
            send_all(&client).await
        }
        Command::Phrase => {
            secrets::unlock(&client, global).await?;
            show_phrase(&client.recovery_phrase().await?, global)
        }
        Command::Code => {
            let code = client.pairing_code().await?;
            output::note(
                "On the other device, give this and your password to `lofleet device pair`:",
            );
            Ok(output::data(global, &json!({"code": code}), &code)?)
        }
        Command::Pair { code, naming } => {
            lofleet_wire::text::ensure_in_place("device", &code)?;
            let password = secrets::password(global)?;
            arrived(&Client::pair(client.home(), &code, &naming.name(), &password).await?, global)
                .await
        }
        Command::List => list(&client, global).await,
        Command::Remove { device } => {
            refresh_devices(&client).await?;
            let key = find(&client.devices().await?, &device)?;
            secrets::unlock(&client, global).await?;
            remove(&client, &[key]).await?;
            Ok(output::data(global, &json!({"removed": key}), format!("Removed {key}"))?)
        }
        Command::Recover { url, phrase_file, ca_file, keep_devices, naming } => {
            let (phrase, password) =
                (secrets::phrase(phrase_file.as_deref())?, secrets::new_password(global)?);
            let (trust, name) =
                (ca_file.as_deref().map(values::certificates).transpose()?, naming.name());
            let client =
                Client::recover(client.home(), &phrase, &url, trust.as_ref(), &name, &password)
                    .await?;
            let lost =
                client.devices().await?.into_iter().filter(|it| !it.is_this && !keep_devices);
            remove(&client, &Vec::from_iter(lost.map(|device| device.key))).await?;
            arrived(&client, global).await
        }
    }
}

fn show_phrase(phrase: &str, global: &Global) -> anyhow::Result<()> {
    output::note(
        "Write this recovery phrase down, and keep it off your devices. It opens all you have:",
    );
    Ok(output::data(global, &json!({"phrase": phrase}), phrase)?)
}

async fn arrived(client: &Client, global: &Global) -> anyhow::Result<()> {
    let repositories = client.repositories().await?.len() as u64;
    let text = format!(
        "This is now a device of {}, with {}",
        client.key(),
        count(repositories, "repository")
    );
    Ok(output::data(global, &json!({"key": client.key(), "repositories": repositories}), text)?)
}

async fn list(client: &Client, global: &Global) -> anyhow::Result<()> {
    refresh_devices(client).await?;
    let show = |Device { key, name, is_this, .. }| {
        let line = format!(
            "{key}\t{}{}",
            output::printable(&name),
            if is_this { " (this one)" } else { "" }
        );
        (json!({"key": key, "name": name, "isThis": is_this}), line)
    };
    let (values, lines): (Vec<_>, Vec<_>) = client.devices().await?.into_iter().map(show).unzip();
    if values.is_empty() {
        output::note(DeviceError::NotSetUp);
    }
    Ok(output::data(global, &values, lines.join("\n"))?)
}

fn find(devices: &[Device], typed: &str) -> anyhow::Result<PubKey> {
    ensure!(!devices.is_empty(), DeviceError::NotSetUp);
    match Vec::from_iter(devices.iter().filter(|device| device.name == typed))[..] {
        [device] => Ok(device.key),
        [] => typed
            .parse()
            .ok()
            .with_context(|| format!("no device is named {typed:?}; see `lofleet device list`")),
        _ => bail!("several devices are named {typed:?}; give the key from `lofleet device list`"),
    }
}

async fn remove(client: &Client, devices: &[PubKey]) -> anyhow::Result<()> {
    let unreached = client.remove_devices(devices).await?;
    send_all(client).await?;
    let (Some(first), Some(key)) = (unreached.into_iter().next(), devices.first()) else {
        return Ok(());
    };
    bail!(
        "the removal is queued here, but {} still lets the device in ({}); run `lofleet device remove {key}` later",
        first.broker.url,
        describe(first.error),
    )
}
