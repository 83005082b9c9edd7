//! A document's content as Automerge shows it, in a plain tree: [`Node`].

use std::collections::BTreeMap;

use automerge::{Automerge, ChangeHash, ObjId, ObjType, ROOT, ReadDoc, ScalarValue, Value};

pub(super) const MAX_DEPTH: usize = 64;

#[derive(Clone, PartialEq)]
pub(super) enum Node {
    Scalar(ScalarValue),
    Text(String),
    List(Vec<Node>),
    Map(BTreeMap<String, Node>),
}

impl Node {
    /// As of `heads`, or else as it is. `None` if it is too deep.
    pub(super) fn root(doc: &Automerge, heads: Option<&[ChangeHash]>) -> Option<Self> {
        Self::read(doc, Value::Object(ObjType::Map), &ROOT, heads, 0)
    }

    pub(super) fn read(
        doc: &impl ReadDoc,
        value: Value,
        id: &ObjId,
        heads: Option<&[ChangeHash]>,
        depth: usize,
    ) -> Option<Self> {
        let children = || {
            let values = heads.map_or_else(|| doc.values(id), |heads| doc.values_at(id, heads));
            values.map(|(value, id)| Self::read(doc, value, &id, heads, depth + 1))
        };
        Some(match value {
            Value::Scalar(scalar) => Self::Scalar(scalar.into_owned()),
            _ if depth >= MAX_DEPTH => return None,
            Value::Object(ObjType::Text) => {
                Self::Text(heads.map_or_else(|| doc.text(id), |heads| doc.text_at(id, heads)).ok()?)
            }
            Value::Object(ObjType::List) => Self::List(children().collect::<Option<_>>()?),
            Value::Object(ObjType::Map | ObjType::Table) => {
                let keys = heads.map_or_else(|| doc.keys(id), |heads| doc.keys_at(id, heads));
                Self::Map(
                    keys.zip(children())
                        .map(|(key, node)| Some((key, node?)))
                        .collect::<Option<_>>()?,
                )
            }
        })
    }

    /// `None` for a scalar.
    pub(super) fn kind(&self) -> Option<ObjType> {
        match self {
            Self::Scalar(_) => None,
            Self::Text(_) => Some(ObjType::Text),
            Self::List(_) => Some(ObjType::List),
            Self::Map(_) => Some(ObjType::Map),
        }
    }

    /// One of the same kind with nothing in it.
    pub(super) fn emptied(&self) -> Self {
        match self {
            Self::Scalar(_) => Self::Scalar(ScalarValue::Null),
            Self::Text(_) => Self::Text(String::new()),
            Self::List(_) => Self::List(Vec::new()),
            Self::Map(_) => Self::Map(BTreeMap::new()),
        }
    }
}
