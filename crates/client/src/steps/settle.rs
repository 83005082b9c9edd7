//! Brings a repository's segments and views in line with its root branches.

use std::collections::{BTreeSet, HashMap, HashSet};

use lofleet_repo::{CommitDraft, Definition, Government, Mark, mark, unix_millis};
use lofleet_wire::{CommitBody, CommitType, Digest, Event, Raw, Timestamp, Transaction};
use rusqlite::params;

use super::append::{append, may};
use super::user_repo;
use crate::WriteError;
use crate::replica::epochs::Records;
use crate::replica::ingest::Ingest;
use crate::replica::repos::{self, Repo, Summary};
use crate::replica::segments::{self, Purpose, Segment};
use crate::replica::views::{self, View};
use crate::replica::{Stored, Tx, W, blob, changes};

/// The most root branches that are followed without their epochs standing. A revoked owner can make
/// any number.
const MAX_FALLEN_ROOTS: usize = 64;

/// Takes events from the log of `host`, or from elsewhere, and gives how many commits were applied.
pub(crate) fn receive(
    tx: &mut Tx,
    repo: &Repo,
    segment: &Segment,
    events: &[Raw<Event>],
    host: Option<i64>,
) -> Stored<u64> {
    ingest(tx, repo, segment, |ingest| ingest.handle_events(events, host))
}

/// The same for the commits that waited for an object.
pub(crate) fn receive_object(
    tx: &mut Tx,
    repo: &Repo,
    segment: &Segment,
    id: Digest,
) -> Stored<u64> {
    ingest(tx, repo, segment, |ingest| ingest.handle_object(id))
}

fn ingest(
    tx: &mut Tx,
    repo: &Repo,
    segment: &Segment,
    work: impl FnOnce(&mut Ingest) -> Stored<()>,
) -> Stored<u64> {
    let mut ingest = Ingest::new(tx, repo, segment)?;
    work(&mut ingest)?;
    let applied = ingest.finish()?;
    if applied > 0 {
        if segment.keys.is_root() { settle(tx, repo) } else { advance(tx, repo) }?;
    }
    Ok(applied)
}

/// After a change to a root branch, or to the keys at hand.
pub(crate) fn settle(tx: &mut Tx, repo: &Repo) -> Stored<()> {
    let mut records = Records::load(tx.db, repo)?;
    if records.open_envelopes(tx, repo)? {
        match user_repo::record_repo(tx, repo) {
            Err(WriteError::Storage(error)) => return Err(error),
            Err(error) => tracing::warn!("cannot pass keys on to your other devices: {error}"),
            Ok(()) => {}
        }
    }
    let Some(government) = records.government() else { return Ok(()) };
    let (all, branches) = (segments::all(tx.db, repo.row)?, government.branches());
    let by_id: HashMap<_, _> = all.iter().map(|it| (it.keys.definition.id, *it)).collect();
    let targets: Option<Vec<_>> = branches.map(|branches| {
        branches.into_values().filter_map(|it| Some((it, by_id.get(&it.object.id)?.row))).collect()
    });
    views::aim(tx.db, repo.row, targets.as_deref())?;
    let is_safe = government.is_safe() && !is_exposed(tx, repo, &government)?;
    assign_purposes(tx, repo, &government, &all, targets.as_deref(), is_safe)?;

    let compactions = |epoch: &Digest| government.charter(epoch).map(|it| it.compactions);
    let kept =
        all.iter().map(|it| it.epoch).chain(government.tips.iter().copied()).filter(|epoch| {
            government.stands(epoch) && compactions(epoch) == compactions(&government.current())
        });
    let stewards: BTreeSet<_> =
        kept.filter_map(|it| Some(government.charter(&it)?.steward)).collect();
    let followed = segments::followed(tx.db, repo.row)?.into_iter().filter(|it| it.keys.is_root());
    let known = followed.map(|root| root.epoch).chain(government.tips.iter().copied());
    let before = repos::summary(tx.db, repo.row)?;
    let summary = Summary {
        seats: government.seats.clone(),
        revoked: government.revoked().into_iter().collect(),
        awaits_owner: !is_safe,
        known_stewards: known.filter_map(|it| Some(government.charter(&it)?.steward)).collect(),
        stewards: stewards.into_iter().collect(),
    };
    repos::set_summary(tx.db, repo, &summary)?;
    tx.has_queued = true;
    advance(tx, repo)?;
    if before.revoked != summary.revoked {
        let depends =
            |it: &Repo| it.row != repo.row && (repo.is_users() || it.parent == Some(repo.id));
        let dependants =
            repos::all(tx.db)?.into_iter().filter(|it| repo.parent.is_none() && depends(it));
        dependants.into_iter().try_for_each(|other| settle(tx, &other))?;
    }
    Ok(())
}

/// Whether someone has the keys who was revoked elsewhere: from a private branch's parent, or as one
/// of this user's devices.
fn is_exposed(tx: &Tx, repo: &Repo, government: &Government) -> Stored<bool> {
    let revoked = repos::revoked_in_parent(tx.db, repo)?;
    Ok(revoked.iter().any(|user| government.seats.contains_key(user))
        || (!repo.is_users() && user_repo::is_working_key_known(tx.db)?))
}

fn assign_purposes(
    tx: &Tx,
    repo: &Repo,
    government: &Government,
    all: &[Segment],
    targets: Option<&[(&Definition, i64)]>,
    is_safe: bool,
) -> Stored<()> {
    let mut purposes = HashMap::new();
    for &(_, tip) in targets.unwrap_or_default() {
        let line = segments::line(tx.db, repo.row, segments::at(tx.db, tip)?)?.unwrap_or_default();
        purposes.extend(line.iter().map(|(segment, _)| (segment.row, Purpose::History)));
        purposes.insert(tip, if is_safe { Purpose::Open } else { Purpose::History });
    }
    let compactions = |epoch: &Digest| government.charter(epoch).map(|it| it.compactions);
    let mut fallen_roots = 0;
    for segment in all {
        let (epoch, is_root) = (&segment.epoch, segment.keys.is_root());
        let is_older =
            compactions(epoch).is_some_and(|n| Some(n) < compactions(&government.current()));
        fallen_roots += usize::from(is_root && !government.stands(epoch));
        let purpose = match purposes.get(&segment.row) {
            _ if is_root && (government.stands(epoch) || fallen_roots <= MAX_FALLEN_ROOTS) => {
                Purpose::Root
            }
            Some(&purpose) => purpose,
            None if !is_root && is_older && targets.is_some() => Purpose::Dropped,
            None => Purpose::Idle,
        };
        segments::set_purpose(tx.db, segment, purpose, unix_millis(tx.now) as i64)?;
        if purposes.contains_key(&segment.row) {
            let charters =
                government.tips.iter().chain([epoch]).filter_map(|it| government.charter(it));
            let guards: BTreeSet<_> = charters.map(|charter| charter.steward).collect();
            segments::set_guards(tx.db, segment, &guards.into_iter().collect())?;
        }
    }
    Ok(())
}

/// Moves each stale view to its target, once all of that has arrived.
pub(crate) fn advance(tx: &mut Tx, repo: &Repo) -> Stored<()> {
    for view in views::all(tx.db, repo.row)?.into_iter().filter(|view| view.is_stale) {
        let Some(tip) = view.target.map(|row| segments::at(tx.db, row)).transpose()? else {
            continue;
        };
        let Some(line) = segments::line(tx.db, repo.row, tip)? else { continue };
        if !views::has_arrived(tx.db, &line)? {
            continue;
        }
        let mut present = changes::covered(tx.db, line[line.len() - 1].0.row)?;
        let mut contents = views::contents(tx.db, &line)?;
        present.extend(contents.iter().map(|(_, mark)| mark));
        let left_behind = left_behind(tx, repo, &view, present)?;
        let is_owed = !left_behind.is_empty() && !may(tx, repo, &tip, CommitType::Transaction)?;
        if !left_behind.is_empty() && !is_owed {
            left_behind.into_iter().try_for_each(|change| repeat(tx, repo, &tip, change))?;
            contents = views::contents(tx.db, &line)?;
        }
        let view = views::find(tx.db, repo.row, &view.id)?.unwrap_or(view);
        view.rebuild(tx.db, contents.into_iter().map(|(row, _)| row).collect(), is_owed)?;
        repos::set_due(tx.db, repo.row, true)?;
        tx.has_applied = true;
    }
    if repo.is_users() { user_repo::absorb(tx, repo) } else { Ok(()) }
}

/// The rows of this device's changes to a branch that are not `present`, oldest first.
fn left_behind(tx: &Tx, repo: &Repo, view: &View, mut present: HashSet<Mark>) -> Stored<Vec<i64>> {
    let sql = "SELECT changes.row, author, changes.id FROM segments
               CROSS JOIN changes ON segment = segments.row
               WHERE repo = ? AND branch = ? AND kind = 1 AND (expiry ISNULL OR expiry > ?)
               ORDER BY changes.row";
    let own = tx.db.all(sql, params![repo.row, blob(&view.id), Timestamp::at(tx.now).0])?;
    let absent = own.into_iter().filter(|(_, W(author), W(id))| present.insert(mark(author, id)));
    Ok(absent.map(|(row, ..)| row).collect())
}

/// Commits a change again, under its old id and time.
fn repeat(tx: &mut Tx, repo: &Repo, tip: &Segment, row: i64) -> Stored<()> {
    let Some(change) = changes::get(tx.db, row)? else { return Ok(()) };
    let draft = CommitDraft {
        refs: change.attachments,
        expiry: change.expires.map(Timestamp::at),
        origin: Some(change.id),
        ..CommitDraft::new(CommitBody::Transaction(Transaction { ops: change.ops }), change.time)
    };
    match append(tx, repo, tip, draft) {
        Err(WriteError::Storage(error)) => return Err(error),
        Err(error) => tracing::warn!("cannot commit change {} again: {error}", change.id),
        Ok(_) => {}
    }
    Ok(())
}
