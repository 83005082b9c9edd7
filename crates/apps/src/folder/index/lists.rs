//! The index's lists: deletions that are held, folders that are kept apart, and ignore files.
//!
//! They are read afresh in each round, since another command may write an answer into the first.

use std::collections::{HashMap, HashSet};

use rusqlite::Connection;

use super::{Description, Index, name_at};
use crate::files::Name;
use crate::folder::rules::Texts;
use crate::folder::{Answer, FolderError};

impl Index {
    pub(in crate::folder) fn held(&self) -> Result<HashMap<Name, Option<Answer>>, FolderError> {
        let read = |row: &rusqlite::Row| {
            let number = row.get::<_, Option<u8>>(1)?;
            let answers = [Answer::Confirm, Answer::Undo];
            Ok((name_at(row)?, answers.into_iter().find(|it| Some(*it as u8) == number)))
        };
        let all = || {
            self.db
                .prepare("SELECT name, answer FROM held")?
                .query_map([], read)?
                .collect::<rusqlite::Result<_>>()
        };
        all().map_err(self.failed())
    }

    pub(in crate::folder) fn has_answer(&self) -> bool {
        let sql = "SELECT EXISTS (SELECT 1 FROM held WHERE answer NOTNULL)";
        self.db.query_one(sql, [], |row| row.get(0)).unwrap_or(false)
    }

    /// An answer that has come meanwhile stays.
    pub(in crate::folder) fn set_held(&self, names: &HashSet<Name>) -> Result<(), FolderError> {
        self.set_names("held", names).map_err(self.failed())
    }

    /// The folders that were other synced folders at the last round.
    pub(in crate::folder) fn apart(&self) -> Result<HashSet<Name>, FolderError> {
        names(&self.db, "apart").map_err(self.failed())
    }

    pub(in crate::folder) fn set_apart(&self, names: &HashSet<Name>) -> Result<(), FolderError> {
        self.set_names("apart", names).map_err(self.failed())
    }

    /// The ignore files of the last round, and those that went with a deletion that is held.
    pub(in crate::folder) fn rules(&self) -> Result<Texts, FolderError> {
        rules(&self.db).map_err(self.failed())
    }

    pub(in crate::folder) fn set_rules(&self, texts: &Texts) -> Result<(), FolderError> {
        let write = || {
            if rules(&self.db)? == *texts {
                return Ok(());
            }
            let tx = self.db.unchecked_transaction()?;
            tx.execute("DELETE FROM rules", [])?;
            for row in texts {
                tx.prepare_cached("INSERT INTO rules VALUES (?, ?)")?.execute(row)?;
            }
            tx.commit()
        };
        write().map_err(self.failed())
    }

    /// For a folder that was moved or copied. An index of format 1 has no lists.
    pub(in crate::folder) fn take_over_lists(&self, old: &Description) -> Result<(), FolderError> {
        self.set_held(&names(&old.db, "held").unwrap_or_default())?;
        self.set_apart(&(&self.apart()? | &names(&old.db, "apart").unwrap_or_default()))?;
        self.set_rules(&rules(&old.db).unwrap_or_default())
    }

    fn set_names(&self, table: &str, names: &HashSet<Name>) -> rusqlite::Result<()> {
        let old = self::names(&self.db, table)?;
        if old == *names {
            return Ok(());
        }
        let tx = self.db.unchecked_transaction()?;
        let [remove, add] = [
            format!("DELETE FROM {table} WHERE name = ?"),
            format!("INSERT INTO {table} (name) VALUES (?)"),
        ];
        for name in old.symmetric_difference(names) {
            let sql = if old.contains(name) { &remove } else { &add };
            tx.prepare_cached(sql)?.execute([name.as_str()])?;
        }
        tx.commit()
    }
}

fn names(db: &Connection, table: &str) -> rusqlite::Result<HashSet<Name>> {
    db.prepare(&format!("SELECT name FROM {table}"))?.query_map([], name_at)?.collect()
}

fn rules(db: &Connection) -> rusqlite::Result<Texts> {
    db.prepare("SELECT folder, text FROM rules")?.query_map([], |row| row.try_into())?.collect()
}
