//! What an OCI path asks for, and what a manifest lists. No I/O.

use lofleet_wire::Sha256;
use serde_json::Value;

use super::super::{Outcome, Refusal};

/// An index and a manifest, of OCI and then of Docker.
pub(super) const MANIFEST_TYPES: [&str; 4] = [
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.oci.image.manifest.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.docker.distribution.manifest.v2+json",
];
const MAX_NAME_BYTES: usize = 255;
const MAX_TAG_BYTES: usize = 128;
/// Of one manifest, so that it cannot push all others out of the mirror's memory.
const MAX_LISTED: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Target<'a> {
    Tags,
    Tag(&'a str),
    Manifest(Sha256),
    Blob(Sha256),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Descriptor {
    pub(super) sha256: Sha256,
    pub(super) size: u64,
}

pub(super) fn digest(text: &str) -> Option<Sha256> {
    text.replacen("%3A", ":", 1).strip_prefix("sha256:")?.parse().ok()
}

fn is_word(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

/// The repository's name, and what is wanted of it. `path` is what follows `/v2/`.
pub(super) fn parse(path: &str) -> Outcome<(&str, Target<'_>)> {
    let [last, kind, name] = Vec::from_iter(path.rsplitn(3, '/'))[..] else {
        return Err(Refusal::no_route());
    };
    if name.len() > MAX_NAME_BYTES || !name.split('/').all(is_word) {
        return Err(Refusal::bad_request("that is not a repository's name"));
    }
    let digest = || {
        digest(last).ok_or_else(|| {
            Refusal::bad_request("expected a tag, or a digest that starts with sha256:")
        })
    };
    let target = match kind {
        "tags" if last == "list" => Target::Tags,
        "manifests" if is_word(last) && last.len() <= MAX_TAG_BYTES => Target::Tag(last),
        "manifests" => Target::Manifest(digest()?),
        "blobs" => Target::Blob(digest()?),
        _ => return Err(Refusal::no_route()),
    };
    Ok((name, target))
}

pub(super) struct Summary {
    pub(super) media_type: &'static str,
    pub(super) listed: Vec<Descriptor>,
}

impl Summary {
    /// The type comes from the bytes, which the digest covers, and not from whoever sent them.
    pub(super) fn of(bytes: &[u8]) -> Option<Self> {
        let manifest =
            serde_json::from_slice::<Value>(bytes).ok().filter(|it| it["schemaVersion"] == 2)?;
        let media_type = match manifest["mediaType"].as_str() {
            Some(given) => MANIFEST_TYPES.into_iter().find(|known| *known == given)?,
            None => MANIFEST_TYPES[usize::from(manifest["manifests"].is_null())],
        };
        let lists =
            ["manifests", "layers"].into_iter().filter_map(|field| manifest[field].as_array());
        let descriptor = |it: &Value| {
            Some(Descriptor { sha256: digest(it["digest"].as_str()?)?, size: it["size"].as_u64()? })
        };
        let listed =
            [&manifest["config"]].into_iter().chain(lists.flatten()).filter_map(descriptor);
        Some(Self { media_type, listed: listed.take(MAX_LISTED).collect() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_cannot_lead_elsewhere_on_the_registry() {
        assert_eq!(parse("a/blobs/manifests/v1.0").unwrap(), ("a/blobs", Target::Tag("v1.0")));
        for path in [
            "../x/manifests/a",
            "a/%2e%2e/manifests/a",
            "a//b/manifests/a",
            "a/manifests/..",
            "a/blobs/sha512:00",
            "a",
        ] {
            assert!(parse(path).is_err(), "{path}");
        }
    }
}
