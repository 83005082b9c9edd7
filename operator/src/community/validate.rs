//! Checks what the schema cannot, before anything is changed. No I/O.

use std::collections::HashMap;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use lofleet_api::distribution::{Followed, NostrKey, Registry, RelayUrl, SeedAddress};
use lofleet_api::{Allowed, ListedMember, Member};
use lofleet_wire::{BrokerUrl, PeerAddress, PubKey};

use super::build::RESERVED_VARIABLES;
use crate::problem::{Problem, Reason};
use crate::resources::{CommunitySpec, Distribution, MemberSpec};

const MAX_RETENTION: Duration = Duration::from_secs(366 * 24 * 60 * 60);

/// Refuses what the broker would, so that a typing error does not take it down.
pub(super) fn spec(spec: &CommunitySpec) -> Result<(), Problem> {
    each::<BrokerUrl>(&spec.public_urls, "publicUrls")?;
    each::<PeerAddress>(&spec.peers.addresses, "peers.addresses")?;
    each::<Allowed>(&spec.peers.allow, "peers.allow")?;
    spec.distribution.iter().try_for_each(distribution)?;
    if let Some(variable) =
        spec.pod.env.iter().find(|it| RESERVED_VARIABLES.contains(&it.name.as_str()))
    {
        let message = format!(
            "pod.env cannot set {}; use the field of the spec that decides it",
            variable.name
        );
        return Err(Reason::InvalidSpec.because(message));
    }
    if spec.replicas > 1 && spec.layout().needs_volume() {
        return Err(
            Reason::InvalidSpec.because("more than one replica needs database and storage.s3")
        );
    }
    Ok(())
}

fn distribution(spec: &Distribution) -> Result<(), Problem> {
    each::<NostrKey>(&spec.blossom_uploaders, "distribution.blossomUploaders")?;
    each::<Followed>(&spec.followed(), "distribution.releases")?;
    each::<Registry>(&spec.mirrored(), "distribution.registries")?;
    each::<NostrKey>(&spec.trusted_brokers, "distribution.trustedBrokers")?;
    each::<NostrKey>(&spec.video_publishers, "distribution.videoPublishers")?;
    each::<RelayUrl>(&spec.nostr_relays, "distribution.nostrRelays")?;
    each::<SeedAddress>(&spec.seed_addresses, "distribution.seedAddresses")?;
    each::<Allowed>(&spec.fetch_allow, "distribution.fetchAllow")?;
    spec.quota.iter().try_for_each(|quota| size(quota, "distribution.quota").map(drop))?;
    let is_time = |text: &String| {
        humantime::parse_duration(text.trim()).is_ok_and(|it| !it.is_zero() && it <= MAX_RETENTION)
    };
    if !spec.retention.iter().all(is_time) {
        return Err(Reason::InvalidSpec
            .because("distribution.retention: write a time of up to a year, such as 12h or 7d"));
    }
    Ok(())
}

pub(crate) fn each<'a, T: FromStr<Err: Display>>(
    values: impl IntoIterator<Item = &'a String>,
    field: &str,
) -> Result<(), Problem> {
    values.into_iter().enumerate().try_for_each(|(index, value)| match value.parse::<T>() {
        Ok(_) => Ok(()),
        Err(error) => Err(Reason::InvalidSpec.because(format!("{field}[{index}]: {error}"))),
    })
}

pub(crate) fn size(text: &str, field: &str) -> Result<u64, Problem> {
    let size = lofleet_api::parse_size(text);
    size.map_err(|_| Reason::InvalidSpec.because(format!("{field}: write a size such as 10Gi")))
}

/// The list for the broker, if each key is usable and listed once.
pub(super) fn members(listed: &[MemberSpec]) -> Result<Vec<ListedMember>, Problem> {
    let mut names_by_key = HashMap::new();
    let mut members = Vec::with_capacity(listed.len());
    for MemberSpec { name, key, admin, quota } in listed {
        let key: PubKey = key.parse().map_err(|error| {
            Reason::InvalidSpec.because(format!("the key of member {name}: {error}"))
        })?;
        if !key.is_usable() {
            let message = format!("member {name} has no usable key; copy what `lofleet id` prints");
            return Err(Reason::InvalidSpec.because(message));
        }
        if let Some(first) = names_by_key.insert(key, name) {
            let message = format!("members {first} and {name} have the same key; list it once");
            return Err(Reason::InvalidSpec.because(message));
        }
        let quota = quota
            .as_deref()
            .map(|it| size(it, &format!("the quota of member {name}")))
            .transpose()?;
        members.push(ListedMember {
            member: Member { name: name.clone(), key, admin: *admin },
            quota,
        });
    }
    Ok(members)
}

#[cfg(test)]
mod tests {
    use lofleet_api::Secret;

    use super::*;

    fn member(name: &str, key: &str) -> MemberSpec {
        MemberSpec { name: name.into(), key: key.into(), admin: false, quota: None }
    }

    fn some_key() -> String {
        Secret::generate().broker_key().to_string()
    }

    #[test]
    fn a_malformed_key_is_refused_by_its_members_name() {
        let problem = members(&[member("ada", &some_key()), member("bo", "abc")]).unwrap_err();
        assert_eq!(problem.reason, Reason::InvalidSpec);
        assert!(problem.message.starts_with("the key of member bo: "), "{problem:?}");
    }

    #[test]
    fn sizes_mean_what_they_do_in_kubernetes() {
        let sizes =
            ["10Gi", "10GiB", "10G", "10 GB", "1.5Mi", "0"].map(|text| size(text, "").unwrap());
        assert_eq!(sizes, [10 << 30, 10 << 30, 10_000_000_000, 10_000_000_000, 3 << 19, 0]);
    }

    #[test]
    fn a_placeholder_key_is_refused() {
        let message = members(&[member("ada", &"0".repeat(64))]).unwrap_err().message;
        assert!(message.starts_with("member ada has no usable key"), "{message}");
    }

    #[test]
    fn one_key_under_two_names_is_refused() {
        let key = some_key();
        let problem = members(&[member("ada", &key), member("bo", &key.to_uppercase())]);
        assert_eq!(
            problem.unwrap_err().message,
            "members ada and bo have the same key; list it once"
        );
    }

    #[test]
    fn a_url_that_would_stop_the_broker_is_refused_without_repeating_it() {
        let urls = ["wss://example.org".into(), "wss://ada:hunter2@example.org".into()];
        let message = each::<BrokerUrl>(&urls, "publicUrls").unwrap_err().message;
        assert!(
            message.starts_with("publicUrls[1]: ") && !message.contains("hunter2"),
            "{message}"
        );
    }
}
