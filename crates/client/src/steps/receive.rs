//! The one way in for everyone's decisions and commits.
//!
//! An event that lacks its key, its body or a parent waits, so the order of arrival makes no
//! difference to the result. No more can wait than the brokers' logs hold.

use lofleet_repo::{
    Attachment, Body, Commit, Kind, MAX_BODY_BYTES, MAX_OPS_BYTES, Part, Retained, WholeObject,
    change_mark, credible_origin, open_run,
};
use lofleet_wire::{Act, Bytes, Digest, Event, EventV2, Mark, PubKey, Raw, SignatureBatch, Wire};
use rusqlite::params;

use super::Work;
use crate::replica::changes::{self, Source};
use crate::replica::commits::{self, Header, Origin};
use crate::replica::events::{self, State};
use crate::replica::{Stored, blob, blocks, brokers, keyring, outbox, repos, standins, views};

/// A commit with its id, its author and its body, unless that has expired.
pub(super) struct Opened {
    pub(super) id: Digest,
    pub(super) author: PubKey,
    pub(super) commit: Commit,
    pub(super) body: Option<Bytes>,
}

impl Work<'_, '_> {
    /// Takes events from the logs of `host`, and gives how many decisions and commits were new.
    pub(crate) fn receive(&mut self, events: &[Raw<Event>], host: i64) -> Stored<u64> {
        let (mut runs, mut batch, mut new) = (Vec::new(), SignatureBatch::default(), 0);
        for event in events {
            if let Some(row) = events::find(self.db, self.repo.row, &event.id())? {
                outbox::confirm(self.db, host, row)?;
            } else if event.as_v2().is_some() {
                let (message, sig) = event.signed();
                batch.push(event.signer(), &message, sig);
                runs.push(event);
            } else if let Err(why) = self.add_decision(event, Some(host))? {
                tracing::warn!("ignoring decision {}: {why}", event.id());
            } else {
                new += 1;
            }
        }
        self.finish()?;
        for (event, holds) in runs.into_iter().zip(batch.verify(self.tx.rng)) {
            if !holds {
                tracing::warn!("ignoring event {}, which its signer did not sign", event.id());
            } else if events::find(self.db, self.repo.row, &event.id())?.is_none() {
                let row = events::insert(self.db, self.repo.row, event, State::Opened, Some(host))?;
                new += self.open_all(vec![(row, Some(event.clone()))])?;
                self.tx.has_queued = true;
            }
        }
        Ok(new)
    }

    /// Goes on with the commits that waited for an object, which is now whole or has expired.
    pub(crate) fn receive_object(&mut self, id: Digest) -> Stored<u64> {
        self.wake(State::AwaitsObject(id))
    }

    /// Stores a decision if it is valid. With no host that it came `from`, this device made it.
    pub(super) fn add_decision(
        &mut self,
        event: &Raw<Event>,
        from: Option<i64>,
    ) -> Stored<Result<(), lofleet_membership::Invalid>> {
        let decision = match (self.state.group.insert(event), event.as_decision()) {
            (Ok(true), Some(decision)) => decision,
            (outcome, _) => return Ok(outcome.map(drop)),
        };
        self.state.last_rows[0] =
            events::insert(self.db, self.repo.row, event, State::Decision, from)?;
        (self.needs_settling, self.tx.has_queued) = (true, true);
        repos::set_due(self.db, self.repo.row, true)?;
        if matches!(
            decision.act,
            Act::Restrict(_) | Act::Devices(_) | Act::Broker(_) | Act::Withdraw(_) | Act::Delete
        ) {
            brokers::alert(self.db, self.repo.row)?;
        }
        // A removal that one repository tells of holds in all of them.
        if matches!(decision.act, Act::Devices(_))
            && decision.member == self.state.member
            && let Some(signed) = self.state.group.devices_in(decision, &self.user)
        {
            let known = keyring::devices(self.db)?.removed;
            if signed.list.removed.iter().any(|device| !known.contains(device)) {
                keyring::add_device_list(self.db, &signed)?;
            }
        }
        Ok(Ok(()))
    }

    /// Tries again all that waited for a key or for a parent that is no longer needed.
    pub(super) fn wake_all(&mut self) -> Stored<()> {
        for key in events::awaited_keys(self.db, self.repo.row)? {
            if self.state.group.key(&key).is_some() {
                self.wake(State::AwaitsKey(key))?;
            }
        }
        for parent in events::awaited_parents(self.db, self.repo.row)? {
            if self.state.snapshots.stand_for(&parent) {
                self.wake(State::AwaitsParent(parent))?;
            }
        }
        Ok(())
    }

    fn wake(&mut self, arrived: State) -> Stored<u64> {
        let rows = events::waiting_for(self.db, self.repo.row, arrived)?;
        self.open_all(rows.into_iter().rev().map(|row| (row, None)).collect())
    }

    /// Takes the last first, and then those that waited for it.
    fn open_all(&mut self, mut due: Vec<(i64, Option<Raw<Event>>)>) -> Stored<u64> {
        let mut new = 0;
        while let Some((row, event)) = due.pop() {
            let event = if event.is_some() { event } else { events::get(self.db, row)? };
            let Some(event) = event.as_ref().and_then(|event| event.as_v2()) else { continue };
            let run = match self.open(event)? {
                Ok(run) => run,
                Err(state) => {
                    events::set_state(self.db, row, state)?;
                    // A compaction may have been waiting to hear of this part.
                    self.needs_settling |= state == State::Junk && !event.replaces.is_empty();
                    continue;
                }
            };
            events::set_opened(self.db, row, &run.iter().map(|it| it.id).collect())?;
            for opened in run {
                let id = opened.id;
                if self.take(opened, row, event)? {
                    new += 1;
                    let woken =
                        events::waiting_for(self.db, self.repo.row, State::AwaitsParent(id))?;
                    due.extend(woken.into_iter().rev().map(|row| (row, None)));
                }
            }
        }
        Ok(new)
    }

    /// The commits, or else what becomes of the event.
    fn open(&self, event: &EventV2) -> Stored<Result<Vec<Opened>, State>> {
        let group = &self.state.group;
        let members = Vec::from_iter(group.signs_for(&event.signer));
        let Some(key) = group.key(&event.key).filter(|_| !members.is_empty()) else {
            return Ok(Err(State::AwaitsKey(event.key)));
        };
        let open = |member: &PubKey| {
            let author = group.user(member);
            Some((author, open_run(event, key, member, &author)?))
        };
        let Some((author, run)) = members.iter().find_map(open) else {
            return Ok(Err(State::Junk));
        };
        for parent in &run[0].1.parents {
            if !self.state.snapshots.stand_for(parent)
                && commits::find(self.db, self.repo.row, parent)?.is_none()
            {
                return Ok(Err(State::AwaitsParent(*parent)));
            }
        }
        let mut opened = Vec::new();
        for (id, commit) in run {
            let body = match &commit.body {
                Body::Inline(bytes) => Some(bytes.clone()),
                Body::Object(object) => match self.read_body(object, commit.kind)? {
                    Ok(body) => body,
                    Err(state) => return Ok(Err(state)),
                },
            };
            opened.push(Opened { id, author, commit, body });
        }
        Ok(Ok(opened))
    }

    /// Nobody may build on a commit whose body could vanish unannounced, since whoever came later would
    /// wait for it for ever. A bad body that is announced to expire is as one that has.
    pub(super) fn read_body(
        &self,
        body: &Attachment,
        kind: Kind,
    ) -> Stored<Result<Option<Bytes>, State>> {
        if self.tx.has_expired(body.expiry) {
            return Ok(Ok(None));
        }
        // A larger change would fit no compaction.
        let limit = if kind == Kind::Part { MAX_BODY_BYTES } else { MAX_OPS_BYTES };
        let mut object = WholeObject::under_any_key(body.root, limit);
        while let Some(id) = object.wanted() {
            let Some(block) = blocks::get(self.db, self.repo.row, &id)? else {
                return Ok(Err(State::AwaitsObject(body.root.id)));
            };
            if block.expiry != body.expiry || object.handle_block(&block).is_err() {
                return Ok(body.expiry.map(|_| None).ok_or(State::Junk));
            }
        }
        Ok(Ok(Some(object.into_bytes())))
    }

    /// Says whether the commit is new. One that was sealed twice keeps the event that serves it best.
    fn take(&mut self, opened: Opened, row: i64, event: &EventV2) -> Stored<bool> {
        let signer = event.signer;
        let Some(known) = commits::find(self.db, self.repo.row, &opened.id)? else {
            return self
                .apply(opened, Origin::Event { row, signer }, &event.replaces)
                .map(|()| true);
        };
        let holds = |signer| self.authorizes(&known.author, signer, &known.branch, known.kind);
        if known.is_unsent || (holds(Some(signer)) && !holds(known.signer)) {
            commits::set_event(self.db, known.row, row, &signer)?;
            self.needs_counting = true;
        }
        self.needs_settling |= known.kind == Kind::Part;
        Ok(false)
    }

    /// Stores a commit whose parents are here, and shows it if it counts.
    pub(super) fn apply(
        &mut self,
        opened: Opened,
        origin: Origin,
        replaces: &Vec<Mark>,
    ) -> Stored<()> {
        let (db, repo, Opened { id, author, commit, body }) = (self.db, self.repo.row, opened);
        let header = commits::insert(db, repo, (id, author), &commit, origin, self.tx.now)?;
        let holder = Some((header.row, header.is_unsent, &commit.parents));
        if commit.kind == Kind::Part {
            let mut part = body.and_then(|body| Part::from_bytes(body).ok()).unwrap_or_default();
            for retained in std::mem::take(&mut part.retained) {
                changes::insert(
                    db,
                    repo,
                    Source::Retained,
                    Some((header.row, false, &Vec::new())),
                    &retained,
                )?;
            }
            db.run(
                "INSERT INTO parts VALUES (?, ?, ?)",
                params![header.row, blob(&part), blob(replaces)],
            )?;
            self.needs_settling = true;
            return Ok(());
        }
        let repeated = credible_origin(commit.origin, body.as_deref().unwrap_or_default());
        let change = body.filter(|_| commit.kind != Kind::Ack).map(|ops| Retained {
            branch: header.branch,
            id: repeated.unwrap_or(id),
            mark: repeated.map_or(id.mark(), |origin| change_mark(&author, &origin)),
            is_summary: false,
            author,
            unix_millis: commit.unix_millis,
            expiry: commit.expiry(),
            attachments: commit.files.clone(),
            ops,
        });
        let source = if commit.kind == Kind::Change { Source::Commit } else { Source::Export };
        if let Some(change) = &change {
            self.needs_counting |= standins::has(db, repo, &change.mark)?;
        }
        let change = change.map(|it| changes::insert(db, repo, source, holder, &it)).transpose()?;
        self.needs_counting |= commit.origin.is_some();
        self.show(&header, change.filter(|_| source == Source::Commit))
    }

    /// The usual commit only goes on the end of its view. Any other has all counted again.
    fn show(&mut self, commit: &Header, change: Option<i64>) -> Stored<()> {
        let (db, repo, snapshots) = (self.db, self.repo.row, &self.state.snapshots);
        let is_covered = snapshots.cover(&commit.id.mark());
        if !self.authorizes(&commit.author, commit.signer, &commit.branch, commit.kind) {
            self.needs_counting |=
                is_covered || self.state.rights.lists(&commit.id, &commit.branch);
            return Ok(());
        }
        self.needs_counting |= is_covered || (!snapshots.void.is_empty() && !commit.is_unsent);
        for parent in commit.parents.iter().filter(|_| !commit.is_unsent) {
            self.needs_counting |=
                commits::find(db, repo, parent)?.is_some_and(|it| !it.counts && !it.is_dropped);
        }
        if self.needs_counting || self.state.summary.is_revoked {
            return Ok(());
        }
        commits::count(db, repo, commit)?;
        if let Some((change, mut view)) = change.zip(views::find(db, repo, &commit.branch)?) {
            view.push(db, change)?;
            self.tx.has_applied = true;
        }
        Ok(())
    }
}
