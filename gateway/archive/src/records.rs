//! The records that the lexicons describe. No I/O.
//!
//! A PDS stores them unchecked. One that cannot be read counts as deleted, so a fault in its text or
//! its date is mended as it is read, and costs nobody their pins.

use jiff::Timestamp;
use lofleet_api::gateway::{Address, Did};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::names::Cid;

pub(crate) const ITEM: &str = "net.dmrg.archive.item";
/// Of items and mirrors together, in one repository.
pub(crate) const MAX_RECORDS: usize = 50_000;
pub(crate) const MAX_TITLE_BYTES: usize = 300;
pub(crate) const MAX_DESCRIPTION_BYTES: usize = 3000;
const MAX_FILE_NAME_BYTES: usize = 255;
const MAX_TYPE_BYTES: usize = 127;
const MAX_NAME_BYTES: usize = 253;

pub(crate) const LEXICONS: [(&str, &str); 4] = [
    (Item::COLLECTION, include_str!("../lexicons/net.dmrg.archive.item.json")),
    (Instance::COLLECTION, include_str!("../lexicons/net.dmrg.archive.instance.json")),
    (Entry::COLLECTION, include_str!("../lexicons/net.dmrg.auth.allowlist.json")),
    (Binding::COLLECTION, include_str!("../lexicons/net.dmrg.auth.gateway.json")),
];

pub(crate) trait Record: Serialize + DeserializeOwned + Send + Sync {
    const COLLECTION: &str;

    /// The bounds that its type does not express.
    fn check(&self) -> Result<(), String>;

    /// Makes valid the fields that only describe.
    fn mend(fields: &mut Fields) {
        clip(fields, "name", MAX_NAME_BYTES);
    }

    fn read(value: &Value) -> Option<Self> {
        let mut fields = value.as_object()?.clone();
        Self::mend(&mut fields);
        serde_json::from_value(fields.into()).ok()
    }
}

type Fields = serde_json::Map<String, Value>;

/// Cuts a text to `most` bytes, and removes what is empty or no text.
fn clip(fields: &mut Fields, name: &str, most: usize) {
    match fields.get_mut(name) {
        Some(Value::String(text)) if !text.is_empty() => {
            let end = (0..=most).rev().find(|at| text.is_char_boundary(*at));
            text.truncate(end.unwrap_or_default());
        }
        _ => drop(fields.remove(name)),
    }
}

fn remove_unless<T: DeserializeOwned>(fields: &mut Fields, name: &str) {
    if fields.get(name).is_some_and(|value| T::deserialize(value).is_err()) {
        fields.remove(name);
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Item {
    pub(crate) cid1: Cid,
    pub(crate) cid2: Cid,
    pub(crate) title: String,
    #[serde(default)]
    pub(crate) description: String,
    pub(crate) created_at: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) file_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) preview_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) gateway: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) mirror_of: Option<Source>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Source {
    pub(crate) uri: String,
    pub(crate) cid: Cid,
}

/// An account on the allowlist.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    pub did: Did,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
    pub(crate) created_at: Option<Timestamp>,
}

/// A gateway that the admin has bound to the archive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Instance {
    pub gateway: Address,
    /// The account that has its mirror records.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub did: Option<Did>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
    pub(crate) created_at: Option<Timestamp>,
}

/// Lets a gateway send signals about the repository that has this record.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Binding {
    pub(crate) gateway: Address,
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
    pub(crate) created_at: Option<Timestamp>,
}

/// In whole seconds.
pub(crate) fn now() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

fn fits(what: &str, text: Option<&str>, most: usize) -> Result<(), String> {
    match text.map_or(0, str::len) {
        bytes if bytes > most => Err(format!("{what} has {bytes} bytes, and may have {most}")),
        _ => Ok(()),
    }
}

pub(crate) fn check_text(title: Option<&str>, description: Option<&str>) -> Result<(), String> {
    if title == Some("") {
        return Err("an item needs a title".into());
    }
    fits("the title", title, MAX_TITLE_BYTES)?;
    fits("the description", description, MAX_DESCRIPTION_BYTES)
}

impl Item {
    pub(crate) fn cids(&self) -> [Cid; 2] {
        [self.cid1, self.cid2]
    }

    /// A mirror is none, so that it cannot keep alive what its publisher has withdrawn.
    pub(crate) fn original(value: &Value) -> Option<Self> {
        Self::read(value).filter(|item| item.mirror_of.is_none())
    }
}

impl Record for Item {
    const COLLECTION: &str = ITEM;

    fn check(&self) -> Result<(), String> {
        check_text(Some(&self.title), Some(&self.description))?;
        fits("the file's name", self.file_name.as_deref(), MAX_FILE_NAME_BYTES)?;
        fits("the preview's type", self.preview_type.as_deref(), MAX_TYPE_BYTES)
    }

    fn mend(fields: &mut Fields) {
        clip(fields, "title", MAX_TITLE_BYTES);
        clip(fields, "description", MAX_DESCRIPTION_BYTES);
        clip(fields, "fileName", MAX_FILE_NAME_BYTES);
        clip(fields, "previewType", MAX_TYPE_BYTES);
        remove_unless::<Timestamp>(fields, "createdAt");
        remove_unless::<Address>(fields, "gateway");
        fields.entry("title").or_insert("Untitled".into());
        fields.entry("createdAt").or_insert_with(|| now().to_string().into());
    }
}

impl Record for Entry {
    const COLLECTION: &str = "net.dmrg.auth.allowlist";

    fn check(&self) -> Result<(), String> {
        fits("the name", self.name.as_deref(), MAX_NAME_BYTES)
    }
}

impl Record for Instance {
    const COLLECTION: &str = "net.dmrg.archive.instance";

    fn check(&self) -> Result<(), String> {
        fits("the name", self.name.as_deref(), MAX_NAME_BYTES)
    }
}

impl Record for Binding {
    const COLLECTION: &str = "net.dmrg.auth.gateway";

    fn check(&self) -> Result<(), String> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn item(field: &str, value: Value) -> Value {
        let cid = "bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi";
        let mut item = json!({
            "cid1": cid, "cid2": cid, "title": "t", "createdAt": "2026-02-03T04:05:06.789+09:00",
        });
        item[field] = value;
        item
    }

    #[test]
    fn an_items_bounds_are_those_of_its_lexicon() {
        let lexicon: Value = serde_json::from_str(LEXICONS[0].1).unwrap();
        let fields = lexicon["defs"]["main"]["record"]["properties"].as_object().unwrap();
        // An address is bounded by its type.
        for (field, rule) in fields.iter().filter(|it| it.0 != "gateway") {
            let Some(most) = rule["maxLength"].as_u64() else { continue };
            let with = |length| item(field, "a".repeat(length as usize).into());
            let check = |length| Item::deserialize(with(length)).unwrap().check();
            assert!(check(most).is_ok() && check(most + 1).is_err(), "{field}");
            assert_eq!(Item::read(&with(most + 1)), Item::deserialize(with(most)).ok());
        }
    }

    #[test]
    fn no_fault_in_a_text_or_a_date_makes_a_record_count_as_deleted() {
        let did = Did::from_plc_bytes([1; 15]);
        for wrong in [json!(""), json!(7), json!(null), json!(["a"]), json!("한".repeat(2000))] {
            for field in ["title", "description", "fileName", "previewType", "createdAt", "gateway"]
            {
                Item::original(&item(field, wrong.clone())).unwrap().check().unwrap();
            }
            Entry::read(&json!({"did": did, "name": wrong})).unwrap().check().unwrap();
            let instance = json!({"gateway": Address([1; 16]), "name": wrong});
            Instance::read(&instance).unwrap().check().unwrap();
        }
    }

    #[test]
    fn a_mirror_or_a_record_without_two_cids_is_no_original() {
        assert!(Item::original(&item("laterField", json!(1))).is_some());
        let source = json!({"uri": "at://x", "cid": item("a", json!(0))["cid1"]});
        for (field, value) in
            [("mirrorOf", source), ("mirrorOf", json!("at://x")), ("cid2", json!("baf"))]
        {
            assert_eq!(Item::original(&item(field, value)), None, "{field}");
        }
    }
}
