//! `lofleet repo`.

use anyhow::{Context, bail};
use lofleet_client::{Client, Repository};
use lofleet_wire::{Invitation, PubKey, text};
use serde_json::{Value, json};

use super::exchange::{refresh, send, whereabouts};
use crate::{Global, output};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a repository on the broker that you last logged in to
    Create { name: String },
    /// List your repositories
    List,
    /// Let someone read and write, and print a link that only they can open
    Invite {
        name: String,
        /// What `lofleet id` prints for them
        key: PubKey,
    },
    /// Join a repository with a link that was made for you
    Join {
        link: String,
        /// Your own name for it [default: the inviter's]
        #[arg(long, env = "LOFLEET_JOIN_NAME")]
        name: Option<String>,
    },
}

pub(super) async fn run(command: Command, client: &Client, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Create { name } => {
            let repository = client.create_repository(&name).await?;
            let place = whereabouts(send(&repository).await?);
            output::data(global, &describe(&repository).await?, format!("Made {name}: {place}"))?;
        }
        Command::List => list(client, global).await?,
        Command::Invite { name, key } => {
            let repository = client.repository(&name).await?;
            let link = repository.invite(key).await?;
            let is_sent = send(&repository).await?;
            output::data(global, &json!({"link": link, "queued": !is_sent}), &link)?;
        }
        Command::Join { link, name } => {
            if text::kind_of(&link).as_deref() == Some(Invitation::KIND) {
                bail!("that is an invitation to a community; give it to `lofleet login`");
            }
            let repository = client.join(&link, name.as_deref()).await?;
            let name = output::printable(repository.name());
            refresh(&repository)
                .await
                .with_context(|| format!("joined {name}, but cannot sync"))?;
            output::data(global, &describe(&repository).await?, format!("Joined {name}"))?;
        }
    }
    Ok(())
}

async fn list(client: &Client, global: &Global) -> anyhow::Result<()> {
    let (mut values, mut lines) = (Vec::new(), Vec::new());
    for repository in client.repositories().await? {
        let value = describe(&repository).await?;
        let (name, broker) = (output::printable(repository.name()), value["broker"].as_str());
        lines.push(format!(
            "{name}\t{}\t{} queued",
            broker.unwrap_or("no broker"),
            value["queued"]
        ));
        values.push(value);
    }
    Ok(output::data(global, &values, lines.join("\n"))?)
}

async fn describe(repository: &Repository) -> anyhow::Result<Value> {
    Ok(json!({
        "name": repository.name(),
        "id": repository.id(),
        "broker": repository.broker().await?.map(|broker| broker.url.to_string()),
        "queued": repository.queued().await?,
    }))
}
