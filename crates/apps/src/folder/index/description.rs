//! A [`Description`]: an index as another command sees it, without its lock.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use lofleet_client::Repository;
use rusqlite::Connection;

use super::{
    Anchor, FLUSH, FOLDER, FORMAT, Record, decode, format, read_anchor, read_records,
    unusable_index,
};
use crate::files::Name;
use crate::folder::marker::Mark;
use crate::folder::{Answer, FolderError};

pub(in crate::folder) struct Description {
    pub(super) db: Connection,
    pub(super) db_path: PathBuf,
    /// Of the synced folder.
    pub(in crate::folder) path: PathBuf,
    pub(in crate::folder) mark: Mark,
}

impl Description {
    /// Those of a repository's folders that can be read.
    pub(in crate::folder) fn all(repository: &Repository) -> impl Iterator<Item = Self> {
        let files = fs::read_dir(repository.client().home().join(FOLDER));
        let paths = files.into_iter().flatten().flatten().map(|file| file.path());
        paths.filter(|it| it.extension() == Some("db".as_ref())).filter_map(|db_path| {
            let db = lofleet_pages::open(&db_path, FLUSH, FORMAT).ok()?;
            format(&db).ok().filter(|format| *format <= FORMAT)?;
            let sql = "SELECT path, mark FROM folder WHERE repository = ?";
            let read = |row: &rusqlite::Row| Ok((decode_path(row.get(0)?), decode(row.get(1)?)?));
            let (path, mark) = db.query_one(sql, [repository.id().0], read).ok()?;
            Some(Self { db, db_path, path, mark })
        })
    }

    /// An index of format 1 has no such list.
    pub(in crate::folder) fn count_held(&self) -> u64 {
        let sql = "SELECT count(*) FROM held WHERE answer ISNULL";
        self.db.query_one(sql, [], |row| row.get::<_, u32>(0)).map_or(0, u64::from)
    }

    pub(in crate::folder) fn answer(&self, answer: Answer) -> Result<u64, FolderError> {
        if self.count_held() == 0 {
            return Ok(0);
        }
        let answered =
            self.db.execute("UPDATE held SET answer = ? WHERE answer ISNULL", [answer as u8]);
        let failed = |source| unusable_index(&self.db_path, source);
        answered.map(|count| count as u64).map_err(failed)
    }

    pub(in crate::folder) fn content(&self) -> Option<(BTreeMap<Name, Record>, Option<Anchor>)> {
        Some((read_records(&self.db).ok()?, read_anchor(&self.db).ok()?))
    }

    /// Its folder is elsewhere now. A failure leaves only a path that `status` lists.
    pub(in crate::folder) fn retire(self) {
        let _ = self.db.execute_batch("DELETE FROM folder; DELETE FROM records");
    }
}

#[cfg(unix)]
fn decode_path(bytes: Vec<u8>) -> PathBuf {
    <std::ffi::OsString as std::os::unix::ffi::OsStringExt>::from_vec(bytes).into()
}

/// The bytes are UTF-8, but for half of a surrogate pair.
#[cfg(windows)]
fn decode_path(bytes: Vec<u8>) -> PathBuf {
    String::from_utf8_lossy(&bytes).into_owned().into()
}

/// The folders that have been kept in step with a repository on this device.
pub fn synced_paths(repository: &Repository) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(Description::all(repository).map(|it| it.path));
    paths.sort();
    paths
}

/// Where a synced folder has one of these files, by name and hash, even if its disk is away.
pub(crate) fn holder_of(
    repository: &Repository,
    files: &[(&Name, lofleet_wire::Digest)],
) -> Option<(PathBuf, Name)> {
    Description::all(repository).find_map(|folder| {
        let records = folder.content().unwrap_or_default().0;
        let (name, _) = files.iter().find(|(name, hash)| {
            matches!(records.get(name), Some(Record::File(known)) if known.hash == *hash)
                || folder.path.join(name.as_str()).exists()
        })?;
        Some((folder.path.join(name.as_str()), (*name).clone()))
    })
}
