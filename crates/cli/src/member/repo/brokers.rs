//! The repository commands that choose its brokers, or give an admin its token.

use anyhow::Context;
use lofleet_client::{Broker, BrokerUrl, Client, Repository};

use super::report::done;
use crate::Global;
use crate::member::exchange::{find, refresh};

pub(super) async fn add(
    client: &Client,
    name: &str,
    url: &BrokerUrl,
    global: &Global,
) -> anyhow::Result<()> {
    let broker = at(client.brokers().await?, url);
    let broker = broker.with_context(|| format!("log in first, with `lofleet login {url}`"))?;
    let repository = find(client, name).await?;
    repository.add_broker(&broker).await?;
    done(&repository, &format!("Added {url} to"), global).await
}

pub(super) async fn remove(
    client: &Client,
    name: &str,
    url: &BrokerUrl,
    global: &Global,
) -> anyhow::Result<()> {
    let repository = find(client, name).await?;
    let broker = at(repository.brokers().await?, url);
    let broker =
        broker.with_context(|| format!("{name} is not on {url}; see `lofleet repo list`"))?;
    repository.remove_broker(&broker).await?;
    done(&repository, &format!("Removed {url} from"), global).await
}

fn at(brokers: Vec<Broker>, url: &BrokerUrl) -> Option<Broker> {
    brokers.into_iter().find(|broker| broker.url == *url)
}

/// A repository from version 0.1 gets another token when it is upgraded.
pub(super) async fn with_token(client: &Client, name: &str) -> anyhow::Result<Repository> {
    let repository = find(client, name).await?;
    if repository.notices().await?.contains(&lofleet_client::Notice::AwaitsUpgrade) {
        refresh(&repository).await?;
    }
    Ok(repository)
}
