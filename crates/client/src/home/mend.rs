//! Rebuilds a replica that has lost more pages than its parity can make again.
//!
//! The rows that can be read go into a new file. Unless only blocks were lost, all that is derived is worked out
//! again from the events, and the brokers' logs are read from their starts. The damaged file is only read, and is
//! kept unless all that it lost could be worked out again here.

use std::fs;
use std::path::Path;

use lofleet_pages::Damage;
use lofleet_repo::Commit;
use lofleet_wire::Keypair;

use super::{DATABASE, at};
use crate::StorageError;
use crate::replica::blocks::Walk;
use crate::replica::salvage::{self, Salvaged};
use crate::replica::standins::Intact;
use crate::replica::{Db, Replica, Stored, Tx, W, brokers, intents, repos};
use crate::steps::replay;

const UNFINISHED: &str = "replica.new";
/// The tables that follow from the others.
const DERIVED: [&str; 4] = ["views", "branches", "heads", "outbox"];

/// What no broker can give again: its table, a count that reads only an index, and words for the user.
const IRREPLACEABLE: [(&str, &str, &str); 7] = [
    ("brokers", "SELECT count(*) FROM brokers", "addresses of brokers; log in again"),
    (
        "repos",
        "SELECT count(*) FROM repos",
        "repositories' keys, with their queues; join those again that `lofleet repo list` lacks",
    ),
    ("intents", "SELECT count(*) FROM intents", DECISIONS),
    (
        "events",
        "SELECT count(*) FROM events INDEXED BY unshared_events WHERE NOT is_shared",
        DECISIONS,
    ),
    (
        "commits",
        "SELECT count(*) FROM commits INDEXED BY unsent_commits WHERE unsent NOTNULL",
        CHANGES,
    ),
    ("parked", "SELECT count(*) FROM parked", CHANGES),
    (
        "changes",
        "SELECT count(*) FROM changes INDEXED BY loose_changes WHERE commit_row ISNULL",
        "changes from before a repository was upgraded or copied; other members may have them",
    ),
];
const CHANGES: &str = "unsent changes; put or edit again what is missing";
const DECISIONS: &str = "unsent invitations, removals or settings; check `lofleet repo members`";

/// Gives the reason if a rebuild has failed, which leaves all as it was. The caller keeps other processes from
/// opening the home.
pub(super) fn if_damaged(folder: &Path, own: Option<&Keypair>) -> Stored<Option<StorageError>> {
    let (database, new) = (folder.join(DATABASE), folder.join(UNFINISHED));
    let Some(damage) = lofleet_pages::damage(&database) else { return Ok(None) };
    if lofleet_pages::is_in_use(&database).map_err(at(&database))? {
        let folder = folder.display();
        tracing::warn!(
            "the replica is damaged; to have it mended, stop all else that uses {folder}"
        );
        return Ok(None);
    }
    lofleet_pages::remove(&new).map_err(at(&new))?;
    // An attempt that cannot succeed would have every command fill the disk.
    let size = fs::metadata(&database).map_or(0, |it| it.len());
    let outcome = match fs4::available_space(folder) {
        Ok(room) if room < size => Err(StorageError::Full),
        _ => rebuild(&database, &new, damage, own),
    };
    let (salvaged, losses) = match outcome {
        Ok(rebuilt) => rebuilt,
        Err(source) => {
            let _ = lofleet_pages::remove(&new);
            let source = match source {
                // Its own advice is to try again.
                StorageError::Damaged(_) => {
                    "its list of tables or this device's keys are lost".into()
                }
                other => other.into(),
            };
            return Ok(Some(StorageError::BeyondMending { path: database, source }));
        }
    };
    let aside = lofleet_pages::replace(&database, &new).map_err(at(&database))?;
    tracing::warn!("{} was damaged, and has been rebuilt", database.display());
    if salvaged.incomplete.contains("blocks") {
        tracing::warn!(
            "the content of some files was lost here, and is downloaded again when needed"
        );
    }
    losses.iter().for_each(|loss| tracing::warn!("{loss}"));
    // Whether a broker still has the rest is not known.
    if losses.is_empty()
        && damage == Damage::Pages
        && salvaged.incomplete.iter().all(|table| DERIVED.contains(&table.as_str()))
    {
        return lofleet_pages::remove(&aside).map(|()| None).map_err(at(&aside));
    }
    tracing::warn!("the damaged file is kept as {}, until you delete it", aside.display());
    Ok(None)
}

/// Even with every row read, some may have been written on the word of a damaged index.
fn needs_replay(salvaged: &Salvaged, damage: Damage) -> bool {
    damage != Damage::Pages || !salvaged.incomplete.iter().eq(["blocks"])
}

/// Also gives a sentence for each loss.
fn rebuild(
    database: &Path,
    new: &Path,
    damage: Damage,
    own: Option<&Keypair>,
) -> Stored<(Salvaged, Vec<String>)> {
    let salvaged = salvage::copy(database, new, &IRREPLACEABLE.map(|it| it.1))?;
    let replica = Replica::open(new)?;
    replica.set_own_key(own.cloned());
    let losses = replica.write_blocking(|tx: &mut Tx| {
        let (mut losses, left) = (name_losses(tx.db, &salvaged, damage)?, only_copies(tx.db)?);
        let has_lost = |table: &str| salvaged.incomplete.contains(table);
        for (_, name) in &left {
            let has_lost_changes = has_lost("events") && ["changes", "commits", "branches"].into_iter().any(has_lost);
            let lost = [(has_lost_changes, "changes"), (has_lost("blocks"), "files' content")];
            losses.extend(lost.iter().filter(|it| it.0).map(|(_, what)| {
                format!("damage to this home has lost perhaps some {what} of {name}, which no broker gives again")
            }));
        }
        if needs_replay(&salvaged, damage) {
            let views = damage == Damage::Pages && !has_lost("views") && !has_lost("branches");
            let mut counts = IRREPLACEABLE.iter().zip(&salvaged.missing);
            let queue = counts.any(|(it, missing)| it.0 == "commits" && *missing == Some(0));
            replay::all(tx, Intact { views, queue })?;
            brokers::adopt_repos(tx.db)?;
            for (repo, _) in left {
                tx.db.run("DELETE FROM replayed WHERE repo = ?", [repo])?;
            }
        } else {
            tx.db.run("UPDATE events SET is_whole = 0 WHERE state > 0", [])?;
        }
        for repo in repos::all(tx.db)? {
            for loss in &losses {
                intents::note_abandoned(tx.db, repo.row, loss, tx.now)?;
            }
        }
        Ok(losses)
    })?;
    Ok((salvaged, losses))
}

/// The rows and names of the repositories that were deleted, or that this user was removed from.
fn only_copies(db: &Db) -> Stored<Vec<(i64, String)>> {
    let is_left = |row| repos::summary(db, row).is_ok_and(|it| it.is_deleted || it.is_revoked);
    Ok(repos::all(db)?
        .into_iter()
        .filter(|it| is_left(it.row))
        .map(|it| (it.row, it.name))
        .collect())
}

fn name_losses(db: &Db, salvaged: &Salvaged, damage: Damage) -> Stored<Vec<String>> {
    let mut lost = Vec::new();
    for ((table, _, what), missing) in IRREPLACEABLE.iter().zip(&salvaged.missing) {
        lost.extend(match missing {
            Some(count @ 1..) => Some(format!("{count} of its {what}")),
            None if salvaged.incomplete.contains(*table) => Some(format!("perhaps some {what}")),
            _ => None,
        });
    }
    if salvaged.is_older && !salvaged.incomplete.is_empty() {
        lost.push(
            "perhaps some changes that an older Lofleet stored; other members may have them".into(),
        );
    }
    if damage == Damage::Log {
        lost.push(
            "its latest changes, if they were unsent; put or edit again what is missing".into(),
        );
    }
    if salvaged.incomplete.contains("blocks") {
        let mut count = 0;
        let sql = "SELECT repo, unsent FROM commits WHERE unsent NOTNULL";
        for (repo, W(commit)) in db.all::<(i64, W<Commit>)>(sql, [])? {
            for need in commit.needs() {
                count += u64::from(!Walk::new([need.id]).run(db, repo)?.absent.is_empty());
            }
        }
        lost.extend(
            (count > 0).then(|| format!("content of {count} of its unsent files; put them again")),
        );
    }
    Ok(lost.iter().map(|what| format!("damage to this home has lost {what}")).collect())
}

/// Until a repository has caught up again, every command says that it may lack something.
pub(super) fn remind(db: &Db) -> Stored<()> {
    let sql = "SELECT name FROM replayed CROSS JOIN repos ON row = repo WHERE name != ''";
    for name in db.column::<String>(sql, [])? {
        tracing::warn!("since this home was damaged, {name} may lack changes until it has synced");
    }
    Ok(())
}
