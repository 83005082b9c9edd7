//! Files in a repository: a [`FileRef`] names one, and [`FileContent`] reads it.

use std::time::SystemTime;

use lofleet_repo::{Attachment, FileReader};
use lofleet_wire::{Bytes, Digest, Timestamp, versioned};

use crate::replica::blocks;
use crate::{ReadError, Repository, platform};

versioned! {
    /// What it takes to fetch and read a file. Equal content in one repository gives equal values,
    /// until its keys are next replaced.
    ///
    /// It holds a key, so it belongs in the `ops` of a commit and nowhere public.
    #[derive(Copy)]
    pub struct FileRef {
        pub(crate) object: Attachment,
        pub(crate) length: u64,
    }
}

impl FileRef {
    /// The id that [`crate::Change::files`] lists.
    pub fn id(&self) -> Digest {
        self.object.root.id
    }

    /// When the content disappears from brokers and replicas.
    pub fn expires(&self) -> Option<SystemTime> {
        self.object.expiry.map(Timestamp::to_time)
    }

    /// By this device's clock.
    pub fn has_expired(&self) -> bool {
        self.has_expired_at(platform::now())
    }

    /// By another, such as [`crate::Client::now`].
    pub fn has_expired_at(&self, now: SystemTime) -> bool {
        self.expires().is_some_and(|time| time <= now)
    }

    /// In bytes. Reading fails if the content has another length.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// The encoding, which starts with its version.
    pub fn encode(&self) -> Bytes {
        lofleet_wire::Wire::to_bytes(self)
    }

    /// `None` if `bytes` did not come from [`Self::encode`].
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        lofleet_wire::Wire::from_bytes(bytes.to_vec()).ok()
    }
}

/// A file's bytes, checked as they are read.
pub struct FileContent {
    repository: Repository,
    file: FileRef,
    reader: FileReader,
}

impl Repository {
    /// Reads a file from the replica, where [`Self::download`] puts other members' files.
    pub fn read_file(&self, file: &FileRef) -> FileContent {
        let reader = FileReader::new(file.object.root, file.length);
        FileContent { repository: self.clone(), file: *file, reader }
    }
}

impl FileContent {
    /// The next bytes, 2 MiB at most, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ReadError> {
        while let Some(id) = self.reader.wanted() {
            if self.file.has_expired_at(self.repository.client.now()) {
                return Err(ReadError::Expired);
            }
            let block =
                blocks::read(self.repository.replica(), self.repository.stored.row, id).await?;
            let bytes = self.reader.handle_block(&block.ok_or(ReadError::NotDownloaded)?);
            let bytes = bytes.map_err(|error| ReadError::Malformed(error.into()))?;
            if !bytes.is_empty() {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }
}
