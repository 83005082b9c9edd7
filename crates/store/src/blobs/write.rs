//! Storing, holding and dropping public blobs.
//!
//! A row that expires comes first, then the root, and then the pieces, which only the root keeps. So
//! whatever a crash leaves is collected. A row and its hold change together, under the overlay's lock.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures::{StreamExt, TryStreamExt, stream};
use lofleet_wire::limits::{MAX_BLOB_BYTES, PIECE_BYTES};
use lofleet_wire::{Block, Bytes, Digest, Raw, Sha256, Wire};

use super::{ARRIVING, Blob, DAMAGED, Holder, Root, WHOLE};
use crate::clock::NEVER;
use crate::ledger::Ledger;
use crate::sql::{Connection, Query, query, values};
use crate::sweep::sweep;
use crate::trees::{self, hold};
use crate::{Author, Failure, Store, WriteError};

/// For moving a blob from the local disk into packs.
const TIME_TO_ARRIVE: Duration = Duration::from_secs(6 * 60 * 60);
const PIECES_AT_ONCE: usize = 8;

/// The caller has worked out the hashes from the file.
pub struct NewBlob {
    pub sha256: Sha256,
    pub blake3: Digest,
    pub size: u64,
    pub media_type: String,
    /// Kept for the caller. The same content must give the same outline.
    pub outline: Bytes,
    pub file: Arc<File>,
}

impl Store {
    /// Stores what is missing of a blob, and holds it for `lifetime`, or for good.
    pub async fn put_blob(
        &self,
        holder: Holder,
        new: NewBlob,
        lifetime: Option<Duration>,
    ) -> Result<Blob, WriteError> {
        let NewBlob { sha256, blake3, size, media_type, outline, file } = new;
        if size > MAX_BLOB_BYTES {
            return Err(WriteError::TooMany(MAX_BLOB_BYTES as usize, "bytes in a blob"));
        }
        let mut children = Vec::new();
        for index in 0..size.div_ceil(PIECE_BYTES) {
            children.push(read_piece(&file, size, index).await?.0);
        }
        let root = block(children, Root { sha256: sha256.0, outline }.to_bytes());
        let blob = Blob { sha256, blake3, size, media_type, created: 0, holder, root: root.id() };
        if self.blob(sha256).await?.is_none() {
            self.make_room(holder, size).await?;
        }
        let row = self.row(&blob, self.0.clock.after(TIME_TO_ARRIVE), ARRIVING, "DO NOTHING");
        self.0.sql.write(row).await?;
        let stored = async {
            self.put_tree(self.author_of(holder), root, &file, size).await?;
            self.hold_blob(holder, blob, lifetime).await
        };
        let stored = stored.await;
        if stored.is_err() {
            let give_up =
                "UPDATE blobs SET expires = 0 WHERE sha256 = $1 AND holder = $2 AND state = $3";
            self.0.sql.write(query!(give_up, sha256, holder.key(), ARRIVING)).await?;
            self.drop_blob(self.0.sql.begin().await?, holder, sha256, 0).await?;
        }
        stored
    }

    async fn put_tree(
        &self,
        author: Author,
        root: Raw<Block>,
        file: &Arc<File>,
        size: u64,
    ) -> Result<(), WriteError> {
        let pieces = root.children.clone();
        self.put(author, root).await?;
        // As with what a peer sends, this puts no hold on a block.
        let unholding = Author { origin: Some(author.user), ..author };
        let put = |(index, id)| async move {
            if !self.missing(author.overlay, &[id]).await?.is_empty() {
                self.put(unholding, read_piece(file, size, index).await?.1).await?;
            }
            Ok(())
        };
        stream::iter((0..).zip(pieces)).map(Ok).try_for_each_concurrent(PIECES_AT_ONCE, put).await
    }

    /// Adds a holder to a blob that is here, or renews its hold.
    pub async fn hold_blob(
        &self,
        holder: Holder,
        blob: Blob,
        lifetime: Option<Duration>,
    ) -> Result<Blob, WriteError> {
        let (author, clock) = (self.author_of(holder), self.0.clock);
        let (overlay, mut transaction) = (author.overlay.id, self.0.sql.begin().await?);
        let ledger = Ledger::lock(&mut transaction, [author]).await?;
        let tree = trees::walk(&mut transaction, overlay, &[blob.root], Some(clock.now())).await?;
        let whole = tree.missing.map_or(Ok(()), |id| Err(WriteError::NotFound(id)));
        if let Err(refusal) = whole.and(ledger.may_hold(&author, &self.0.limits())) {
            transaction.roll_back().await?;
            return Err(refusal);
        }
        let held = values![overlay, blob.root, hold::PUT, author.account, author.account, 0_i64];
        transaction.run(query!(hold::INSERT).rows([held])).await?;
        let heal = "UPDATE blobs SET state = $3 WHERE sha256 = $1 AND state = $2";
        transaction.run(query!(heal, blob.sha256, DAMAGED, WHOLE)).await?;
        let expires = lifetime.map_or(NEVER, |lifetime| clock.after(lifetime));
        let blob = Blob { holder, ..blob };
        let update = "DO UPDATE SET media_type = $6, expires = $8, state = $9 RETURNING created";
        let created = transaction.first(self.row(&blob, expires, WHOLE, update)).await?;
        transaction.commit().await?;
        Ok(Blob { created: created.ok_or(Failure::BadRow)?, ..blob })
    }

    /// Says whether it had this holder.
    pub async fn release_blob(&self, holder: Holder, blob: Sha256) -> Result<bool, Failure> {
        self.drop_blob(self.0.sql.begin().await?, holder, blob, NEVER).await
    }

    /// Drops every hold on it, and says whether there was any.
    pub async fn remove_blob(&self, blob: Sha256) -> Result<bool, Failure> {
        let holders =
            self.0.sql.all(query!("SELECT holder FROM blobs WHERE sha256 = $1", blob)).await?;
        for &holder in &holders {
            self.release_blob(Holder::of(holder), blob).await?;
        }
        Ok(!holders.is_empty())
    }

    /// Drops a hold that expires no later than `by`, and commits.
    pub(crate) async fn drop_blob(
        &self,
        mut transaction: Connection,
        holder: Holder,
        blob: Sha256,
        by: i64,
    ) -> Result<bool, Failure> {
        let (author, clock) = (self.author_of(holder), self.0.clock);
        let mut ledger = Ledger::lock_overlay(&mut transaction, author.overlay).await?;
        let delete =
            "DELETE FROM blobs WHERE sha256 = $1 AND holder = $2 AND expires <= $3 RETURNING root";
        let roots: Vec<Digest> = transaction.all(query!(delete, blob, holder.key(), by)).await?;
        let was_held = !roots.is_empty();
        hold::release(&mut transaction, &author, hold::PUT, &roots).await?;
        sweep(&mut transaction, &mut ledger, author.overlay.id, roots, clock.now()).await?;
        ledger.save(&mut transaction, clock).await?;
        transaction.commit().await?;
        Ok(was_held)
    }

    fn row(&self, blob: &Blob, expires: i64, state: i64, on_conflict: &str) -> Query {
        let now = (self.0.clock.0)().duration_since(UNIX_EPOCH).unwrap_or_default();
        let Blob { sha256, blake3, size, root, holder, .. } = *blob;
        let insert = format!(
            "INSERT INTO blobs VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) \
             ON CONFLICT (sha256, holder) {on_conflict}"
        );
        let (media_type, created) = (blob.media_type.as_str(), now.as_micros() as u64);
        query!(
            insert,
            sha256,
            holder.key(),
            blake3,
            size,
            root,
            media_type,
            created,
            expires,
            state
        )
    }
}

fn block(children: Vec<Digest>, content: Bytes) -> Raw<Block> {
    Raw::from(Block { children, deps: Default::default(), expiry: None, ciphertext: content })
}

async fn read_piece(
    file: &Arc<File>,
    size: u64,
    index: u64,
) -> Result<(Digest, Raw<Block>), Failure> {
    let (file, start) = (file.clone(), index * PIECE_BYTES);
    let read = move || {
        let mut piece = vec![0; PIECE_BYTES.min(size - start) as usize];
        file.read_exact_at(&mut piece, start).map_err(|error| Failure::Spool(Arc::new(error)))?;
        let block = block(Vec::new(), piece.into());
        Ok((block.id(), block))
    };
    tokio::task::spawn_blocking(read).await.map_err(|_| Failure::Stopped)?
}
