//! A [`Partial`]: the start of a blob in a file, which only grows or starts afresh.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lofleet_wire::Bytes;
use lofleet_wire::limits::MAX_BLOB_BYTES;
use tokio::sync::watch;

use super::{DownloadError, Wanted};
use crate::content::Measured;
use crate::disk::{self, failed};
use crate::{FileError, blocking};

#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    pub(crate) bytes: u64,
    pub(crate) restarts: u32,
}

/// The disk that several partials share.
#[derive(Clone)]
pub(crate) struct Room {
    pub(crate) used: Arc<AtomicU64>,
    pub(crate) most: u64,
}

pub(crate) struct Partial {
    pub(crate) file: Arc<File>,
    pub(crate) progress: watch::Sender<Progress>,
    /// What the last origin called it.
    pub(crate) media_type: Option<String>,
    room: Room,
}

impl Partial {
    /// One that outlasts the process, and is taken up where it was left.
    pub(crate) fn at(path: &Path) -> Result<Self, FileError> {
        let open = || {
            let mut options = File::options();
            let no_links = rustix::fs::OFlags::NOFOLLOW.bits() as i32;
            std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, no_links);
            let file = options.read(true).write(true).create(true).truncate(false).open(path)?;
            file.try_lock().map_err(|_| io::Error::other("another download is writing it"))?;
            Ok((file.metadata()?.len(), file))
        };
        let (bytes, file) = open().map_err(failed("write", path))?;
        Ok(Self::new(file, bytes, Room { used: Arc::new(bytes.into()), most: MAX_BLOB_BYTES }))
    }

    /// One with no name, which goes with its last handle.
    pub(crate) fn passing(folder: &Path, room: Room) -> io::Result<Self> {
        disk::make_private_folder(folder)?;
        Ok(Self::new(tempfile::tempfile_in(folder)?, 0, room))
    }

    fn new(file: File, bytes: u64, room: Room) -> Self {
        let progress = watch::Sender::new(Progress { bytes, restarts: 0 });
        Self { file: file.into(), progress, media_type: None, room }
    }

    pub(crate) fn len(&self) -> u64 {
        self.progress.borrow().bytes
    }

    pub(crate) fn check_size(&self, size: u64) -> Result<(), DownloadError> {
        let most = self.room.most.min(MAX_BLOB_BYTES);
        if size > most { Err(DownloadError::TooLarge(most)) } else { Ok(()) }
    }

    pub(crate) async fn append(&mut self, bytes: Bytes) -> Result<(), DownloadError> {
        let (file, start, more) = (self.file.clone(), self.len(), bytes.len() as u64);
        self.check_size(start + more)?;
        if self.room.used.load(Relaxed) + more > self.room.most {
            return Err(DownloadError::Busy);
        }
        blocking(move || file.write_all_at(&bytes, start)).await?;
        self.room.used.fetch_add(more, Relaxed);
        self.progress.send_modify(|progress| progress.bytes += more);
        Ok(())
    }

    pub(crate) async fn measure(&self) -> io::Result<Measured> {
        let file = self.file.clone();
        blocking(move || Measured::read(file)).await
    }

    /// The whole, if it is what was wanted. Otherwise it starts afresh.
    pub(super) async fn finish(&mut self, wanted: &Wanted) -> io::Result<Option<Measured>> {
        if wanted.size.is_none_or(|size| size == self.len()) {
            let whole = self.measure().await?;
            if wanted.is(&whole.content) {
                return Ok(Some(whole));
            }
        }
        self.room.used.fetch_sub(self.len(), Relaxed);
        self.progress.send_modify(|it| *it = Progress { bytes: 0, restarts: it.restarts + 1 });
        self.file.set_len(0).map(|()| None)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        self.room.used.fetch_sub(self.len(), Relaxed);
    }
}
