//! Forks to an epoch whose branches open with snapshots, in place of their history.

use std::collections::{BTreeMap, BTreeSet};

use lofleet_repo::{Attachment, CommitDraft, MAX_REFS, Retained, SnapshotPart};
use lofleet_wire::{CommitBody, Digest, Snapshot, Timestamp, Wire};

use super::append::Written;
use super::fork::fork;
use super::members::as_owner;
use crate::replica::repos::Repo;
use crate::replica::views::{self, View};
use crate::replica::{Tx, changes, commits, segments};
use crate::writer::{MAX_FILE_BLOCKS, count_blocks};
use crate::{Change, Position, WriteError};

/// A part of a snapshot ends before this size, unless it is one change.
const PART_BYTES: usize = 4 * 1024 * 1024;
const PART_MARKS: usize = PART_BYTES / 8;

/// What to keep of one branch, as of a position in its view.
pub(crate) struct Kept {
    pub(crate) changes: Vec<Change>,
    pub(crate) until: Position,
}

/// Changes that came after `kept` was worked out are kept as they are.
pub(crate) fn compact(tx: &mut Tx, repo: &Repo, mut kept: BTreeMap<Digest, Kept>) -> Written<()> {
    as_owner(tx, repo, |tx, government| {
        let mut snapshots = BTreeMap::new();
        for view in views::all(tx.db, repo.row)? {
            let Kept { mut changes, mut until } =
                kept.remove(&view.id).ok_or(WriteError::Outdated)?;
            while until.0 != view.end as u64 {
                let page = view.page(tx.db, until, tx.now)?;
                if page.starts_over {
                    return Err(WriteError::Outdated);
                }
                changes.extend(page.list);
                until = page.next;
            }
            snapshots.insert(view.id, snapshot(tx, repo, &view, changes)?);
        }
        fork(tx, repo, government, &[], Some(snapshots))
    })
}

#[derive(Default)]
struct Part {
    content: SnapshotPart,
    expiry: Option<Timestamp>,
    refs: Vec<Attachment>,
    bytes: usize,
    blocks: usize,
}

fn snapshot(tx: &Tx, repo: &Repo, view: &View, kept: Vec<Change>) -> Written<Vec<CommitDraft>> {
    let tip = segments::at(tx.db, view.segment.ok_or(WriteError::NotArrived)?)?;
    let line = segments::line(tx.db, repo.row, tip)?.ok_or(WriteError::NotArrived)?;
    let mut covered = BTreeSet::from_iter(changes::covered(tx.db, line[line.len() - 1].0.row)?);
    covered.extend(views::contents(tx.db, &line)?.into_iter().map(|(_, mark)| mark));

    let mut parts = Vec::<Part>::new();
    for mut change in kept.into_iter().map(Change::into_retained) {
        change.attachments.retain(|file| !tx.has_expired(file.expiry));
        let Retained { expiry, attachments, .. } = &change;
        let (bytes, blocks) =
            (change.to_bytes().len(), count_blocks(tx.db, repo.row, attachments)?);
        let fits = |part: &Part| {
            part.expiry == *expiry
                && part.bytes + bytes <= PART_BYTES
                && part.refs.len() + attachments.len() <= MAX_REFS
                && part.blocks + blocks <= MAX_FILE_BLOCKS
        };
        let mut part = parts.pop_if(|part| fits(part)).unwrap_or_default();
        (part.expiry, part.bytes, part.blocks) =
            (*expiry, part.bytes + bytes, part.blocks + blocks);
        part.refs.extend(attachments);
        part.content.retained.push(change);
        parts.push(part);
    }
    for marks in Vec::from_iter(covered).chunks(PART_MARKS) {
        let content = SnapshotPart { retained: Vec::new(), covered: marks.to_vec() };
        parts.push(Part { content, ..Part::default() });
    }
    let heads = commits::final_heads(tx.db, &tip)?;
    let draft = |Part { content, expiry, refs, .. }| {
        let body =
            CommitBody::Snapshot(Snapshot { heads: heads.clone(), content: content.to_bytes() });
        CommitDraft { refs, expiry, ..CommitDraft::new(body, tx.now) }
    };
    Ok(parts.into_iter().map(draft).collect())
}
