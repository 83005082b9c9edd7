//! The empty store that a restore or a move fills. No broker starts on it until it is whole.

use super::tables::{Part, TABLES};
use crate::identity::{self, Identity, stage};
use crate::metrics::Metrics;
use crate::objects::Objects;
use crate::sql::{Sql, query};
use crate::{CopyError, Failure, OpenError, Storage, pack};

pub(super) struct Target {
    sql: Sql,
    format: i64,
    pub(super) objects: Objects,
    /// What an earlier attempt left.
    pub(super) unfinished: Option<Identity>,
}

impl Target {
    /// Gives the database the tables of `format`; a broker then brings them up to date.
    pub(super) async fn open(storage: &Storage, format: i64) -> Result<Self, CopyError> {
        let sql = Sql::connect(&storage.database).await?;
        sql.migrate(format).await?;
        let objects = Objects::open(&storage.packs, Metrics::unregistered().s3_requests).await?;
        let check = identity::secret_check(&storage.key);
        match Identity::read(&sql).await? {
            Some(found) if found.stage == stage::BOUND && found.secret_check == check => {
                Err(CopyError::Done)
            }
            Some(found) if found.stage != stage::FILLING => {
                Err(CopyError::Occupied("the database".into()))
            }
            Some(found) if found.secret_check != check => Err(OpenError::WrongSecret.into()),
            unfinished => Ok(Self { sql, format, objects, unfinished }),
        }
    }

    /// A store id that no other store has.
    pub(super) fn new_id(&self) -> [u8; 16] {
        self.unfinished.as_ref().map_or_else(rand::random, |earlier| earlier.store)
    }

    /// Takes the database and the place for `identity`, and drops the rows of an earlier attempt.
    pub(super) async fn claim(&self, identity: &Identity) -> Result<(), CopyError> {
        if self.unfinished.as_ref().is_some_and(|earlier| earlier.store != identity.store) {
            return Err(CopyError::Occupied("the database".into()));
        }
        let is_ours = identity.owns(&self.objects).await? == Some(true);
        if !is_ours && self.objects.has_any(pack::FOLDER).await? {
            return Err(CopyError::Occupied(self.objects.place.to_string()));
        }
        Identity { stage: stage::FILLING, ..*identity }.insert(&self.sql).await?;
        identity.mark(&self.objects).await?;
        let empty = if self.sql.server().is_some() { "TRUNCATE" } else { "DELETE FROM" };
        for table in TABLES.iter().filter(|it| self.unfinished.is_some() && it.since <= self.format)
        {
            self.sql.write(query!(format!("{empty} {}", table.name))).await?;
        }
        Ok(())
    }

    /// Gives the count of rows.
    pub(super) async fn load(&self, part: Part) -> Result<u64, CopyError> {
        let rows = part.row_count();
        self.sql.write(part.into_insert().ok_or(CopyError::NewerFormat)?).await?;
        Ok(rows)
    }

    pub(super) async fn finish(self) -> Result<(), Failure> {
        Identity::set_stage(&self.sql, stage::BOUND).await?;
        self.sql.close().await;
        Ok(())
    }
}
