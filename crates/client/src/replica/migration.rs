//! Takes a replica from format 1 to format 2, with no broker.
//!
//! Each view keeps its changes and their positions, and what had not been sent is queued again. The
//! repositories themselves are upgraded when they next reach a broker.

use std::collections::BTreeMap;

use lofleet_repo::{BrokerHint, Policies, change_mark, v1};
use lofleet_wire::{Digest, PrivKey, PubKey, Role, SymKey, versioned};
use rusqlite::params;

use super::changes::{self, Source};
use super::keyring::DeviceState;
use super::repos::{Base, Seat, Summary, Upgrade};
use super::{Db, Stored, W, blob, commits};
use crate::platform;

const SET_ASIDE: &str = "ALTER TABLE commits RENAME TO old_commits;
    ALTER TABLE changes RENAME TO old_changes;
    DROP TABLE outbox; DROP TABLE logs; DROP TABLE waiting; DROP TABLE opened; DROP TABLE facts;
    DROP TABLE covers; DROP INDEX own_commits; DROP INDEX expiring_changes;
    ALTER TABLE heads RENAME TO old_heads;";
const COPY: &str = "INSERT INTO changes
    SELECT c.row, repo, branch, iif(kind = 2, 1, iif(c.row IN (SELECT change FROM views), 3, 5)),
        NULL, NULL, kind = 1, 0, x'', c.id, author, time, expiry, parents, attachments, ops
    FROM old_changes AS c JOIN segments ON segments.row = segment;
    INSERT INTO root_events SELECT repo, event FROM old_commits JOIN segments ON segments.row = segment
    WHERE branch ISNULL ORDER BY old_commits.row;
    DELETE FROM views WHERE change NOT IN (SELECT row FROM changes);";
const DROP: &str = "DROP TABLE old_changes; DROP TABLE old_commits; DROP TABLE old_heads;
    DROP TABLE rosters; DROP TABLE segments; DROP TABLE epochs; DROP TABLE stewards;
    ALTER TABLE repos DROP COLUMN genesis; ALTER TABLE branches DROP COLUMN segment;
    ALTER TABLE branches DROP COLUMN target; ALTER TABLE branches DROP COLUMN is_stale;
    ALTER TABLE branches DROP COLUMN is_owed;";

versioned! {
    struct OldSummary {
        seats: BTreeMap<PubKey, v1::Seat>,
        revoked: Vec<PubKey>,
        awaits_owner: bool,
        stewards: Vec<PubKey>,
        known_stewards: Vec<PubKey>,
    }
}

pub(super) fn to_format_2(db: &Db) -> Stored<()> {
    db.script(SET_ASIDE)?;
    db.script(include_str!("v2.sql"))?;
    db.script(COPY)?;
    for (row, W(author), W(id)) in
        db.all::<(i64, _, _)>("SELECT row, author, id FROM changes", [])?
    {
        db.run(
            "UPDATE changes SET mark = ? WHERE row = ?",
            params![change_mark(&author, &id), row],
        )?;
    }
    db.column("SELECT row FROM repos", [])?.into_iter().try_for_each(|repo| convert(db, repo))?;
    queue_again(db)?;
    db.script(DROP)
}

fn convert(db: &Db, repo: i64) -> Stored<()> {
    let sql = "SELECT id, name, parent, overlay, genesis, summary FROM repos WHERE row = ?";
    let Some((W(id), name, parent, W(overlay), W(genesis), W(old))) =
        db.first::<(_, String, Option<W<_>>, _, _, W<OldSummary>)>(sql, [repo])?
    else {
        return Ok(());
    };
    let (parent, access, brokers) =
        (parent.map(|it| it.0), access(db, repo)?, Vec::<BrokerHint>::new());
    let ticket =
        v1::Ticket { id, name, parent, overlay, genesis, access, brokers, peers: Vec::new() };
    let mut seats = Vec::from_iter(old.seats);
    seats.sort_by_key(|(_, seat)| (std::cmp::Reverse(seat.role), seat.rank));
    let mut members =
        Vec::from_iter(seats.into_iter().map(|(user, it)| Seat { user, role: it.role }));
    // In the user repository the devices were members.
    let user = DeviceState::load(db)?.map(|it| it.user).filter(|_| ticket.name.is_empty());
    let is_device = |seat: &mut Seat| user.is_some() && seat.role != Role::Owner;
    let devices = Vec::from_iter(members.extract_if(.., is_device).map(|seat| seat.user));
    let (policies, allows_sharing) = policies(db, repo)?;
    let summary = Summary {
        members,
        former: old.revoked.clone(),
        devices,
        allows_sharing,
        ..Summary::default()
    };
    let base = Base { policies, revoked: old.revoked, ..Base::default() };
    let upgrade =
        Upgrade { ticket, known: summary.clone(), successor: None, is_vouched_for: false };
    let sql = "UPDATE repos SET upgrade = ?, base = ?, summary = ?, is_due = 1 WHERE row = ?";
    db.run(sql, params![blob(&upgrade), blob(&base), blob(&summary), repo]).map(drop)
}

fn access(db: &Db, repo: i64) -> Stored<Vec<v1::Access>> {
    let epochs =
        db.all::<(_, Option<W<SymKey>>)>("SELECT keys, writer FROM epochs WHERE repo = ?", [repo])?;
    let mut stewards = db.decoded::<PrivKey>("SELECT seed FROM stewards WHERE repo = ?", [repo])?;
    let access = |(W(keys), writer): (_, Option<W<_>>)| v1::Access {
        keys,
        writer: writer.map(|it| it.0),
        stewards: std::mem::take(&mut stewards),
    };
    Ok(epochs.into_iter().map(access).collect())
}

/// Also says whether members may make links.
fn policies(db: &Db, repo: i64) -> Stored<(Policies, bool)> {
    let (mut policies, mut allows_sharing) = (Policies::default(), false);
    let sql = "SELECT segments.row, definition FROM branches
        JOIN segments ON segments.row = coalesce(target, segment) WHERE branches.repo = ? AND name NOTNULL";
    for (segment, W(definition)) in db.all::<(i64, W<v1::Definition>)>(sql, [repo])? {
        let sql =
            "SELECT DISTINCT bytes FROM old_heads JOIN old_commits ON old_commits.row = commit_row
            JOIN rosters ON rosters.row = roster WHERE old_heads.segment = ?";
        let mut roster = v1::Roster::of(&definition.branch);
        db.decoded(sql, [segment])?.iter().for_each(|other| roster.merge(other));
        let id: Digest = definition.policy().id;
        allows_sharing |= id == lofleet_repo::MAIN_BRANCH && definition.policy().allows_sharing;
        policies.branches.insert(id, Some(v1::policy_of(&definition, &roster)));
    }
    Ok((policies, allows_sharing))
}

/// Makes a commit for each change that is shown and was on no broker.
fn queue_again(db: &Db) -> Stored<()> {
    let sql = "SELECT changes.row, changes.repo FROM changes JOIN old_changes USING (row)
        JOIN old_commits ON old_commits.row = old_changes.commit_row
        WHERE source = ? AND changes.is_own AND exposure < 2 ORDER BY changes.row";
    let (mut rng, now) = (platform::rng(), platform::now());
    let user = DeviceState::load(db)?.map(|device| device.user);
    for (row, repo) in db.all(sql, [Source::Base])? {
        let Some(change) = changes::get(db, row)? else { continue };
        commits::repeat(db, repo, (row, user.unwrap_or(change.author)), change, now, &mut rng)?;
    }
    Ok(())
}
