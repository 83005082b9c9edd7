//! Applies a JSON merge patch. Objects merge key by key, also between members; the rest is replaced.

use automerge::transaction::{Transactable, Transaction};
use automerge::{AutomergeError, ObjId, ObjType, ReadDoc, ScalarValue};
use serde_json::{Map, Value};

use super::node::MAX_DEPTH;

/// Whether a value at this depth can be read back.
pub(super) fn fits(value: &Value, depth: usize) -> bool {
    match value {
        Value::Array(items) => depth < MAX_DEPTH && items.iter().all(|it| fits(it, depth + 1)),
        Value::Object(map) => depth < MAX_DEPTH && map.values().all(|it| fits(it, depth + 1)),
        _ => true,
    }
}

pub(super) fn merge(
    edit: &mut Transaction,
    map: &ObjId,
    patch: &Map<String, Value>,
) -> Result<(), AutomergeError> {
    for (key, value) in patch {
        match (value, edit.get(map, key)?) {
            (Value::Null, None) => {}
            (Value::Null, Some(_)) => edit.delete(map, key)?,
            (Value::Object(inner), Some((automerge::Value::Object(ObjType::Map), id))) => {
                merge(edit, &id, inner)?
            }
            (Value::Object(inner), _) => {
                let id = edit.put_object(map, key, ObjType::Map)?;
                merge(edit, &id, inner)?;
            }
            _ => put(edit, map, key, value)?,
        }
    }
    Ok(())
}

fn put(
    edit: &mut Transaction,
    map: &ObjId,
    key: &str,
    value: &Value,
) -> Result<(), AutomergeError> {
    match leaf(value) {
        Ok(scalar) => edit.put(map, key, scalar),
        Err(kind) => edit.put_object(map, key, kind).and_then(|id| fill(edit, &id, value)),
    }
}

/// Fills an empty map or list.
fn fill(edit: &mut Transaction, id: &ObjId, value: &Value) -> Result<(), AutomergeError> {
    for (key, value) in value.as_object().into_iter().flatten() {
        put(edit, id, key, value)?;
    }
    for (at, value) in value.as_array().into_iter().flatten().enumerate() {
        match leaf(value) {
            Ok(scalar) => edit.insert(id, at, scalar)?,
            Err(kind) => edit.insert_object(id, at, kind).and_then(|id| fill(edit, &id, value))?,
        }
    }
    Ok(())
}

fn leaf(value: &Value) -> Result<ScalarValue, ObjType> {
    Ok(match value {
        Value::Array(_) => return Err(ObjType::List),
        Value::Object(_) => return Err(ObjType::Map),
        Value::Null => ScalarValue::Null,
        Value::Bool(value) => (*value).into(),
        Value::String(text) => text.as_str().into(),
        Value::Number(number) => match (number.as_i64(), number.as_u64()) {
            (Some(signed), _) => signed.into(),
            (None, Some(unsigned)) => unsigned.into(),
            (None, None) => number.as_f64().unwrap_or_default().into(),
        },
    })
}
