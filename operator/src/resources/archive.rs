//! A Gateway's archive, in its spec and in its status.

use lofleet_api::gateway::archive::MAX_LIST_ENTRIES;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::network::Exposure;
use super::{MAX_CHECKED_LEN, MAX_URL_LEN, rule, size_rule, time_rule};

fn did_rule() -> Value {
    rule(
        "self.matches('^did:(plc:[a-z2-7]{24}|web:[-.A-Za-z0-9%]+)$')",
        "write a DID, not a handle: did:plc: and 24 characters, or did:web:HOST",
    )
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ArchiveSpec {
    /// The DID of the account that has the allowlist. All instances of one archive name the same.
    #[schemars(length(max = MAX_URL_LEN), extend("x-kubernetes-validations" = [did_rule()]))]
    admin: String,
    /// The URL of Kubo's RPC, such as http://kubo:5001.
    #[schemars(length(min = 1, max = MAX_URL_LEN))]
    kubo: String,
    /// Where browsers reach the page: https://NAME. Without it, sign in through `kubectl
    /// port-forward service/NAME-archive 3017`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_URL_LEN))]
    public_url: Option<String>,
    /// The DID of the account that gets a record for each item that this instance holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_URL_LEN), extend("x-kubernetes-validations" = [did_rule()]))]
    mirror_account: Option<String>,
    /// Where a did:plc is looked up. The default is https://plc.directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_URL_LEN))]
    plc_directory: Option<String>,
    /// Only accounts whose PDS is at or below one of these may sign in. The default is any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_LIST_ENTRIES), inner(length(max = MAX_URL_LEN)))]
    trusted_pds_domains: Vec<String>,
    /// Where a PDS may be: networks such as 10.0.0.0/8, or "public", which is the default.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_LIST_ENTRIES), inner(length(max = MAX_CHECKED_LEN)))]
    allow: Vec<String>,
    /// The most that is pinned. The default is 10Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [size_rule()]))]
    quota: Option<String>,
    /// The largest file that is taken or pinned. The default is 1Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [size_rule()]))]
    max_file_size: Option<String>,
    /// How long items from other instances stay pinned, such as 365d. The default is for good.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [time_rule()]))]
    retention: Option<String>,
    /// Says that it often misses signals, which makes the default catchUpInterval 30m.
    #[serde(default)]
    intermittent: bool,
    /// How often every publisher's repository is read. The default is 6h.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [time_rule()]))]
    catch_up_interval: Option<String>,
    /// How long a reading of the allowlist counts. The default is 5m.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [time_rule()]))]
    allowlist_ttl: Option<String>,
    /// How long a fetch may make no progress before it is put off. The default is 2m.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [time_rule()]))]
    pin_timeout: Option<String>,
    /// The Service NAME-archive, which has the page on port 3017, as plain HTTP.
    #[serde(default)]
    pub(crate) service: Exposure,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct ArchiveReport {
    /// Where to open the page.
    pub(crate) url: String,
    /// How many accounts are on the allowlist.
    pub(crate) publishers: i64,
    /// How many items they have.
    pub(crate) items: i64,
    /// How many of those are pinned here.
    pub(crate) held: i64,
    /// How many should be, and are not yet.
    pub(crate) waiting: i64,
    /// Publications and withdrawals that wait for a PDS.
    pub(crate) outbox: i64,
    /// What counts against the quota.
    pub(crate) pinned_bytes: i64,
    /// The quota.
    pub(crate) quota_bytes: i64,
    /// When every publisher's repository had last been read.
    pub(crate) last_catch_up_time: Option<String>,
}
