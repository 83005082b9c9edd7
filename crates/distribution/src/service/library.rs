//! The [`Library`]: the store's public blobs, and the fetching of those that it lacks.
//!
//! All who want one blob share one [`Flight`], which goes on if they leave. A blob enters the store,
//! and is seeded, only once its hashes have been checked.

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use lofleet_store::{Blob, Holder, NewBlob, Store};
use lofleet_wire::limits::PIECE_BYTES;
use lofleet_wire::{Bytes, Sha256};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{Outcome, Refusal, detached};
use crate::blossom::OCTETS;
use crate::content::{Content, Measured};
use crate::download::{Origin, Partial, Progress, Room, Wanted};
use crate::{DownloadError, Downloader};

const MAX_FLIGHTS: usize = 64;

pub(super) struct Library {
    store: Store,
    pub(super) downloader: Downloader,
    /// What is held, or announced, has changed.
    pub(super) changed: Notify,
    retention: Duration,
    spool: PathBuf,
    spooled: Arc<AtomicU64>,
    flights: Mutex<HashMap<Sha256, Flight>>,
}

#[derive(Clone)]
pub(super) struct Flight {
    /// What has come so far, unchecked. It is gone once the flight has ended.
    pub(super) file: Weak<File>,
    pub(super) progress: watch::Receiver<Progress>,
    pub(super) outcome: Shared<BoxFuture<'static, Outcome<Blob>>>,
}

impl Library {
    pub(super) fn new(
        store: Store,
        downloader: Downloader,
        spool: PathBuf,
        retention: Duration,
    ) -> Self {
        let (changed, spooled, flights) = Default::default();
        Self { store, downloader, changed, retention, spool, spooled, flights }
    }

    /// This counts as a use.
    pub(super) async fn find(&self, sha256: Sha256) -> Outcome<Option<Blob>> {
        let blob = self.store.blob(sha256).await?;
        // A store that cannot be written to can still be read.
        if blob.is_some() {
            let _ = self.store.note_use(sha256, self.retention).await;
        }
        Ok(blob)
    }

    /// A file for a blob that is arriving. All of them together take no more than the quota.
    pub(super) fn spool(&self) -> Result<Partial, DownloadError> {
        let room = Room {
            used: self.spooled.clone(),
            most: self.store.public_quota().unwrap_or(u64::MAX),
        };
        Ok(Partial::passing(&self.spool, room)?)
    }

    pub(super) async fn keep(
        self: &Arc<Self>,
        holder: Holder,
        whole: Measured,
        media_type: String,
    ) -> Outcome<Blob> {
        let (Measured { file, content: Content { sha256, blake3, size }, outline }, this) =
            (whole, self.clone());
        let new = NewBlob { sha256, blake3, size, media_type, outline, file };
        detached(async move {
            let blob = this.store.put_blob(holder, new, this.lifetime(holder)).await;
            this.changed.notify_one();
            Ok(blob?)
        })
        .await
    }

    /// Adds the holder `to`, and then takes `from` away.
    pub(super) async fn hand_over(&self, blob: Blob, from: Holder, to: Holder) -> Outcome<()> {
        let blob = self.store.hold_blob(to, blob, self.lifetime(to)).await?;
        Ok(self.store.release_blob(from, blob.sha256).await.map(drop)?)
    }

    pub(super) async fn get(
        self: &Arc<Self>,
        wanted: Wanted,
        origins: Vec<Box<dyn Origin>>,
    ) -> Outcome<Blob> {
        match self.find(wanted.sha256).await? {
            Some(blob) => Ok(blob),
            None => self.fly(wanted, origins)?.outcome.await,
        }
    }

    pub(super) async fn get_for(
        self: &Arc<Self>,
        holder: Holder,
        wanted: Wanted,
        origins: Vec<Box<dyn Origin>>,
    ) -> Outcome<()> {
        let holds = self.store.blob_holds(wanted.sha256).await?;
        if holds.iter().any(|blob| blob.holder == holder) {
            return Ok(());
        }
        self.hand_over(self.get(wanted, origins).await?, Holder::Cache, holder).await
    }

    /// Starts to fetch a blob into the cache, unless that has been started.
    pub(super) fn fly(
        self: &Arc<Self>,
        wanted: Wanted,
        origins: Vec<Box<dyn Origin>>,
    ) -> Outcome<Flight> {
        let (mut flights, sha256) = (self.flights.lock(), wanted.sha256);
        if let Some(flight) = flights.get(&sha256) {
            return Ok(flight.clone());
        }
        if let Some(quota) = self.store.public_quota().filter(|&it| wanted.size > Some(it)) {
            return Err(DownloadError::TooLarge(quota).into());
        }
        if flights.len() >= MAX_FLIGHTS {
            return Err(DownloadError::Busy.into());
        }
        let (mut partial, this) = (self.spool()?, self.clone());
        let (file, progress) = (Arc::downgrade(&partial.file), partial.progress.subscribe());
        let task = tokio::spawn(async move {
            let fetched = async {
                this.store.has_room(Holder::Cache, wanted.size.unwrap_or(0)).await?;
                let whole = this.downloader.get(&wanted, &origins, &mut partial).await?;
                this.keep(Holder::Cache, whole, OCTETS.into()).await
            };
            let outcome = fetched.await;
            this.flights.lock().remove(&sha256);
            outcome
        });
        let outcome =
            task.map(|ended| ended.unwrap_or_else(|_| Err(Refusal::stopping()))).boxed().shared();
        Ok(flights.entry(sha256).or_insert(Flight { file, progress, outcome }).clone())
    }

    /// The whole of a blob that is known to be small.
    pub(super) async fn read(&self, blob: Blob) -> Outcome<Bytes> {
        let (open, mut bytes) = (self.store.open_blob(blob).await?, Vec::new());
        for index in 0..open.blob.size.div_ceil(PIECE_BYTES) {
            bytes.extend_from_slice(&self.store.piece(&open, index).await?);
        }
        Ok(bytes.into())
    }

    fn lifetime(&self, holder: Holder) -> Option<Duration> {
        (holder == Holder::Cache).then_some(self.retention)
    }
}
