//! The addresses of web servers, relays and seeds, from the forms that people type.

use std::fmt;
use std::str::FromStr;

use lofleet_wire::text::is_blank;
use serde::{Deserialize, Serialize};
use url::Url;

/// `schemes` are the plain one and the secure one. With no scheme, a port means the plain one.
fn parse(text: &str, schemes: [&str; 2]) -> Option<Url> {
    let text = text.trim_matches(is_blank);
    let (is_secure, rest) = match text.split_once("://") {
        Some((scheme, rest)) => match scheme.to_ascii_lowercase().as_str() {
            "http" | "ws" => (false, rest),
            "https" | "wss" => (true, rest),
            _ => return None,
        },
        None => (Url::parse(&format!("bare://{text}")).ok()?.port().is_none(), text),
    };
    let url = Url::parse(&format!("{}://{rest}", schemes[usize::from(is_secure)])).ok()?;
    (url.username().is_empty() && url.password().is_none()).then_some(url)
}

/// An `http://` or `https://` address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct WebUrl(pub Url);

crate::as_text!(WebUrl);

impl WebUrl {
    /// A path below this one, whether or not this one ends with a slash.
    pub fn below<'a>(&self, parts: impl IntoIterator<Item = &'a str>) -> Url {
        let mut url = self.0.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(parts);
        }
        url
    }
}

impl FromStr for WebUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let advice = "expected an address such as https://example.org, with no user or password";
        parse(text, ["http", "https"]).map(Self).ok_or(advice)
    }
}

impl fmt::Display for WebUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.0.as_str().trim_end_matches('/'))
    }
}

/// A Nostr relay's `ws://` or `wss://` address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RelayUrl(pub Url);

impl FromStr for RelayUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let advice =
            "expected an address such as wss://relay.example.org, with no user or password";
        parse(text, ["ws", "wss"]).map(Self).ok_or(advice)
    }
}

/// Where a seed is dialled, written `HOST` or `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SeedAddress {
    /// An IPv6 address has brackets.
    pub host: String,
    pub port: Option<u16>,
}

impl FromStr for SeedAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(&format!("seed://{}", text.trim_matches(is_blank))).ok();
        let url = url.filter(|url| url.path().is_empty() && url.username().is_empty());
        let address =
            url.and_then(|url| Some(Self { host: url.host_str()?.into(), port: url.port() }));
        address.ok_or("expected HOST or HOST:PORT, such as seed.example.org:3016")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_forms_give_one_address() {
        for (typed, expected) in [
            (" HTTPS://Example.ORG/ ", "https://example.org/x"),
            ("example.org", "https://example.org/x"),
            ("127.0.0.1:3012", "http://127.0.0.1:3012/x"),
            ("wss://example.org/fleet", "https://example.org/fleet/x"),
            ("http://example.org/fleet/", "http://example.org/fleet/x"),
        ] {
            assert_eq!(typed.parse::<WebUrl>().unwrap().below(["x"]).as_str(), expected);
        }
        assert_eq!("example.org".parse::<RelayUrl>().unwrap().0.as_str(), "wss://example.org/");
        let seed = SeedAddress { host: "[::1]".into(), port: Some(9) };
        assert_eq!("[::1]:9".parse(), Ok(seed));
    }

    #[test]
    fn other_things_are_refused() {
        for typed in ["", "file:///etc", "https://me:secret@example.org", "example.org:99999"] {
            assert!(typed.parse::<WebUrl>().is_err(), "{typed}");
            assert!(typed.parse::<SeedAddress>().is_err(), "{typed}");
        }
    }
}
