//! Rows as tuples of plain values.

use bytes::Bytes;
use lofleet_wire::{Digest, PubKey};
use sqlx::Row as _;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;

use super::Value;

pub(crate) enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

pub(crate) trait Column: Sized {
    fn read(row: &Row, index: usize) -> sqlx::Result<Self>;
}

pub(crate) trait FromRow: Sized {
    fn from_row(row: &Row) -> sqlx::Result<Self>;
}

macro_rules! column {
    ($($type:ty: $stored:ty => $convert:expr),* $(,)?) => {$(
        impl Column for $type {
            fn read(row: &Row, index: usize) -> sqlx::Result<Self> {
                let stored: $stored = match row {
                    Row::Sqlite(row) => row.try_get(index)?,
                    Row::Postgres(row) => row.try_get(index)?,
                };
                $convert(stored).map_err(|error| sqlx::Error::Decode(Box::new(error)))
            }
        }
    )*};
}

column! {
    i64: i64 => Self::try_from,
    u64: i64 => Self::try_from,
    String: &str => Self::try_from,
    Bytes: Vec<u8> => Self::try_from,
    [u8; 16]: &[u8] => Self::try_from,
    [u8; 32]: &[u8] => Self::try_from,
    Digest: &[u8] => |bytes| <[u8; 32]>::try_from(bytes).map(Self),
    PubKey: &[u8] => |bytes| <[u8; 32]>::try_from(bytes).map(Self),
}

impl<T: Column> FromRow for T {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        T::read(row, 0)
    }
}

/// Whatever the row holds.
impl FromRow for Vec<Value> {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        let width = match row {
            Row::Sqlite(row) => row.len(),
            Row::Postgres(row) => row.len(),
        };
        let value = |index| {
            i64::read(row, index)
                .map(Value::Int)
                .or_else(|_| String::read(row, index).map(Value::Text))
                .or_else(|_| Bytes::read(row, index).map(|bytes| Value::Blob(bytes.into())))
        };
        (0..width).map(value).collect()
    }
}

macro_rules! tuples {
    ($(($($type:ident $index:tt),*))*) => {$(
        impl<$($type: Column),*> FromRow for ($($type),*) {
            fn from_row(row: &Row) -> sqlx::Result<Self> {
                Ok(($($type::read(row, $index)?),*))
            }
        }
    )*};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
}
