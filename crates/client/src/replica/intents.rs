//! An [`Intent`] is what this device has decided and not yet signed.
//!
//! A decision is signed only once the device has caught up with a broker, so that it follows all
//! that the broker has, and a removal lists all the work that the broker was given.

use std::time::{Duration, SystemTime};

use lofleet_repo::{BranchNote, BrokerHint, unix_millis};
use lofleet_wire::{BrokerUse, Digest, FileShare, PubKey, Role, choice, record};
use rusqlite::params;

use super::{Db, Stored, W, blob};

/// The most intents of one repository.
pub(crate) const MAX_INTENTS: usize = 8192;
/// Why an intent was given up is told for this long, and for this many.
const TELL_FOR: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const MAX_TOLD: i64 = 16;

choice! {
    pub(crate) enum Intent {
        0 => Role(RoleChange),
        1 => Sharing(bool),
        2 => Broker(BrokerChange),
        3 => Share(NamedShare),
        4 => Withdraw(Digest),
        5 => Branch(BranchNote),
        /// The ids of the commits that are its parts.
        6 => Compact(Vec<Digest>),
    }
}

record! {
    #[derive(Copy)]
    pub(crate) struct RoleChange {
        pub(crate) user: PubKey,
        /// `None` is no member.
        pub(crate) from: Option<Role>,
        pub(crate) to: Option<Role>,
        /// How many of their removals and demotions were known. It undoes no further one.
        pub(crate) restrictions: u64,
    }

    pub(crate) struct BrokerChange {
        pub(crate) broker: BrokerHint,
        pub(crate) usage: BrokerUse,
    }

    pub(crate) struct NamedShare {
        pub(crate) share: FileShare,
        pub(crate) file: lofleet_repo::LinkedFile,
    }
}

pub(crate) struct Pending {
    pub(crate) row: i64,
    pub(crate) nonce: u64,
    pub(crate) intent: Intent,
}

/// In the order in which they were made.
pub(crate) fn all(db: &Db, repo: i64) -> Stored<Vec<Pending>> {
    let rows =
        db.all("SELECT row, nonce, bytes FROM intents WHERE repo = ? ORDER BY row", [repo])?;
    let pending =
        |(row, nonce, W(intent)): (_, i64, _)| Pending { row, nonce: nonce as u64, intent };
    Ok(rows.into_iter().map(pending).collect())
}

pub(crate) fn push(db: &Db, repo: i64, nonce: u64, intent: &Intent) -> Stored<()> {
    db.run(
        "INSERT INTO intents VALUES (NULL, ?, ?, ?)",
        params![repo, nonce as i64, blob(intent)],
    )?;
    Ok(())
}

/// Puts it before all the others.
pub(crate) fn push_front(db: &Db, repo: i64, nonce: u64, intent: &Intent) -> Stored<()> {
    let sql = "INSERT INTO intents SELECT coalesce(min(row), 1) - 1, ?, ?, ? FROM intents";
    db.run(sql, params![repo, nonce as i64, blob(intent)]).map(drop)
}

pub(crate) fn remove(db: &Db, row: i64) -> Stored<()> {
    db.run("DELETE FROM intents WHERE row = ?", [row]).map(drop)
}

pub(crate) fn note_abandoned(db: &Db, repo: i64, reason: &str, now: SystemTime) -> Stored<()> {
    db.run(
        "INSERT INTO abandoned VALUES (NULL, ?, ?, ?)",
        params![repo, unix_millis(now) as i64, reason],
    )?;
    let sql = "DELETE FROM abandoned WHERE row IN (
        SELECT row FROM abandoned WHERE repo = ? ORDER BY row DESC LIMIT -1 OFFSET ?)";
    db.run(sql, [repo, MAX_TOLD]).map(drop)
}

pub(crate) fn abandoned(db: &Db, repo: i64, now: SystemTime) -> Stored<Vec<String>> {
    let sql = "SELECT reason FROM abandoned WHERE repo = ? AND time > ? ORDER BY row";
    db.column(sql, [repo, unix_millis(now - TELL_FOR) as i64])
}
