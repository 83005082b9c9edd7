//! Which communities have this device's changes.

use futures::future::join_all;
use lofleet_wire::{BrokerOverlayResult, Follow, OverlayOp, PubKey, ReachReq, Reached};

use super::Job;
use super::session::{Session, accepted, unasked};
use crate::replica::brokers;
use crate::replica::outbox::{self, Log};
use crate::{Repository, StorageError, SyncError};

/// More than a broker links to and remembers problems with.
const MAX_PEERS: usize = 256;

/// One of a repository's brokers, or a broker that one of them federates it with.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Community {
    pub key: PubKey,
    /// `None` for a peer that nobody named.
    pub address: Option<String>,
    /// Whether this device syncs with it, as opposed to a broker.
    pub is_direct: bool,
    /// Whether it answered just now, or is linked to a broker that did.
    pub is_reachable: bool,
    /// Why one of this device's brokers answered with a refusal.
    pub refusal: Option<String>,
    /// Whether it has acknowledged every commit of this device. A peer fetches files after that.
    pub has_my_changes: bool,
}

impl Repository {
    /// Asks the brokers, and sends them nothing. The peers of one that is away are left out.
    pub async fn communities(&self) -> Result<Vec<Community>, SyncError> {
        let repo = self.stored.row;
        let hosts = self.replica().read(move |db| brokers::in_use(db, repo)).await?;
        let (mut all, mut peers) = (Vec::new(), Vec::new());
        let answers = join_all(hosts.iter().map(|host| self.run(host, Job::Reach))).await;
        for (host, answer) in hosts.into_iter().zip(answers) {
            let has_my_changes = self.has_sent_all(host.row).await?;
            let (key, address) = (host.broker.key, Some(host.broker.url.to_string()));
            let refusal =
                answer.as_ref().err().filter(|it| !it.is_temporary()).map(ToString::to_string);
            let is_reachable = answer.is_ok() || refusal.is_some();
            all.push(Community {
                key,
                address,
                is_direct: true,
                is_reachable,
                refusal,
                has_my_changes,
            });
            let reached = answer.map(|tally| tally.reached).unwrap_or_default();
            peers.extend(reached.into_iter().take(MAX_PEERS).map(|peer| (peer, has_my_changes)));
        }
        for (Reached { key, address, is_linked, has_all }, is_sent) in peers {
            let has_my_changes = is_sent && has_all;
            match all.iter_mut().find(|known| known.key == key) {
                Some(known) => known.has_my_changes |= has_my_changes,
                None => all.push(Community {
                    key,
                    address: address.map(|address| address.to_string()),
                    is_direct: false,
                    is_reachable: is_linked,
                    refusal: None,
                    has_my_changes,
                }),
            }
        }
        Ok(all)
    }

    async fn has_sent_all(&self, host: i64) -> Result<bool, StorageError> {
        let repo = self.stored.row;
        self.replica().read(move |db| outbox::has_own(db, repo, host).map(|has| !has)).await
    }
}

impl Session<'_> {
    pub(super) async fn ask_reach(&mut self) -> Result<(), SyncError> {
        let host = self.host.row;
        if !self.is_admitted {
            return Ok(());
        }
        let logs = self.repository.replica().read(move |db| {
            let log =
                |log: Log| Ok(Follow { after: outbox::cursor(db, host, log)?, topic: log.topic() });
            Log::BOTH.into_iter().map(log).collect()
        });
        let request = OverlayOp::Reach(ReachReq { logs: logs.await? });
        let Some(BrokerOverlayResult::Reach(peers)) = accepted(self.request(request).await?)?
        else {
            return Err(unasked());
        };
        self.tally.reached = peers;
        Ok(())
    }
}
