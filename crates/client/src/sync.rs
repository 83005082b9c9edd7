//! Exchanges with a repository's brokers.
//!
//! All progress is recorded in the replica as it is made, and every request may be repeated, so
//! after a lost connection an exchange simply starts again and finds less to do.

mod download;
mod enter;
mod exchange;
mod federate;
mod files;
mod follow;
mod publish;
mod radio;
mod reach;
mod retry;
mod rival;
mod room;
mod session;
mod supply;
mod upgrade;
mod upload;
mod watch;

use std::collections::HashSet;

use futures::future::join_all;
use lofleet_wire::{Digest, Reached};

pub use self::files::Downloaded;
pub use self::radio::{MeshStatus, WaitingFile};
pub use self::reach::Community;
pub(crate) use self::retry::Retry;
use self::session::Session;
pub use self::watch::{Update, Watch};
use crate::replica::brokers::{self, Host};
use crate::replica::{events, held, outbox, purge, repos};
use crate::steps::user_repo;
use crate::{Client, Meter, Repository, SyncError, Unreached, WriteError, platform};

/// What one broker brings goes to the others in the next round, and so do the decisions made on it.
const MAX_ROUNDS: usize = 4;

/// What [`Repository::sync`] did, in commits and decisions.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Synced {
    pub received: u64,
    pub sent: u64,
    /// Brokers that failed, while another one did not.
    pub unreached: Vec<Unreached>,
    /// Why queued decisions were given up, each as a sentence.
    pub abandoned: Vec<String>,
}

#[derive(Default)]
struct Tally {
    received: u64,
    sent: u64,
    downloaded: Downloaded,
    uploaded_blocks: u64,
    mesh: MeshStatus,
    reached: Vec<Reached>,
    abandoned: Vec<String>,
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
    /// But for the files that have these ids.
    DownloadAll(&'a HashSet<Digest>, &'a Meter),
    /// Downloads these, and none of their children.
    Blocks(&'a [Digest]),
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
        match self.replica.read(repos::users).await? {
            Some(repo) => Repository::new(self, repo).exchange().await,
            None => Ok(Synced::default()),
        }
    }
}

impl Repository {
    /// Receives the brokers' commits, then sends those that they lack with their files. The content
    /// of other members' files stays on the brokers until it is downloaded.
    ///
    /// In between it signs the decisions that were queued, and does this device's share of the upkeep,
    /// such as replacing keys and acknowledging.
    ///
    /// A file that finds no room is [held](Self::held_files). All else is sent, and the error then
    /// [is full](SyncError::is_full).
    pub async fn sync(&self) -> Result<Synced, SyncError> {
        self.sync_surroundings().await?;
        let outcome = self.exchange().await;
        purge::run(self.replica()).await;
        let (mut synced, mut full) = match outcome {
            Err(error) if error.is_full() => (Synced::default(), Some(error)),
            outcome => (outcome?, None),
        };
        for child in
            self.family().await?.into_iter().filter(|it| it.stored.parent == Some(self.id()))
        {
            match child.exchange().await {
                Ok(more) => {
                    (synced.received, synced.sent) =
                        (synced.received + more.received, synced.sent + more.sent);
                    synced.abandoned.extend(more.abandoned);
                }
                Err(SyncError::Revoked | SyncError::Deleted) => {}
                Err(error) if error.is_full() => full = full.or(Some(error)),
                Err(error) => return Err(error),
            }
        }
        // The other devices are to hear of an upgrade or a move.
        let users = |db: &_| repos::users(db)?.map_or(Ok(0), |repo| outbox::queued(db, repo.row));
        if self.replica().read(users).await? > 0 {
            self.sync_surroundings().await?;
        }
        full.map_or(Ok(synced), Err)
    }

    /// Reads what may hold a revocation that concerns this repository: the user repository, and for
    /// a private branch its parent.
    async fn sync_surroundings(&self) -> Result<(), SyncError> {
        match self.client.sync_devices().await {
            Err(error @ SyncError::Storage(_)) => return Err(error),
            Err(error) => tracing::debug!("cannot sync with the other devices: {error}"),
            Ok(_) => {}
        }
        for parent in
            self.family().await?.into_iter().filter(|it| Some(it.id()) == self.stored.parent)
        {
            match parent.exchange().await {
                Err(error) if !error.is_full() => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    pub(crate) async fn exchange(&self) -> Result<Synced, SyncError> {
        let (repo, mut synced) = (self.stored.row, Synced::default());
        if !self.upgrade().await? {
            return Ok(synced);
        }
        let (first, mut read) = (self.hosts().await?, Vec::new());
        for _ in 0..MAX_ROUNDS {
            let (failed, done) =
                (Vec::from_iter(synced.unreached.iter().map(|it| it.broker.key)), read.clone());
            let due = self.replica().read(move |db| {
                let mut hosts = brokers::to_sync(db, repo, platform::now())?;
                hosts.retain(|host| !failed.contains(&host.broker.key));
                let is_due = |it: &Host| {
                    Ok(!done.contains(&it.row) || !it.is_in_use() || outbox::has_due(db, it.row)?)
                };
                let any_due = hosts
                    .iter()
                    .map(is_due)
                    .collect::<Result<Vec<_>, crate::StorageError>>()?
                    .contains(&true);
                Ok(if any_due { hosts } else { Vec::new() })
            });
            let hosts = due.await?;
            if hosts.is_empty() {
                break;
            }
            read.extend(hosts.iter().map(|host| host.row));
            self.exchange_with(hosts, &mut synced).await?;
        }
        self.conclude(first, synced).await
    }

    /// With several brokers, all are read before any is sent to, since any may hold a removal.
    async fn exchange_with(
        &self,
        mut hosts: Vec<Host>,
        synced: &mut Synced,
    ) -> Result<(), SyncError> {
        let repo = self.stored.row;
        let jobs = if hosts.len() > 1 {
            &[Job::Read, Job::Relay, Job::Exchange][..]
        } else {
            &[Job::Exchange]
        };
        for &job in jobs {
            // A broker that is no longer in use may be the only one that has a file.
            let is_idle = move |db: &_| {
                Ok(events::next_not_whole(db, repo, 0, true)?.is_none()
                    && held::to_relay(db, repo, 0)?.is_empty())
            };
            if matches!(job, Job::Relay) && self.replica().read(is_idle).await? {
                continue;
            }
            let outcomes = join_all(hosts.iter().map(|host| self.run(host, job))).await;
            for (host, outcome) in std::mem::take(&mut hosts).into_iter().zip(outcomes) {
                match outcome {
                    Ok(tally) => {
                        (synced.received, synced.sent) =
                            (synced.received + tally.received, synced.sent + tally.sent);
                        synced.abandoned.extend(tally.abandoned);
                        hosts.push(host);
                    }
                    // Another broker may bring the invitation that this one lacks.
                    Err(SyncError::Revoked) if !matches!(job, Job::Exchange) => hosts.push(host),
                    Err(
                        error @ (SyncError::Broker(_)
                        | SyncError::NoRoom { .. }
                        | SyncError::Revoked
                        | SyncError::Deleted),
                    ) => {
                        self.note_told(&host, false).await?;
                        synced.unreached.push(Unreached { broker: host.broker, error });
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        for host in &hosts {
            self.note_told(host, true).await?;
        }
        Ok(())
    }

    async fn note_told(&self, host: &Host, is_reached: bool) -> Result<(), SyncError> {
        let row = host.row;
        if !host.is_in_use() {
            let note = move |tx: &mut crate::replica::Tx| match is_reached
                && outbox::has_due(tx.db, row)?
            {
                true => Ok(()),
                false => brokers::note_told(tx.db, row, (!is_reached).then_some(tx.now)),
            };
            self.replica().write(note).await?;
        }
        Ok(())
    }

    /// An exchange has succeeded if it has with any broker in use.
    async fn conclude(&self, before: Vec<Host>, mut synced: Synced) -> Result<Synced, SyncError> {
        let (repo, hosts) = (self.stored.row, self.hosts().await?);
        let summary = self.replica().read(move |db| repos::summary(db, repo)).await?;
        if hosts != before && !summary.is_revoked {
            match self.transact(user_repo::record_repo).await {
                Err(WriteError::Storage(error)) => return Err(error.into()),
                Err(error) => {
                    tracing::debug!("cannot tell the other devices of the brokers: {error}")
                }
                Ok(()) => {}
            }
        }
        let has_failed =
            |host: &Host| synced.unreached.iter().any(|it| it.broker.key == host.broker.key);
        let is_away = hosts.iter().all(has_failed);
        let is_refused =
            |it: &Unreached| matches!(it.error, SyncError::Revoked | SyncError::Deleted);
        match is_away {
            _ if summary.is_deleted && (!is_away || synced.unreached.iter().any(is_refused)) => {
                Err(SyncError::Deleted)
            }
            _ if summary.is_revoked && (!is_away || synced.unreached.iter().any(is_refused)) => {
                Err(SyncError::Revoked)
            }
            true if hosts.is_empty() && !summary.elsewhere.is_empty() => {
                Err(SyncError::Moved(summary.elsewhere))
            }
            true => {
                synced
                    .unreached
                    .retain(|it| hosts.iter().any(|host| host.broker.key == it.broker.key));
                Err(most_hopeful(synced.unreached.into_iter().map(|unreached| unreached.error)))
            }
            false => Ok(synced),
        }
    }

    /// Whether a broker that is no longer in use has something to hear.
    async fn has_retired_due(&self) -> Result<bool, SyncError> {
        let repo = self.stored.row;
        let hosts =
            self.replica().read(move |db| brokers::to_sync(db, repo, platform::now())).await?;
        Ok(!hosts.iter().all(Host::is_in_use))
    }

    /// Those in use.
    async fn hosts(&self) -> Result<Vec<Host>, SyncError> {
        let repo = self.stored.row;
        // One that has been left has none either, for another reason.
        Ok(self.replica().read(move |db| brokers::in_use(db, repos::at(db, repo)?.row)).await?)
    }

    async fn family(&self) -> Result<Vec<Self>, SyncError> {
        let repo = self.stored.clone();
        let family = self.replica().read(move |db| repos::family(db, &repo)).await?;
        Ok(family.into_iter().map(|repo| Self::new(&self.client, repo)).collect())
    }

    async fn run(&self, host: &Host, job: Job<'_>) -> Result<Tally, SyncError> {
        let (mut tally, mut retry) = (Tally::default(), Retry::new());
        if let Job::Download(_, meter) | Job::DownloadAll(_, meter) = job {
            tally.meter = Some(meter.clone());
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
            retry.handle_failure(&error);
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
            Job::Read | Job::Relay | Job::DownloadAll(..) if !session.is_admitted => Ok(()),
            Job::Read => session.catch_up().await,
            Job::Relay => session.download_for_others().await,
            Job::Exchange => {
                session.exchange().await?;
                session.full.map_or(Ok(()), Err)
            }
            Job::Download(groups, _) => session.download_groups(groups).await,
            Job::DownloadAll(but, _) => session.download_history_but(false, but).await,
            Job::Blocks(ids) => session.download_blocks(ids).await,
            Job::Reach => session.ask_reach().await,
            Job::Mesh { .. } if !session.is_upgraded => Ok(()),
            Job::Mesh { ids, is_asking } => {
                session.tally.mesh = session.mesh(ids, is_asking).await?;
                Ok(())
            }
        }
    }
}

/// If any broker is merely away, so is the repository.
fn most_hopeful(errors: impl Iterator<Item = SyncError>) -> SyncError {
    errors.min_by_key(|error| !error.is_temporary()).unwrap_or(SyncError::NoBroker)
}
