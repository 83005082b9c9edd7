//! The [`Record`] of where a Community's data is and which key it belongs to, in a ConfigMap that
//! outlives the Community.
//!
//! It is first written when a broker has opened the storage, and before that has any member. Until
//! then the storage and the secret can be corrected freely.

use lofleet_wire::PubKey;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Pass;
use super::build::Desired;
use crate::kinds::{Kind, text};
use crate::objects::Wanted;
use crate::problem::{Problem, Reason};
use crate::resources::Layout;

const KEY: &str = "record";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Record {
    version: u32,
    pub(super) broker_key: PubKey,
    pub(super) layout: Layout,
    /// Set from the start of a move to its end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) moving_from: Option<Layout>,
}

impl Record {
    pub(super) fn new(broker_key: PubKey, layout: Layout, moving_from: Option<Layout>) -> Self {
        Self { version: VERSION, broker_key, layout, moving_from }
    }

    /// Where the data is until any move has ended.
    pub(super) fn source(&self) -> &Layout {
        self.moving_from.as_ref().unwrap_or(&self.layout)
    }

    fn decode(object: &Value) -> Option<Self> {
        serde_json::from_str(text(&object["data"][KEY]))
            .ok()
            .filter(|it: &Self| it.version == VERSION)
    }
}

impl Pass<'_> {
    pub(super) async fn read_record(&mut self) -> Result<(), Problem> {
        let name = self.names.record();
        let unreadable = || {
            Reason::InvalidSpec
                .because(format!("ConfigMap {name} was edited, or comes from a newer operator"))
        };
        let object = self.objects.get(Kind::CONFIG_MAP, &name).await?;
        self.record = object.map(|it| Record::decode(&it).ok_or_else(unreadable)).transpose()?;
        self.status.storage = self.record.as_ref().map(|it| it.layout.clone());
        Ok(())
    }

    pub(super) async fn write_record(
        &mut self,
        desired: &Desired<'_>,
        record: Record,
    ) -> Result<(), Problem> {
        let body = json!({"metadata": desired.kept(), "data": {KEY: json!(record).to_string()}});
        self.objects.sync(&Wanted::new(Kind::CONFIG_MAP, self.names.record(), Some(body))).await?;
        (self.status.storage, self.record) = (Some(record.layout.clone()), Some(record));
        Ok(())
    }
}
