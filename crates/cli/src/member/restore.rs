//! `lofleet restore`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::ensure;
use lofleet_apps::files::{self, Listing, Restored};
use lofleet_client::Client;
use serde_json::json;

use super::exchange::{find, refresh, send, whereabouts};
use super::files::{count, summarize};
use super::{Scope, typed_scope};
use crate::{Global, output};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("when").args(["version", "time"]).required(true))]
pub(crate) struct Args {
    /// The repository, by your name for it
    repo: String,
    /// The file or folder, by its name in the repository; `.` is all of it
    #[arg(value_parser = typed_scope)]
    name: Scope,
    /// As it was at this version, from `lofleet log`
    #[arg(long, env = "LOFLEET_RESTORE_VERSION", value_name = "ID")]
    version: Option<String>,
    /// As it was at this time in UTC, such as 2026-12-24T18:00:00Z, or this long ago, such as 2h
    #[arg(long, env = "LOFLEET_RESTORE_TIME", value_name = "TIME", value_parser = end_of)]
    time: Option<When>,
}

#[derive(Clone, Copy)]
enum When {
    At(SystemTime),
    /// It counts from the broker's clock, which is known only after a sync.
    Ago(Duration),
}

/// The log shows whole seconds, so a time from there includes its second.
fn end_of(text: &str) -> Result<When, &'static str> {
    let text = text.trim();
    let time = match humantime::parse_duration(text.trim_end_matches(" ago")) {
        Ok(age) => Some(When::Ago(age)),
        Err(_) => humantime::parse_rfc3339_weak(text).ok().map(|time| {
            When::At(time + Duration::from_millis(if text.contains('.') { 1 } else { 1000 }))
        }),
    };
    time.ok_or("expected a time in UTC such as 2026-12-24T18:00:00Z, or how long ago, such as 2h")
}

pub(super) async fn run(args: Args, client: &Client, global: &Global) -> anyhow::Result<()> {
    let repository = find(client, &args.repo).await?;
    refresh(&repository).await?;
    let listing = Listing::read(&repository).await?;
    let past = match args.time {
        Some(When::At(time)) => listing.before(time),
        Some(When::Ago(age)) => listing.before(client.now().checked_sub(age).unwrap_or(UNIX_EPOCH)),
        None => listing.as_of(&args.version.unwrap_or_default())?,
    };
    let Restored { report, removed, may_be_incomplete } =
        files::restore(&repository, &listing, &past, args.name.0.as_ref()).await?;
    if may_be_incomplete {
        output::note(
            "Note: if a compaction has come since then, files that were removed before it are not back",
        );
    }
    let ((mut value, amount), is_sent) = (summarize(&report), send(&repository).await?);
    (value["removed"], value["queued"]) = (json!(removed), json!(!is_sent));
    let later = count(removed, "later file");
    output::data(
        global,
        &value,
        format!("Restored {amount}, and removed {later}: {}", whereabouts(is_sent)),
    )?;
    let skipped = report.skipped.len() as u64;
    ensure!(skipped == 0, "{} could not be restored", count(skipped, "name"));
    Ok(())
}
