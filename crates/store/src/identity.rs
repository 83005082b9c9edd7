//! Checks that a database, a place for packs and a secret belong together.
//!
//! The database holds a random store id and a hash of the secret, and the place holds a marker with
//! the same id. A first start writes the row, then the marker, and then records that it has; any of
//! these steps can be repeated after a crash, or raced by another replica.

use lofleet_wire::SymKey;

use crate::metrics::Metrics;
use crate::objects::Objects;
use crate::sql::{Sql, query};
use crate::{Database, Failure, OpenError, Place, pack};

pub(crate) const MARKER: &str = "packs/identity";
const MARKER_START: &str = "lofleet store ";
const FORMAT: u64 = 1;
pub(crate) const MAX_MARKER_BYTES: u64 = 256;

/// The values of `identity.stage`.
pub(crate) mod stage {
    pub(crate) const NEW: i64 = 0;
    pub(crate) const BOUND: i64 = 1;
    pub(crate) const FILLING: i64 = 2;
    pub(crate) const MOVED: i64 = 3;
}

pub(crate) struct Identity {
    pub(crate) store: [u8; 16],
    pub(crate) secret_check: [u8; 32],
    pub(crate) stage: i64,
}

pub(crate) fn secret_check(key: &SymKey) -> [u8; 32] {
    SymKey::derive("Lofleet secret check v1", &[&key.0]).0
}

impl Identity {
    pub(crate) async fn read(sql: &Sql) -> Result<Option<Self>, Failure> {
        let row = sql.first(query!("SELECT store, secret_check, stage FROM identity")).await?;
        Ok(row.map(|(store, secret_check, stage)| Self { store, secret_check, stage }))
    }

    /// Does nothing if the database has an identity.
    pub(crate) async fn insert(&self, sql: &Sql) -> Result<(), Failure> {
        let insert = "INSERT INTO identity VALUES (1, $1, $2, $3) ON CONFLICT DO NOTHING";
        sql.write(query!(insert, self.store, self.secret_check, self.stage)).await
    }

    pub(crate) async fn set_stage(sql: &Sql, stage: i64) -> Result<(), Failure> {
        sql.write(query!("UPDATE identity SET stage = $1", stage)).await
    }

    /// Whether the place's marker is this store's, or `None` if it has none.
    pub(crate) async fn owns(&self, objects: &Objects) -> Result<Option<bool>, Failure> {
        Ok(objects.get(MARKER, 0..MAX_MARKER_BYTES).await?.map(|found| found == self.marker()))
    }

    pub(crate) async fn mark(&self, objects: &Objects) -> Result<(), Failure> {
        objects.put(MARKER, self.marker().into()).await
    }

    fn marker(&self) -> String {
        format!("{MARKER_START}{FORMAT} {}\n", hex::encode(self.store))
    }
}

async fn is_newer(objects: &Objects) -> Result<bool, Failure> {
    let marker = objects.get(MARKER, 0..MAX_MARKER_BYTES).await?.unwrap_or_default();
    let rest = str::from_utf8(&marker).ok().and_then(|text| text.strip_prefix(MARKER_START));
    Ok(rest.and_then(|rest| rest.split(' ').next()?.parse().ok()) > Some(FORMAT))
}

/// Whether no community has used this database or this place. It makes the database's tables.
pub async fn is_vacant(
    database: Option<&Database>,
    packs: Option<&Place>,
) -> Result<bool, OpenError> {
    let mut is_vacant = true;
    if let Some(database) = database {
        let sql = Sql::open(database).await?;
        is_vacant &= Identity::read(&sql).await?.is_none();
        sql.close().await;
    }
    if let Some(packs) = packs {
        let objects = Objects::open(packs, Metrics::unregistered().s3_requests).await?;
        is_vacant &= !objects.has_any(pack::FOLDER).await?;
    }
    Ok(is_vacant)
}

pub(crate) async fn check(sql: &Sql, objects: &Objects, key: &SymKey) -> Result<(), OpenError> {
    let secret_check = secret_check(key);
    // The place is read first: a replica that wrote to it had made its row before.
    let is_taken = Identity::read(sql).await?.is_none() && objects.has_any(pack::FOLDER).await?;
    let identity = loop {
        match Identity::read(sql).await? {
            Some(identity) => break identity,
            None if is_taken => return Err(OpenError::EmptyDatabase(objects.place.to_string())),
            None => {
                let new = Identity { store: rand::random(), secret_check, stage: stage::NEW };
                new.insert(sql).await?;
            }
        }
    };
    match identity.stage {
        _ if identity.secret_check != secret_check => return Err(OpenError::WrongSecret),
        stage::FILLING => return Err(OpenError::Unfinished),
        stage::MOVED => return Err(OpenError::Moved),
        _ => {}
    }
    match identity.owns(objects).await? {
        Some(true) => {}
        None if identity.stage == stage::NEW => identity.mark(objects).await?,
        _ if is_newer(objects).await? => {
            return Err(OpenError::NewerPacks(objects.place.to_string()));
        }
        _ => return Err(OpenError::WrongPlace(objects.place.to_string())),
    }
    if identity.stage == stage::NEW {
        Identity::set_stage(sql, stage::BOUND).await?;
    }
    Ok(())
}
