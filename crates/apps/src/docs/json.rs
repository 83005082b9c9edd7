//! Reading and editing a [`Document`] as JSON, and its [`Conflict`]s.

use serde::Serialize;
use serde_json::{Map, Value, json};

use super::merged::{Draft, View};
use super::{DocError, DocVersion, Document, Patch, child_path, edit};

/// A value that does not show, though nobody who had seen it replaced it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Conflict {
    /// The same on every device.
    pub id: String,
    /// A JSON Pointer to where the value is, or was.
    pub path: String,
    pub kind: ConflictKind,
    pub value: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ConflictKind {
    /// Another value was written at the same time, and shows.
    Lost,
    /// It was edited while someone else removed or replaced it.
    Removed,
}

type Done = Result<(), DocError>;

impl Document {
    /// The value of one key, or else the whole document. Maps or lists that were made in one place at
    /// the same time are merged.
    pub fn to_json(&self, key: Option<&str>) -> Result<Option<Value>, DocError> {
        View::new(&self.state.model(), None).to_json(key)
    }

    pub fn conflicts(&self) -> Result<Vec<Conflict>, DocError> {
        let found = View::new(&self.state.model(), None).conflicts();
        found.into_iter().map(Conflict::try_from).collect()
    }

    /// Whether it has a key or a conflict.
    pub fn exists(&self) -> bool {
        self.state.exists()
    }

    /// As one value, which is never mixed with a concurrent one.
    pub async fn set(&mut self, key: &str, value: &str) -> Done {
        self.patch(None, &[Patch::Add { path: child_path("", key), value: value.into() }]).await
    }

    /// A key that it does not have is no edit.
    pub async fn unset(&mut self, key: &str) -> Done {
        self.merge(&Map::from_iter([(key.into(), Value::Null)])).await
    }

    /// Applies a JSON merge patch (RFC 7386) as one edit. Only the items of a list and the words of a
    /// string that differ are changed.
    pub async fn merge(&mut self, patch: &Map<String, Value>) -> Done {
        self.merge_at(None, patch).await
    }

    /// The same, to the document as it was at `base`. What came since merges with it.
    pub async fn merge_at(
        &mut self,
        base: Option<&DocVersion>,
        patch: &Map<String, Value>,
    ) -> Done {
        self.write(base, |draft, _| draft.merge(patch)).await
    }

    /// Applies all of `patches` in turn as one edit, or none, to the document as it was at `base` or
    /// else as it is.
    pub async fn patch(&mut self, base: Option<&DocVersion>, patches: &[Patch]) -> Done {
        self.write(base, |draft, _| patches.iter().try_for_each(|it| draft.apply(it))).await
    }

    /// Ends a conflict for every member, and leaves what shows.
    pub async fn dismiss(&mut self, id: &str) -> Done {
        self.write(None, |draft, view| {
            let found = view.conflicts().into_iter().find(|conflict| conflict.id == id);
            found.map(|it| draft.dismiss(&it)).ok_or_else(|| DocError::NoConflict(id.into()))
        })
        .await
    }

    /// Removes every key and conflict that it had at `base`, or else has. Its history stays until a
    /// compaction.
    pub async fn delete(&mut self, base: Option<&DocVersion>) -> Done {
        if !self.exists() {
            return Err(DocError::NoDocument(self.name.clone()));
        }
        self.write(base, |draft, view| {
            view.conflicts().iter().for_each(|conflict| draft.dismiss(conflict));
            draft.apply(&Patch::Replace { path: String::new(), value: json!({}) })
        })
        .await
    }

    async fn write(
        &mut self,
        base: Option<&DocVersion>,
        change: impl FnOnce(&mut Draft, &View) -> Done,
    ) -> Done {
        let scope = base.map(|base| base.scope(&self.state.model())).transpose()?;
        let ops = self.state.write(scope.as_ref(), change).map(|made| {
            made.map(|(promotions, change)| {
                edit::encode_promoting(&self.name, &promotions, &change)
            })
        });
        self.store(ops).await
    }
}
