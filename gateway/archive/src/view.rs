//! What the page shows and the API answers. No I/O.

use jiff::Timestamp;
use lofleet_api::gateway::{Address, Did};
use serde::{Deserialize, Serialize};

use crate::names::{Cid, ItemId};
use crate::records::{Entry, Instance, Item};

pub const WITHDRAWAL_NOTICE: &str = "Withdrawal is a request to others, not deletion. Instances \
    that follow it stop holding the item, but anyone who has fetched it can keep it and share it.";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ItemView {
    pub id: ItemId,
    pub uri: String,
    pub publisher: Did,
    /// What the allowlist calls them.
    pub publisher_name: Option<String>,
    pub title: String,
    pub description: String,
    pub created_at: Timestamp,
    pub cid1: Cid,
    pub cid2: Cid,
    pub file_name: Option<String>,
    pub preview_type: Option<String>,
    pub state: State,
    /// Of both CIDs, once it is held.
    pub bytes: Option<u64>,
    /// Why it is still waiting.
    pub problem: Option<String>,
    /// Only where one item was asked for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub instances: Vec<Holder>,
}

/// Of an item on this instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum State {
    /// It is pinned here, and its record is yet to be written.
    Publishing,
    Held,
    Waiting,
    /// It is older than the retention.
    Expired,
    Withdrawing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Holder {
    pub gateway: Address,
    pub name: Option<String>,
    pub is_here: bool,
    /// Unknown for one that has no mirror account, or whose PDS does not answer.
    pub holds: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RosterView {
    pub admin: Did,
    pub allowed: Vec<Entry>,
    pub instances: Vec<Instance>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionView {
    pub did: Did,
    pub name: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Page {
    pub(crate) items: Vec<ItemView>,
    /// The `skip` of the next page.
    pub(crate) next: Option<u32>,
}

/// Of an account that is allowed, or of a gateway that is bound.
#[derive(Serialize, Deserialize)]
pub(crate) struct Details {
    pub(crate) name: Option<String>,
    /// A gateway's mirror account, as a handle or a DID.
    pub(crate) account: Option<String>,
}

impl ItemView {
    pub(crate) fn new(
        id: ItemId,
        item: Item,
        publisher_name: Option<String>,
        state: State,
    ) -> Self {
        let Item { cid1, cid2, title, description, created_at, file_name, preview_type, .. } = item;
        Self {
            uri: id.uri(),
            publisher: id.did.clone(),
            bytes: None,
            problem: None,
            instances: Vec::new(),
            id,
            publisher_name,
            title,
            description,
            created_at,
            cid1,
            cid2,
            file_name,
            preview_type,
            state,
        }
    }

    pub fn by(&self) -> &str {
        self.publisher_name.as_deref().unwrap_or(self.publisher.as_str())
    }

    pub(crate) fn is_pinned(&self) -> bool {
        matches!(self.state, State::Held | State::Publishing)
    }
}

impl State {
    pub fn label(self) -> &'static str {
        match self {
            Self::Publishing => "being published",
            Self::Held => "held here",
            Self::Waiting => "waiting to be fetched",
            Self::Expired => "no longer held here",
            Self::Withdrawing => "being withdrawn",
        }
    }
}

impl Holder {
    pub fn title(&self) -> String {
        let name = self.name.clone().unwrap_or(self.gateway.to_string());
        if self.is_here { format!("{name} (this instance)") } else { name }
    }

    pub fn verdict(&self) -> &'static str {
        match self.holds {
            Some(true) => "holds it",
            Some(false) => "does not hold it",
            None => "does not say",
        }
    }
}
