//! The repository commands that list, invite and revoke members, and change their roles.

use anyhow::{Context, ensure};
use lofleet_apps::status::role_label as label;
use lofleet_client::{Client, Member, Repository, Role};
use lofleet_wire::PubKey;
use serde_json::json;

use super::report::{decided, describe, line, send_decision};
use crate::member::exchange::{before_write, refresh, refresh_devices};
use crate::{Global, output, secrets};

pub(super) async fn list(repository: &Repository, global: &Global) -> anyhow::Result<()> {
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

pub(super) async fn invite(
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

pub(super) async fn set_role(
    repository: &Repository,
    key: PubKey,
    role: Role,
    global: &Global,
) -> anyhow::Result<()> {
    if key == repository.client().key() {
        secrets::unlock(repository.client(), global).await?;
    }
    before_write(repository).await;
    repository.set_role(key, role).await?;
    decided(repository, &format!("Gave {key} the role of {} in", label(role)), global).await
}

pub(super) async fn revoke(
    repository: &Repository,
    key: PubKey,
    global: &Global,
) -> anyhow::Result<()> {
    before_write(repository).await;
    repository.revoke(key).await?;
    decided(repository, &format!("Revoked {key} from"), global)
        .await
        .context("the revocation is not in force until a broker has it")
}

/// One repository that fails does not hold up the rest.
pub(super) async fn revoke_everywhere(
    client: &Client,
    key: PubKey,
    global: &Global,
) -> anyhow::Result<()> {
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
