//! Reads the [`Secrets`] that resources name, and notices when they change.
//!
//! They are polled, since a watch would need the right to list every Secret.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::ByteString;
use kube::Client;
use lofleet_wire::{Digest, SymKey};
use serde::Deserialize;
use serde_json::Value;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::controller::Context;
use crate::kinds::{Kind, name_of, text};
use crate::problem::{Problem, Reason};

/// Bounds the load on the API server.
const POLL_SPACING: Duration = Duration::from_millis(50);
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_secs(5);

/// For each Secret's name its `resourceVersion`, or null if there was none.
pub(crate) type Versions = BTreeMap<String, Value>;

/// Those of one namespace, as one reconcile sees them.
pub(crate) struct Secrets<'a> {
    client: &'a Client,
    namespace: &'a str,
    pub(crate) versions: Versions,
}

impl<'a> Secrets<'a> {
    pub(crate) fn new(client: &'a Client, namespace: &'a str) -> Self {
        Self { client, namespace, versions: Versions::new() }
    }

    pub(crate) async fn find(&mut self, name: &str) -> Result<Option<Value>, Problem> {
        let secret = Kind::SECRET.at(self.client, Some(self.namespace)).get(name).await?;
        // If it changes between two reads, the first is the one that is out of date.
        self.versions.entry(name.into()).or_insert(version(secret.as_ref()));
        Ok(secret)
    }

    /// `field` is the part of the spec that names it.
    pub(crate) async fn require(&mut self, name: &str, field: &str) -> Result<Value, Problem> {
        let missing = || {
            Reason::SecretMissing
                .because(format!("Secret {name}, which {field} names, does not exist"))
        };
        self.find(name).await?.ok_or_else(missing)
    }
}

pub(crate) fn entry(secret: &Value, key: &str) -> Result<Vec<u8>, Problem> {
    let found = ByteString::deserialize(&secret["data"][key]).ok().filter(|it| !it.0.is_empty());
    found.map(|bytes| bytes.0).ok_or_else(|| {
        Reason::SecretMissing
            .because(format!("Secret {} has nothing under the key {key}", name_of(secret)))
    })
}

/// Keyed with the Secret's UID, so that one who can read only pods cannot test guesses against it.
pub(crate) fn stamp(secret: &Value, value: &[u8]) -> Digest {
    Digest(
        SymKey::derive(
            "Lofleet Secret stamp v1",
            &[text(&secret["metadata"]["uid"]).as_bytes(), value],
        )
        .0,
    )
}

fn version(secret: Option<&Value>) -> Value {
    secret.map_or(Value::Null, |secret| secret["metadata"]["resourceVersion"].clone())
}

/// Wakes each Community whose Secrets are not as its last reconcile saw them.
pub(crate) async fn poll(context: &Context) -> std::convert::Infallible {
    let mut turns = interval(POLL_SPACING);
    turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        sleep(PAUSE_BETWEEN_ROUNDS).await;
        for (namespace, community, versions) in context.cache.secrets() {
            for (name, seen) in versions {
                turns.tick().await;
                let now = Kind::SECRET.at(&context.client, Some(&namespace)).get(&name).await;
                if now.is_ok_and(|secret| version(secret.as_ref()) != seen) {
                    context.cache.wake(&namespace, &community);
                    break;
                }
            }
        }
    }
}
