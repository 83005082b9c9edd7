//! The [`Bounds`] tell the folders that are never sent as a part of another: synced folders, and homes.
//!
//! No member can make a folder pass for either on another's device. A synced folder's own name is never
//! written, and a file that the repository has had is no sign of a home.

use std::collections::{HashMap, HashSet};
use std::io::{self, Read, Seek};
use std::path::Path;

use lofleet_wire::Digest;

use super::{Listing, Name};
use crate::disk::{Access, Folder, Identity, Kind};
use crate::folder::STATE_FOLDER;

pub(crate) const HOME: &str = "it is the home folder of a member, which holds their key";
pub(crate) const SYNCED: &str = "it is another synced folder";

const REPLICA: &str = "replica.db";
const SCHEMA: &str = "CREATE TABLE stewards";
/// The files that show a home beside its replica, each with a text near its start. There are several,
/// since a home may be damaged, or of version 0.1, or have no key file.
const SIGNS: [(&str, &str); 4] = [
    ("key", "lofleet:secret-key:"),
    (REPLICA, SCHEMA),
    ("replica.db-wal", SCHEMA),
    ("replica.db-parity", ""),
];
const SEARCHED_BYTES: u64 = 256 * 1024;

pub(crate) fn is_synced(folder: &Folder) -> io::Result<bool> {
    Ok(folder.stat(STATE_FOLDER)?.is_some_and(|it| it.kind == Kind::Folder))
}

pub(crate) struct Bounds {
    own_home: Identity,
    /// By their length, the hashes of the repository's files that are named like a sign.
    shared: HashMap<u64, HashSet<Digest>>,
}

impl Bounds {
    pub(crate) fn new(own_home: &Path, listing: &Listing) -> io::Result<Self> {
        let own_home = Folder::open(own_home)?.own_stat()?.identity;
        let mut bounds = Self { own_home, shared: HashMap::new() };
        for (name, file) in listing.all().filter_map(|it| Some((&it.name, it.file()?))) {
            bounds.note_shared(name, file.content.length(), file.hash);
        }
        Ok(bounds)
    }

    /// For a version that a compaction may have dropped.
    pub(crate) fn note_shared(&mut self, name: &Name, bytes: u64, hash: Digest) {
        if SIGNS.iter().any(|(part, _)| part.eq_ignore_ascii_case(name.last_part())) {
            self.shared.entry(bytes).or_default().insert(hash);
        }
    }

    /// Anyone's, and not only the one in use.
    pub(crate) fn is_home(&self, folder: &Folder) -> io::Result<bool> {
        // What cannot be read may be a sign.
        let has = |&(part, text): &(&str, &str)| self.has_sign(folder, part, text).unwrap_or(true);
        Ok(folder.own_stat()?.identity == self.own_home
            || (folder.stat(REPLICA)?.is_some() && SIGNS.iter().any(has)))
    }

    pub(crate) fn reason_to_keep_out(&self, folder: &Folder) -> io::Result<Option<&'static str>> {
        Ok(if self.is_home(folder)? { Some(HOME) } else { is_synced(folder)?.then_some(SYNCED) })
    }

    fn has_sign(&self, folder: &Folder, part: &str, text: &str) -> io::Result<bool> {
        if folder.stat(part)?.is_none_or(|it| it.kind != Kind::File) {
            return Ok(false);
        }
        let ((mut file, stat), mut start) = (folder.file(part, Access::Read)?, Vec::new());
        (&file).take(SEARCHED_BYTES).read_to_end(&mut start)?;
        if !String::from_utf8_lossy(&start).contains(text) {
            return Ok(false);
        }
        let Some(hashes) = self.shared.get(&stat.bytes) else { return Ok(true) };
        file.rewind()?;
        Ok(!hashes.contains(&Digest(blake3::Hasher::new().update_reader(file)?.finalize().into())))
    }
}
