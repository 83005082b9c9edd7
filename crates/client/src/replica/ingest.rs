//! The one way into a segment, for this user's commits and everyone else's: [`Ingest`].
//!
//! A commit is applied after its parents, and only if they give its author the right. One that
//! lacks a parent or its body waits, so the order of arrival makes no difference to the result.
//! No more can wait than the brokers' logs hold.

mod effects;
pub(crate) mod waiting;

use std::collections::HashMap;
use std::rc::Rc;

use lofleet_repo::{
    Invalid, MAX_BODY_BYTES, OpenedEvent, Parent, Roster, WholeObject, authorize, roster_after,
    unix_millis,
};
use lofleet_wire::{Block, CommitBody, Digest, Event, ObjectContent, Raw, Ref};
use rusqlite::params;

use self::waiting::Awaited;
use super::commits::{self, Applied, Exposure};
use super::repos::Repo;
use super::segments::Segment;
use super::views::{self, View};
use super::{Stored, Tx, blob, blocks, outbox};
use crate::StorageError;

#[derive(Clone, Copy)]
pub(crate) enum Source {
    /// This device made it.
    Own(Exposure),
    /// It came from the log of this host, or else from elsewhere.
    Other(Option<i64>),
}

/// Why a commit was not applied.
enum Setback {
    Waits(Awaited),
    Invalid(Invalid),
    Storage(StorageError),
}

impl From<StorageError> for Setback {
    fn from(error: StorageError) -> Self {
        Self::Storage(error)
    }
}

/// Adds events to one segment, within the caller's transaction.
pub(crate) struct Ingest<'a, 't> {
    tx: &'a mut Tx<'t>,
    repo: &'a Repo,
    segment: &'a Segment,
    /// The view that ends with this segment.
    view: Option<View>,
    hosts: Vec<i64>,
    rosters: HashMap<i64, Rc<Roster>>,
    /// What this has applied.
    applied: HashMap<Digest, Applied>,
    has_waiting: bool,
}

impl<'a, 't> Ingest<'a, 't> {
    pub(crate) fn new(tx: &'a mut Tx<'t>, repo: &'a Repo, segment: &'a Segment) -> Stored<Self> {
        let view =
            views::all(tx.db, repo.row)?.into_iter().find(|it| it.segment == Some(segment.row));
        let hosts = tx.db.column("SELECT row FROM hosts WHERE repo = ?", [repo.row])?;
        let (has_waiting, (rosters, applied)) =
            (waiting::has_any(tx.db, segment)?, Default::default());
        Ok(Self { tx, repo, segment, view, hosts, rosters, applied, has_waiting })
    }

    /// Gives how many commits were applied.
    pub(crate) fn finish(self) -> Stored<u64> {
        if let Some(view) = self.view.filter(|_| !self.applied.is_empty()) {
            view.save_end(self.tx.db)?;
            self.tx.has_applied = true;
        }
        Ok(self.applied.len() as u64)
    }

    pub(crate) fn handle_events(&mut self, events: &[Raw<Event>], host: Option<i64>) -> Stored<()> {
        let opened =
            self.segment.keys.open_events(events.iter().map(|event| &**event), self.tx.rng);
        for (event, opened) in events.iter().zip(opened) {
            match opened {
                Ok(opened) => self.handle_opened(event, &opened, Source::Other(host))?,
                Err(error) => tracing::warn!("ignoring event {}: {error}", event.id()),
            }
        }
        Ok(())
    }

    pub(crate) fn handle_opened(
        &mut self,
        event: &Raw<Event>,
        opened: &OpenedEvent,
        source: Source,
    ) -> Stored<()> {
        match (self.find(&opened.commit.reference.id)?, source) {
            (Some(known), Source::Other(Some(host))) => {
                outbox::confirm(self.tx.db, host, known.row)
            }
            (Some(_), _) => Ok(()),
            (None, _) => {
                let woken = self.settle(event, opened, source)?;
                self.settle_all(woken)
            }
        }
    }

    /// Goes on with the commits that waited for an object, which is now whole or has expired.
    pub(crate) fn handle_object(&mut self, id: Digest) -> Stored<()> {
        let woken = waiting::on(self.tx.db, self.segment, Awaited::Object(id))?;
        self.settle_all(woken)
    }

    fn settle_all(&mut self, mut ids: Vec<Digest>) -> Stored<()> {
        while let Some(id) = ids.pop() {
            let Some((event, host)) = waiting::get(self.tx.db, self.segment, &id)? else {
                continue;
            };
            let opened = self.segment.keys.reopen_event(&event);
            let opened = opened.map_err(|error| StorageError::Damaged(error.into()))?;
            ids.extend(self.settle(&event, &opened, Source::Other(host))?);
        }
        Ok(())
    }

    /// Applies, parks or drops one event, and gives the commits that waited for it.
    fn settle(
        &mut self,
        event: &Raw<Event>,
        opened: &OpenedEvent,
        source: Source,
    ) -> Stored<Vec<Digest>> {
        let (db, id) = (self.tx.db, opened.commit.reference.id);
        match self.apply(event, opened, source) {
            Ok(()) if !self.has_waiting => {}
            Ok(()) => {
                waiting::remove(db, self.segment, &id)?;
                return waiting::on(db, self.segment, Awaited::Parent(id));
            }
            Err(Setback::Waits(on)) => {
                let host = if let Source::Other(host) = source { host } else { None };
                waiting::add(db, self.segment, event, opened, host, on)?;
                self.has_waiting = true;
            }
            Err(Setback::Invalid(why)) => {
                tracing::warn!("ignoring commit {id}: {why}");
                waiting::remove(db, self.segment, &id)?;
            }
            Err(Setback::Storage(error)) => return Err(error),
        }
        Ok(Vec::new())
    }

    fn find(&self, id: &Digest) -> Stored<Option<Applied>> {
        match self.applied.get(id) {
            Some(&known) => Ok(Some(known)),
            None => commits::find(self.tx.db, self.segment, id),
        }
    }

    fn roster(&mut self, row: i64) -> Stored<Rc<Roster>> {
        if !self.rosters.contains_key(&row) {
            self.rosters.insert(row, commits::roster(self.tx.db, row)?.into());
        }
        Ok(self.rosters[&row].clone())
    }

    /// Writes nothing unless it succeeds.
    fn apply(
        &mut self,
        event: &Raw<Event>,
        opened: &OpenedEvent,
        source: Source,
    ) -> Result<(), Setback> {
        let (commit, keys) = (&opened.commit, &self.segment.keys);
        let mut parents = Vec::new();
        for id in commit.parents() {
            let parent = self.find(&id)?.ok_or(Setback::Waits(Awaited::Parent(id)))?;
            parents.push((parent, self.roster(parent.roster)?));
        }
        let pasts: Vec<_> = parents
            .iter()
            .map(|(parent, roster)| Parent { roster, expiry: parent.expiry })
            .collect();
        let before = authorize(keys, commit, &pasts).map_err(Setback::Invalid)?;
        let body = match self.tx.has_expired(commit.content.expiry) {
            true => None,
            false => self.read_body(commit.content.body, opened.body_block.as_ref())?,
        };
        let body = body.filter(|body| body.commit_type() == commit.commit_type);
        let roster = roster_after(keys, commit, body.as_ref(), before).map_err(Setback::Invalid)?;
        let act = self.read_act(body.as_ref())?;

        let roster_row = match parents.iter().find(|(_, known)| **known == roster) {
            Some((parent, _)) => parent.roster,
            None => commits::keep_roster(self.tx.db, &roster)?,
        };
        let row = self.insert(event, opened, source, roster_row)?;
        // Nothing may build on the end of a branch, so it is no head.
        if !roster.has_ended() {
            for (parent, _) in parents {
                let sql = "DELETE FROM heads WHERE segment = ? AND commit_row = ?";
                self.tx.db.run(sql, [self.segment.row, parent.row])?;
            }
            self.tx.db.run("INSERT INTO heads VALUES (?, ?)", [self.segment.row, row])?;
        }
        let applied = Applied { row, roster: roster_row, expiry: commit.content.expiry };
        self.applied.insert(commit.reference.id, applied);
        Ok(self.take_effect(row, opened, source, body, act)?)
    }

    fn insert(
        &mut self,
        event: &Raw<Event>,
        opened: &OpenedEvent,
        source: Source,
        roster: i64,
    ) -> Stored<i64> {
        let (commit, content) = (&opened.commit, &opened.commit.content);
        let (is_own, exposure, from) = match source {
            Source::Own(exposure) => (true, exposure, None),
            Source::Other(host) => (false, Exposure::Shared, host),
        };
        let sql = "INSERT INTO commits VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        let values = params![
            self.segment.row,
            blob(&commit.reference.id),
            blob(&commit.reference.key),
            blob(&commit.user()),
            content.seq,
            commit.commit_type as u8,
            content.expiry.map(|expiry| expiry.0),
            roster,
            unix_millis(self.tx.now) as i64,
            is_own,
            exposure as u8,
            is_own || event.needs().is_empty(),
            blob(&commit.parents().collect::<Vec<_>>()),
            &event.bytes()[..],
        ];
        let row = self.tx.db.insert(sql, values)?;
        for &host in self.hosts.iter().filter(|&&host| Some(host) != from) {
            self.tx.db.run("INSERT INTO outbox VALUES (?, ?)", [host, row])?;
            self.tx.has_queued = true;
        }
        Ok(row)
    }

    /// `None` if the object is not a body.
    fn read_body(
        &self,
        root: Ref,
        inline: Option<&Raw<Block>>,
    ) -> Result<Option<CommitBody>, Setback> {
        let mut object =
            WholeObject::new(self.segment.keys.convergence_key(), root, MAX_BODY_BYTES);
        while let Some(id) = object.wanted() {
            let block = match inline {
                Some(block) => Some(block.clone()),
                None => blocks::get(self.tx.db, self.repo.row, &id)?,
            };
            let block = block.ok_or(Setback::Waits(Awaited::Object(root.id)))?;
            if object.handle_block(&block).is_err() {
                return Ok(None);
            }
        }
        match object.finish() {
            Ok(ObjectContent::Body(body)) => Ok(Some(body)),
            _ => Ok(None),
        }
    }
}
