//! Signs the files of a folder, and checks them against their manifest.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use lofleet_api::distribution::{Channel, Label};

use super::error::refused;
use super::keys::{check_not_secret, load_key};
use super::manifest::{MAX_FILES, UNFINISHED_NAME};
use super::{
    File, Flaw, KeyList, MANIFEST_NAME, MAX_MANIFEST_BYTES, Manifest, Release, ReleaseError, State,
};
use crate::content::Measured;
use crate::disk::{self, failed};
use crate::now;

pub struct Draft {
    pub key_file: PathBuf,
    /// A later list than the key's file has.
    pub keys: Option<KeyList>,
    pub product: Label,
    pub channel: Label,
    pub version: String,
    /// The default is the time, or one more than the folder's last manifest had.
    pub sequence: Option<u64>,
    pub valid_for: Duration,
    /// With none, a version that is signed again keeps those that it has.
    pub mirrors: Vec<String>,
}

/// Writes the manifest into the folder.
pub fn sign(folder: &Path, draft: Draft) -> Result<Manifest, ReleaseError> {
    let Draft { key_file, keys, product, channel, version, sequence, valid_for, mirrors } = draft;
    let (key, own) = load_key(&key_file)?;
    let keys = keys.unwrap_or(own);
    keys.allows(key.public(), now())
        .map_err(|flaw| ReleaseError::Refused("such a release".into(), flaw))?;
    let mut files = Vec::new();
    for name in list(folder)? {
        let path = folder.join(&name);
        let Measured { file, content, .. } = disk::measure(&path)?;
        check_not_secret(&path)?;
        let executable = is_executable(&file).map_err(failed("read", &path))?;
        files.push(File { name, content, executable });
    }
    if files.is_empty() {
        return Err(ReleaseError::Unusable(folder.into(), "holds no files"));
    }
    let last = read(folder).ok().map(|last| last.release);
    let next = last.as_ref().map_or(0, |last| last.sequence + 1).max(now());
    let same =
        last.filter(|it| mirrors.is_empty() && it.product == product && it.version == version);
    let mirrors = same.map_or(mirrors, |it| it.mirrors);
    let (sequence, expires) = (sequence.unwrap_or(next), now() + valid_for.as_secs());
    let release = Release { product, channel, version, sequence, expires, files, mirrors };
    let manifest = Manifest::sign(&release, &key, &keys).map_err(refused(folder))?;
    disk::replace(&folder.join(MANIFEST_NAME), &manifest.to_bytes())?;
    Ok(manifest)
}

fn is_executable(file: &fs::File) -> std::io::Result<bool> {
    Ok(file.metadata()?.permissions().mode() & 0o111 != 0)
}

fn list(top: &Path) -> Result<Vec<String>, ReleaseError> {
    let (mut names, mut folders) = (Vec::new(), vec![String::new()]);
    while let Some(prefix) = folders.pop() {
        let folder = top.join(&prefix);
        for entry in fs::read_dir(&folder).map_err(failed("read", &folder))? {
            let entry = entry.map_err(failed("read", &folder))?;
            let unusable = |why| ReleaseError::Unusable(entry.path(), why);
            let part = entry
                .file_name()
                .into_string()
                .map_err(|_| unusable("has a name that is not UTF-8"))?;
            let kind = entry.file_type().map_err(failed("read", &folder))?;
            match format!("{prefix}{part}") {
                name if name == MANIFEST_NAME || name == UNFINISHED_NAME => {}
                name if kind.is_dir() => folders.push(name + "/"),
                name if kind.is_file() => names.push(name),
                _ => return Err(unusable("is a link or a device, and a release holds only files")),
            }
            if names.len() > MAX_FILES {
                return Err(refused(top)(Flaw::TooMany(MAX_FILES as u64, "files")));
            }
        }
    }
    names.sort_unstable();
    Ok(names)
}

pub(super) fn read(folder: &Path) -> Result<Manifest, ReleaseError> {
    let path = folder.join(MANIFEST_NAME);
    Manifest::parse(&disk::read(&path, MAX_MANIFEST_BYTES)?).map_err(refused(&path))
}

/// Checks the manifest and every file that it lists. Other files are no part of the release.
pub fn verify(folder: &Path, wanted: &Channel, state: &State) -> Result<Manifest, ReleaseError> {
    let manifest = read(folder)?;
    let accepted = state.change(wanted.root, |memory| memory.accept(&manifest, wanted, now()))?;
    accepted.map_err(refused(&folder.join(MANIFEST_NAME)))?;
    check_all(folder, &manifest).map(|()| manifest)
}

pub(super) fn check_all(folder: &Path, manifest: &Manifest) -> Result<(), ReleaseError> {
    manifest.release.files.iter().try_for_each(|file| check(folder, file).map(drop))
}

/// Whether the files have their modes too, which a folder loses on many ways of being copied.
pub(super) fn is_intact(folder: &Path, manifest: &Manifest) -> bool {
    let mode = |file| check(folder, file).ok().and_then(|it| is_executable(&it.file).ok());
    manifest.release.files.iter().all(|file| mode(file) == Some(file.executable))
}

pub(super) fn check(folder: &Path, file: &File) -> Result<Measured, ReleaseError> {
    let path = folder.join(&file.name);
    let measured = disk::measure(&path)?;
    if measured.content == file.content { Ok(measured) } else { Err(ReleaseError::Changed(path)) }
}

/// Makes the folders above a file, through no link, and gives its path.
pub(super) fn make_place(top: &Path, name: &str) -> Result<PathBuf, ReleaseError> {
    for folder in name.match_indices('/').map(|(end, _)| top.join(&name[..end])) {
        match fs::symlink_metadata(&folder) {
            Ok(about) if about.is_dir() => {}
            Ok(_) => {
                return Err(ReleaseError::Unusable(
                    folder,
                    "is a file or a link, where the release has a folder; move it away",
                ));
            }
            Err(_) => {
                let made =
                    fs::create_dir(&folder).and_then(|()| disk::flush(disk::parent(&folder)));
                made.map_err(failed("make", &folder))?;
            }
        }
    }
    Ok(top.join(name))
}

/// Gives a file its mode, and flushes it.
pub(super) fn settle(open: &fs::File, file: &File) -> std::io::Result<()> {
    let mode = open.metadata()?.permissions().mode() & 0o666;
    let runs = if file.executable { (mode & 0o444) >> 2 } else { 0 };
    open.set_permissions(fs::Permissions::from_mode(mode | runs))?;
    open.sync_all()
}
