//! The [`Writer`], which adds files and commits to the replica and its outbox.

use std::time::{Duration, SystemTime};

use lofleet_repo::{
    Attachment, ContentKey, FileBuilder, FileError, Kind, MAX_FILE_BYTES, RepoKeys,
};
use lofleet_wire::limits::MAX_TREE_BLOCKS;
use lofleet_wire::{Bytes, Digest, Timestamp};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::replica::blocks::{Batch, Walk};
use crate::replica::{Db, changes, held, purge};
use crate::steps::Written;
use crate::steps::append::Draft;
use crate::{Branch, FileRef, StorageError, WriteError};

const READ_BYTES: u64 = 1024 * 1024;
/// With this much to spare, the log and the blocks that are on their way fit too.
const AMPLE_BYTES: u64 = 128 * 1024 * 1024;
/// Leaves room for the blocks of the largest body, which count towards an event's limit too.
pub(crate) const MAX_FILE_BLOCKS: usize = MAX_TREE_BLOCKS - 64;

/// Writes to a branch, in bounded memory whatever the size of the files.
pub struct Writer {
    branch: Branch,
    unsaved: Batch,
    keys: Option<RepoKeys>,
    file_expiry: Option<Timestamp>,
    change_expiry: Option<Timestamp>,
}

impl Branch {
    /// Starts writing changes and files to this branch.
    pub fn writer(&self) -> Writer {
        let (unsaved, keys, file_expiry, change_expiry) = Default::default();
        Writer { branch: self.clone(), unsaved, keys, file_expiry, change_expiry }
    }
}

/// The first whole minute that is not before `time`.
pub(crate) fn expiry_at(time: SystemTime) -> Timestamp {
    time.checked_add(Duration::from_secs(60) - Duration::from_nanos(1))
        .map_or(Timestamp(u32::MAX), Timestamp::at)
}

impl Writer {
    /// Makes the files that this writer adds disappear from brokers and replicas, at the first whole
    /// minute from `time` on. The changes that refer to them stay. See [`crate::Client::now`].
    pub fn expire_files(self, time: SystemTime) -> Self {
        Self { file_expiry: Some(expiry_at(time)), ..self }
    }

    /// The same for its files and the `ops` of its commits. Later changes must not rely on these.
    pub fn expire_changes(self, time: SystemTime) -> Self {
        Self { change_expiry: Some(expiry_at(time)), ..self.expire_files(time) }
    }

    /// Encrypts exactly `length` bytes as a file. It is kept and shared once a commit of this
    /// writer refers to it.
    ///
    /// If the home's disk fills up, the room that this file took comes back at once, and the error is
    /// [`WriteError::TooLarge`].
    pub async fn add_file(
        &mut self,
        content: impl AsyncRead + Unpin,
        length: u64,
    ) -> Result<FileRef, WriteError> {
        if length > MAX_FILE_BYTES {
            return Err(file_error(FileError::TooLarge));
        }
        let repository = self.branch.repository.clone();
        let (replica, repo) = (repository.replica(), repository.stored.row);
        // Where it may not fit, it is written apart from the other files, which then outlive its failure.
        let is_tight = length >= READ_BYTES
            && replica.read(|db| db.room_bytes()).await? < length + AMPLE_BYTES;
        if is_tight && let Err(error) = self.unsaved.flush(replica, repo).await {
            return self.discard().await.and(Err(error.into()));
        }
        let (kept, mut outcome) = (self.unsaved.new.len(), self.build_file(content, length).await);
        if is_tight && outcome.is_ok() {
            outcome = self.unsaved.flush(replica, repo).await.map_err(Into::into).and(outcome);
        }
        match outcome {
            Err(WriteError::Storage(full @ StorageError::Full)) if is_tight => {
                purge::discard(replica, repo, self.unsaved.abandon(kept).await).await?;
                Err(WriteError::TooLarge(full.into()))
            }
            Err(WriteError::Storage(StorageError::Full)) => self.discard().await.and(outcome),
            _ => outcome,
        }
    }

    /// Stores the files that were added, with no commit. That mends one whose content was damaged here.
    pub async fn flush(&mut self) -> Result<(), WriteError> {
        let repository = &self.branch.repository;
        Ok(self.unsaved.flush(repository.replica(), repository.stored.row).await?)
    }

    /// Deletes the files that were added since the last commit. Otherwise they stay for a week, so that
    /// an interrupted write can take them up.
    pub async fn discard(&mut self) -> Result<(), WriteError> {
        let (repository, blocks) = (&self.branch.repository, self.unsaved.abandon(0).await);
        Ok(purge::discard(repository.replica(), repository.stored.row, blocks).await?)
    }

    async fn build_file(
        &mut self,
        mut content: impl AsyncRead + Unpin,
        length: u64,
    ) -> Result<FileRef, WriteError> {
        let mut builder = FileBuilder::new(&self.keys().await?, length, self.file_expiry);
        let mut buffer = vec![0; length.clamp(1, READ_BYTES) as usize];
        loop {
            let count = content.read(&mut buffer).await.map_err(WriteError::Source)?;
            if count == 0 {
                let root = builder.finish().map_err(file_error)?;
                self.save(&mut builder).await?;
                return Ok(FileRef {
                    object: Attachment { root, expiry: self.file_expiry },
                    length,
                });
            }
            builder.write(&buffer[..count]).map_err(file_error)?;
            self.save(&mut builder).await?;
        }
    }

    /// Commits `ops`, up to 16 MiB, after all that the replica has, and gives the change's id. It
    /// is then on disk here, and queued for the brokers. `files`, up to 1,024, travel with it.
    pub async fn commit(
        &mut self,
        ops: impl Into<Bytes>,
        files: &[FileRef],
    ) -> Result<Digest, WriteError> {
        self.append(Kind::Change, ops.into(), files).await
    }

    /// Publishes the application's state as of the changes in the replica, for
    /// [`Branch::latest_snapshot`]. It is no change, and drops nothing. Owners may, and those whom
    /// they grant it.
    pub async fn snapshot(
        &mut self,
        content: impl Into<Bytes>,
        files: &[FileRef],
    ) -> Result<Digest, WriteError> {
        self.append(Kind::Snapshot, content.into(), files).await
    }

    async fn append(&mut self, kind: Kind, body: Bytes, files: &[FileRef]) -> Written<Digest> {
        let outcome = self.try_append(kind, body, files).await;
        match outcome {
            Ok(_) => self.unsaved.new.clear(),
            Err(WriteError::Storage(StorageError::Full)) => self.discard().await?,
            Err(_) => {}
        }
        outcome
    }

    async fn try_append(&mut self, kind: Kind, body: Bytes, files: &[FileRef]) -> Written<Digest> {
        let Branch { repository, id, validator, .. } = self.branch.clone();
        self.flush().await?;
        let (files, expiry) =
            (Vec::from_iter(files.iter().map(|it| it.object)), self.change_expiry);
        let append = repository.write(move |work| {
            let unexpired = files.iter().copied().filter(|file| !work.tx.has_expired(file.expiry));
            check_blocks(work.db, work.repo.row, &Vec::from_iter(unexpired))?;
            // A held file that is committed again goes with this commit, if it can.
            files
                .iter()
                .try_for_each(|file| held::remove(work.db, work.repo.row, &file.root.id))?;
            let id =
                work.append(Draft { files, expiry, ..Draft::new(kind, id, work.tx.now, body) })?;
            if let Some(check) = validator {
                let latest = changes::select(
                    work.db,
                    "row = (SELECT max(row) FROM changes) AND source = 0",
                    [],
                )?;
                let mut made = latest.iter().filter(|change| change.id == id);
                made.try_for_each(|change| check(change)).map_err(WriteError::Rejected)?;
            }
            Ok(id)
        });
        append.await
    }

    /// Any key will do, since the commit carries the file's own. With the latest, equal files are equal.
    async fn keys(&mut self) -> Written<RepoKeys> {
        let branch = self.branch.id;
        if self.keys.is_none() {
            let latest = self.branch.repository.write(move |work| {
                work.check_writable(&branch)?;
                let key =
                    work.key_for_files()?.unwrap_or_else(|| ContentKey::generate(work.tx.rng));
                Ok::<_, WriteError>(key.for_files(work.repo.id))
            });
            self.keys = Some(latest.await?);
        }
        self.keys.ok_or(WriteError::NotArrived)
    }

    async fn save(&mut self, builder: &mut FileBuilder) -> Result<(), WriteError> {
        let repository = &self.branch.repository;
        while let Some(block) = builder.poll_block() {
            self.unsaved.push(repository.replica(), repository.stored.row, block).await?;
        }
        Ok(())
    }
}

/// Requires that all are here, since nobody else could supply them.
fn check_blocks(db: &Db, repo: i64, files: &[Attachment]) -> Written<()> {
    let walk = Walk::new(files.iter().map(|file| file.root.id)).run(db, repo)?;
    if walk.present.len() > MAX_FILE_BLOCKS {
        return Err(WriteError::TooLarge("the files of one commit have too many blocks".into()));
    }
    walk.absent.first().map_or(Ok(()), |&id| Err(WriteError::MissingBlock(id)))
}

fn file_error(error: FileError) -> WriteError {
    match error {
        FileError::WrongLength(_) => WriteError::LengthChanged,
        other => WriteError::TooLarge(other.into()),
    }
}
