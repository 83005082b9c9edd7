//! `lofleet status`.

use futures::future::try_join_all;
use lofleet_apps::status::{HeldItem, Place, QueuedItem, Standing};
use lofleet_client::Client;

use super::exchange::find;
use super::files::count;
use crate::{Global, output};

/// `--json` lists more.
const QUEUED_SHOWN: usize = 10;

pub(super) async fn run(
    repo: Option<&str>,
    client: &Client,
    global: &Global,
) -> anyhow::Result<()> {
    let repositories = match repo {
        Some(name) => vec![find(client, name).await?],
        None => client.repositories().await?,
    };
    if repositories.is_empty() {
        output::note("You have no repositories; see `lofleet repo create` and `lofleet repo join`");
    }
    let all = try_join_all(repositories.iter().map(Standing::of)).await?;
    Ok(output::list(global, &all, |standing| {
        Vec::from_iter(lines(standing).iter().map(|line| output::printable(line))).join("\n  ")
    })?)
}

fn lines(standing: &Standing) -> Vec<String> {
    let Standing { name, role, queued, queued_item_count, held_count, .. } = standing;
    let mut lines = vec![match queued {
        0 if *held_count > 0 => {
            format!("{name} ({role}): {} held", count(*held_count as u64, "file"))
        }
        0 => format!("{name} ({role}): nothing is queued"),
        _ => format!("{name} ({role}): {} queued", count(*queued, "commit")),
    }];
    let items = standing.queued_items.iter().take(QUEUED_SHOWN);
    lines.extend(items.map(|QueuedItem { kind, name }| format!("  {kind:8}  {name}")));
    if *queued_item_count > QUEUED_SHOWN {
        lines.push(format!("  and {} more", queued_item_count - QUEUED_SHOWN));
    }
    lines.extend(standing.held.iter().take(QUEUED_SHOWN).map(
        |HeldItem { name, reason, .. }| {
            format!("Held: {}: {reason}", name.as_deref().unwrap_or("an application's file"))
        },
    ));
    if *held_count > QUEUED_SHOWN {
        lines.push(format!("  and {} more", held_count - QUEUED_SHOWN));
    }
    lines.extend(standing.notices.iter().map(|notice| format!("Note: {notice}")));
    if standing.communities.is_empty() && standing.notices.is_empty() {
        lines.push("It is on no broker; run `lofleet login`".into());
    }
    lines.extend(standing.communities.iter().map(place));
    lines.extend(standing.folders.iter().map(|path| format!("Synced folder: {path}")));
    lines
}

fn place(Place { key, address, direct, reachable, refusal, has_my_changes }: &Place) -> String {
    let name = address.clone().unwrap_or_else(|| key.to_string());
    let (kind, away) = if *direct {
        ("Broker", ", and cannot be reached")
    } else {
        ("Peer", ", and is not linked")
    };
    let state = if *has_my_changes { "has your changes" } else { "has not confirmed your changes" };
    let refusal =
        refusal.as_ref().map(|why| format!(", and refuses you: {why}")).unwrap_or_default();
    format!("{kind} {name} {state}{}{refusal}", if *reachable { "" } else { away })
}
