//! What Kubo has pinned for the archive, and which claims are still to be met.

use std::str::FromStr;
use std::time::Duration;

use rusqlite::params;

use super::{Outcome, Store, parsed, seconds};
use crate::names::Cid;
use crate::retry::Backoff;

const BACKOFF: Backoff = Backoff::new(5, 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Made,
    /// It has the archive's name, and is older than this database. So it may have claims that have
    /// not been read yet.
    Found,
    /// It is never removed, and costs no quota.
    Operator,
}

impl Origin {
    fn as_str(self) -> &'static str {
        match self {
            Self::Made => "made",
            Self::Found => "found",
            Self::Operator => "operator",
        }
    }
}

impl FromStr for Origin {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        [Self::Made, Self::Found, Self::Operator]
            .into_iter()
            .find(|it| it.as_str() == text)
            .ok_or(())
    }
}

impl Store {
    pub(crate) fn pins(&self) -> Outcome<Vec<(Cid, Origin)>> {
        self.all("SELECT * FROM pins", [], |row| Ok((parsed(row, "cid")?, parsed(row, "origin")?)))
    }

    pub(crate) fn has_pin(&self, cid: Cid) -> Outcome<bool> {
        Ok(self.number("SELECT count(*) FROM pins WHERE cid = ?", [cid.to_string()])? > 0)
    }

    pub(crate) fn set_pin(&self, cid: Cid, origin: Origin, size: u64) -> Outcome {
        self.transact(|db| {
            let row = params![cid.to_string(), origin.as_str(), size as i64];
            db.execute("REPLACE INTO pins VALUES (?, ?, ?)", row)?;
            db.execute("DELETE FROM setbacks WHERE cid = ?", [cid.to_string()]).map(drop)
        })
    }

    pub(crate) fn remove_pin(&self, cid: Cid) -> Outcome {
        self.execute("DELETE FROM pins WHERE cid = ?", [cid.to_string()])
    }

    pub(crate) fn pinned_bytes(&self) -> Outcome<u64> {
        self.number("SELECT sum(size) FROM pins", [])
    }

    pub(crate) fn is_claimed(&self, cid: Cid) -> Outcome<bool> {
        Ok(self.number("SELECT count(*) FROM claims WHERE cid = ?", [cid.to_string()])? > 0)
    }

    pub(crate) fn unclaimed(&self, with_found: bool) -> Outcome<Vec<Cid>> {
        self.execute("DELETE FROM setbacks WHERE cid NOT IN (SELECT cid FROM claims)", [])?;
        let select = "SELECT cid FROM pins
                      WHERE (? OR origin != 'found') AND cid NOT IN (SELECT cid FROM claims)";
        self.all(select, [with_found], |row| parsed(row, "cid"))
    }

    /// Claimed, not pinned, and due. Those that have not failed come first, and then the oldest.
    pub(crate) fn wanted(&self, most: usize) -> Outcome<Vec<Cid>> {
        self.all(
            "SELECT cid FROM claims LEFT JOIN setbacks USING (cid)
             WHERE cid NOT IN (SELECT cid FROM pins) AND coalesce(not_before, 0) <= ?
             GROUP BY cid ORDER BY failures, min(created) LIMIT ?",
            [seconds(), most as i64],
            |row| parsed(row, "cid"),
        )
    }

    pub(crate) fn set_back(&self, cid: Cid, problem: &str) -> Outcome {
        let cid = cid.to_string();
        let failures = self.number("SELECT failures FROM setbacks WHERE cid = ?", [&cid])? as u32;
        let not_before = seconds() + BACKOFF.after(failures).as_secs() as i64;
        let row = params![cid, failures.saturating_add(1), not_before, problem];
        self.execute("REPLACE INTO setbacks VALUES (?, ?, ?, ?)", row)
    }

    /// Makes a CID that has failed due at once, or all of them.
    pub(crate) fn hasten(&self, cid: Option<Cid>) -> Outcome {
        let update = "UPDATE setbacks SET not_before = 0 WHERE ?1 IS NULL OR cid = ?1";
        self.execute(update, [cid.map(|cid| cid.to_string())])
    }

    pub(crate) fn until_next_try(&self) -> Outcome<Option<Duration>> {
        let select = "SELECT min(not_before) - ?1 FROM setbacks WHERE not_before > ?1";
        Ok(Some(self.number(select, [seconds()])?).filter(|it| *it > 0).map(Duration::from_secs))
    }

    pub(crate) fn pin_problem(&self) -> Outcome<Option<String>> {
        self.first("SELECT cid || ': ' || problem FROM setbacks ORDER BY cid", [], |row| row.get(0))
    }
}
