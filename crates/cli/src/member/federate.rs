//! The repository commands that reach across communities: joining, and federating.

use std::time::Duration;

use anyhow::Context;
use lofleet_client::{BrokerError, Client, Peer, Repository, SyncError};
use lofleet_wire::{ResultCode, text};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::exchange::{send, try_refresh};
use crate::secrets;
use crate::{Global, output};

/// How long a join waits for the user's own broker to bring the invitation from its peers.
const ARRIVAL_DEADLINE: Duration = Duration::from_secs(20);
/// The same, for as long as the broker is making or using a link through its gateway.
const MESH_ARRIVAL_DEADLINE: Duration = Duration::from_secs(600);
const ARRIVAL_POLL: Duration = Duration::from_millis(500);

pub(super) async fn join(
    client: &Client,
    link: &str,
    name: Option<&str>,
    global: &Global,
) -> anyhow::Result<Repository> {
    text::ensure_in_place("repo", link)?;
    secrets::unlock(client, global).await?;
    let repository = client.join(link, name).await?;
    let name = output::printable(repository.name());
    first_sync(&repository).await.with_context(|| format!("joined {name}, but cannot sync"))?;
    Ok(repository)
}

async fn first_sync(repository: &Repository) -> anyhow::Result<()> {
    let (theirs, own) = (repository.brokers().await?, repository.client().brokers().await?);
    let is_foreign = theirs.iter().all(|broker| own.iter().all(|own| own.key != broker.key));
    let (is_online, has_moved) = match (try_refresh(repository).await, own.first()) {
        (Err(error), Some(own)) if is_foreign && is_denied(&error) => {
            output::note(format!("You have no account at its broker, so it goes on {}", own.url));
            repository.add_broker(own).await?;
            for broker in &theirs {
                repository.remove_broker(broker).await?;
            }
            repository.federate(&[]).await?;
            (true, true)
        }
        (outcome, _) => (outcome?, false),
    };
    if has_moved || (is_online && !repository.peers().await?.is_empty()) {
        await_arrival(repository).await?;
    }
    Ok(())
}

/// Over a radio, the invitation can be well ahead of the branches that it opens.
async fn await_arrival(repository: &Repository) -> anyhow::Result<()> {
    let (start, mut last_busy) = (Instant::now(), None);
    loop {
        let is_busy = repository.mesh_status(&[]).await.is_ok_and(|mesh| mesh.is_catching_up);
        if is_busy && last_busy.replace(Instant::now()).is_none() {
            output::note(
                "Waiting for its commits to cross the mesh; they go on if you stop this command",
            );
        }
        match repository.sync().await {
            Err(error) if error.is_temporary() || matches!(error, SyncError::Revoked) => break,
            outcome => outcome.map(drop)?,
        }
        let status = repository.status().await?;
        if (status.role.is_some() && !is_busy) || status.is_revoked {
            break;
        }
        if last_busy.unwrap_or(start).elapsed() > ARRIVAL_DEADLINE
            || start.elapsed() > MESH_ARRIVAL_DEADLINE
        {
            output::note(
                "Its commits have not all reached your broker yet; an admin sees why with \
                 `lofleet admin overlay list`",
            );
            break;
        }
        sleep(ARRIVAL_POLL).await;
    }
    Ok(())
}

fn is_denied(error: &anyhow::Error) -> bool {
    matches!(
        error.downcast_ref(),
        Some(SyncError::Broker(BrokerError::Refused { code: ResultCode::ACCESS_DENIED, .. }))
    )
}

/// With no `peers`, it stops.
pub(super) async fn federate(
    repository: &Repository,
    peers: Option<&[Peer]>,
    global: &Global,
) -> anyhow::Result<()> {
    match peers {
        Some(peers) => repository.federate(peers).await?,
        None => repository.stop_federating().await?,
    }
    let is_sent = match repository.sync().await {
        Err(error) if !error.is_temporary() => return Err(error.into()),
        Err(_) => send(repository).await?,
        Ok(synced) => match synced.unreached.into_iter().find(|it| !it.error.is_temporary()) {
            Some(refused) => return Err(refused.error).context(refused.broker.url),
            None => true,
        },
    };
    let (name, known) = (output::printable(repository.name()), repository.peers().await?);
    let line = match peers {
        _ if !is_sent => format!("The request for {name} is queued"),
        Some(_) => format!("Federating {name}"),
        None if known.is_empty() => format!("No longer federating {name}"),
        None => format!("{name} stays federated, since someone else asked for that too"),
    };
    let value = json!({"name": repository.name(), "peers": known, "queued": !is_sent});
    Ok(output::data(global, &value, line)?)
}
