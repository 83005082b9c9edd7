//! Opening and closing the [`Store`], and the tasks that it runs.

use std::sync::Arc;
use std::time::SystemTime;

use lofleet_wire::{Digest, PubKey, SymKey};
use prometheus::Registry;
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::JoinSet;

use crate::cache::Cache;
use crate::commit::{self, Job, Put};
use crate::governance::Governed;
use crate::ids::Ids;
use crate::metrics::Metrics;
use crate::objects::Objects;
use crate::quotas::Refused;
use crate::room::Disks;
use crate::sql::{Sql, query};
use crate::{
    Author, Clock, Collection, Database, Directory, Observer, OpenError, Overlay, Place, Quotas,
    Topic, collector, finder, identity, notices, packer,
};

#[derive(Clone)]
pub struct Storage {
    pub database: Database,
    pub packs: Place,
    /// The key of everything that is encrypted at rest.
    pub key: SymKey,
}

#[derive(Clone)]
pub struct Config {
    pub storage: Storage,
    pub quotas: Quotas,
    pub collection: Collection,
    pub cache_bytes: u64,
    pub clock: Clock,
}

/// A handle on the store. Its queues hold only what callers are waiting for, so callers bound them.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) sql: Sql,
    pub(crate) objects: Objects,
    pub(crate) key: SymKey,
    pub(crate) ids: Ids,
    /// Tells this replica's notices from those of others.
    pub(crate) replica: i64,
    pub(crate) disks: Disks,
    pub(crate) quotas: Quotas,
    pub(crate) refused: Refused,
    pub(crate) collection: Collection,
    pub(crate) clock: Clock,
    pub(crate) metrics: Metrics,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) directory: watch::Sender<Arc<Directory>>,
    pub(crate) directory_load: Mutex<()>,
    pub(crate) names: packer::Names,
    pub(crate) puts: mpsc::UnboundedSender<Put>,
    pub(crate) cache: Cache,
    pub(crate) governed: Governed,
    pub(crate) lookups: mpsc::UnboundedSender<finder::Lookup>,
    jobs: mpsc::UnboundedSender<Job>,
}

impl Inner {
    pub(crate) fn submit(&self, job: Job) {
        // If the committer has stopped, the job is dropped, which those who wait for it notice.
        let _ = self.jobs.send(job);
    }
}

impl Store {
    /// Opens the store and starts its tasks in `tasks`. None of them ever ends by itself.
    pub async fn open(
        Config { storage, quotas, collection, cache_bytes, clock }: Config,
        observer: Arc<dyn Observer>,
        registry: &Registry,
        tasks: &mut JoinSet<()>,
    ) -> Result<Self, OpenError> {
        let metrics = Metrics::new(registry);
        let (disks, Storage { database, packs, key }) = (Disks::of(&storage), storage);
        let sql = Sql::open(&database).await?;
        let objects = Objects::open(&packs, metrics.s3_requests.clone()).await?;
        identity::check(&sql, &objects, &key).await?;
        let (puts, put_queue) = mpsc::unbounded_channel();
        let (jobs, job_queue) = mpsc::unbounded_channel();
        let (lookups, lookup_queue) = mpsc::unbounded_channel();
        let store = Self(Arc::new(Inner {
            sql,
            objects,
            key,
            ids: Ids::new(&key),
            replica: rand::random_range(0..i64::MAX),
            disks,
            quotas,
            refused: Refused::default(),
            collection,
            clock,
            metrics,
            observer,
            directory: watch::Sender::default(),
            directory_load: Mutex::default(),
            names: packer::Names::default(),
            puts,
            cache: Cache::new(cache_bytes),
            governed: Governed::default(),
            lookups,
            jobs,
        }));
        store.fresh_directory().await?;
        tasks.spawn(packer::run(store.0.clone(), put_queue));
        tasks.spawn(commit::run(store.0.clone(), job_queue));
        tasks.spawn(finder::run(store.0.clone(), lookup_queue));
        tasks.spawn(collector::run(store.clone()));
        if store.0.sql.server().is_some() {
            tasks.spawn(notices::listen(store.clone()));
            tasks.spawn(notices::poll(store.clone()));
        } else {
            // Their holders are gone. On a full disk they simply run out.
            let _ =
                store.0.sql.write(query!("UPDATE leases SET expires = 0 WHERE expires > 0")).await;
        }
        Ok(store)
    }

    /// Closes the database. The tasks must have been stopped.
    pub async fn close(&self) {
        self.0.sql.close().await;
    }

    /// The time by the clock that it was opened with.
    pub fn now(&self) -> SystemTime {
        (self.0.clock.0)()
    }

    /// The storage of those who joined `name` with the secret that `overlay_key` derives from.
    pub fn overlay(&self, name: Digest, overlay_key: &PubKey) -> Overlay {
        self.0.ids.overlay(name, overlay_key)
    }

    pub fn topic(&self, overlay: Overlay, key: PubKey) -> Topic {
        self.0.ids.topic(overlay, key)
    }

    pub fn author(&self, user: PubKey, overlay: Overlay) -> Author {
        Author { account: self.0.ids.account(&user), user, overlay, origin: None }
    }
}
