//! `lofleet cancel`, and what the other commands say of files that are held.

use anyhow::ensure;
use lofleet_apps::files::{self, Held, Name};
use lofleet_client::Repository;
use serde_json::json;

use super::exchange::{send, whereabouts};
use super::files::{count, size};
use crate::{Global, output};

/// `status --json` lists more.
const HELD_SHOWN: usize = 10;

/// It does not sync first, since that would send what is to be cancelled.
pub(super) async fn cancel(
    repository: &Repository,
    name: Option<&Name>,
    global: &Global,
) -> anyhow::Result<()> {
    let report = files::cancel(repository, name).await?;
    let is_sent = send(repository).await?;
    let value = json!({"files": report.files, "bytes": report.bytes, "queued": !is_sent});
    let amount = format!("{} ({})", count(report.files, "file"), size(report.bytes));
    Ok(output::data(global, &value, format!("Cancelled {amount}: {}", whereabouts(is_sent)))?)
}

pub(super) fn note(held: &[Held]) {
    for Held { name, id, hold } in held.iter().take(HELD_SHOWN) {
        let name = name.as_ref().map_or_else(|| format!("file {id}"), Name::to_string);
        output::note(output::printable(&format!("Held on this device: {name}: {hold}")));
    }
    if held.len() > HELD_SHOWN {
        output::note(format!("and {} more; see `lofleet status`", held.len() - HELD_SHOWN));
    }
}

/// Fails if any file that the command was about is held.
pub(super) async fn require_sent(
    repository: &Repository,
    is_concerned: impl Fn(&Held) -> bool,
) -> anyhow::Result<()> {
    let held = files::held(repository).await?.into_iter().filter(is_concerned).count() as u64;
    ensure!(
        held == 0,
        "{} could not be sent, and all else was; `lofleet cancel {} NAME` gives one up",
        count(held, "file"),
        output::printable(repository.name()),
    );
    Ok(())
}
