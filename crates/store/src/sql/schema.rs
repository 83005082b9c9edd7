//! Brings the tables up to date. A released migration never changes; a new one is added.

use super::{Connection, Sql, query};
use crate::{Failure, OpenError};

const MIGRATIONS: &[&str] = &[include_str!("../../migrations/1.sql")];

pub(super) async fn migrate(sql: &Sql) -> Result<(), OpenError> {
    let known = MIGRATIONS.len() as i64;
    // With nothing to do, nothing is written, so a broker starts on a full disk.
    if version(&mut sql.read().await?).await.is_ok_and(|found| found == known) {
        return Ok(());
    }
    let mut transaction = sql.begin().await?;
    transaction.run(query!("CREATE TABLE IF NOT EXISTS format (version BIGINT NOT NULL)")).await?;
    let found = version(&mut transaction).await?;
    if found > known {
        return Err(OpenError::NewerFormat { found, known });
    }
    for (version, migration) in (1_i64..).zip(MIGRATIONS).filter(|(version, _)| *version > found) {
        for statement in statements(migration) {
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
