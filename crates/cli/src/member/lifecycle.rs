//! The repository commands that end one, or make another of it.

use anyhow::{Context, anyhow, bail};
use lofleet_client::{Repository, RepositoryError, WriteError};
use serde_json::json;

use super::exchange::refresh;
use super::files::count;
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

pub(super) async fn copy(repository: &Repository, name: &str) -> anyhow::Result<Repository> {
    if let Err(error) = refresh(repository).await {
        output::note(format!("Using the copy on this device: {error:#}"));
    }
    let copy = match repository.copy(name).await {
        Err(RepositoryError::Write(WriteError::MissingBlock(_))) => Err(anyhow!(
            "some of its files are neither here nor to be had from a broker; `lofleet get` writes those that are"
        )),
        copy => copy.map_err(Into::into),
    };
    copy.with_context(|| format!("cannot copy {}", output::printable(repository.name())))
}
