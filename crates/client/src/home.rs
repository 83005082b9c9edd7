//! The home folder: the user's key and the replica's file, each readable by its owner alone.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use lofleet_wire::{Keypair, PrivKey, PubKey, text, versioned};

use crate::StorageError;
use crate::platform;
use crate::replica::Replica;
use crate::replica::keyring::DeviceState;
use crate::system::{self, for_writing, keep_private};

const KEY_FILE: &str = "key";
const KEY_KIND: &str = "secret-key";
const MAX_KEY_FILE_BYTES: u64 = 4096;

versioned! {
    struct KeyFile {
        seed: PrivKey,
    }
}

/// Opens the replica, and gives it with the user's public key. It makes whatever is absent, and
/// blocks while another process does the same.
pub(crate) fn open(folder: &Path) -> Result<(Replica, PubKey), StorageError> {
    system::make_private_folder(folder).map_err(at(folder))?;
    let [lock, key, database] = ["lock", KEY_FILE, "replica.db"].map(|name| folder.join(name));
    let held = for_writing().create(true).open(&lock).map_err(at(&lock))?;
    held.lock().map_err(at(&lock))?;
    // Closing a database that this process has open would drop SQLite's locks on it.
    if !database.try_exists().map_err(at(&database))? {
        // A new key beside an old replica would lock its user out of every repository.
        if !key.try_exists().map_err(at(&key))? {
            let seed = PrivKey::generate(&mut platform::rng());
            write_key(folder, &key, seed).map_err(at(&key))?;
        }
        for_writing().create_new(true).open(&database).map_err(at(&database))?;
    }
    // A home whose key this version cannot read is not to be migrated.
    if key.try_exists().map_err(at(&key))? {
        read_key(&key)?;
    }
    keep_private(&database).map_err(at(&database))?;
    let replica = Replica::open(&database)?;
    // On Unix, SQLite gives these the database's mode. On Windows they take after the folder.
    #[cfg(windows)]
    for log in ["db-wal", "db-shm"].map(|extension| database.with_extension(extension)) {
        if log.try_exists().map_err(at(&log))? {
            keep_private(&log).map_err(at(&log))?;
        }
    }
    if let Some(device) = replica.read_blocking(DeviceState::load)? {
        // Setting up devices may have been cut short.
        if read_key(&key).is_ok_and(|key| key.public() == device.user) {
            erase_key(folder)?;
        }
        return Ok((replica, device.user));
    }
    let user = read_key(&key)?;
    keep_private(&key).map_err(at(&key))?;
    replica.set_own_key(Some(user.clone()));
    Ok((replica, user.public()))
}

/// Overwrites and deletes the key file.
pub(crate) fn erase_key(folder: &Path) -> Result<(), StorageError> {
    let path = folder.join(KEY_FILE);
    // A renamed file cannot be taken for a damaged key if this is cut short.
    let (doomed, zeros) = (path.with_extension("new"), [0; MAX_KEY_FILE_BYTES as usize]);
    let erase = || {
        match fs::rename(&path, &doomed) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            outcome => outcome?,
        }
        // A link's target is not ours to overwrite.
        if system::is_lone_file(&doomed)
            && let Ok(mut file) = for_writing().open(&doomed)
        {
            file.write_all(&zeros).and_then(|()| file.sync_all())?;
        }
        fs::remove_file(&doomed)?;
        system::flush_folder(folder)
    };
    erase().map_err(at(&path))
}

pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> StorageError {
    move |source| StorageError::File { path: path.into(), source }
}

fn write_key(folder: &Path, path: &Path, seed: PrivKey) -> io::Result<()> {
    let unfinished = path.with_extension("new");
    let mut file = system::create_secret(&unfinished)?;
    writeln!(file, "{}", text::encode(KEY_KIND, &KeyFile { seed }))?;
    file.sync_all()?;
    drop(file);
    fs::rename(unfinished, path)?;
    system::flush_folder(folder)
}

fn read_key(path: &Path) -> Result<Keypair, StorageError> {
    let mut content = String::new();
    File::open(path)
        .and_then(|file| file.take(MAX_KEY_FILE_BYTES).read_to_string(&mut content))
        .map_err(at(path))?;
    match text::decode(KEY_KIND, &content) {
        Ok(KeyFile { seed }) => Ok(Keypair::new(&seed)),
        Err(text::TextError::Undecodable(_)) => Err(StorageError::NewerKey(path.into())),
        Err(error) => Err(StorageError::BadKey { path: path.into(), source: error.into() }),
    }
}
