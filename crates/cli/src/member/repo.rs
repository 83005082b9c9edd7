//! `lofleet repo`: hands each command to the module of its job.

mod args;
mod brokers;
mod lifecycle;
mod members;
mod report;

use anyhow::{Context, ensure};
use lofleet_client::{Client, Role};
use lofleet_wire::limits::MAX_PEER_HINTS;
use serde_json::json;

pub(crate) use self::args::Command;
use self::brokers::with_token;
use self::report::{decided, describe, done};
use super::exchange::{before_write, find, refresh_devices};
#[cfg(target_os = "linux")]
use super::manifest;
use super::{federate, share};
use crate::{Global, output};

pub(super) async fn run(command: Command, client: &Client, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Create { name } => {
            done(&client.create_repository(&name).await?, "Made", global).await
        }
        Command::List => report::list(client, global).await,
        Command::Members { name } => members::list(&find(client, &name).await?, global).await,
        Command::Invite { name, key, read_only, owner } => {
            ensure!(!(read_only && owner), "choose one of --read-only and --owner");
            let role = if owner {
                Role::Owner
            } else if read_only {
                Role::Reader
            } else {
                Role::Writer
            };
            members::invite(&find(client, &name).await?, key, role, global).await
        }
        Command::Join { link, name } => {
            let repository = federate::join(client, &link, name.as_deref(), global).await?;
            let name = output::printable(repository.name());
            Ok(output::data(global, &describe(&repository).await?, format!("Joined {name}"))?)
        }
        Command::Role { name, key, role } => {
            let role = [Role::Reader, Role::Writer, Role::Owner][role as usize];
            members::set_role(&find(client, &name).await?, key, role, global).await
        }
        Command::Rename { name, new_name } => {
            let repository = find(client, &name).await?.rename(&new_name).await?;
            refresh_devices(client).await?;
            let line = output::printable(&format!("Renamed {name} to {}", repository.name()));
            Ok(output::data(global, &describe(&repository).await?, line)?)
        }
        Command::Copy { name, new_name } => {
            lifecycle::copy(&find(client, &name).await?, &new_name, global).await
        }
        Command::Leave { name, discard } => {
            lifecycle::leave(find(client, &name).await?, discard, global).await
        }
        Command::Delete { name, yes } => {
            lifecycle::delete(find(client, &name).await?, yes, global).await
        }
        Command::Links { name } => share::list(&find(client, &name).await?, global).await,
        Command::Withdraw { name, link } => {
            let repository = find(client, &name).await?;
            before_write(&repository).await;
            let id = share::find_link(&repository, &link).await?;
            repository.withdraw_link(id).await?;
            decided(&repository, &format!("Withdrew link {id:.12} to"), global).await
        }
        Command::Revoke { name: Some(name), key: Some(key), .. } => {
            members::revoke(&find(client, &name).await?, key, global).await
        }
        Command::Revoke { everywhere, .. } => {
            members::revoke_everywhere(
                client,
                everywhere.context("name a repository and a key")?,
                global,
            )
            .await
        }
        Command::Compact { name, offline } => {
            lifecycle::compact(&find(client, &name).await?, offline, global).await
        }
        Command::Sharing { name, is_allowed } => {
            let repository = find(client, &name).await?;
            before_write(&repository).await;
            repository.set_sharing(is_allowed).await?;
            decided(
                &repository,
                if is_allowed { "Allowed sharing in" } else { "Stopped new links to" },
                global,
            )
            .await
        }
        Command::Federate { name, peer, stop } => {
            ensure!(peer.len() <= MAX_PEER_HINTS, "name at most {MAX_PEER_HINTS} peers");
            federate::federate(&find(client, &name).await?, (!stop).then_some(&peer), global).await
        }
        Command::Token { name } => {
            let token = with_token(client, &name).await?.overlay_token();
            Ok(output::data(global, &json!({"token": token}), &token)?)
        }
        #[cfg(target_os = "linux")]
        Command::Manifest { name, args } => {
            manifest::print(&with_token(client, &name).await?, args, global)
        }
        Command::AddBroker { name, url } => brokers::add(client, &name, &url, global).await,
        Command::RemoveBroker { name, url } => brokers::remove(client, &name, &url, global).await,
    }
}
