//! A gateway's data folder, and the secrets that it reads from files.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use lofleet_api::gateway::{Config, Identity, decode_text};

use crate::StartError;

const MAX_SECRET_BYTES: u64 = 4096;
const IDENTITY_HEADING: &str = "# Lofleet gateway identity, version 1. Keep it secret.";

/// Makes it if need be.
pub(crate) fn path(config: &Config) -> Result<&Path, StartError> {
    let missing = || StartError::Settings("the configuration needs a dataDir".into());
    let folder = config.data_dir.as_deref().ok_or_else(missing)?;
    let made = lofleet_api::files::make_private_folder(folder);
    made.map(|()| folder).map_err(StartError::file(folder))
}

/// Two gateways in one folder would each spend the same airtime.
pub(crate) fn lock(folder: &Path) -> Result<File, StartError> {
    let path = folder.join("lock");
    let file = File::create(&path).map_err(StartError::file(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StartError::InUse(folder.into())),
        Err(TryLockError::Error(source)) => Err(StartError::File { path, source }),
    }
}

/// The one that the configuration names, or else the data folder's, which is made on first use.
pub fn identity(config: &Config) -> Result<Identity, StartError> {
    let file = match &config.identity_file {
        Some(file) => file.clone(),
        None => make_identity(path(config)?)?,
    };
    let malformed = |error| io::Error::new(io::ErrorKind::InvalidData, error);
    Identity::decode(&read(&file)?).map_err(malformed).map_err(StartError::file(&file))
}

/// What an identity file holds.
pub fn export(identity: &Identity) -> String {
    format!("{IDENTITY_HEADING}\n{}", identity.to_hex())
}

/// Of two programs that do this at once, one wins and both use its file.
fn make_identity(folder: &Path) -> Result<PathBuf, StartError> {
    let file = folder.join("identity");
    let make = || {
        let draft = folder.join(format!("identity.{:x}", rand::random::<u64>()));
        let mut output = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        let written = writeln!(output, "{}", export(&Identity::generate()));
        let placed = written.and_then(|()| output.sync_all()).and_then(|()| {
            std::fs::hard_link(&draft, &file).or_else(|error| match error.kind() {
                io::ErrorKind::AlreadyExists => Ok(()),
                // Some file systems have no hard links.
                _ => std::fs::rename(&draft, &file),
            })
        });
        let _ = std::fs::remove_file(&draft);
        placed.and_then(|()| File::open(folder)?.sync_all())
    };
    match file.try_exists() {
        Ok(true) => Ok(()),
        Ok(false) => make(),
        Err(error) => Err(error),
    }
    .map_err(StartError::file(&file))?;
    Ok(file)
}

pub(crate) fn read_passphrase(file: &Path) -> Result<String, StartError> {
    let text = decode_text(&read(file)?).unwrap_or_default();
    // Reticulum's configuration reads `%(name)s` as a variable, and `None` as nothing.
    let is_usable = |text: &&str| {
        !["", "None"].contains(text) && !text.contains(char::is_control) && !text.contains("%(")
    };
    let problem = "expected a passphrase on one line, which is not `None` and has no `%(` in it";
    let passphrase = Some(text.trim()).filter(is_usable).map(String::from);
    passphrase.ok_or_else(|| StartError::file(file)(io::Error::other(problem)))
}

fn read(file: &Path) -> Result<Vec<u8>, StartError> {
    let mut bytes = Vec::new();
    let read = File::open(file).and_then(|it| it.take(MAX_SECRET_BYTES).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(StartError::file(file))
}
