//! The names of Nostr users, release channels and registries.

use std::fmt;
use std::str::FromStr;

use bech32::{Bech32, Hrp};
use lofleet_wire::text::is_blank;
use lofleet_wire::{PubKey, parse_hex32};
use serde::{Deserialize, Serialize};

use super::WebUrl;

const NPUB: Hrp = Hrp::parse_unchecked("npub");
const MAX_LABEL_BYTES: usize = 64;

/// A Nostr public key. It is written as 64 hex digits, and also read as `npub1...`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct NostrKey(pub [u8; 32]);

impl NostrKey {
    pub fn npub(&self) -> String {
        bech32::encode::<Bech32>(NPUB, &self.0).expect("32 bytes are within the length limit")
    }
}

impl FromStr for NostrKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.replace(is_blank, "");
        let text = text.trim_start_matches("nostr:");
        let key = match bech32::decode(text) {
            Ok((kind, bytes)) if kind == NPUB => bytes.try_into().ok(),
            _ if text.starts_with("nsec1") => {
                return Err("this is a secret key; give the public one, which starts with npub1");
            }
            _ => parse_hex32(text).ok(),
        };
        key.map(Self)
            .ok_or("expected a Nostr key, npub1... or 64 hex digits; see `lofleet blob key`")
    }
}

impl fmt::Display for NostrKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

/// The name of a product, a channel, a film or a registry. It is safe in a path and in a URL.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Label(String);

impl Label {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Label {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim_matches(is_blank).to_ascii_lowercase();
        let is_label = text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
            && text.len() <= MAX_LABEL_BYTES;
        let advice = "a name starts with a letter or a digit, and has up to 64 of a-z, 0-9, `.`, `_` and `-`";
        is_label.then_some(Self(text)).ok_or(advice)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

macro_rules! as_string {
    ($($name:ident),*) => {$(
        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }
    )*};
}

as_string!(NostrKey, Label);

/// One line of releases, written `ROOT/PRODUCT/CHANNEL`. Whoever has it can check them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Channel {
    pub root: PubKey,
    pub product: Label,
    pub channel: Label,
}

impl FromStr for Channel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let [root, product, channel] =
            Vec::from_iter(text.trim().trim_end_matches('/').split('/'))[..]
        else {
            return Err("expected ROOT/PRODUCT/CHANNEL, as `lofleet release sign` prints it".into());
        };
        Ok(Self {
            root: root.parse().map_err(|error| format!("the root key: {error}"))?,
            product: product.parse().map_err(|error| format!("the product: {error}"))?,
            channel: channel.parse().map_err(|error| format!("the channel: {error}"))?,
        })
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.root, self.product, self.channel)
    }
}

/// A channel whose newest release a broker keeps, written `CHANNEL` or `CHANNEL@URL`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Followed {
    pub channel: Channel,
    /// Of its manifest.
    pub url: Option<WebUrl>,
}

impl FromStr for Followed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (channel, url) = text.split_once('@').map_or((text, None), |it| (it.0, Some(it.1)));
        Ok(Self { channel: channel.parse()?, url: url.map(str::parse).transpose()? })
    }
}

/// A registry to mirror, written `NAME=URL`, or as a URL whose host is then the name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registry {
    pub name: Label,
    pub url: WebUrl,
}

impl FromStr for Registry {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, url) = text.split_once('=').map_or((None, text), |it| (Some(it.0), it.1));
        let mut url: WebUrl = url.parse()?;
        let path = url.0.path().trim_end_matches('/').trim_end_matches("/v2").to_owned();
        url.0.set_path(&path);
        Ok(Self { name: name.or(url.0.host_str()).unwrap_or_default().parse()?, url })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_a_nostr_key_are_one_key_and_a_secret_one_is_named() {
        // The example of NIP-19.
        let npub = "npub10elfcs4fr0l0r8af98jlmgdh9c8tcxjvz9qkw038js35mp4dma8qzvjptg";
        let hex = "7E7E9C42A91BFEF19FA929E5FDA1B72E0EBC1A4C1141673E2794234D86ADDF4E";
        assert_eq!(format!(" nostr:{npub}\n").parse::<NostrKey>(), hex.parse());
        assert_eq!(hex.parse::<NostrKey>().unwrap().npub(), npub);
        assert!(npub.replace("0e", "0f").parse::<NostrKey>().is_err());
        assert!("nsec1abc".parse::<NostrKey>().unwrap_err().contains("secret"));
    }

    #[test]
    fn a_registry_is_the_same_with_or_without_its_name_and_api_path() {
        let plain = "registry.example.org".parse::<Registry>();
        assert_eq!("Registry.example.org=https://registry.example.org/v2/".parse(), plain);
    }

    #[test]
    fn a_label_cannot_leave_a_folder() {
        for text in ["", "..", "a/b", ".hidden", "a b", &"a".repeat(65)] {
            assert!(text.parse::<Label>().is_err(), "{text}");
        }
    }
}
