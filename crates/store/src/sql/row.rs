//! Rows as tuples of plain values.

use bytes::Bytes;
use lofleet_wire::{Digest, PubKey};
use sqlx::Row as _;
use sqlx::sqlite::SqliteRow;

pub(crate) enum Row {
    Sqlite(SqliteRow),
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
}
