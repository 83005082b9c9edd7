//! A [`Patch`]: one step of a change to a document, as it is both given and told.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::DocError;

/// The operations `add`, `remove` and `replace` of JSON Patch (RFC 6902), and `splice` for text.
/// A path is a JSON Pointer (RFC 6901), such as `/beds/0/name`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "lowercase", deny_unknown_fields)]
#[non_exhaustive]
pub enum Patch {
    /// Sets a key as [`Self::Replace`] does, or inserts an item before an index. The index `-` is the end.
    Add {
        path: String,
        value: Value,
    },
    Remove {
        path: String,
    },
    /// Sets a key or an item as one value, which is no edit if it equals the old one.
    Replace {
        path: String,
        value: Value,
    },
    /// Edits a string, or starts one under a new key. `at` and `delete` count Unicode code points.
    Splice {
        path: String,
        at: usize,
        #[serde(default)]
        delete: usize,
        #[serde(default)]
        insert: String,
    },
}

impl Patch {
    pub fn path(&self) -> &str {
        let (Self::Add { path, .. }
        | Self::Remove { path }
        | Self::Replace { path, .. }
        | Self::Splice { path, .. }) = self;
        path
    }
}

/// The path of a key in the object at `path`.
pub fn child_path(path: &str, key: &str) -> String {
    format!("{path}/{}", key.replace('~', "~0").replace('/', "~1"))
}

/// Refuses JSON text with an integer that parsing would round.
pub fn check_integers(json: &str) -> Result<(), DocError> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let tokens = json.split(|letter: char| {
        is_quoted ^= letter == '"' && !is_escaped;
        is_escaped = letter == '\\' && !is_escaped;
        is_quoted || !(letter.is_ascii_alphanumeric() || "+-.".contains(letter))
    });
    let is_integer = |token: &&str| {
        let digits = token.strip_prefix('-').unwrap_or(token);
        !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit())
    };
    // JavaScript writes the float 1e20 with all its zeros.
    let is_kept = |token: &str| {
        token.parse::<i64>().is_ok()
            || token.parse::<u64>().is_ok()
            || token.parse::<f64>().is_ok_and(|it| it.to_string() == token)
    };
    let rounded = tokens.filter(is_integer).find(|token| !is_kept(token));
    rounded.map_or(Ok(()), |token| Err(DocError::IntegerTooLarge(token.into())))
}

pub(super) fn keys(path: &str) -> Result<Vec<String>, DocError> {
    let is_escaped = path.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']));
    if !(is_escaped && (path.is_empty() || path.starts_with('/'))) {
        return Err(DocError::BadPath(path.into()));
    }
    Ok(path.split('/').skip(1).map(|key| key.replace("~1", "/").replace("~0", "~")).collect())
}

pub(super) fn index(key: &str) -> Option<usize> {
    key.parse().ok().filter(|index: &usize| index.to_string() == key)
}

/// JavaScript sends 1.0 back as 1, which is no edit.
pub(super) fn is_same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() != b.is_f64() => {
            let exact = |it: &serde_json::Number| {
                it.as_i128().or(it.as_f64().filter(|it| it.fract() == 0.0).map(|it| it as i128))
            };
            exact(a) == exact(b)
        }
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_same(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| is_same(a, b)))
        }
        _ => a == b,
    }
}
