//! Checks that a database, a place for packs and a secret belong together.
//!
//! The database holds a random store id and a hash of the secret, and the place holds a marker with
//! the same id. A first start writes the row, then the marker, and then records that it has; any of
//! these steps can be repeated after a crash, or raced by another replica.

use lofleet_wire::SymKey;

use crate::objects::Objects;
use crate::sql::{Sql, query};
use crate::{Failure, OpenError, pack};

const MARKER: &str = "packs/identity";
const MAX_MARKER_BYTES: u64 = 256;

struct Identity {
    store: [u8; 16],
    secret_check: [u8; 32],
    bound: bool,
}

pub(crate) async fn check(sql: &Sql, objects: &Objects, key: &SymKey) -> Result<(), OpenError> {
    let secret_check = SymKey::derive("Lofleet secret check v1", &[&key.0]).0;
    // The place is read first: a replica that wrote to it had made its row before.
    let is_taken = read(sql).await?.is_none() && objects.has_any(pack::FOLDER).await?;
    let identity = loop {
        match read(sql).await? {
            Some(identity) => break identity,
            None if is_taken => return Err(OpenError::EmptyDatabase(objects.place.to_string())),
            None => {
                let insert = "INSERT INTO identity VALUES (1, $1, $2, 0) ON CONFLICT DO NOTHING";
                sql.write(query!(insert, rand::random::<[u8; 16]>(), secret_check)).await?;
            }
        }
    };
    if identity.secret_check != secret_check {
        return Err(OpenError::WrongSecret);
    }
    let marker = format!("lofleet store 1 {}\n", hex::encode(identity.store));
    match objects.get(MARKER, 0..MAX_MARKER_BYTES).await? {
        Some(found) if found == marker => {}
        None if !identity.bound => objects.put(MARKER, marker.into()).await?,
        _ => return Err(OpenError::WrongPlace(objects.place.to_string())),
    }
    if !identity.bound {
        sql.write(query!("UPDATE identity SET bound = 1")).await?;
    }
    Ok(())
}

async fn read(sql: &Sql) -> Result<Option<Identity>, Failure> {
    let row = sql.first(query!("SELECT store, secret_check, bound FROM identity")).await?;
    Ok(row.map(|(store, secret_check, bound): (_, _, i64)| Identity {
        store,
        secret_check,
        bound: bound != 0,
    }))
}
