//! The part of a Community that says which public data it serves.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MAX_CHECKED_LEN, MAX_URL_LEN, size_rule};

const MAX_KEYS: usize = 256;
const MAX_ENTRIES: usize = 32;
const MAX_ADDRESSES: usize = 4;
/// Lists reach the brokers joined by commas.
const WORD: &str = r"^[^\s,]+$";

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Distribution {
    /// Nostr keys that may store blobs by Blossom, as `lofleet blob key` prints them or as npub.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_KEYS), inner(length(max = MAX_CHECKED_LEN), pattern(WORD)))]
    pub(crate) blossom_uploaders: Vec<String>,
    /// Channels whose newest release the brokers keep, seed and serve.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES))]
    pub(crate) releases: Vec<Release>,
    /// Registries whose public images the brokers mirror. The first is the default.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub(crate) registries: Vec<Registry>,
    /// Brokers whose word on an image's tag counts while its registry is down, by their
    /// status.nostrKey.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES), inner(length(max = MAX_CHECKED_LEN), pattern(WORD)))]
    pub(crate) trusted_brokers: Vec<String>,
    /// Nostr keys whose films the brokers serve.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_KEYS), inner(length(max = MAX_CHECKED_LEN), pattern(WORD)))]
    pub(crate) video_publishers: Vec<String>,
    /// Nostr relays on which to find seeds, releases and films. With one, the brokers also seed, on
    /// UDP port 3016 of the Service for peers, unless peers.enabled is false.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES), inner(length(max = MAX_URL_LEN), pattern(WORD)))]
    pub(crate) nostr_relays: Vec<String>,
    /// What downloaders dial, as HOST or HOST:PORT. The default is the hosts that peers dial.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ADDRESSES), inner(length(max = MAX_URL_LEN), pattern(WORD)))]
    pub(crate) seed_addresses: Vec<String>,
    /// Where seeds, and the URLs that uploaders give, may be: networks such as 10.0.0.0/8, or
    /// "public". The default is nowhere.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES))]
    pub(crate) fetch_allow: Vec<String>,
    /// The most that all public data may take. The default is 2Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [size_rule()]))]
    pub(crate) quota: Option<String>,
    /// How long a fetched blob is kept after its last use, such as 12h or 30d. The default is 7d.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN))]
    pub(crate) retention: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Release {
    /// ROOT/PRODUCT/CHANNEL, as `lofleet release sign` prints it.
    #[schemars(length(max = MAX_URL_LEN))]
    pub(crate) channel: String,
    /// Where its manifest is, if it does not come by a relay or from its publisher.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_URL_LEN), pattern(WORD))]
    pub(crate) url: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Registry {
    /// What image references call it, such as registry.example.org.
    #[schemars(length(max = MAX_CHECKED_LEN), pattern(r"^[a-z0-9][-._a-z0-9]*$"))]
    pub(crate) name: String,
    /// The default is https://NAME.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_URL_LEN), pattern(WORD))]
    pub(crate) url: Option<String>,
}

impl Distribution {
    /// As the broker's flag takes them.
    pub(crate) fn followed(&self) -> Vec<String> {
        let text = |it: &Release| {
            it.url.iter().fold(it.channel.clone(), |channel, url| format!("{channel}@{url}"))
        };
        self.releases.iter().map(text).collect()
    }

    /// As the broker's flag takes them.
    pub(crate) fn mirrored(&self) -> Vec<String> {
        self.registries
            .iter()
            .map(|it| format!("{}={}", it.name, it.url.as_ref().unwrap_or(&it.name)))
            .collect()
    }
}
