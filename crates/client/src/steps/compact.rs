//! Replaces the history that this device has seen with a snapshot.

use std::collections::{BTreeMap, BTreeSet};

use lofleet_repo::{Attachment, Head, Kind, MAIN_BRANCH, MAX_REFS, Part, Retained};
use lofleet_wire::{Digest, Mark, Timestamp, Wire};

use super::append::Draft;
use super::{Work, Written};
use crate::replica::blocks::Walk;
use crate::replica::intents::{self, Intent};
use crate::replica::{W, brokers, changes, commits, repos, views};
use crate::writer::MAX_FILE_BLOCKS;
use crate::{Change, Position, WriteError};

/// A part ends before this size, unless it is one change.
const PART_BYTES: usize = 4 * 1024 * 1024;
/// The marks of as many events fit one event, beside an inline body.
const PART_MARKS: usize = 16 * 1024;
/// Their ids fit one decision.
const MAX_PARTS: usize = 12_000;
/// Each of them may need a part to itself.
const MAX_IMPORTED_AT_ONCE: usize = 10_000;

/// What to keep of one branch, as of a position in its view.
pub(crate) struct Kept {
    pub(crate) changes: Vec<Retained>,
    pub(crate) until: Position,
}

#[derive(Default)]
struct Content {
    retained: Vec<Retained>,
    covered: BTreeSet<Mark>,
    heads: Vec<Head>,
    replaces: BTreeSet<Mark>,
}

#[derive(Default)]
struct Piece {
    part: Part,
    expiry: Option<Timestamp>,
    files: Vec<Attachment>,
    replaces: Vec<Mark>,
    bytes: usize,
    blocks: usize,
}

impl Work<'_, '_> {
    /// Changes that came after `kept` was worked out are kept as they are.
    pub(crate) fn compact(&mut self, mut kept: BTreeMap<Digest, Kept>) -> Written<()> {
        self.require_owner()?;
        self.repo.secret.ok_or(WriteError::NotArrived)?;
        let (db, repo, mut content) = (self.db, self.repo.row, self.seen()?);
        for view in views::all(db, repo)? {
            let Kept { changes, until } = kept.remove(&view.id).ok_or(WriteError::Outdated)?;
            let later = view
                .rest(db, until, brokers::agreed_time(db, repo)?)?
                .ok_or(WriteError::Outdated)?;
            content
                .retained
                .extend(changes.into_iter().chain(later.into_iter().map(Change::into_retained)));
        }
        for pending in
            intents::all(db, repo)?.iter().filter(|it| matches!(it.intent, Intent::Compact(_)))
        {
            intents::remove(db, pending.row)?;
        }
        self.make_snapshot(content)
    }

    /// Vouches for changes that have no commit, and drops nothing.
    pub(super) fn import(&mut self, rows: Vec<i64>) -> Written<()> {
        let mut covered = repos::base(self.db, self.repo.row)?.covered;
        covered.retain(|mark| !self.state.snapshots.cover(mark));
        let mut covered = BTreeSet::from_iter(covered);
        let mut all = Vec::new();
        for row in rows {
            all.extend(changes::get(self.db, row)?.map(Change::into_retained));
        }
        all.iter().for_each(|change| _ = covered.remove(&change.mark));
        // What has one mark stays together, since a compaction that covers a change must keep all of it.
        let mut groups = all.chunk_by(|a, b| a.mark == b.mark).peekable();
        while groups.peek().is_some() || !covered.is_empty() {
            let retained = groups.by_ref().take(MAX_IMPORTED_AT_ONCE).collect::<Vec<_>>().concat();
            let mut covered = std::mem::take(&mut covered);
            covered.extend(retained.iter().map(|change| change.mark));
            self.make_snapshot(Content { retained, covered, ..Content::default() })?;
        }
        Ok(())
    }

    /// All that this device has shown, and the events that hold nothing else. A removed member's commit
    /// that it has not shown is left alone, since someone else may have built on it.
    fn seen(&self) -> Written<Content> {
        let (db, repo, snapshots) = (self.db, self.repo.row, &self.state.snapshots);
        let mut content = Content {
            covered: repos::base(db, repo)?.covered.into_iter().collect(),
            ..Content::default()
        };
        for earlier in &snapshots.current {
            content.covered.extend(&earlier.snapshot.covered);
            content.replaces.extend(&earlier.snapshot.replaces);
        }
        let is_removed = |branch| self.state.rights.policies.branches.get(branch) == Some(&None);
        let all = commits::all(db, repo)?;
        content.covered.extend(
            all.iter().filter(|it| it.counts || is_removed(&it.branch)).map(|it| it.id.mark()),
        );
        let sql = "SELECT mark FROM branches JOIN views ON views.branch = branches.row
            JOIN changes ON changes.row = change WHERE branches.repo = ?";
        content.covered.extend(db.column::<Mark>(sql, [repo])?);
        for (W(branch), W(id)) in
            db.all::<(_, W<Digest>)>("SELECT branch, id FROM heads WHERE repo = ?", [repo])?
        {
            content.covered.insert(id.mark());
            content.heads.push(Head { branch, id });
        }
        let sql = "SELECT id, commits FROM events WHERE repo = ? AND state IN (1, 2)";
        db.scan(sql, [repo], |(W(id), ids): (W<Digest>, Option<W<Vec<Digest>>>)| {
            let is_covered =
                ids.iter().flat_map(|ids| &ids.0).all(|id| content.covered.contains(&id.mark()));
            content.replaces.extend(is_covered.then(|| id.mark()));
            true
        })?;
        Ok(content)
    }

    fn make_snapshot(
        &mut self,
        Content { retained, covered, heads, replaces }: Content,
    ) -> Written<()> {
        let mut pieces = self.pack(retained)?;
        let (covered, replaces) = (Vec::from_iter(covered), Vec::from_iter(replaces));
        let (mut covered, mut replaces) = (covered.chunks(PART_MARKS), replaces.chunks(PART_MARKS));
        let mut heads = heads.chunks(PART_MARKS);
        // These go last, and in parts that never expire.
        loop {
            let (covered_now, heads_now) =
                (covered.next().unwrap_or_default(), heads.next().unwrap_or_default());
            let part =
                Part { retained: Vec::new(), covered: covered_now.into(), heads: heads_now.into() };
            pieces.push(Piece {
                part,
                replaces: replaces.next().unwrap_or_default().into(),
                ..Piece::default()
            });
            if covered.len() + replaces.len() + heads.len() == 0 {
                break;
            }
        }
        if pieces.len() > MAX_PARTS {
            return Err(WriteError::TooLarge(
                format!("a compaction has at most {MAX_PARTS} parts").into(),
            ));
        }
        let mut parts = Vec::new();
        for Piece { part, expiry, files, replaces, .. } in pieces {
            let draft = Draft::new(Kind::Part, MAIN_BRANCH, self.tx.now, part.to_bytes());
            parts.push(self.append_part(Draft { expiry, files, ..draft }, replaces)?);
        }
        self.intend(Intent::Compact(parts))
    }

    fn pack(&self, retained: Vec<Retained>) -> Written<Vec<Piece>> {
        let (mut pieces, now) =
            (Vec::<Piece>::new(), brokers::agreed_time(self.db, self.repo.row)?);
        let is_alive = |expiry: Option<Timestamp>| expiry.is_none_or(|it| it.to_time() > now);
        for mut change in retained.into_iter().filter(|it| is_alive(it.expiry)) {
            change.attachments.retain(|file| is_alive(file.expiry));
            let Retained { expiry, attachments, .. } = &change;
            let walk = Walk::new(attachments.iter().map(|file| file.root.id))
                .run(self.db, self.repo.row)?;
            let (bytes, blocks) = (change.to_bytes().len(), walk.present.len() + walk.absent.len());
            let fits = |piece: &mut Piece| {
                piece.expiry == *expiry
                    && piece.bytes + bytes <= PART_BYTES
                    && piece.files.len() + attachments.len() <= MAX_REFS
                    && piece.blocks + blocks <= MAX_FILE_BLOCKS
            };
            let mut piece = pieces.pop_if(fits).unwrap_or_default();
            (piece.expiry, piece.bytes, piece.blocks) =
                (*expiry, piece.bytes + bytes, piece.blocks + blocks);
            piece.files.extend(attachments);
            piece.part.retained.push(change);
            pieces.push(piece);
        }
        Ok(pieces)
    }
}
