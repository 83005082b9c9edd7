//! Rebuilds a replica that has lost more pages than its parity can make again.
//!
//! The rows that can be read go into a new file. If any were lost, all that is derived is worked out again from
//! the events, and the brokers' logs are read from their starts. The damaged file is only read, and is kept
//! unless nothing was lost that a broker cannot give.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use lofleet_pages::Damage;
use lofleet_wire::Keypair;

use super::{DATABASE, at};
use crate::StorageError;
use crate::replica::salvage::{self, Salvaged};
use crate::replica::{Db, Replica, Stored, Tx, brokers, intents, repos};
use crate::steps::replay;

const UNFINISHED: &str = "replica.new";
/// The indexes of synced folders, which may name versions that the replica no longer has.
const FOLDERS: &str = "folders";

/// The tables that no broker can fill again, and what to tell the user. Those that are not here, it can.
const IRREPLACEABLE: [(&str, &str); 3] = [
    ("brokers", "some of your logins: log in again"),
    ("repos", "the keys of some repositories: join those that `lofleet repo list` lacks again"),
    ("intents", "some queued invitations, removals or settings: see `lofleet repo members`"),
];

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
        StorageError::BeyondMending { path: database.clone(), source: source.into() }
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
    if losses.is_empty() && (salvaged.incomplete.is_empty() || salvaged.unsent == Some(0)) {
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
    let salvaged = salvage::copy(database, new)?;
    let replica = Replica::open(new)?;
    replica.set_own_key(own.cloned());
    let losses = replica.write_blocking(|tx: &mut Tx| {
        let sql = "SELECT count(*) FROM commits WHERE unsent NOTNULL";
        let kept = tx.db.value::<i64>(sql, [])?.unwrap_or(0);
        let losses = name_losses(&salvaged, damage, kept);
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

fn name_losses(salvaged: &Salvaged, damage: Damage, unsent_kept: i64) -> Vec<String> {
    let Salvaged { incomplete, unsent } = salvaged;
    let tables = IRREPLACEABLE.iter().filter(|(table, _)| incomplete.contains(*table));
    let mut lost = BTreeSet::from_iter(tables.map(|(_, what)| (*what).to_owned()));
    let again = "put or edit again what is missing";
    lost.extend(match unsent.map(|all| all - unsent_kept) {
        _ if damage == Damage::Log => Some(format!("its latest changes, if still unsent: {again}")),
        Some(count @ 1..) => Some(format!("{count} changes that were not yet sent: {again}")),
        None if incomplete.contains("commits") => {
            Some(format!("some changes, if they were not yet sent: {again}"))
        }
        _ => None,
    });
    lost.iter().map(|what| format!("damage to this home has lost {what}")).collect()
}

/// Until a repository has caught up again, every command says that it may lack something.
pub(super) fn remind(db: &Db) -> Stored<()> {
    let sql = "SELECT name FROM replayed CROSS JOIN repos ON row = repo WHERE name != ''";
    for name in db.column::<String>(sql, [])? {
        tracing::warn!("since this home was damaged, {name} may lack changes until it has synced");
    }
    Ok(())
}
