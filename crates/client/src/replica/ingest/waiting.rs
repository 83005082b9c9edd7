//! Events whose commits cannot be judged yet.

use lofleet_repo::OpenedEvent;
use lofleet_wire::{Digest, Event, Raw};
use rusqlite::params;

use crate::replica::segments::Segment;
use crate::replica::{Db, Stored, W, blob};

#[derive(Clone, Copy)]
pub(super) enum Awaited {
    Parent(Digest),
    Object(Digest),
}

impl Awaited {
    fn columns(self) -> (bool, Vec<u8>) {
        match self {
            Self::Parent(id) => (false, blob(&id)),
            Self::Object(id) => (true, blob(&id)),
        }
    }
}

pub(super) fn has_any(db: &Db, segment: &Segment) -> Stored<bool> {
    Ok(db.value::<i64>("SELECT 1 FROM waiting WHERE segment = ?", [segment.row])?.is_some())
}

/// Any writer can repack a commit, and must not be able to hide its body that way. So only an event
/// that carries the body replaces another.
pub(super) fn add(
    db: &Db,
    segment: &Segment,
    event: &Raw<Event>,
    opened: &OpenedEvent,
    host: Option<i64>,
    on: Awaited,
) -> Stored<()> {
    let sql = "INSERT INTO waiting VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
                   is_object = excluded.is_object, awaited = excluded.awaited,
                   event = iif(?, excluded.event, event)";
    let (id, (is_object, awaited)) = (blob(&opened.commit.reference.id), on.columns());
    let (bytes, has_body) = (&event.bytes()[..], opened.body_block.is_some());
    db.run(sql, params![segment.row, id, is_object, awaited, host, bytes, has_body]).map(drop)
}

/// The event, and the host that it came from.
pub(super) fn get(
    db: &Db,
    segment: &Segment,
    id: &Digest,
) -> Stored<Option<(Raw<Event>, Option<i64>)>> {
    let sql = "SELECT event, host FROM waiting WHERE segment = ? AND id = ?";
    Ok(db.first(sql, params![segment.row, blob(id)])?.map(|(W(event), host)| (event, host)))
}

pub(super) fn remove(db: &Db, segment: &Segment, id: &Digest) -> Stored<()> {
    db.run("DELETE FROM waiting WHERE segment = ? AND id = ?", params![segment.row, blob(id)])?;
    Ok(())
}

pub(super) fn on(db: &Db, segment: &Segment, arrived: Awaited) -> Stored<Vec<Digest>> {
    let sql = "SELECT id FROM waiting WHERE segment = ? AND is_object = ? AND awaited = ?";
    let (is_object, id) = arrived.columns();
    db.decoded(sql, params![segment.row, is_object, id])
}

/// Some of the objects that commits of followed segments wait for, after the row `after`: that row,
/// the segment's, and the object.
pub(crate) fn objects(db: &Db, repo: i64, after: i64) -> Stored<Vec<(i64, i64, Digest)>> {
    let sql = "SELECT waiting.rowid, segment, awaited FROM segments
               CROSS JOIN waiting ON segment = row AND is_object = 1
               WHERE repo = ? AND purpose BETWEEN 1 AND 3 AND +waiting.rowid > ?
               ORDER BY +waiting.rowid LIMIT 64";
    let rows = db.all(sql, [repo, after])?;
    Ok(rows.into_iter().map(|(row, segment, W(object))| (row, segment, object)).collect())
}
