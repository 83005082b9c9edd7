//! Brings the tables up to date. A released migration never changes; a new one is added.

use super::{Connection, Sql, query};
use crate::{Failure, OpenError};

pub(crate) const MIGRATIONS: &[&str] =
    &[include_str!("../../migrations/1.sql"), include_str!("../../migrations/2.sql")];

pub(crate) const FORMAT: i64 = MIGRATIONS.len() as i64;

/// Replicas that start together take turns. The number spells "lofleet".
const TAKE_TURN: &[&str] =
    &["SET LOCAL statement_timeout = '25s'", "SELECT pg_advisory_xact_lock(30521783180682612)"];

/// Brings the tables to format `known`.
pub(super) async fn migrate(sql: &Sql, known: i64) -> Result<(), OpenError> {
    // With nothing to do, nothing is written, so a broker starts on a full disk.
    if version(&mut sql.read().await?).await.is_ok_and(|found| found == known) {
        return Ok(());
    }
    let mut transaction = sql.begin().await?;
    for statement in sql.server().map_or(&[][..], |_| TAKE_TURN) {
        transaction.run(query!(*statement)).await?;
    }
    transaction.run(query!("CREATE TABLE IF NOT EXISTS format (version BIGINT NOT NULL)")).await?;
    let found = version(&mut transaction).await?;
    if found > known {
        return Err(OpenError::NewerFormat(found));
    }
    for (version, migration) in (1_i64..).zip(MIGRATIONS).take(known as usize).skip(found as usize)
    {
        for mut statement in statements(migration) {
            if sql.server().is_some() {
                statement = statement.replace(" BLOB", " BYTEA").replace(" WITHOUT ROWID", "");
            }
            transaction.run(query!(statement)).await?;
        }
        transaction.run(query!("INSERT INTO format VALUES ($1)", version)).await?;
    }
    Ok(transaction.commit().await?)
}

async fn version(connection: &mut Connection) -> Result<i64, Failure> {
    let newest = query!("SELECT version FROM format ORDER BY version DESC LIMIT 1");
    Ok(connection.first(newest).await?.unwrap_or(0))
}

fn statements(migration: &str) -> Vec<String> {
    let lines = migration.lines().filter(|line| !line.trim_start().starts_with("--"));
    let text = lines.collect::<Vec<_>>().join("\n");
    text.split(';').map(str::trim).filter(|part| !part.is_empty()).map(Into::into).collect()
}
