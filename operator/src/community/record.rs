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
use crate::resources::{Community, Layout};

const KEY: &str = "record";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Record {
    version: u32,
    /// That of the Community that wrote it.
    uid: Option<String>,
    pub(super) broker_key: PubKey,
    pub(super) layout: Layout,
    /// Set from the start of a move to its end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) moving_from: Option<Layout>,
}

impl Record {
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
            Reason::InvalidSpec.because(format!(
                "ConfigMap {name} was edited, or needs a newer version of Lofleet"
            ))
        };
        let object = self.objects.get(Kind::CONFIG_MAP, &name).await?;
        self.record = object.map(|it| Record::decode(&it).ok_or_else(unreadable)).transpose()?;
        // A successor that asks for a restore starts afresh. The restore leaves live data alone.
        let Community { metadata, spec, .. } = self.community;
        self.record.take_if(|it| {
            spec.restore.is_some() && it.uid != metadata.uid && it.moving_from.is_none()
        });
        self.status.storage = self.record.as_ref().map(|it| it.source().clone());
        Ok(())
    }

    /// Records the spec's storage.
    pub(super) async fn write_record(
        &mut self,
        desired: &Desired<'_>,
        broker_key: PubKey,
        moving_from: Option<Layout>,
    ) -> Result<(), Problem> {
        let (uid, layout) = (self.community.metadata.uid.clone(), self.community.spec.layout());
        let record = Record { version: VERSION, uid, broker_key, layout, moving_from };
        let body = json!({"metadata": desired.kept(), "data": {KEY: json!(record).to_string()}});
        self.objects.sync(&Wanted::new(Kind::CONFIG_MAP, self.names.record(), Some(body))).await?;
        (self.status.storage, self.record) = (Some(record.source().clone()), Some(record));
        Ok(())
    }
}
