//! The [`Home`] folder: the user's key and the replica's file, each readable by its owner alone.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use lofleet_wire::{Keypair, PrivKey, text, versioned};

use crate::StorageError;

const KEY_KIND: &str = "secret-key";
const MAX_KEY_FILE_BYTES: u64 = 4096;

versioned! {
    struct KeyFile {
        seed: PrivKey,
    }
}

/// A home that no other process is setting up, until this value is dropped.
pub(crate) struct Home {
    pub(crate) user: Keypair,
    pub(crate) database: PathBuf,
    _lock: File,
}

impl Home {
    /// Makes whatever is absent. Blocks while another process does the same.
    pub(crate) fn prepare(folder: &Path) -> Result<Self, StorageError> {
        make_folder(folder).map_err(at(folder))?;
        let [lock, key, database] = ["lock", "key", "replica.db"].map(|name| folder.join(name));
        let held = private().create(true).open(&lock).map_err(at(&lock))?;
        held.lock().map_err(at(&lock))?;
        // A new key beside an old replica would lock its user out of every repository.
        if !key.try_exists().map_err(at(&key))? && !database.exists() {
            write_key(folder, &key).map_err(at(&key))?;
        }
        let user = read_key(&key)?;
        // Closing a database that this process has open would drop SQLite's locks on it.
        if !database.exists() {
            private().create_new(true).open(&database).map_err(at(&database))?;
        }
        for file in [&key, &database] {
            keep_private(file).map_err(at(file))?;
        }
        Ok(Self { user, database, _lock: held })
    }
}

pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> StorageError {
    move |source| StorageError::File { path: path.into(), source }
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}

/// A folder that already holds something keeps its mode, since it may serve other purposes.
fn make_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    if fs::read_dir(folder)?.next().is_none() {
        // This fails on a volume that someone else owns, where the files' own modes must do.
        let _ = fs::set_permissions(folder, Permissions::from_mode(0o700));
    }
    Ok(())
}

/// Copying a home often widens its modes.
fn keep_private(file: &Path) -> io::Result<()> {
    if fs::metadata(file)?.permissions().mode() & 0o077 == 0 {
        return Ok(());
    }
    fs::set_permissions(file, Permissions::from_mode(0o600))
}

fn write_key(folder: &Path, path: &Path) -> io::Result<()> {
    let unfinished = path.with_extension("new");
    let mut file = private().create(true).truncate(true).open(&unfinished)?;
    let seed = PrivKey::generate(&mut rand::rng());
    writeln!(file, "{}", text::encode(KEY_KIND, &KeyFile { seed }))?;
    file.sync_all()?;
    fs::rename(unfinished, path)?;
    File::open(folder)?.sync_all()
}

fn read_key(path: &Path) -> Result<Keypair, StorageError> {
    let mut content = String::new();
    File::open(path)
        .and_then(|file| file.take(MAX_KEY_FILE_BYTES).read_to_string(&mut content))
        .map_err(at(path))?;
    match text::decode(KEY_KIND, &content) {
        Ok(KeyFile { seed }) => Ok(Keypair::new(&seed)),
        Err(error) => Err(StorageError::BadKey { path: path.into(), source: error.into() }),
    }
}
