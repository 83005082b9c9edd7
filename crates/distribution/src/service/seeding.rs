//! Seeds the store's public blobs, and keeps their adverts and the broker's other events on the relays.

use std::sync::Arc;
use std::time::Duration;

use lofleet_store::{Failure, NoteKind, OpenBlob, Store};
use lofleet_swarm::public::{Item, Seeder, Shelf};
use lofleet_wire::{Bytes, Digest, Keypair};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Context, StartError};
use crate::adverts::{self, MAX_ADVERTISED, Pages};
use crate::events::Event;
use crate::{Content, advertiser, now};

/// Relays limit how fast they take events, so changes are gathered for this long.
const PAUSE: Duration = Duration::from_secs(2);
/// For expiry, and what other replicas have changed.
const LOOK_AGAIN: Duration = Duration::from_secs(60);

pub(super) async fn start(
    context: &Arc<Context>,
    key: &Keypair,
    tasks: &mut JoinSet<()>,
) -> Result<(), StartError> {
    let (config, mut pages) = (&context.config, None);
    if let Some(listen) = config.seed_listen {
        let addresses =
            adverts::addresses(listen, &config.seed_addresses).ok_or(StartError::NoSeedAddress)?;
        let (seeder, served) =
            (Seeder::bind(key, listen).await?, context.metrics.served_by_swarm.clone());
        pages = Some(Pages::new(context.identity.clone(), key, &addresses, seeder.port()));
        tasks.spawn(seeder.serve(Public(context.store.clone()), move |bytes| served.inc_by(bytes)));
    }
    let list = watch::Sender::new(Vec::new());
    for (place, url) in config.relays.iter().enumerate() {
        let gauges = [&context.metrics.relay_up, &context.metrics.relay_backlog];
        let [up, backlog] = gauges.map(|gauge| gauge.with_label_values(&[place.to_string()]));
        tasks.spawn(advertiser::keep_on(url.clone(), list.subscribe(), move |lacking| {
            up.set(lacking.is_some().into());
            backlog.set(lacking.unwrap_or(0) as i64);
        }));
    }
    if !config.relays.is_empty() {
        tasks.spawn(keep_listing(context.clone(), pages, list));
    }
    Ok(())
}

async fn keep_listing(
    context: Arc<Context>,
    mut pages: Option<Pages>,
    list: watch::Sender<Vec<Event>>,
) {
    loop {
        match events(&context.store, pages.as_mut()).await {
            Ok(events) => _ = list.send_if_modified(|old| std::mem::replace(old, events) != *old),
            Err(error) => tracing::warn!(%error, "cannot list what to advertise"),
        }
        sleep(PAUSE).await;
        let _ = timeout(LOOK_AGAIN, context.library.changed.notified()).await;
    }
}

async fn events(store: &Store, pages: Option<&mut Pages>) -> Result<Vec<Event>, Failure> {
    let mut events = Vec::new();
    if let Some(pages) = pages {
        let oldest_first = store.newest_blobs(MAX_ADVERTISED).await?.into_iter().rev();
        let contents = Vec::from_iter(oldest_first.map(|(sha256, blake3, size)| Content {
            sha256,
            blake3,
            size,
        }));
        events = pages.update(&contents, now());
    }
    let notes = store.notes(NoteKind::Announced).await?;
    events.extend(notes.iter().flat_map(|note| serde_json::from_slice(&note.body)));
    Ok(events)
}

struct Public(Store);

struct Open(Store, OpenBlob);

impl Shelf for Public {
    type Item = Open;

    async fn open(&self, blake3: Digest) -> Option<Open> {
        let blob = self.0.blob_by_blake3(blake3).await.ok()??;
        Some(Open(self.0.clone(), self.0.open_blob(blob).await.ok()?))
    }
}

impl Item for Open {
    fn size(&self) -> u64 {
        self.1.blob.size
    }

    fn outline(&self) -> &[u8] {
        &self.1.outline
    }

    async fn piece(&self, index: u64) -> Option<Bytes> {
        self.0.piece(&self.1, index).await.ok()
    }
}
