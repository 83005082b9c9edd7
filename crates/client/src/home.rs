//! The home folder: the user's key and the replica's file, each readable by its owner alone.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use lofleet_wire::{Digest, Keypair, PrivKey, PubKey, text, versioned};

use crate::StorageError;
use crate::replica::Replica;
use crate::replica::keyring::DeviceState;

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
pub(crate) fn open(folder: &Path, seed: Option<u64>) -> Result<(Replica, PubKey), StorageError> {
    make_folder(folder).map_err(at(folder))?;
    let [lock, key, database] = ["lock", KEY_FILE, "replica.db"].map(|name| folder.join(name));
    let held = private().create(true).open(&lock).map_err(at(&lock))?;
    held.lock().map_err(at(&lock))?;
    // Closing a database that this process has open would drop SQLite's locks on it.
    if !database.try_exists().map_err(at(&database))? {
        // A new key beside an old replica would lock its user out of every repository.
        if !key.try_exists().map_err(at(&key))? {
            let simulated = seed.map(|seed| PrivKey(Digest::of(&seed.to_le_bytes()).0));
            let seed = simulated.unwrap_or_else(|| PrivKey::generate(&mut rand::rng()));
            write_key(folder, &key, seed).map_err(at(&key))?;
        }
        private().create_new(true).open(&database).map_err(at(&database))?;
    }
    keep_private(&database).map_err(at(&database))?;
    let replica = Replica::open(&database, seed)?;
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
        if fs::symlink_metadata(&doomed).is_ok_and(|it| it.is_file() && it.nlink() == 1)
            && let Ok(mut file) = private().open(&doomed)
        {
            file.write_all(&zeros).and_then(|()| file.sync_all())?;
        }
        fs::remove_file(&doomed)?;
        File::open(folder)?.sync_all()
    };
    erase().map_err(at(&path))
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

fn write_key(folder: &Path, path: &Path, seed: PrivKey) -> io::Result<()> {
    let unfinished = path.with_extension("new");
    let mut file = private().create(true).truncate(true).open(&unfinished)?;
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
        Err(text::TextError::Undecodable(_)) => Err(StorageError::NewerKey(path.into())),
        Err(error) => Err(StorageError::BadKey { path: path.into(), source: error.into() }),
    }
}
