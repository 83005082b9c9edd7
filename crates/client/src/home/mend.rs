//! Rebuilds a replica that has lost more pages than its parity can make again.
//!
//! The rows that can be read go into a new file. If any were lost, all that is derived is worked out again from
//! the events, and the brokers' logs are read from their starts. The damaged file is only read, and is kept
//! unless nothing was lost that a broker cannot give.

use std::fs;
use std::path::Path;

use lofleet_pages::Damage;
use lofleet_repo::Commit;
use lofleet_wire::Keypair;

use super::{DATABASE, at};
use crate::StorageError;
use crate::replica::blocks::Walk;
use crate::replica::salvage::{self, Salvaged};
use crate::replica::{Db, Replica, Stored, Tx, W, brokers, intents, repos};
use crate::steps::replay;

const UNFINISHED: &str = "replica.new";
/// The indexes of synced folders, which may name versions that the replica no longer has.
const FOLDERS: &str = "folders";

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

/// The caller keeps other processes from opening the home.
pub(super) fn if_damaged(folder: &Path, own: Option<&Keypair>) -> Stored<()> {
    let (database, new) = (folder.join(DATABASE), folder.join(UNFINISHED));
    let Some(damage) = lofleet_pages::damage(&database) else { return Ok(()) };
    if lofleet_pages::is_in_use(&database).map_err(at(&database))? {
        let folder = folder.display();
        tracing::warn!(
            "the replica is damaged; to have it mended, stop all else that uses {folder}"
        );
        return Ok(());
    }
    lofleet_pages::remove(&new).map_err(at(&new))?;
    let outcome = rebuild(&database, &new, damage, own);
    let (salvaged, losses) = outcome.map_err(|source| {
        let _ = lofleet_pages::remove(&new);
        let source = match source {
            // Its own advice is to try again.
            StorageError::Damaged(_) => "its list of tables or this device's keys are lost".into(),
            other => other.into(),
        };
        StorageError::BeyondMending { path: database.clone(), source }
    })?;
    if needs_replay(&salvaged, damage) {
        let _ = fs::remove_dir_all(folder.join(FOLDERS));
    }
    let aside = lofleet_pages::replace(&database, &new).map_err(at(&database))?;
    tracing::warn!("{} was damaged, and has been rebuilt", database.display());
    if salvaged.incomplete.contains("blocks") {
        tracing::warn!(
            "the content of some files was lost here, and is downloaded again when needed"
        );
    }
    losses.iter().for_each(|loss| tracing::warn!("{loss}"));
    if losses.is_empty() {
        return lofleet_pages::remove(&aside).map_err(at(&aside));
    }
    tracing::warn!("the damaged file is kept as {}, until you delete it", aside.display());
    Ok(())
}

fn needs_replay(salvaged: &Salvaged, damage: Damage) -> bool {
    damage == Damage::Log || salvaged.incomplete.iter().any(|table| table != "blocks")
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
        let losses = name_losses(tx.db, &salvaged, damage)?;
        if needs_replay(&salvaged, damage) {
            replay::all(tx)?;
            brokers::adopt_repos(tx.db)?;
        } else if !salvaged.incomplete.is_empty() {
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

fn name_losses(db: &Db, salvaged: &Salvaged, damage: Damage) -> Stored<Vec<String>> {
    let mut lost = Vec::new();
    for ((table, _, what), missing) in IRREPLACEABLE.iter().zip(&salvaged.missing) {
        lost.extend(match missing {
            Some(count @ 1..) => Some(format!("{count} of its {what}")),
            None if salvaged.incomplete.contains(*table) => Some(format!("perhaps some {what}")),
            _ => None,
        });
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
