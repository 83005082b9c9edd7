//! The home folder: the user's key and the replica's files, each readable by its owner alone.

mod key;
mod mend;

use std::io;
use std::path::Path;

use lofleet_wire::PubKey;

use crate::StorageError;
use crate::replica::Replica;
use crate::replica::keyring::DeviceState;
use crate::system::{self, keep_private};

const LOCK: &str = "lock";
const DATABASE: &str = "replica.db";

/// Opens the replica, and gives it with the user's public key. It makes whatever is absent, mends what
/// is known to be damaged, and blocks while another process does the same.
pub(crate) fn open(folder: &Path) -> Result<(Replica, PubKey), StorageError> {
    system::make_private_folder(folder).map_err(at(folder))?;
    let _held = lock(folder)?;
    let database = folder.join(DATABASE);
    // A new key beside an old replica would lock its user out of every repository.
    if !lofleet_pages::exists(&database).map_err(at(&database))? && !key::exists(folder)? {
        key::make(folder)?;
    }
    // A home whose key this version cannot read is not to be migrated.
    let own = key::exists(folder)?.then(|| key::load(folder)).transpose()?;
    let attempt = || {
        let failure = mend::if_damaged(folder, own.as_ref())?;
        let opened = Replica::open(&database).and_then(|replica| {
            let device = replica.read_blocking(DeviceState::load)?;
            replica.read_blocking(mend::remind).map(|()| (replica, device))
        });
        // What the damage has spared stays in use, so that it can be sent, and room can be made.
        match (opened, failure) {
            (Err(StorageError::Damaged(_)), Some(failure)) => Err(failure),
            (opened, failure) => {
                failure.inspect(|it| tracing::warn!("{}", lofleet_wire::text::describe(it)));
                opened
            }
        }
    };
    let is_known = lofleet_pages::damage(&database).is_some();
    let (replica, device) = match attempt() {
        Err(StorageError::Damaged(_)) if !is_known => attempt()?,
        outcome => outcome?,
    };
    for file in lofleet_pages::files(&database).iter().filter(|file| file.exists()) {
        keep_private(file).map_err(at(file))?;
    }
    if let Some(device) = device {
        // Setting up devices may have been cut short.
        if own.is_some_and(|key| key.public() == device.user) {
            key::erase(folder)?;
        }
        return Ok((replica, device.user));
    }
    let user = own.map_or_else(|| key::load(folder), Ok)?;
    key::protect(folder)?;
    replica.set_own_key(Some(user.clone()));
    Ok((replica, user.public()))
}

/// Overwrites and deletes the user's key.
pub(crate) fn erase_key(folder: &Path) -> Result<(), StorageError> {
    // A command that is starting could otherwise write the copy again.
    let _held = lock(folder)?;
    key::erase(folder)
}

fn lock(folder: &Path) -> Result<lofleet_pages::Lock, StorageError> {
    let path = folder.join(LOCK);
    lofleet_pages::Lock::take(&path, "").map_err(at(&path))
}

pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> StorageError {
    move |source| StorageError::File { path: path.into(), source }
}
