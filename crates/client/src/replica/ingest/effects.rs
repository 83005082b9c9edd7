//! What a valid commit adds to the replica beside itself: a fact, or changes.

use lofleet_repo::{
    Access, Act, Definition, Fact, Fork, OpenedEvent, Retained, RootStart, SnapshotPart,
    unix_millis,
};
use lofleet_wire::{CommitBody, Digest, Empty, Ref, Wire};

use super::{Ingest, Setback, Source};
use crate::replica::changes::{self, Kind};
use crate::replica::{Stored, epochs, segments};

impl Ingest<'_, '_> {
    /// For a commit of a root branch, its body with the definitions that it refers to. One that
    /// refers to something else has no effect.
    pub(super) fn read_act(&self, body: Option<&CommitBody>) -> Result<Option<Act>, Setback> {
        let root = &self.segment.keys;
        let definition = |object: &Ref| -> Result<_, Setback> {
            Ok(self
                .read_body(*object, None)?
                .and_then(|body| Definition::parse(root, *object, body)))
        };
        Ok(match body.filter(|_| root.is_root()) {
            Some(CommitBody::Branch(it)) => {
                RootStart::of(root, it).map(|it| Act::Start(it.charter))
            }
            Some(CommitBody::Repository(it)) => {
                let all = it.branches.iter().filter_map(|it| definition(it).transpose());
                Some(Act::List(all.collect::<Result<_, _>>()?))
            }
            Some(CommitBody::AddBranch(it)) => definition(&it.branch)?.map(Act::Add),
            Some(CommitBody::RemoveBranch(it)) => {
                definition(&it.branch)?.map(|it| Act::Remove(it.policy().id))
            }
            Some(CommitBody::AddMembers(it)) => Some(Act::Admit(it.members.clone())),
            Some(CommitBody::EndOfBranch(it)) => Fork::of(it).map(Act::End),
            Some(CommitBody::Ack(_)) => Some(Act::Ack(Empty {})),
            _ => None,
        })
    }

    pub(super) fn take_effect(
        &mut self,
        row: i64,
        opened: &OpenedEvent,
        source: Source,
        body: Option<CommitBody>,
        act: Option<Act>,
    ) -> Stored<()> {
        let (db, commit, is_own) = (self.tx.db, &opened.commit, matches!(source, Source::Own(_)));
        let (kind, ops) = match body {
            Some(CommitBody::Transaction(it)) if is_own => (Kind::Own, it.ops),
            Some(CommitBody::Transaction(it)) => (Kind::Others, it.ops),
            Some(CommitBody::Snapshot(it)) if commit.is_compaction(&self.segment.keys) => {
                let part = SnapshotPart::from_bytes(it.content).unwrap_or_default();
                changes::add_cover(db, self.segment.row, &part.covered)?;
                let mut all = part.retained.iter();
                return all.try_for_each(|it| self.add_change(row, Kind::Others, it, Vec::new()));
            }
            Some(CommitBody::Snapshot(it)) => (Kind::Export, it.content),
            Some(CommitBody::AddMembers(_)) if act.is_none() => {
                let sql = "UPDATE branches SET is_stale = 1 WHERE segment = ? AND is_owed";
                return db.run(sql, [self.segment.row]).map(drop);
            }
            body => return act.map_or(Ok(()), |act| self.add_fact(opened, body, act)),
        };
        let change = Retained {
            id: commit.origin.unwrap_or(commit.reference.id),
            author: commit.user(),
            unix_millis: unix_millis(commit.time),
            expiry: commit.content.expiry,
            attachments: opened.attachments.clone(),
            ops,
        };
        self.add_change(row, kind, &change, commit.parents().collect())
    }

    fn add_change(
        &mut self,
        commit: i64,
        kind: Kind,
        change: &Retained,
        parents: Vec<Digest>,
    ) -> Stored<()> {
        let row = changes::insert(self.tx.db, [self.segment.row, commit], kind, change, &parents)?;
        match (&mut self.view, kind) {
            (Some(view), Kind::Own) => view.push(self.tx.db, row),
            (Some(view), Kind::Others) if !view.is_stale => view.push(self.tx.db, row),
            _ => Ok(()),
        }
    }

    fn add_fact(&mut self, opened: &OpenedEvent, body: Option<CommitBody>, act: Act) -> Stored<()> {
        let (db, root, epoch) = (self.tx.db, &self.segment.keys, self.segment.epoch);
        if let Some(CommitBody::Branch(definition)) = &body {
            let earlier =
                RootStart::of(root, definition).into_iter().flat_map(|start| start.earlier);
            for keys in earlier.take(epochs::MAX_EPOCHS) {
                epochs::learn(db, self.repo, &Access::read_only(keys))?;
            }
        }
        for definition in act.definitions() {
            segments::insert(db, self.repo.row, &epoch, &definition.keys(root), Some(definition))?;
        }
        let (user, delegation) = (opened.commit.user(), opened.commit.delegation);
        epochs::add_fact(db, self.repo.row, &Fact { epoch, user, delegation, act })
    }
}
