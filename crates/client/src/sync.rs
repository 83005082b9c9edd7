//! Exchanges with a repository's brokers.
//!
//! All progress is recorded in the replica as it is made, and every request may be repeated, so
//! after a lost connection an exchange simply starts again and finds less to do.

mod download;
mod federate;
mod follow;
mod guard;
mod publish;
mod radio;
mod reach;
mod retry;
mod session;
mod watch;

use futures::future::join_all;
use lofleet_wire::{Digest, Reached};

pub use self::radio::{MeshStatus, WaitingFile};
pub use self::reach::Community;
pub(crate) use self::retry::Retry;
use self::session::Session;
pub use self::watch::{Update, Watch};
use crate::replica::brokers::{self, Host};
use crate::replica::{outbox, purge, repos};
use crate::steps::user_repo;
use crate::{Change, Client, FileRef, Meter, Repository, Stage, SyncError, Unreached};

/// What [`Repository::sync`] did, in commits.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Synced {
    pub received: u64,
    pub sent: u64,
    /// Brokers that failed, while another one did not.
    pub unreached: Vec<Unreached>,
}

/// What a download did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Downloaded {
    pub bytes: u64,
    /// Blocks that neither the replica nor a broker has. Their files cannot be read.
    pub missing_blocks: u64,
    /// Files that have yet to cross a radio link. Their blocks are not counted as missing.
    pub waiting_files: u64,
}

#[derive(Default)]
struct Tally {
    received: u64,
    sent: u64,
    downloaded: Downloaded,
    uploaded_blocks: u64,
    mesh: MeshStatus,
    reached: Vec<Reached>,
    /// Counts what is downloaded.
    meter: Option<Meter>,
}

impl Tally {
    /// Grows whenever something is achieved.
    fn progress(&self) -> u64 {
        self.received + self.sent + self.downloaded.bytes + self.uploaded_blocks
    }
}

#[derive(Clone, Copy)]
enum Job<'a> {
    Read,
    /// Downloads what other brokers lack.
    Relay,
    Exchange,
    /// Groups of trees, each of which fits one walk.
    Download(&'a [Vec<Digest>], &'a Meter),
    DownloadAll(&'a Meter),
    Reach,
    Mesh {
        ids: &'a [Digest],
        is_asking: bool,
    },
}

impl Client {
    /// Exchanges keys, brokers and repositories with the user's other devices. Every
    /// [`Repository::sync`] does this first.
    pub async fn sync_devices(&self) -> Result<Synced, SyncError> {
        let Some(repo) = self.replica.read(repos::users).await? else {
            return Ok(Synced::default());
        };
        let (row, synced) = (repo.row, Repository::new(self, repo).exchange().await?);
        let removed = self.replica.read(move |db| {
            let revoked = repos::summary(db, row)?.revoked.pop();
            Ok(if user_repo::is_working_key_known(db)? { revoked } else { None })
        });
        if let Some(key) = removed.await? {
            tracing::warn!(
                "two devices were removed at once, so your changes stay queued until you run `lofleet device remove {key}` again"
            );
        }
        Ok(synced)
    }
}

impl Repository {
    /// Receives the brokers' commits, then sends those that they lack with their files. The content
    /// of other members' files stays on the brokers until it is downloaded.
    ///
    /// It follows forks, and does this device's share of the upkeep, such as acknowledging.
    pub async fn sync(&self) -> Result<Synced, SyncError> {
        self.sync_surroundings().await?;
        let mut synced = self.exchange().await?;
        for child in
            self.family().await?.into_iter().filter(|it| it.stored.parent == Some(self.id()))
        {
            match child.exchange().await {
                Ok(more) => {
                    (synced.received, synced.sent) =
                        (synced.received + more.received, synced.sent + more.sent)
                }
                Err(SyncError::Revoked) => {}
                Err(error) => return Err(error),
            }
        }
        // An envelope may have brought keys that the other devices need.
        let users = |db: &_| repos::users(db)?.map_or(Ok(0), |repo| outbox::queued(db, repo.row));
        if self.replica().read(users).await? > 0 {
            self.sync_surroundings().await?;
        }
        Ok(synced)
    }

    /// Brings these files into the replica. It needs no broker if they are here already.
    pub async fn download(&self, files: &[FileRef]) -> Result<Downloaded, SyncError> {
        let total = files.iter().map(FileRef::length).fold(0, u64::saturating_add);
        self.download_groups(download::runs(files), Some(total)).await
    }

    /// Brings every file of every commit in the replica into it, old versions too. It can then be
    /// read offline, and can refill a broker that lost data.
    pub async fn download_all(&self) -> Result<Downloaded, SyncError> {
        let meter = self.client.progress().start(Stage::Receiving, None);
        self.download_from_any(Job::DownloadAll(&meter)).await
    }

    pub(crate) async fn download_attached(
        &self,
        changes: &[Change],
    ) -> Result<Downloaded, SyncError> {
        let roots = |change: &Change| {
            let kept =
                change.attachments.iter().filter(|file| change.files.contains(&file.root.id));
            kept.filter(|file| download::is_alive(file.expiry)).map(|file| file.root.id).collect()
        };
        self.download_groups(changes.iter().map(roots).collect(), None).await
    }

    async fn download_groups(
        &self,
        groups: Vec<Vec<Digest>>,
        total_bytes: Option<u64>,
    ) -> Result<Downloaded, SyncError> {
        let (lacking, present_bytes) = download::lacking(self, groups).await?;
        if lacking.is_empty() {
            return Ok(Downloaded::default());
        }
        let meter = self.client.progress().start(Stage::Receiving, total_bytes);
        meter.advance(present_bytes);
        self.download_from_any(Job::Download(&lacking, &meter)).await
    }

    /// Tries one broker after another until nothing is missing.
    async fn download_from_any(&self, job: Job<'_>) -> Result<Downloaded, SyncError> {
        let (mut outcome, mut bytes) = (Err(SyncError::NoBroker), 0);
        for host in self.hosts().await? {
            match self.run(&host, job).await {
                Ok(Tally { downloaded, .. }) => {
                    bytes += downloaded.bytes;
                    outcome = Ok(Downloaded { bytes, ..downloaded });
                    if downloaded.missing_blocks + downloaded.waiting_files == 0 {
                        break;
                    }
                }
                Err(error) => outcome = outcome.or(Err(error)),
            }
        }
        outcome
    }

    /// Reads what may hold a revocation that concerns this repository: the user repository, and for
    /// a private branch its parent.
    async fn sync_surroundings(&self) -> Result<(), SyncError> {
        purge::run(self.replica()).await?;
        match self.client.sync_devices().await {
            Err(error @ SyncError::Storage(_)) => return Err(error),
            Err(error) => tracing::debug!("cannot sync with the other devices: {error}"),
            Ok(_) => {}
        }
        for parent in
            self.family().await?.into_iter().filter(|it| Some(it.id()) == self.stored.parent)
        {
            parent.exchange().await?;
        }
        Ok(())
    }

    /// With several brokers, all are read before any is sent to, since any may hold a revocation.
    async fn exchange(&self) -> Result<Synced, SyncError> {
        let (mut hosts, mut synced) = (self.hosts().await?, Synced::default());
        let jobs = if hosts.len() > 1 {
            &[Job::Read, Job::Relay, Job::Exchange][..]
        } else {
            &[Job::Exchange]
        };
        for &job in jobs {
            let outcomes = join_all(hosts.iter().map(|host| self.run(host, job))).await;
            for (host, outcome) in std::mem::take(&mut hosts).into_iter().zip(outcomes) {
                match outcome {
                    Ok(tally) => {
                        (synced.received, synced.sent) =
                            (synced.received + tally.received, synced.sent + tally.sent);
                        hosts.push(host);
                    }
                    Err(error @ SyncError::Broker(_)) => {
                        synced.unreached.push(Unreached { broker: host.broker, error })
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        if hosts.is_empty() {
            // If any broker is merely away, so is the repository.
            let errors = synced.unreached.into_iter().map(|unreached| unreached.error);
            return Err(errors
                .min_by_key(|error| !error.is_temporary())
                .unwrap_or(SyncError::NoBroker));
        }
        Ok(synced)
    }

    async fn hosts(&self) -> Result<Vec<Host>, SyncError> {
        let repo = self.stored.row;
        Ok(self.replica().read(move |db| brokers::hosts(db, repo)).await?)
    }

    async fn family(&self) -> Result<Vec<Self>, SyncError> {
        let repo = self.stored.clone();
        let family = self.replica().read(move |db| repos::family(db, &repo)).await?;
        Ok(family.into_iter().map(|repo| Self::new(&self.client, repo)).collect())
    }

    async fn run(&self, host: &Host, job: Job<'_>) -> Result<Tally, SyncError> {
        let (mut tally, mut retry) = (Tally::default(), Retry::new());
        if let Job::Download(_, meter) | Job::DownloadAll(meter) = job {
            tally.meter = Some(meter.clone());
        }
        if matches!(job, Job::Relay) && download::next_not_whole(self, 0, true).await?.is_none() {
            return Ok(tally);
        }
        loop {
            let before = tally.progress();
            let error = match self.attempt(host, job, &mut tally, &mut retry).await {
                Ok(()) => return Ok(tally),
                Err(error) => error,
            };
            if tally.progress() > before {
                retry.handle_progress();
            }
            if !error.is_temporary() || retry.is_exhausted() {
                return Err(error);
            }
            tracing::debug!("trying again: {error}");
            retry.pause().await;
        }
    }

    async fn attempt(
        &self,
        host: &Host,
        job: Job<'_>,
        tally: &mut Tally,
        retry: &mut Retry,
    ) -> Result<(), SyncError> {
        tally.downloaded.missing_blocks = 0;
        let mut session = Session::open(self, host, tally).await?;
        retry.handle_connected();
        match job {
            Job::Read => session.catch_up().await,
            Job::Relay => session.download_history(true).await,
            Job::Exchange => session.exchange().await.map(drop),
            Job::Download(groups, _) => session.download_groups(groups).await,
            Job::DownloadAll(_) => session.download_history(false).await,
            Job::Reach => session.ask_reach().await,
            Job::Mesh { ids, is_asking } => {
                session.tally.mesh = session.mesh(ids, is_asking).await?;
                Ok(())
            }
        }
    }
}
