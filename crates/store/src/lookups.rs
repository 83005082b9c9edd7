//! The index that finds an event by its first block or by its hash.
//!
//! Its keys are random, and SQLite logs whole pages, so in one large index each event would cost a
//! page. New entries go to a small table instead, whose pages the events of a commit share, and
//! move on in bulk. PostgreSQL logs rows, and needs no such step.

use crate::Failure;
use crate::sql::{Connection, query, values};
use crate::store::Inner;

/// Entries move on when a new one is a multiple of this. They are keyed hashes, so that is once in
/// so many on average, with no count to keep.
const MOVE_EVERY: i64 = 16_384;

/// An event's lookup number, topic and position.
pub(crate) type Entry = (i64, i64, u64);

/// Selects `columns` of the events whose entries meet `condition`.
macro_rules! select_events {
    ($columns:literal, $condition:literal) => {
        concat!(
            select_events!($columns, "fresh_lookups", $condition),
            " UNION ALL ",
            select_events!($columns, "lookups", $condition)
        )
    };
    ($columns:literal, $table:literal, $condition:literal) => {
        concat!(
            "SELECT ",
            $columns,
            " FROM ",
            $table,
            " AS l CROSS JOIN events AS e WHERE e.topic = l.topic AND e.position = l.position AND ",
            $condition
        )
    };
}
pub(crate) use select_events;

pub(crate) async fn add(
    store: &Inner,
    transaction: &mut Connection,
    mut entries: Vec<Entry>,
) -> Result<(), Failure> {
    entries.sort_unstable();
    let rows = entries.iter().map(|&(lookup, topic, position)| values![lookup, topic, position]);
    if store.sql.server().is_some() {
        return transaction.run(query!("INSERT INTO lookups {rows}").rows(rows)).await;
    }
    transaction.run(query!("INSERT INTO fresh_lookups {rows}").rows(rows)).await?;
    if entries.iter().any(|(lookup, ..)| lookup % MOVE_EVERY == 0) {
        transaction.run(query!("INSERT INTO lookups SELECT * FROM fresh_lookups")).await?;
        transaction.run(query!("DELETE FROM fresh_lookups")).await?;
    }
    Ok(())
}

/// Drops the entries of a topic's events after a position, given their lookup numbers.
pub(crate) async fn remove(
    transaction: &mut Connection,
    topic: i64,
    after: i64,
    lookups: &[i64],
) -> Result<(), Failure> {
    for delete in [
        "DELETE FROM lookups WHERE lookup IN {list} AND topic = $1 AND position > $2",
        "DELETE FROM fresh_lookups WHERE lookup IN {list} AND topic = $1 AND position > $2",
    ] {
        transaction.run(query!(delete, topic, after).list(lookups.iter().copied())).await?;
    }
    Ok(())
}
