//! A file's bytes on their way into the replica and out of it, hashed as they pass.

use lofleet_client::{FileContent, FileRef, Meter, ReadError, Repository, WriteError, Writer};
use lofleet_wire::{Bytes, Digest};
use tokio::io::AsyncRead;
use tokio_util::io::InspectReader;

use super::edit::FileItem;

/// Gives the content and its hash.
pub(crate) async fn add_content(
    writer: &mut Writer,
    source: impl AsyncRead + Unpin,
    length: u64,
    meter: &Meter,
) -> Result<(FileRef, Digest), WriteError> {
    let mut hasher = blake3::Hasher::new();
    let counted = InspectReader::new(source, |bytes| {
        hasher.update(bytes);
        meter.advance(bytes.len() as u64);
    });
    let content = writer.add_file(counted, length).await?;
    Ok((content, Digest(hasher.finalize().into())))
}

/// Fails in place of its last bytes if they do not have the hash that their author gave.
pub(crate) struct Content {
    source: FileContent,
    hasher: blake3::Hasher,
    item: FileItem,
}

impl Content {
    pub(crate) fn new(repository: &Repository, item: &FileItem) -> Self {
        Self {
            source: repository.read_file(&item.content),
            hasher: Default::default(),
            item: *item,
        }
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, ReadError> {
        let bytes = self.source.next().await?;
        self.hasher.update(bytes.as_deref().unwrap_or_default());
        if self.hasher.count() == self.item.content.length()
            && self.hasher.finalize() != self.item.hash.0
        {
            return Err(ReadError::Malformed("it does not match its hash".into()));
        }
        Ok(bytes)
    }
}
