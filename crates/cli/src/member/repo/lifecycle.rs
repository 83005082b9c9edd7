//! The repository commands that end one, drop its history, or make another of it.

use anyhow::{Context, bail, ensure};
use lofleet_apps::files::{self, Missing};
use lofleet_client::{Repository, WriteError};
use serde_json::json;

use super::report::done;
use crate::member::exchange::{before_write, refresh};
use crate::member::files::count;
use crate::{Global, output, secrets};

pub(super) async fn leave(
    repository: Repository,
    discard: bool,
    global: &Global,
) -> anyhow::Result<()> {
    let name = repository.name().to_owned();
    secrets::unlock(repository.client(), global).await?;
    match repository.leave(discard).await {
        Err(error @ WriteError::Unsent(_)) if !discard => {
            bail!("{error}; pass --discard to leave all the same")
        }
        outcome => outcome.with_context(|| format!("cannot leave {}", output::printable(&name)))?,
    }
    Ok(output::data(global, &json!({"left": name}), format!("Left {}", output::printable(&name)))?)
}

pub(super) async fn delete(
    repository: Repository,
    is_sure: bool,
    global: &Global,
) -> anyhow::Result<()> {
    let (name, shown) = (repository.name().to_owned(), output::printable(repository.name()));
    if !is_sure {
        refresh(&repository).await?;
        let members = count(repository.members().await?.len() as u64, "member");
        bail!(
            "this deletes {shown} from this device and from its brokers, for good and for its {members}; pass --yes to go ahead"
        );
    }
    secrets::unlock(repository.client(), global).await?;
    repository.delete().await.with_context(|| format!("cannot delete {shown}"))?;
    Ok(output::data(global, &json!({"deleted": name}), format!("Deleted {shown}"))?)
}

pub(super) async fn compact(
    repository: &Repository,
    is_offline: bool,
    global: &Global,
) -> anyhow::Result<()> {
    let is_current = before_write(repository).await || repository.status().await?.is_revoked;
    ensure!(
        is_current || is_offline,
        "cannot sync first, so the latest changes would keep their history; see `lofleet sync`, \
         or pass --offline"
    );
    let before = repository.links().await?;
    lofleet_apps::compact(repository).await?;
    done(repository, "Compacted", global).await?;
    let after = repository.links().await?;
    for link in before.iter().filter(|link| !after.contains(link)) {
        let name = output::printable(&link.name);
        output::note(format!("Link {:.12} has ended with its version of {name}", link.id));
    }
    Ok(())
}

pub(super) async fn copy(
    repository: &Repository,
    name: &str,
    global: &Global,
) -> anyhow::Result<()> {
    if let Err(error) = refresh(repository).await {
        output::note(format!("Using the copy on this device: {error:#}"));
    }
    let original = output::printable(repository.name());
    let (copy, missing) =
        files::copy(repository, name).await.with_context(|| format!("cannot copy {original}"))?;
    for Missing { name, commit } in &missing {
        let name = output::printable(name.as_ref().map_or("an attachment", |name| name.as_str()));
        output::note(format!("Not copied: {name}, version {commit:.12}"));
    }
    done(&copy, &format!("Copied {original} to"), global).await?;
    ensure!(
        missing.is_empty(),
        "the copy lacks {} that neither this device nor a broker could give; all the rest is there",
        count(missing.len() as u64, "version")
    );
    Ok(())
}
