//! Rows as tuples of plain values.

use bytes::Bytes;
use lofleet_wire::{Digest, PubKey, Sha256};

use super::Value;

pub(crate) type Row = Vec<Value>;

/// Each gives `None` for what is not of its type.
pub(crate) trait Column: Sized {
    fn read(value: Value) -> Option<Self>;
}

pub(crate) trait FromRow: Sized {
    fn from_row(row: Row) -> Option<Self>;
}

macro_rules! column {
    ($($type:ty: $kind:ident($stored:ident) => $converted:expr),* $(,)?) => {$(
        impl Column for $type {
            fn read(value: Value) -> Option<Self> {
                if let Value::$kind($stored) = value { $converted } else { None }
            }
        }
    )*};
}

column! {
    i64: Int(number) => Some(number),
    u64: Int(number) => number.try_into().ok(),
    String: Text(text) => Some(text),
    Bytes: Blob(bytes) => Some(bytes),
    [u8; 16]: Blob(bytes) => bytes[..].try_into().ok(),
    [u8; 32]: Blob(bytes) => bytes[..].try_into().ok(),
    Digest: Blob(bytes) => bytes[..].try_into().ok().map(Self),
    Sha256: Blob(bytes) => bytes[..].try_into().ok().map(Self),
    PubKey: Blob(bytes) => bytes[..].try_into().ok().map(Self),
}

impl<T: Column> FromRow for T {
    fn from_row(row: Row) -> Option<Self> {
        T::read(row.into_iter().next()?)
    }
}

impl FromRow for Row {
    fn from_row(row: Row) -> Option<Self> {
        Some(row)
    }
}

macro_rules! tuples {
    ($(($($type:ident)*))*) => {$(
        impl<$($type: Column),*> FromRow for ($($type),*) {
            fn from_row(row: Row) -> Option<Self> {
                let mut values = row.into_iter();
                Some(($($type::read(values.next()?)?),*))
            }
        }
    )*};
}

tuples! { (A B) (A B C) (A B C D) (A B C D E) (A B C D E F) (A B C D E F G) }
