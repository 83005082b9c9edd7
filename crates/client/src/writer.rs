//! The [`Writer`], which adds files and commits to the replica and its outbox.

use std::time::SystemTime;

use lofleet_repo::{CommitDraft, FileBuilder, FileError};
use lofleet_wire::limits::MAX_TREE_BLOCKS;
use lofleet_wire::{Bytes, CommitBody, CommitType, Digest, Ref, Transaction};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::replica::blocks::{self, Batch, Walk};
use crate::replica::ingest::Ingest;
use crate::replica::repos::{self, Branch};
use crate::replica::{Db, commits};
use crate::{FileRef, Repository, WriteError};

const READ_BYTES: u64 = 1024 * 1024;
/// More than the blocks of the largest body, which count towards an event's limit too.
const BODY_RESERVE_BLOCKS: usize = 64;

/// Writes to a repository, in bounded memory whatever the size of the files.
pub struct Writer {
    repository: Repository,
    unsaved: Batch,
}

impl Repository {
    pub fn writer(&self) -> Writer {
        Writer { repository: self.clone(), unsaved: Batch::default() }
    }

    /// Signs a commit on the branch's heads, applies it and queues it.
    pub(crate) async fn append(
        &self,
        db: &mut Db,
        branch: &Branch,
        body: CommitBody,
        refs: Vec<Ref>,
    ) -> Result<Digest, WriteError> {
        let (user, repo) = (&self.client.0.user, &self.stored);
        let tip = commits::tip(db, branch).await?;
        let topic = repos::signing_key(db, repo.row, &branch.keys.topic).await?;
        let topic = topic.filter(|_| tip.roster.permits(&user.public(), body.commit_type()));
        let topic = topic.ok_or(match body.commit_type() {
            CommitType::Transaction => WriteError::NotWriter,
            _ => WriteError::NotOwner,
        })?;
        let seq = commits::next_seq(db, branch, &user.public()).await?;
        let draft = CommitDraft { seq, deps: tip.heads, refs, body, time: SystemTime::now() };
        let sealed = draft.seal(&branch.keys, user, &topic, &mut rand::rng());
        let sealed = sealed.map_err(|error| WriteError::TooLarge(error.into()))?;
        blocks::insert(db, repo.row, &sealed.body_blocks).await?;
        let mut ingest = Ingest::new(db, user, repo, branch);
        ingest.handle_event(&sealed.event, false).await?;
        assert!(ingest.applied > 0, "a commit that passed the checks above is valid");
        Ok(sealed.reference.id)
    }

    /// Wakes this process's watches after [`Self::append`] has been committed.
    pub(crate) fn announce(&self) {
        self.client.0.applied.send_replace(());
        self.client.0.queued.send_replace(());
    }
}

impl Writer {
    /// Encrypts exactly `length` bytes as a file. It is kept and shared once a commit of this
    /// writer refers to it.
    pub async fn add_file(
        &mut self,
        mut content: impl AsyncRead + Unpin,
        length: u64,
    ) -> Result<FileRef, WriteError> {
        let mut builder = FileBuilder::new(&self.repository.stored.keys, length);
        let mut buffer = vec![0; length.clamp(1, READ_BYTES) as usize];
        loop {
            let count = content.read(&mut buffer).await.map_err(WriteError::Source)?;
            if count == 0 {
                let root = builder.finish().map_err(file_error)?;
                self.save(&mut builder).await?;
                return Ok(FileRef { root, length });
            }
            builder.write(&buffer[..count]).map_err(file_error)?;
            self.save(&mut builder).await?;
        }
    }

    /// Commits `ops`, up to 16 MiB, after all that the replica has, and gives the commit's id. It
    /// is then on disk here, and queued for the broker. `files`, up to 1,024, travel with it.
    pub async fn commit(
        &mut self,
        ops: impl Into<Bytes>,
        files: &[FileRef],
    ) -> Result<Digest, WriteError> {
        let repository = &self.repository;
        let main = repository.main_branch().await?.ok_or(WriteError::NotArrived)?;
        self.unsaved.flush(repository.replica(), repository.stored.row).await?;
        check_sendable(repository, files).await?;
        let body = CommitBody::Transaction(Transaction { ops: ops.into() });
        let refs = files.iter().map(|file| file.root).collect();
        let mut write = repository.replica().write().await?;
        let id = repository.append(write.db(), &main, body, refs).await?;
        write.commit().await?;
        repository.announce();
        Ok(id)
    }

    async fn save(&mut self, builder: &mut FileBuilder) -> Result<(), WriteError> {
        while let Some(block) = builder.poll_block() {
            self.unsaved.push(self.repository.replica(), self.repository.stored.row, block).await?;
        }
        Ok(())
    }
}

/// A commit that no broker accepts would hold up every later one for good.
async fn check_sendable(repository: &Repository, files: &[FileRef]) -> Result<(), WriteError> {
    let mut walk = Walk::default();
    walk.add(files.iter().map(FileRef::id));
    walk.run(&mut *repository.replica().read().await?, repository.stored.row).await?;
    if walk.present.len() + BODY_RESERVE_BLOCKS > MAX_TREE_BLOCKS {
        return Err(WriteError::TooLarge("the files have too many blocks".into()));
    }
    walk.absent.first().map_or(Ok(()), |&id| Err(WriteError::MissingBlock(id)))
}

fn file_error(error: FileError) -> WriteError {
    match error {
        FileError::WrongLength(_) => WriteError::LengthChanged,
        other => WriteError::TooLarge(other.into()),
    }
}
