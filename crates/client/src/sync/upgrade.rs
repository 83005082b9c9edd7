//! Reads the frozen logs of a version 1 repository, and has brokers move its blocks over and free the rest.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use futures::future::join_all;
use lofleet_repo::OverlayKeys;
use lofleet_repo::v1::{Outcome, Reader, Ticket};
use lofleet_wire::limits::MAX_GUARDS_PER_REQUEST;
use lofleet_wire::{
    BrokerOverlayPayload, Cursor, Event, Follow, Guard, Guards, IdOnly, Keypair, OverlayOp, PubKey,
    Raw, Role, Timestamp, TopicOnly, Wire,
};

use super::Tally;
use super::session::{Session, accepted, accepted_cursor, payload, unasked};
use crate::platform::{self, blocking};
use crate::replica::repos::{self, Column, Predecessor};
use crate::replica::{blocks, brokers};
use crate::steps::upgrade::{self, Reading};
use crate::steps::user_repo;
use crate::{BrokerError, Repository, SyncError, WriteError, devices};

type Logs = HashMap<PubKey, Vec<Raw<Event>>>;

impl Repository {
    /// Says whether the repository has its new overlay.
    pub(super) async fn upgrade(&self) -> Result<bool, SyncError> {
        let row = self.stored.row;
        let state = move |db: &_| Ok((repos::upgrade(db, row)?, brokers::in_use(db, row)?));
        let (Some(upgrade), hosts) = self.replica().read(state).await? else { return Ok(true) };
        let mut tallies = Vec::from_iter(hosts.iter().map(|_| Tally::default()));
        let frozen = hosts.iter().zip(&mut tallies).map(async |(host, tally)| {
            let mut session = Session::connect(self, host, tally).await?;
            session.freeze(upgrade.ticket.overlay).await.map(|()| session)
        });
        let (reached, failed): (Vec<_>, Vec<_>) =
            join_all(frozen).await.into_iter().partition(Result::is_ok);
        if reached.is_empty() {
            return Err(super::most_hopeful(failed.into_iter().filter_map(Result::err)));
        }
        let (mut sessions, mut logs) = (Vec::from_iter(reached.into_iter().flatten()), Logs::new());
        let openers = self.replica().keyring().await?.openers();
        let reader =
            || Reader::new(upgrade.ticket.clone(), openers.clone(), Timestamp::at(platform::now()));
        let on_brokers = self.read(reader(), &mut sessions, &mut logs, &[]).await?;
        let own = self
            .replica()
            .read(move |db| db.decoded("SELECT bytes FROM root_events WHERE repo = ?", [row]));
        let with_own = self.read(reader(), &mut sessions, &mut logs, &own.await?).await?;
        if on_brokers.as_ref().is_some_and(|it| it.has_gap) {
            tracing::warn!("the brokers lack a part of the history of {:?}", self.name());
        }
        let read = Vec::from_iter(sessions.iter().map(|session| session.host.row));
        let finish = self.transact(move |tx, repo| {
            for host in read {
                tx.db.run("UPDATE hosts SET has_inherited = -1 WHERE row = ?", [host])?;
            }
            upgrade::finish(tx, repo.row, Reading { on_brokers, with_own })?;
            let repo = repos::at(tx.db, repo.row)?;
            let told = match repo.secret {
                Some(_) if repo.is_users() => devices::give_consent(tx),
                Some(_) => user_repo::record_repo(tx, &repo),
                None => Ok(()),
            };
            match told {
                Err(WriteError::Storage(error)) => Err(SyncError::from(error)),
                _ => Ok((repo.secret.is_some(), repos::summary(tx.db, repo.row)?)),
            }
        });
        match finish.await? {
            (false, summary) if summary.is_revoked => Err(SyncError::Revoked),
            (false, summary) if summary.needs_password => Err(SyncError::Locked),
            (is_upgraded, _) => Ok(is_upgraded),
        }
    }

    /// Has the brokers that can be reached drop the old overlay of a deleted repository.
    pub(crate) async fn free_predecessors(&self) -> Result<(), SyncError> {
        let row = self.stored.row;
        let hosts = self.replica().read(move |db| match repos::base(db, row)?.predecessor {
            Some(_) => brokers::hosts(db, row),
            None => Ok(Vec::new()),
        });
        for host in hosts.await? {
            let free = async {
                Session::connect(self, &host, &mut Tally::default()).await?.free_predecessor().await
            };
            if let Err(error) = free.await {
                tracing::warn!("{} keeps the history from version 0.1: {error}", host.broker.url);
            }
        }
        Ok(())
    }

    /// `logs` keeps what the brokers have sent, and `own` events are read beside it.
    async fn read(
        &self,
        mut reader: Reader,
        sessions: &mut [Session<'_>],
        logs: &mut Logs,
        own: &[Raw<Event>],
    ) -> Result<Option<Outcome>, SyncError> {
        loop {
            let wanted;
            (wanted, reader) =
                blocking(move || (reader.poll_wanted(&mut platform::rng()), reader)).await?;
            let Some(wanted) = wanted else { return Ok(blocking(move || reader.finish()).await?) };
            for topic in wanted.topics {
                if let Entry::Vacant(unread) = logs.entry(topic) {
                    let mut all = Vec::new();
                    for session in sessions.iter_mut() {
                        all.extend(session.read_whole_log(topic).await?);
                    }
                    unread.insert(all);
                }
                let own = own.iter().filter(|event| *event.topic() == topic);
                reader.handle_log(topic, logs[&topic].iter().chain(own).cloned().collect());
            }
            for session in sessions.iter_mut() {
                session.download_trees(wanted.blocks.iter().copied().collect()).await?;
            }
            for id in wanted.blocks {
                reader.handle_block(id, blocks::read(self.replica(), self.stored.row, id).await?);
            }
        }
    }
}

impl Session<'_> {
    /// Requests go to the old overlay from here on.
    async fn freeze(&mut self, old: OverlayKeys) -> Result<(), SyncError> {
        self.overlay = old;
        match self.request(OverlayOp::Freeze(self.join())).await {
            // That is what a broker does with a request that it does not know.
            Err(SyncError::Broker(BrokerError::Disconnected(_))) => {
                let why = "if it still runs version 0.1, its admin must upgrade it";
                Err(BrokerError::Disconnected(why.into()).into())
            }
            answer => accepted(answer?).map(drop),
        }
    }

    pub(super) async fn read_whole_log(
        &mut self,
        topic: PubKey,
    ) -> Result<Vec<Raw<Event>>, SyncError> {
        let follow = OverlayOp::Follow(Follow { topic, after: Cursor::START });
        let (end, mut position, mut events) =
            (accepted_cursor(self.request(follow).await?)?, 0, Vec::new());
        let mut stop = None;
        // A peer may still add to it, so deliveries can come until the answer to the last request.
        loop {
            if position >= end.position && stop.is_none() {
                stop = Some(self.start(OverlayOp::TopicDisconnect(TopicOnly { topic })));
            }
            match payload(self.connection.receive().await?)? {
                BrokerOverlayPayload::Delivery(delivery) if delivery.topic == topic => {
                    events.extend(delivery.events.into_iter().flat_map(Raw::from_bytes));
                    position = delivery.cursor.position;
                }
                BrokerOverlayPayload::Response(response) if Some(response.id) == stop => {
                    return accepted(response).map(|_| events);
                }
                _ => return Err(unasked()),
            }
        }
    }

    async fn read_late(&mut self, old: Ticket) -> Result<Option<Outcome>, SyncError> {
        let repository = self.repository;
        let openers = repository.replica().keyring().await?.openers();
        let reader = Reader::new(old, openers, Timestamp::at(platform::now()));
        repository.read(reader, std::slice::from_mut(self), &mut Logs::new(), &[]).await
    }

    /// Has the broker move over the blocks of the overlay that the repository had before.
    pub(super) async fn inherit(&mut self) -> Result<(), SyncError> {
        let (replica, repo, host) =
            (self.repository.replica(), self.repository.stored.row, self.host.row);
        let user = self.repository.client.user;
        let due = replica.read(move |db| {
            let stage = db.value::<i64>("SELECT has_inherited FROM hosts WHERE row = ?", [host])?;
            let is_unread =
                stage == Some(0) && repos::summary(db, repo)?.role(&user) == Some(Role::Owner);
            let old = if stage <= Some(0) { repos::base(db, repo)?.predecessor } else { None };
            Ok(old.map(|old| (old.ticket, is_unread)))
        });
        let (Some((old, is_unread)), new) = (due.await?, self.overlay) else { return Ok(()) };
        let frozen = async {
            self.freeze(old.overlay).await?;
            if is_unread { self.read_late(old.clone()).await } else { Ok(None) }
        };
        let late = frozen.await;
        self.overlay = new;
        if let Some(late) = late? {
            // Removals since the upgrade decide whose changes count.
            self.read_decisions_once().await?;
            let files = self.repository.write(move |work| work.take_late_changes(&late)).await?;
            self.overlay = old.overlay;
            let downloaded = self.download_trees(files).await;
            self.overlay = new;
            downloaded?;
        }
        accepted(self.request(OverlayOp::Inherit(IdOnly { id: old.overlay.id })).await?)?;
        let mark = replica
            .write(move |tx| tx.db.run("UPDATE hosts SET has_inherited = 1 WHERE row = ?", [host]));
        Ok(mark.await.map(drop)?)
    }

    /// Has the broker drop the old overlay's history, once it has a compaction that dropped some, or a deletion. Only an
    /// owner of that time has the keys.
    pub(super) async fn free_predecessor(&mut self) -> Result<(), SyncError> {
        let (host, new) = (self.host.row, self.overlay);
        let due = self.repository.write(move |work| {
            let has_inherited =
                work.db.value("SELECT has_inherited = 1 FROM hosts WHERE row = ?", [host])?
                    == Some(true);
            let is_ready = work.state.summary.is_deleted
                || (has_inherited
                    && work.state.snapshots.have_dropped()
                    && work.require_owner().is_ok()
                    && !crate::replica::outbox::has_own(work.db, work.repo.row, host)?);
            let base = is_ready
                .then(|| Column::Base.get::<repos::Base>(work.db, work.repo.row))
                .transpose()?;
            Ok::<_, SyncError>(base.flatten().and_then(|base| base.predecessor))
        });
        let Some(Predecessor { ticket, topics }) = due.await? else { return Ok(()) };
        let (overlay, stewards) =
            (ticket.overlay, ticket.access.iter().flat_map(|it| &it.stewards));
        let stewards =
            BTreeMap::from_iter(stewards.map(Keypair::new).map(|key| (key.public(), key)));
        let retired = async {
            self.freeze(overlay).await?;
            for key in stewards.values() {
                for topics in topics.chunks(MAX_GUARDS_PER_REQUEST) {
                    let guards = topics
                        .iter()
                        .map(|&topic| Guard::retired(&overlay.id, topic, key))
                        .collect();
                    accepted(self.request(OverlayOp::Retire(Guards { guards })).await?)?;
                }
            }
            Ok::<_, SyncError>(())
        };
        let outcome = retired.await;
        self.overlay = new;
        outcome?;
        let mark = "UPDATE hosts SET has_inherited = 2 WHERE row = ?";
        Ok(self.repository.replica().write(move |tx| tx.db.run(mark, [host])).await.map(drop)?)
    }
}
