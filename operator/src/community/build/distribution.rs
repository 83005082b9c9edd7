//! The variables that turn public data on.

use lofleet_api::distribution::SeedAddress;
use serde_json::Value;

use super::Desired;
use crate::community::names::SEED_PORT;
use crate::pods::variable;

impl Desired<'_> {
    pub(super) fn is_seeding(&self) -> bool {
        self.spec.peers.enabled
            && self.spec.distribution.as_ref().is_some_and(|it| !it.nostr_relays.is_empty())
    }

    pub(super) fn distribution_variables(&self) -> Vec<Value> {
        let Some(spec) = &self.spec.distribution else { return Vec::new() };
        let mut lists = vec![
            ("LOFLEET_BLOSSOM_UPLOADER", spec.blossom_uploaders.clone()),
            ("LOFLEET_FOLLOW_RELEASE", spec.followed()),
            ("LOFLEET_MIRROR_REGISTRY", spec.mirrored()),
            ("LOFLEET_TRUSTED_BROKER", spec.trusted_brokers.clone()),
            ("LOFLEET_VIDEO_PUBLISHER", spec.video_publishers.clone()),
            ("LOFLEET_NOSTR_RELAY", spec.nostr_relays.clone()),
            ("LOFLEET_FETCH_ALLOW", spec.fetch_allow.clone()),
            ("LOFLEET_PUBLIC_QUOTA", Vec::from_iter(spec.quota.clone())),
            ("LOFLEET_PUBLIC_RETENTION", Vec::from_iter(spec.retention.clone())),
        ];
        if self.is_seeding() {
            let mut addresses = spec.seed_addresses.clone();
            if addresses.is_empty() {
                let host = |peer: &String| {
                    peer.rsplit("://").next()?.parse().ok().map(|it: SeedAddress| it.host)
                };
                addresses = self.peer_addresses().iter().filter_map(host).collect();
            }
            lists.extend([
                ("LOFLEET_SEED_LISTEN", vec![format!("0.0.0.0:{SEED_PORT}")]),
                ("LOFLEET_SEED_ADDRESS", addresses),
            ]);
        }
        lists
            .into_iter()
            .filter(|it| !it.1.is_empty())
            .map(|(name, values)| variable(name, values.join(",")))
            .collect()
    }
}
