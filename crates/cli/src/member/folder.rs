//! `lofleet folder`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use clap::builder::BoolishValueParser;
use lofleet_apps::files::Name;
use lofleet_apps::folder::{self, Answer, Counts, Event, FolderError, Outcome, SyncedFolder};
use lofleet_apps::service::Service;
use lofleet_client::{Client, Repository};
use serde_json::{Value, json};

use super::exchange::{STUCK, describe, find, is_sent, send, try_refresh, whereabouts};
use super::files::{adaptation, count, left_out, reasons, size, spellings};
use super::{queue, service};
use crate::{Global, output};

/// A further round takes in what changed during the last one.
const MAX_ROUNDS: usize = 4;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The repository, by your name for it
    repo: String,
    /// It is made if it is new. A file .lofleetignore in it, at any level, lists what to leave out, as .gitignore does
    dir: PathBuf,
    /// Keep running, and sync each change as it happens
    #[arg(long, env = "LOFLEET_FOLDER_WATCH", value_parser = BoolishValueParser::new())]
    watch: bool,
    /// Watch it in the background, now and after each reboot
    #[arg(long, env = "LOFLEET_FOLDER_INSTALL", value_parser = BoolishValueParser::new())]
    install: bool,
    /// Undo --install
    #[arg(long, env = "LOFLEET_FOLDER_UNINSTALL", value_parser = BoolishValueParser::new())]
    uninstall: bool,
    /// Forget what was synced, and merge the folder as at the first time, which deletes nothing
    #[arg(long, env = "LOFLEET_FOLDER_START_OVER", value_parser = BoolishValueParser::new())]
    start_over: bool,
    /// Delete for everyone the files whose deletion waits, since there were more than 50
    #[arg(long, env = "LOFLEET_FOLDER_CONFIRM_DELETIONS", value_parser = BoolishValueParser::new())]
    confirm_deletions: bool,
    /// Write those files, and any others that were deleted here since the last sync, into the folder again
    #[arg(long, env = "LOFLEET_FOLDER_UNDO_DELETIONS", value_parser = BoolishValueParser::new())]
    undo_deletions: bool,
}

pub(super) async fn run(args: Args, client: &Client, global: &Global) -> anyhow::Result<()> {
    let path = folder::resolve(&args.dir)?;
    let answer = match (args.confirm_deletions, args.undo_deletions) {
        (false, false) => None,
        (true, true) => bail!("pass either --confirm-deletions or --undo-deletions"),
        _ if args.watch || args.install || args.uninstall || args.start_over => {
            bail!(
                "answer about deletions in a command of its own; a watch may be running meanwhile"
            )
        }
        (is_confirmed, _) => Some(if is_confirmed { Answer::Confirm } else { Answer::Undo }),
    };
    let service = || Service::new("folder", &[client.home(), &path]);
    if args.uninstall {
        return service::uninstall(&service()?, global);
    }
    // A system that has no services refuses before the folder is made.
    let service = args.install.then(service).transpose()?;
    let repository = find(client, &args.repo).await?;
    let opened = SyncedFolder::open(&repository, &path, args.start_over);
    if let Some(service) = service {
        match opened {
            // The service is running, and is started again below.
            Err(FolderError::Busy(_)) if service.path.exists() && !args.start_over => {}
            opened => drop(opened?),
        }
        let words = ["folder".into(), "--watch".into(), "--".into(), args.repo.into(), path.into()];
        return service::install(&service, &words, client, global);
    }
    if args.watch {
        return watch(opened?, global).await;
    }
    let answered = answer.map_or(Ok(0), |answer| folder::answer(&repository, &path, answer))?;
    match opened {
        Err(FolderError::Busy(_)) if answer.is_some() => {
            ensure!(answered > 0, "no deletion waits in {}", path.display());
            let text = format!(
                "Answered for {}; the command that is running goes on",
                count(answered, "file")
            );
            Ok(output::data(global, &json!({"answered": answered}), text)?)
        }
        Ok(mut folder) if answer == Some(Answer::Undo) => {
            folder.undo_deletions();
            once(folder, &repository, None, global).await
        }
        // A confirmation covers the files that were asked about. If there were none, it covers this run's.
        opened => {
            once(opened?, &repository, answer.filter(|_| answered == 0).zip(Some(&*path)), global)
                .await
        }
    }
}

async fn once(
    mut folder: SyncedFolder,
    repository: &Repository,
    mut answer: Option<(Answer, &Path)>,
    global: &Global,
) -> anyhow::Result<()> {
    let (mut outcome, is_online) = (Outcome::default(), try_refresh(repository).await?);
    let mut sent = Ok(false);
    for _ in 0..MAX_ROUNDS {
        outcome.add(folder.reconcile().await?);
        if let Some((answer, path)) = answer.take()
            && folder::answer(repository, path, answer)? > 0
        {
            outcome.add(folder.reconcile().await?);
        }
        let is_due = is_online && repository.status().await?.queued > 0;
        sent = if is_due { send(repository).await } else { is_sent(repository).await };
        if !matches!(sent, Ok(true))
            || (outcome.unsettled.is_empty() && !folder.is_behind().await?)
        {
            break;
        }
    }
    notes(&outcome).iter().for_each(output::note);
    let (mut value, is_sent) = (to_json(&outcome), sent?);
    let has_held = repository.status().await?.held > 0;
    value["queued"] = json!(!is_sent || has_held);
    let place = match is_sent {
        true if !is_online => "offline",
        true if has_held => "on the broker, but for what is held",
        _ => whereabouts(is_sent),
    };
    output::data(
        global,
        &value,
        format!("{}: {place}", summary(&outcome).unwrap_or("No changes".into())),
    )?;
    let left = (outcome.failed.len() + outcome.unsettled.len()) as u64;
    ensure!(left == 0, "{} could not be synced", count(left, "name"));
    if is_online {
        queue::require_sent(repository, |it| it.hold.is_owed()).await?;
    }
    ensure!(outcome.held.is_none(), "deletions wait for your answer; everything else was synced");
    Ok(())
}

async fn watch(mut folder: SyncedFolder, global: &Global) -> anyhow::Result<()> {
    // What stays so from round to round is said once.
    let (mut said, mut held) = (HashSet::new(), Vec::new());
    let mut say = |notes: Vec<String>| {
        notes.iter().filter(|note| !said.contains(*note)).for_each(output::note);
        said = HashSet::from_iter(notes);
    };
    let Err(error) = folder
        .watch(|event| match event {
            Event::Round(outcome) => {
                say(notes(&outcome));
                // Syncing goes on when nobody reads.
                let _ =
                    summary(&outcome).map(|text| output::data(global, &to_json(&outcome), text));
            }
            Event::Paused(error) => {
                say(vec![output::printable(&format!("Paused: {}", lofleet_apps::describe(&error)))])
            }
            Event::Held(now) if now == held => {}
            Event::Held(now) => {
                queue::note(&now);
                held = now;
            }
            Event::Online => output::note("Connected, and watching"),
            Event::Offline(error) => output::note(format!("Reconnecting: {}", describe(error))),
            Event::Full(error) => {
                output::note(format!("Your changes are {STUCK}: {}", describe(error)))
            }
            Event::Polling(why) => output::note(output::printable(&format!(
                "Scanning every few seconds, since the system cannot tell of changes: {why}"
            ))),
        })
        .await;
    Err(error.into())
}

fn notes(outcome: &Outcome) -> Vec<String> {
    let mut notes = Vec::from_iter(outcome.has_started_over.then(|| {
        "The folder or the home is older than at the last sync, or is another one; they were merged as at the first time".into()
    }));
    notes.extend(outcome.skipped.iter().map(|it| left_out("Skipped", it)));
    notes.extend(outcome.failed.iter().map(|it| left_out("Cannot sync", it)));
    notes.extend(outcome.adapted.iter().map(adaptation));
    notes.extend(outcome.conflicts.iter().map(|(name, other)| {
        output::printable(&format!(
            "{name} was changed in two places; the other version is {other}"
        ))
    }));
    notes.extend(outcome.held.iter().map(|held| output::printable(&held.to_string())));
    if outcome.waiting > 0 {
        notes.push(format!("No broker can give {} yet", count(outcome.waiting, "file")));
    }
    let changing = |name: &Name| format!("Left for later, since it changed meanwhile: {name}");
    notes.extend(outcome.unsettled.iter().map(|name| output::printable(&changing(name))));
    notes
}

fn summary(outcome: &Outcome) -> Option<String> {
    let side = |place, Counts { files, bytes, removed, renamed }| {
        let parts = [
            (files > 0).then(|| format!("{} ({})", count(files, "file"), size(bytes))),
            (removed > 0).then(|| count(removed, "removal")),
            (renamed > 0).then(|| count(renamed, "rename")),
        ];
        let parts = Vec::from_iter(parts.into_iter().flatten());
        (!parts.is_empty()).then(|| format!("{} from {place}", parts.join(" and ")))
    };
    let sides = [side("here", outcome.committed), side("the repository", outcome.written)];
    let sides = Vec::from_iter(sides.into_iter().flatten());
    (!sides.is_empty()).then(|| format!("Synced {}", sides.join(", ")))
}

fn to_json(outcome: &Outcome) -> Value {
    let conflicts = outcome
        .conflicts
        .iter()
        .map(|(name, other)| json!({"name": name.as_str(), "other": other.as_str()}));
    json!({
        "committed": outcome.committed,
        "written": outcome.written,
        "conflicts": Vec::from_iter(conflicts),
        "adapted": spellings(&outcome.adapted),
        "skipped": reasons(&outcome.skipped),
        "failed": reasons(&outcome.failed),
        "heldDeletions": outcome.held.as_ref().map_or(0, |held| held.files),
        "waitingFiles": outcome.waiting + outcome.unsettled.len() as u64,
    })
}
