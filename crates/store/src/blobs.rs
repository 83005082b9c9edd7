//! Public [`Blob`]s, each a root block and its pieces in the overlay [`PUBLIC`].
//!
//! They are packed, charged, collected and backed up as all blocks are. A blob stays while it has a
//! [`Holder`]. This file reads them.

mod room;
mod write;

use lofleet_wire::{Block, Bytes, Digest, PubKey, Sha256, Wire, versioned};

pub use self::write::NewBlob;
use crate::sql::{Query, query};
use crate::{Author, Failure, Overlay, ReadError, Store};

/// The overlay's id, as quotas and usage name it.
pub const PUBLIC: Digest = Digest([0; 32]);
/// Nobody can sign for it, so no client or peer can join the overlay.
const NO_KEY: PubKey = PubKey([0; 32]);

const ARRIVING: i64 = 0;
const WHOLE: i64 = 1;
const DAMAGED: i64 = 2;
const SELECT: &str = "SELECT sha256, blake3, size, root, media_type, created, holder FROM blobs \
                      WHERE state = 1 AND expires > $1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    /// A Nostr key, which pays as a member of that key would.
    Uploader([u8; 32]),
    /// Gives way when room is needed.
    Cache,
    Pin,
    /// The newest release of a followed channel.
    Release,
}

impl Holder {
    pub fn of(key: PubKey) -> Self {
        let own = [Self::Cache, Self::Pin, Self::Release].into_iter().find(|it| it.key() == key);
        own.unwrap_or(Self::Uploader(key.0))
    }

    /// What the broker's own are called.
    pub fn name(self) -> Option<&'static str> {
        match self {
            Self::Uploader(_) => None,
            Self::Cache => Some("cache"),
            Self::Pin => Some("pin"),
            Self::Release => Some("release"),
        }
    }

    pub(crate) fn is_the_broker(self) -> bool {
        self.name().is_some()
    }

    /// The broker's own sort before every uploader's.
    fn key(self) -> PubKey {
        let mut own = [0; 32];
        own[31] = match self {
            Self::Uploader(key) => return PubKey(key),
            Self::Cache => 1,
            Self::Pin => 2,
            Self::Release => 3,
        };
        PubKey(own)
    }
}

/// One holder's record of a whole blob.
#[derive(Clone, Debug)]
pub struct Blob {
    pub sha256: Sha256,
    pub blake3: Digest,
    pub size: u64,
    pub media_type: String,
    /// In microseconds since 1970.
    pub created: u64,
    pub holder: Holder,
    root: Digest,
}

versioned! {
    /// What a root block holds beside its children, which are the pieces in order.
    struct Root {
        sha256: [u8; 32],
        outline: Bytes,
    }
}

pub struct OpenBlob {
    pub blob: Blob,
    /// As it was put.
    pub outline: Bytes,
    pieces: Vec<Digest>,
}

impl Store {
    /// The record of its first uploader, if it has one.
    pub async fn blob(&self, sha256: Sha256) -> Result<Option<Blob>, Failure> {
        let select = format!("{SELECT} AND sha256 = $2 ORDER BY holder <= $3, created LIMIT 1");
        let select = query!(select, self.0.clock.now(), sha256, Holder::Release.key());
        Ok(self.select_blobs(select).await?.pop())
    }

    pub async fn blob_by_blake3(&self, blake3: Digest) -> Result<Option<Blob>, Failure> {
        let select =
            query!(format!("{SELECT} AND blake3 = $2 LIMIT 1"), self.0.clock.now(), blake3);
        Ok(self.select_blobs(select).await?.pop())
    }

    /// Every holder's record of it.
    pub async fn blob_holds(&self, sha256: Sha256) -> Result<Vec<Blob>, Failure> {
        let select = format!("{SELECT} AND sha256 = $2");
        self.select_blobs(query!(select, self.0.clock.now(), sha256)).await
    }

    /// A holder's that were made before a time and a name, the newest first.
    pub async fn blobs_of(
        &self,
        holder: Holder,
        (created, sha256): (u64, Sha256),
        limit: usize,
    ) -> Result<Vec<Blob>, Failure> {
        let select = format!(
            "{SELECT} AND holder = $2 AND (created, sha256) < ($3, $4) \
             ORDER BY created DESC, sha256 DESC LIMIT $5"
        );
        let now = self.0.clock.now();
        self.select_blobs(query!(select, now, holder.key(), created, sha256, limit)).await
    }

    /// Every record of the next `limit` blobs by name.
    pub async fn blobs_after(&self, after: Sha256, limit: usize) -> Result<Vec<Blob>, Failure> {
        let select = format!(
            "{SELECT} AND sha256 IN (SELECT DISTINCT sha256 FROM blobs \
                WHERE sha256 > $2 AND state = 1 AND expires > $1 ORDER BY sha256 LIMIT $3) \
             ORDER BY sha256, created"
        );
        self.select_blobs(query!(select, self.0.clock.now(), after, limit)).await
    }

    /// The hashes and sizes of the newest blobs, the newest first.
    pub async fn newest_blobs(&self, limit: usize) -> Result<Vec<(Sha256, Digest, u64)>, Failure> {
        let select = "SELECT sha256, blake3, size FROM blobs WHERE state = 1 AND expires > $1 \
                      GROUP BY sha256, blake3, size ORDER BY min(created) DESC, sha256 LIMIT $2";
        self.0.sql.all(query!(select, self.0.clock.now(), limit)).await
    }

    pub async fn open_blob(&self, blob: Blob) -> Result<OpenBlob, ReadError> {
        let block = self.block_of(&blob, blob.root).await?;
        let root = Root::from_bytes(block.ciphertext).map_err(|_| Failure::BadRow)?;
        Ok(OpenBlob { blob, outline: root.outline, pieces: block.children })
    }

    pub async fn piece(&self, open: &OpenBlob, index: u64) -> Result<Bytes, ReadError> {
        let id = *open.pieces.get(index as usize).ok_or(Failure::BadRow)?;
        Ok(self.block_of(&open.blob, id).await?.ciphertext)
    }

    /// A blob that has lost a block counts as absent, so it is fetched or uploaded again.
    async fn block_of(&self, blob: &Blob, id: Digest) -> Result<Block, ReadError> {
        let read = self.get(self.public(), id).await;
        match read.and_then(|block| block.ok_or(ReadError::NotFound(id))) {
            Ok(block) => Ok(Block::from_bytes(block).map_err(|_| Failure::BadRow)?),
            Err(ReadError::Failed(failure)) => Err(failure.into()),
            Err(loss) => {
                // The blob may have been deleted and put again since it was opened.
                let mark = "UPDATE blobs SET state = $3 WHERE sha256 = $1 AND state = $2 AND NOT EXISTS \
                    (SELECT 1 FROM blocks WHERE overlay = $4 AND id = $5 AND damaged = 0)";
                let mark = query!(mark, blob.sha256, WHOLE, DAMAGED, self.public().id, id);
                self.0.sql.write(mark).await?;
                Err(loss)
            }
        }
    }

    async fn select_blobs(&self, select: Query) -> Result<Vec<Blob>, Failure> {
        let blob = |(sha256, blake3, size, root, media_type, created, holder)| Blob {
            sha256,
            blake3,
            size,
            media_type,
            created,
            holder: Holder::of(holder),
            root,
        };
        Ok(self.0.sql.all(select).await?.into_iter().map(blob).collect())
    }

    fn public(&self) -> Overlay {
        self.overlay(PUBLIC, &NO_KEY)
    }

    fn author_of(&self, holder: Holder) -> Author {
        self.author(holder.key(), self.public())
    }
}
