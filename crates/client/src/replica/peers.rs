//! Where other communities can join a repository's overlay, and requests to federate it.

use lofleet_wire::limits::MAX_PEER_HINTS;
use lofleet_wire::{Federate, Peer};
use rusqlite::params;

use super::{Db, Stored, W, blob};

pub(crate) fn bounded(peers: &[Peer]) -> Vec<Peer> {
    peers.iter().filter(|peer| peer.address.is_shareable()).take(MAX_PEER_HINTS).cloned().collect()
}

pub(crate) fn known(db: &Db, repo: i64) -> Stored<Vec<Peer>> {
    let peers = db.value::<W<_>>("SELECT peers FROM repos WHERE row = ?", [repo])?;
    Ok(peers.map(|peers| peers.0).unwrap_or_default())
}

pub(crate) fn set_known(db: &Db, repo: i64, peers: &Vec<Peer>) -> Stored<()> {
    db.run("UPDATE repos SET peers = ? WHERE row = ?", params![blob(peers), repo]).map(drop)
}

/// Queues the request for each of the repository's brokers, in place of any earlier one. With no
/// peers, it names those that were named last.
pub(crate) fn queue(db: &Db, repo: i64, is_wanted: bool, peers: &[Peer]) -> Stored<()> {
    if !peers.is_empty() {
        db.run("UPDATE repos SET hints = ? WHERE row = ?", params![blob(&bounded(peers)), repo])?;
    }
    let hints = db.value::<W<_>>("SELECT hints FROM repos WHERE row = ?", [repo])?;
    let request = &Federate { is_wanted, peers: hints.map(|hints| hints.0).unwrap_or_default() };
    db.run("UPDATE hosts SET federate = ? WHERE repo = ?", params![blob(request), repo]).map(drop)
}

pub(crate) fn queued(db: &Db, host: i64) -> Stored<Option<Federate>> {
    let sql = "SELECT federate FROM hosts WHERE row = ? AND federate NOTNULL";
    Ok(db.value::<W<_>>(sql, [host])?.map(|request| request.0))
}

pub(crate) fn mark_answered(db: &Db, host: i64, request: &Federate) -> Stored<()> {
    let sql = "UPDATE hosts SET federate = NULL WHERE row = ? AND federate = ?";
    db.run(sql, params![host, blob(request)]).map(drop)
}
