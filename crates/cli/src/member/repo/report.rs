//! Sends what a repository command did, and says how the repository stands.

use lofleet_apps::status::standing_label;
use lofleet_client::{Client, Repository, SyncError};
use serde_json::{Value, json};

use crate::member::exchange::{refresh_devices, send, whereabouts};
use crate::{Global, output};

/// Sends what was done, and says where it is.
pub(super) async fn done(
    repository: &Repository,
    what: &str,
    global: &Global,
) -> anyhow::Result<()> {
    let line = line(repository, what, send(repository).await?);
    Ok(output::data(global, &describe(repository).await?, line)?)
}

/// The same for a decision.
pub(super) async fn decided(
    repository: &Repository,
    what: &str,
    global: &Global,
) -> anyhow::Result<()> {
    let line = line(repository, what, send_decision(repository).await?);
    Ok(output::data(global, &describe(repository).await?, line)?)
}

/// Decisions go before commits and need no room, so a broker that is full has them.
pub(super) async fn send_decision(repository: &Repository) -> anyhow::Result<bool> {
    match send(repository).await {
        Err(error) if error.downcast_ref().is_some_and(SyncError::is_full) => {
            output::note(output::printable(&format!("Your other changes are {error:#}")));
            Ok(true)
        }
        outcome => outcome,
    }
}

pub(super) fn line(repository: &Repository, what: &str, is_sent: bool) -> String {
    format!("{what} {}: {}", output::printable(repository.name()), whereabouts(is_sent))
}

pub(super) async fn list(client: &Client, global: &Global) -> anyhow::Result<()> {
    refresh_devices(client).await?;
    let (mut values, mut lines) = (Vec::new(), Vec::new());
    for repository in client.repositories().await? {
        let (value, name) = (describe(&repository).await?, output::printable(repository.name()));
        let brokers = value["brokers"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let brokers = Some(Vec::from_iter(brokers).join(",")).filter(|all| !all.is_empty());
        let (role, brokers) =
            (value["role"].as_str().unwrap_or_default(), brokers.unwrap_or("no broker".into()));
        lines.push(format!("{name}\t{role}\t{brokers}\t{} queued", value["queued"]));
        values.push(value);
    }
    Ok(output::data(global, &values, lines.join("\n"))?)
}

pub(super) async fn describe(repository: &Repository) -> anyhow::Result<Value> {
    let status = repository.status().await?;
    Ok(json!({
        "name": repository.name(),
        "id": repository.id(),
        "role": standing_label(&status),
        "brokers": Vec::from_iter(repository.brokers().await?.iter().map(|it| it.url.to_string())),
        "queued": status.queued,
    }))
}
