//! The file with the user's key, and the copy from which it is mended. Each has a checksum.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use lofleet_wire::{Keypair, PrivKey, text, versioned};

use super::at;
use crate::system::{self, for_writing, keep_private};
use crate::{StorageError, platform};

const FILE: &str = "key";
const COPY: &str = "key-copy";
const KIND: &str = "secret-key";
const MAX_FILE_BYTES: u64 = 4096;

versioned! {
    struct KeyFile {
        seed: PrivKey,
    }
}

/// Whether either file does.
pub(super) fn exists(folder: &Path) -> Result<bool, StorageError> {
    Ok(has(folder, FILE)? || has(folder, COPY)?)
}

fn has(folder: &Path, name: &str) -> Result<bool, StorageError> {
    let path = folder.join(name);
    path.try_exists().map_err(at(&path))
}

pub(super) fn make(folder: &Path) -> Result<(), StorageError> {
    write(folder, FILE, &KeyFile { seed: PrivKey::generate(&mut platform::rng()) })
}

/// Falls back on the copy, and mends the file from it.
pub(super) fn load(folder: &Path) -> Result<Keypair, StorageError> {
    let key = match read(folder, FILE) {
        Err(error @ StorageError::BadKey { .. }) => {
            let copy = read(folder, COPY).map_err(|_| error)?;
            rewrite(folder, FILE, &copy);
            copy
        }
        Err(_) if !has(folder, FILE)? && has(folder, COPY)? => {
            let copy = read(folder, COPY)?;
            tracing::warn!("{} was missing, so its copy is used", folder.join(FILE).display());
            rewrite(folder, FILE, &copy);
            copy
        }
        outcome => outcome?,
    };
    Ok(Keypair::new(&key.seed))
}

/// Makes both files private, and the copy equal to the key.
pub(super) fn protect(folder: &Path) -> Result<(), StorageError> {
    if let Ok(key) = read(folder, FILE)
        && !read(folder, COPY).is_ok_and(|copy| copy == key)
    {
        rewrite(folder, COPY, &key);
    }
    let paths = [FILE, COPY].map(|name| folder.join(name));
    paths.iter().filter(|it| it.exists()).try_for_each(|it| keep_private(it).map_err(at(it)))
}

/// The key is at hand, so a full disk stops no command.
fn rewrite(folder: &Path, name: &str, key: &KeyFile) {
    let path = folder.join(name);
    let was_there = path.exists();
    match write(folder, name, key) {
        Ok(()) if was_there => {
            tracing::warn!("{} was damaged, and has been mended", path.display())
        }
        Ok(()) => {}
        Err(error) => tracing::warn!("{}", text::describe(&error)),
    }
}

/// Overwrites and deletes both files. One that is left shows that this is unfinished.
pub(crate) fn erase(folder: &Path) -> Result<(), StorageError> {
    let erase = |path: &Path| {
        // A renamed file cannot be taken for a damaged key if this is cut short.
        let (doomed, zeros) = (path.with_extension("new"), [0; MAX_FILE_BYTES as usize]);
        match fs::rename(path, &doomed) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !doomed.exists() => {
                return Ok(());
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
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
    [COPY, FILE].map(|name| folder.join(name)).iter().try_for_each(|it| erase(it).map_err(at(it)))
}

fn write(folder: &Path, name: &str, key: &KeyFile) -> Result<(), StorageError> {
    let path = folder.join(name);
    let write = || {
        let unfinished = path.with_extension("new");
        let mut file = system::create_secret(&unfinished)?;
        writeln!(file, "{}", text::encode(KIND, key))?;
        file.sync_all()?;
        drop(file);
        fs::rename(unfinished, &path)?;
        system::flush_folder(folder)
    };
    write().map_err(at(&path))
}

fn read(folder: &Path, name: &str) -> Result<KeyFile, StorageError> {
    let (path, mut content) = (folder.join(name), String::new());
    let file = File::open(&path).map_err(at(&path))?;
    if let Err(error) = file.take(MAX_FILE_BYTES).read_to_string(&mut content) {
        return Err(StorageError::BadKey { path, source: error.into() });
    }
    text::decode(KIND, &content).map_err(|error| match error {
        text::TextError::Undecodable(_) => StorageError::NewerKey(path),
        error => StorageError::BadKey { path, source: error.into() },
    })
}
