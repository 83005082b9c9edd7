//! Objects as files below a folder.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;

use crate::{Failure, blocking};

const PARTIAL: &str = "partial";

pub(super) struct Folder(pub(super) PathBuf);

impl Folder {
    pub(super) async fn put(&self, key: &str, content: Bytes) -> Result<(), Failure> {
        self.on_file("write", key, move |path| write_durably(path, &content)).await
    }

    pub(super) async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, Failure> {
        let read = move |path: &Path| {
            let Some(mut file) = unless_absent(File::open(path))? else { return Ok(None) };
            let length = range.end.min(file.metadata()?.len()).saturating_sub(range.start);
            let mut content = Vec::with_capacity(length as usize);
            file.seek(SeekFrom::Start(range.start))?;
            match file.take(length).read_to_end(&mut content) {
                // A bad sector damages one object. It must not stop a scrub or a backup of the rest.
                Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                    tracing::error!(%error, path = %path.display(), "a file is cut short by the disk");
                }
                other => other.map(drop)?,
            }
            Ok(Some(content.into()))
        };
        self.on_file("read", key, read).await
    }

    /// A crash may have left only the partial file.
    pub(super) async fn delete(&self, key: &str) -> Result<(), Failure> {
        let delete = |path: &Path| {
            unless_absent(fs::remove_file(path.with_added_extension(PARTIAL)))?;
            if unless_absent(fs::remove_file(path))?.is_some() {
                File::open(parent_of(path))?.sync_all()?;
            }
            Ok(())
        };
        self.on_file("delete", key, delete).await
    }

    pub(super) async fn list(&self, folder: &str) -> Result<BTreeMap<String, u64>, Failure> {
        let top = folder.to_owned();
        let list = move |path: &Path| {
            let (mut found, mut ahead) = (BTreeMap::new(), vec![(path.to_owned(), top)]);
            while let Some((path, key)) = ahead.pop() {
                for entry in unless_absent(fs::read_dir(path))?.into_iter().flatten() {
                    let entry = entry?;
                    let key = format!("{key}/{}", entry.file_name().display());
                    match unless_absent(entry.metadata())?.filter(|_| is_ours(&entry)) {
                        Some(about) if about.is_dir() => ahead.push((entry.path(), key)),
                        Some(about) => drop(found.insert(key, about.len())),
                        None => {}
                    }
                }
            }
            Ok(found)
        };
        self.on_file("list", folder, list).await
    }

    pub(super) async fn has_any(&self, folder: &str) -> Result<bool, Failure> {
        let list = move |path: &Path| {
            let entries = unless_absent(fs::read_dir(path))?;
            Ok(entries.is_some_and(|entries| entries.flatten().any(|entry| is_ours(&entry))))
        };
        self.on_file("list", folder, list).await
    }

    async fn on_file<T: Send + 'static>(
        &self,
        action: &'static str,
        key: &str,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let path = self.0.join(key);
        let work = move || {
            work(&path).map_err(|error| match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Failure::Full,
                _ => {
                    let object = path.display().to_string();
                    Failure::Objects { action, object, source: Arc::new(error) }
                }
            })
        };
        blocking(work).await?
    }
}

fn is_ours(entry: &fs::DirEntry) -> bool {
    entry.file_name() != "lost+found" && entry.path().extension() != Some(PARTIAL.as_ref())
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a folder and those above it, private and flushed.
pub(crate) fn make_folder(path: &Path) -> io::Result<()> {
    // Without the lock, a thread could use a folder that another has made and not yet flushed.
    static MAKING: Mutex<()> = Mutex::new(());
    let _making = MAKING.lock();
    let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.is_dir();
    let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
    for folder in missing.into_iter().rev() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        File::open(parent_of(folder))?.sync_all()?;
    }
    Ok(())
}

/// Writes a file that only its owner can read. After a power cut it is whole or absent, and once
/// this returns it is whole.
pub fn write_durably(path: &Path, content: &[u8]) -> io::Result<()> {
    let (folder, partial) = (parent_of(path), path.with_added_extension(PARTIAL));
    make_folder(folder)?;
    let write = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&partial)?;
        file.write_all(content)?;
        file.sync_data()?;
        fs::rename(&partial, path)?;
        File::open(folder)?.sync_all()
    };
    write().inspect_err(|_| drop(fs::remove_file(&partial)))
}
