//! `lofleet get --over-radio`: asking for files that wait, and following their progress.

use std::time::Duration;

use anyhow::Context;
use lofleet_apps::files::{self, Entry, Listing, Name};
use lofleet_client::{FileRef, MeshStatus, Repository};
use tokio::time::{Instant, sleep};

use super::exchange::describe;
use super::files::size;
use crate::output;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Returns once the broker has all of `name` that a radio link can bring.
pub(super) async fn bring(
    repository: &Repository,
    listing: &Listing,
    name: Option<&Name>,
) -> anyhow::Result<()> {
    let entries = files::select(listing, name)?;
    let mut files = Vec::from_iter(entries.into_iter().filter_map(Entry::content));
    let mut mesh = repository.request_over_radio(&files).await.context("cannot ask the broker")?;
    files.retain(|file| mesh.waiting.contains_key(&file.id()));
    if files.is_empty() {
        return Ok(());
    }
    let (mut said, mut said_at) = (progress(&files, &mesh), Instant::now());
    output::note(format!(
        "Asked for {} by radio: {said}",
        output::printable(name.map_or(repository.name(), Name::as_str))
    ));
    output::note("The broker goes on if you stop this command; run it again to get the result");
    while !mesh.waiting.is_empty() {
        sleep(POLL_INTERVAL).await;
        let news = match repository.request_over_radio(&files).await {
            Ok(latest) => {
                mesh = latest;
                progress(&files, &mesh)
            }
            Err(error) if error.is_temporary() => format!("Reconnecting: {}", describe(error)),
            Err(error) => return Err(error.into()),
        };
        if news != said && said_at.elapsed() >= PROGRESS_INTERVAL && !mesh.waiting.is_empty() {
            output::note(&news);
            (said, said_at) = (news, Instant::now());
        }
    }
    Ok(())
}

fn progress(files: &[FileRef], mesh: &MeshStatus) -> String {
    let left = |file: &FileRef| {
        Some(file.length().saturating_sub(mesh.waiting.get(&file.id())?.received_bytes))
    };
    let left = files.iter().filter_map(left).fold(0, u64::saturating_add);
    let total = files.iter().map(FileRef::length).fold(0, u64::saturating_add);
    let wait = match mesh.estimate(left) {
        Some(wait) => format!("about {} to go", humantime::format_duration(rounded(wait))),
        None => "waiting for the radio link".into(),
    };
    format!("{} of {}, {wait}", size(total - left), size(total))
}

/// Up to whole seconds, minutes or hours, whichever suits its length.
fn rounded(wait: Duration) -> Duration {
    let seconds = wait.as_secs().saturating_add(1);
    let unit = [3600, 60].into_iter().find(|unit| seconds > 5 * unit).unwrap_or(1);
    Duration::from_secs(seconds.div_ceil(unit).saturating_mul(unit))
}
