//! A statement and its values, written once for both databases.
//!
//! `$1` to `$9` name values. A statement may also hold one of two marks, which stand for many:
//! `IN {list}`, and `{rows}`, a `SELECT` of whole rows. Text from users is only ever a value.

use bytes::Bytes;
use lofleet_wire::{Digest, PubKey, Sha256, choice};

pub(super) const LIST: &str = "IN {list}";
pub(super) const ROWS: &str = "{rows}";

choice! {
    /// Backups hold its encoding.
    pub(crate) enum Value {
        0 => Int(i64),
        1 => Blob(Bytes),
        2 => Text(String),
        /// Or anything else, which no table holds.
        3 => Null,
    }
}

macro_rules! value_from {
    ($($type:ty: $input:ident => $value:expr),* $(,)?) => {$(
        impl From<$type> for Value {
            fn from($input: $type) -> Self {
                $value
            }
        }
    )*};
}

value_from! {
    i64: number => Self::Int(number),
    u64: number => Self::Int(number.try_into().unwrap_or(i64::MAX)),
    usize: number => Self::Int(number.try_into().unwrap_or(i64::MAX)),
    &str: text => Self::Text(text.into()),
    &Bytes: bytes => Self::Blob(bytes.clone()),
    Digest: id => id.0.into(),
    Sha256: name => name.0.into(),
    PubKey: key => key.0.into(),
}

impl<const N: usize> From<[u8; N]> for Value {
    fn from(bytes: [u8; N]) -> Self {
        Self::Blob(Bytes::copy_from_slice(&bytes))
    }
}

#[derive(Clone)]
pub(crate) struct Query {
    pub(super) text: std::borrow::Cow<'static, str>,
    pub(super) values: Vec<Value>,
    /// What the mark stands for, row after row.
    pub(super) cells: Vec<Value>,
    /// 0 without a mark.
    pub(super) width: usize,
}

impl Query {
    pub(crate) fn new(text: impl Into<std::borrow::Cow<'static, str>>, values: Vec<Value>) -> Self {
        Self { text: text.into(), values, cells: Vec::new(), width: 0 }
    }

    /// The statement may run once for each item, so no `LIMIT` or sum may span them.
    pub(crate) fn list(self, items: impl IntoIterator<Item: Into<Value>>) -> Self {
        self.rows(items.into_iter().map(|item| [item.into()]))
    }

    pub(crate) fn rows<const N: usize>(self, rows: impl IntoIterator<Item = [Value; N]>) -> Self {
        Self { cells: rows.into_iter().flatten().collect(), width: N, ..self }
    }

    /// Like [`Self::rows`], for rows that follow one another in `cells`.
    pub(crate) fn cells(self, width: usize, cells: Vec<Value>) -> Self {
        Self { cells, width, ..self }
    }

    pub(super) fn has_no_rows(&self) -> bool {
        self.width > 0 && self.cells.is_empty()
    }
}

macro_rules! values {
    ($($value:expr),* $(,)?) => { [$($crate::sql::Value::from($value)),*] };
}

macro_rules! query {
    ($text:expr $(, $value:expr)* $(,)?) => {
        $crate::sql::Query::new($text, vec![$($crate::sql::Value::from($value)),*])
    };
}

pub(crate) use {query, values};
