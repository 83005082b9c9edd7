//! `lofleet repo`.

use anyhow::{Context, ensure};
use clap::builder::BoolishValueParser;
use lofleet_apps::status::{role_label as label, standing_label};
use lofleet_client::{Broker, BrokerUrl, Client, Member, Repository, Role, SyncError};
use lofleet_wire::limits::MAX_PEER_HINTS;
use lofleet_wire::{Peer, PubKey};
use serde_json::{Value, json};

use super::exchange::{before_write, find, refresh, refresh_devices, send, whereabouts};
#[cfg(target_os = "linux")]
use super::manifest;
use super::{federate, lifecycle, share};
use crate::{Global, output, secrets};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a repository on the broker that you last logged in to
    Create {
        /// Your name for it
        name: String,
    },
    /// List your repositories
    List,
    /// List a repository's members and their roles
    Members {
        /// The repository, by your name for it
        name: String,
    },
    /// Let someone read and write, and print a link that only they can open
    Invite {
        /// The repository, by your name for it
        name: String,
        /// What `lofleet id` prints for them
        key: PubKey,
        /// Let them read, and not write
        #[arg(long, env = "LOFLEET_INVITE_READ_ONLY", value_parser = BoolishValueParser::new())]
        read_only: bool,
        /// Let them invite, revoke and compact too
        #[arg(long, env = "LOFLEET_INVITE_OWNER", value_parser = BoolishValueParser::new())]
        owner: bool,
    },
    /// Join a repository with a link that was made for you
    Join {
        /// What `lofleet repo invite` printed
        link: String,
        /// Your own name for it [default: the inviter's]
        #[arg(long, env = "LOFLEET_JOIN_NAME")]
        name: Option<String>,
    },
    /// Make a member a reader, a writer or an owner
    Role {
        /// The repository, by your name for it
        name: String,
        /// The member's key, from `lofleet repo members`
        key: PubKey,
        /// What they are from now on
        #[arg(ignore_case = true)]
        role: RoleName,
    },
    /// Give a repository another name, on all your devices
    Rename {
        /// The repository, by your name for it
        name: String,
        /// Your new name for it
        new_name: String,
    },
    /// Make a new repository of your own with the same files, documents and history
    Copy {
        /// The repository, by your name for it
        name: String,
        /// Your name for the copy
        new_name: String,
    },
    /// Stop being a member, and delete this device's copy
    Leave {
        /// The repository, by your name for it
        name: String,
        /// Go ahead even if changes of yours are lost, or no broker can be told
        #[arg(long, env = "LOFLEET_LEAVE_DISCARD", value_parser = BoolishValueParser::new())]
        discard: bool,
    },
    /// Delete a repository from its brokers, for everyone and for good
    Delete {
        /// The repository, by your name for it
        name: String,
        /// Go ahead
        #[arg(long, env = "LOFLEET_DELETE_YES", value_parser = BoolishValueParser::new())]
        yes: bool,
    },
    /// List the links from `lofleet share` that still work
    Links {
        /// The repository, by your name for it
        name: String,
    },
    /// End a link from `lofleet share`
    Withdraw {
        /// The repository, by your name for it
        name: String,
        /// The link, or its id from `lofleet repo links`
        #[arg(value_name = "ID|LINK")]
        link: String,
    },
    /// Remove a member, and change the keys so that they read nothing new
    Revoke {
        /// The repository, by your name for it
        #[arg(required_unless_present = "everywhere", requires = "key")]
        name: Option<String>,
        /// The member's key, from `lofleet repo members`
        key: Option<PubKey>,
        /// Remove this member from every repository that you own
        #[arg(
            long,
            env = "LOFLEET_REVOKE_EVERYWHERE",
            value_name = "KEY",
            conflicts_with = "name"
        )]
        everywhere: Option<PubKey>,
    },
    /// Drop old versions of files and the history of documents, for everyone and for good
    Compact {
        /// The repository, by your name for it
        name: String,
        /// Go ahead with no broker. What this device has not seen is then not compacted
        #[arg(long, env = "LOFLEET_COMPACT_OFFLINE", value_parser = BoolishValueParser::new())]
        offline: bool,
    },
    /// Say whether members may give files to outsiders with `lofleet share`; at first they may
    Sharing {
        /// The repository, by your name for it
        name: String,
        /// Whether they may
        #[arg(value_name = "on|off", action = clap::ArgAction::Set, value_parser = BoolishValueParser::new())]
        #[arg(hide_possible_values = true)]
        is_allowed: bool,
    },
    /// Also keep a repository on another broker that you have logged in to
    AddBroker {
        /// The repository, by your name for it
        name: String,
        /// The broker's address
        url: BrokerUrl,
    },
    /// Stop using one of a repository's brokers; an owner does so for all members
    RemoveBroker {
        /// The repository, by your name for it
        name: String,
        /// The broker's address
        url: BrokerUrl,
    },
    /// Have your broker share a repository with other communities' brokers
    Federate {
        /// The repository, by your name for it
        name: String,
        /// A broker that has it, as `lofleet admin overlay address` prints it there
        #[arg(long, env = "LOFLEET_FEDERATE_PEER", value_name = "KEY@ADDR", value_delimiter = ',')]
        #[arg(value_parser = crate::values::direct_peer)]
        peer: Vec<Peer>,
        /// Take the request back
        #[arg(long, env = "LOFLEET_FEDERATE_STOP", value_parser = BoolishValueParser::new())]
        stop: bool,
    },
    /// Print what an admin needs for `lofleet admin overlay add`. It reads no content
    Token {
        /// The repository, by your name for it
        name: String,
    },
    /// Print a Secret and an Overlay, for `kubectl apply -f -`. They read no content
    #[cfg(target_os = "linux")]
    Manifest {
        /// The repository, by your name for it
        name: String,
        #[command(flatten)]
        args: manifest::Args,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum RoleName {
    Reader,
    Writer,
    Owner,
}

pub(super) async fn run(command: Command, client: &Client, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Create { name } => {
            done(&client.create_repository(&name).await?, "Made", global).await
        }
        Command::List => list(client, global).await,
        Command::Members { name } => members(&find(client, &name).await?, global).await,
        Command::Invite { name, key, read_only, owner } => {
            ensure!(!(read_only && owner), "choose one of --read-only and --owner");
            let role = if owner {
                Role::Owner
            } else if read_only {
                Role::Reader
            } else {
                Role::Writer
            };
            invite(&find(client, &name).await?, key, role, global).await
        }
        Command::Join { link, name } => {
            let repository = federate::join(client, &link, name.as_deref(), global).await?;
            let name = output::printable(repository.name());
            Ok(output::data(global, &describe(&repository).await?, format!("Joined {name}"))?)
        }
        Command::Role { name, key, role } => {
            let (repository, role) = (
                find(client, &name).await?,
                [Role::Reader, Role::Writer, Role::Owner][role as usize],
            );
            if key == client.key() {
                secrets::unlock(client, global).await?;
            }
            before_write(&repository).await;
            repository.set_role(key, role).await?;
            decided(&repository, &format!("Gave {key} the role of {} in", label(role)), global)
                .await
        }
        Command::Rename { name, new_name } => {
            let repository = find(client, &name).await?.rename(&new_name).await?;
            refresh_devices(client).await?;
            let line = output::printable(&format!("Renamed {name} to {}", repository.name()));
            Ok(output::data(global, &describe(&repository).await?, line)?)
        }
        Command::Copy { name, new_name } => {
            let copy = lifecycle::copy(&find(client, &name).await?, &new_name).await?;
            done(&copy, &format!("Copied {} to", output::printable(&name)), global).await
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
            let repository = find(client, &name).await?;
            before_write(&repository).await;
            repository.revoke(key).await?;
            decided(&repository, &format!("Revoked {key} from"), global)
                .await
                .context("the revocation is not in force until a broker has it")
        }
        Command::Revoke { everywhere, .. } => {
            revoke_everywhere(client, everywhere.context("name a repository and a key")?, global)
                .await
        }
        Command::Compact { name, offline } => {
            let repository = find(client, &name).await?;
            let is_current =
                before_write(&repository).await || repository.status().await?.is_revoked;
            ensure!(
                is_current || offline,
                "cannot sync first, so the latest changes would keep their history; see `lofleet sync`, \
                 or pass --offline"
            );
            lofleet_apps::compact(&repository).await?;
            done(&repository, "Compacted", global).await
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
        Command::AddBroker { name, url } => {
            let broker = at(client.brokers().await?, &url);
            let broker =
                broker.with_context(|| format!("log in first, with `lofleet login {url}`"))?;
            let repository = find(client, &name).await?;
            repository.add_broker(&broker).await?;
            done(&repository, &format!("Added {url} to"), global).await
        }
        Command::RemoveBroker { name, url } => {
            let repository = find(client, &name).await?;
            let broker = at(repository.brokers().await?, &url);
            let broker = broker
                .with_context(|| format!("{name} is not on {url}; see `lofleet repo list`"))?;
            repository.remove_broker(&broker).await?;
            done(&repository, &format!("Removed {url} from"), global).await
        }
    }
}

fn at(brokers: Vec<Broker>, url: &BrokerUrl) -> Option<Broker> {
    brokers.into_iter().find(|broker| broker.url == *url)
}

/// Sends what was done, and says where it is.
async fn done(repository: &Repository, what: &str, global: &Global) -> anyhow::Result<()> {
    let line = line(repository, what, send(repository).await?);
    Ok(output::data(global, &describe(repository).await?, line)?)
}

/// The same for a decision.
async fn decided(repository: &Repository, what: &str, global: &Global) -> anyhow::Result<()> {
    let line = line(repository, what, send_decision(repository).await?);
    Ok(output::data(global, &describe(repository).await?, line)?)
}

/// Decisions go before commits and need no room, so a broker that is full has them.
async fn send_decision(repository: &Repository) -> anyhow::Result<bool> {
    match send(repository).await {
        Err(error) if error.downcast_ref().is_some_and(SyncError::is_full) => {
            output::note(output::printable(&format!("Your other changes are {error:#}")));
            Ok(true)
        }
        outcome => outcome,
    }
}

fn line(repository: &Repository, what: &str, is_sent: bool) -> String {
    format!("{what} {}: {}", output::printable(repository.name()), whereabouts(is_sent))
}

/// A repository from version 0.1 gets another token when it is upgraded.
async fn with_token(client: &Client, name: &str) -> anyhow::Result<Repository> {
    let repository = find(client, name).await?;
    if repository.notices().await?.contains(&lofleet_client::Notice::AwaitsUpgrade) {
        refresh(&repository).await?;
    }
    Ok(repository)
}

async fn invite(
    repository: &Repository,
    key: PubKey,
    role: Role,
    global: &Global,
) -> anyhow::Result<()> {
    before_write(repository).await;
    let known = repository.members().await?.into_iter().find(|member| member.key == key);
    // An owner who only needs a new link would lose their rank for good.
    let is_owner = known.as_ref().is_some_and(|known| known.role == Role::Owner);
    let role = if is_owner && role == Role::Writer { Role::Owner } else { role };
    let link = repository.invite(key, role).await?;
    if let Some(known) =
        known.filter(|known| known.role != role && key != repository.client().key())
    {
        output::note(format!("Their role changes from {} to {}", label(known.role), label(role)));
    }
    let is_sent = send_decision(repository).await?;
    Ok(output::data(global, &json!({"link": link, "queued": !is_sent}), &link)?)
}

/// One repository that fails does not hold up the rest.
async fn revoke_everywhere(client: &Client, key: PubKey, global: &Global) -> anyhow::Result<()> {
    refresh_devices(client).await?;
    let (mut values, mut lines, mut failures) = (Vec::new(), Vec::new(), 0);
    for repository in client.repositories().await? {
        let is_current = before_write(&repository).await;
        let (name, status) = (output::printable(repository.name()), repository.status().await?);
        if repository.members().await?.iter().all(|member| member.key != key) {
            if !is_current
                && !status.is_revoked
                && status.role.is_none_or(|role| role == Role::Owner)
            {
                output::note(format!("{name}: cannot sync it to see whether they are a member"));
                failures += 1;
            }
            continue;
        }
        if status.role != Some(Role::Owner) {
            output::note(format!("They stay in {name}, which you do not own"));
            continue;
        }
        let revoke = async {
            repository.revoke(key).await?;
            Ok::<_, anyhow::Error>(line(
                &repository,
                &format!("Revoked {key} from"),
                send_decision(&repository).await?,
            ))
        };
        match revoke.await {
            Ok(line) => {
                lines.push(line);
                values.push(describe(&repository).await?);
            }
            Err(error) => {
                output::note(output::printable(&format!("{name}: {error:#}")));
                failures += 1;
            }
        }
    }
    if values.is_empty() && failures == 0 {
        output::note("They are in none of the repositories that you own");
    }
    output::data(global, &values, lines.join("\n"))?;
    ensure!(failures == 0, "the revocation failed in {failures} of your repositories");
    Ok(())
}

async fn members(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    refresh(repository).await?;
    let show = |Member { key, role, has_lost_account, .. }| {
        let you = if key == repository.client().key() { " (you)" } else { "" };
        let lost = if has_lost_account { " (an admin has removed their account)" } else { "" };
        let value = json!({"key": key, "role": label(role), "accountRemoved": has_lost_account});
        (value, format!("{key}\t{}{you}{lost}", label(role)))
    };
    let (values, lines): (Vec<_>, Vec<_>) =
        repository.members().await?.into_iter().map(show).unzip();
    Ok(output::data(global, &values, lines.join("\n"))?)
}

async fn list(client: &Client, global: &Global) -> anyhow::Result<()> {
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

async fn describe(repository: &Repository) -> anyhow::Result<Value> {
    let status = repository.status().await?;
    Ok(json!({
        "name": repository.name(),
        "id": repository.id(),
        "role": standing_label(&status),
        "brokers": Vec::from_iter(repository.brokers().await?.iter().map(|it| it.url.to_string())),
        "queued": status.queued,
    }))
}
