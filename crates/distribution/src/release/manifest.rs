//! A [`Manifest`] whose signatures hold and whose file names are safe. No I/O.
//!
//! Whether it is current, and the one that was wanted, is for [`super::Memory`] to say.

use std::collections::HashSet;

use lofleet_api::distribution::{Channel, Label};
use lofleet_wire::limits::MAX_BLOB_BYTES;
use lofleet_wire::{Digest, Keypair, PubKey};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::json::{self, FORMAT};
use super::{Flaw, KeyList};
use crate::Content;

pub const MANIFEST_NAME: &str = "lofleet-release.json";
/// Holds the downloads that are not finished.
pub(super) const UNFINISHED_NAME: &str = ".lofleet-unfinished";
pub(crate) const MAX_MANIFEST_BYTES: usize = 2 * 1024 * 1024;
pub(super) const MAX_FILES: usize = 4096;
pub(super) const MAX_MIRRORS: usize = 8;
const MAX_NAME_BYTES: usize = 1024;
const MAX_PART_BYTES: usize = 255;
const DOMAIN: &str = "Lofleet release manifest v1";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Release {
    pub product: Label,
    pub channel: Label,
    /// For people. Only the sequence orders releases.
    pub version: String,
    pub sequence: u64,
    /// Unix seconds.
    pub expires: u64,
    pub files: Vec<File>,
    #[serde(default)]
    pub mirrors: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct File {
    pub name: String,
    #[serde(flatten)]
    pub content: Content,
    #[serde(default)]
    pub executable: bool,
}

#[derive(Clone, Debug)]
pub struct Manifest {
    pub release: Release,
    /// The release key that signed it.
    pub key: PubKey,
    pub(super) keys: KeyList,
    /// The hash of what that key signed.
    pub(crate) id: Digest,
    document: Value,
}

impl Manifest {
    pub(super) fn sign(release: &Release, key: &Keypair, keys: &KeyList) -> Result<Self, Flaw> {
        let release = json!(release);
        let document = json!({
            "format": FORMAT,
            "key": key.public(),
            "keys": keys.signed,
            "signature": json::sign(key, DOMAIN, &release),
            "release": release,
        });
        // Not the canonical form, which would round a number that is too large.
        Self::parse(document.to_string().as_bytes())
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        if bytes.len() > MAX_MANIFEST_BYTES {
            return Err(Flaw::TooMany(MAX_MANIFEST_BYTES as u64, "bytes"));
        }
        let document = json::parse(bytes)?;
        let (signed, signature) = (&document["release"], &document["signature"]);
        if signature.as_str().is_none_or(str::is_empty) {
            return Err(Flaw::Unsigned);
        }
        let (keys, key) = (KeyList::read(&document["keys"])?, json::read(&document["key"])?);
        // Fields that this version does not know are signed too.
        if !json::is_signed(key, DOMAIN, signed, signature) {
            return Err(Flaw::BadSignature);
        }
        let release: Release = json::read(signed)?;
        release.check()?;
        Ok(Self { release, key, keys, id: Digest::of(&json::canonical(signed)), document })
    }

    pub fn channel(&self) -> Channel {
        let Release { product, channel, .. } = &self.release;
        Channel { root: self.keys.root, product: product.clone(), channel: channel.clone() }
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        json::canonical(&self.document)
    }
}

impl Release {
    fn check(&self) -> Result<(), Flaw> {
        let largest = self.files.iter().map(|file| file.content.size).max().unwrap_or(0);
        for (count, most, what) in [
            (self.files.len() as u64, MAX_FILES as u64, "files"),
            (self.mirrors.len() as u64, MAX_MIRRORS as u64, "mirrors"),
            (largest, MAX_BLOB_BYTES, "bytes in one file"),
        ] {
            if count > most {
                return Err(Flaw::TooMany(most, what));
            }
        }
        check_names(self.files.iter().map(|file| file.name.as_str()))
    }
}

/// Names must stay apart on a disk that ignores case.
fn check_names<'a>(names: impl Iterator<Item = &'a str>) -> Result<(), Flaw> {
    let mut files = HashSet::from([MANIFEST_NAME, UNFINISHED_NAME].map(String::from));
    let mut folders = HashSet::new();
    for name in names {
        let (folded, parts) = (name.to_lowercase(), name.split('/'));
        let above =
            Vec::from_iter(folded.match_indices('/').map(|(end, _)| folded[..end].to_owned()));
        let problem = if name.starts_with('/') || name.split(['/', '\\']).any(|part| part == "..") {
            "leaves the target folder"
        } else if parts.clone().any(|part| matches!(part, "" | ".")) {
            "is not a plain relative path"
        } else if name.contains(|c: char| c.is_control() || "\\:".contains(c)) {
            "has a control character, a backslash or a colon"
        } else if name.len() > MAX_NAME_BYTES || parts.clone().any(|it| it.len() > MAX_PART_BYTES) {
            "is too long"
        } else if above.iter().any(|it| files.contains(it))
            || folders.contains(&folded)
            || !files.insert(folded)
        {
            "collides with another name"
        } else {
            folders.extend(above);
            continue;
        };
        return Err(Flaw::Name(name.into(), problem));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_leaves_the_folder_or_takes_anothers_place_is_refused() {
        assert_eq!(check_names(["bin/app", "bin/é ..x", "bin2"].into_iter()), Ok(()));
        for (names, problem) in [
            (&["../x"][..], "leaves"),
            (&["/etc/x"], "leaves"),
            (&["a/../../x"], "leaves"),
            (&["a\\..\\..\\x"], "leaves"),
            (&["a//b"], "plain"),
            (&[""], "plain"),
            (&["a\u{1b}[2J"], "control"),
            (&["c:x"], "colon"),
            (&["a", "A"], "collides"),
            (&["a", "a/b"], "collides"),
            (&["a/b", "a"], "collides"),
            (&[MANIFEST_NAME], "collides"),
            (&[".lofleet-unfinished/x"], "collides"),
        ] {
            let flaw = check_names(names.iter().copied()).unwrap_err().to_string();
            assert!(flaw.contains(problem), "{names:?}: {flaw}");
        }
    }
}
