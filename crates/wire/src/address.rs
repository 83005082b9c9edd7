//! A broker's address, from the forms that people type.

use std::fmt;
use std::str::FromStr;

use url::{Host, Url};

use crate::codec::Reader;
use crate::{DecodeError, Wire};

/// The port that a bare host name gets.
pub const DEFAULT_PORT: u16 = 3012;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UrlError {
    #[error("not a broker's address ({0}); expected one like wss://example.org or 127.0.0.1:3012")]
    Malformed(String),
    #[error("a broker's address starts with ws://, wss://, http:// or https://, not {0:?}")]
    Scheme(String),
    #[error("a broker's address has no user name, password, query or fragment")]
    ExtraParts,
}

/// A `ws://` or `wss://` address. `http://`, `https://` and a bare `host:port` parse too.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BrokerUrl(Url);

impl BrokerUrl {
    pub fn is_tls(&self) -> bool {
        self.0.scheme() == "wss"
    }

    /// The host in lower case, with no port, brackets or final dot.
    pub fn host(&self) -> String {
        match self.0.host() {
            Some(Host::Ipv6(address)) => address.to_string(),
            _ => self.0.host_str().unwrap_or_default().trim_end_matches('.').to_owned(),
        }
    }

    pub fn port(&self) -> u16 {
        self.0.port_or_known_default().unwrap_or(DEFAULT_PORT)
    }

    /// The address for the WebSocket handshake, which always has a path.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }
}

impl FromStr for BrokerUrl {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        let text = text.trim_matches(crate::text::is_blank);
        let parse = |scheme, rest| Url::parse(&format!("{scheme}://{rest}"));
        let url = match text.split_once("://") {
            Some((scheme, rest)) => match scheme.to_ascii_lowercase().as_str() {
                "ws" | "http" => parse("ws", rest),
                "wss" | "https" => parse("wss", rest),
                _ => return Err(UrlError::Scheme(scheme.to_owned())),
            },
            // A scheme with no default port keeps whichever one was typed.
            None => parse("bare", text).and_then(|bare| {
                let mut url = parse("ws", text)?;
                let port = bare.port().unwrap_or(DEFAULT_PORT);
                url.set_port(Some(port)).map_err(|()| url::ParseError::EmptyHost)?;
                Ok(url)
            }),
        };
        let url = url.map_err(|error| UrlError::Malformed(error.to_string()))?;
        let has_user = !url.username().is_empty() || url.password().is_some();
        if has_user || url.query().is_some() || url.fragment().is_some() {
            return Err(UrlError::ExtraParts);
        }
        Ok(Self(url))
    }
}

impl fmt::Display for BrokerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.path() {
            "/" => f.pad(self.as_str().trim_end_matches('/')),
            _ => f.pad(self.as_str()),
        }
    }
}

impl Wire for BrokerUrl {
    fn encode(&self, out: &mut Vec<u8>) {
        self.to_string().encode(out);
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        String::decode(input)?.parse().map_err(|_| DecodeError::BadText)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_forms_give_one_address() {
        for (typed, expected, host, port) in [
            (" HTTPS://Example.ORG/ ", "wss://example.org", "example.org", 443),
            ("http://example.org:3012/", "ws://example.org:3012", "example.org", 3012),
            ("example.org", "ws://example.org:3012", "example.org", 3012),
            ("example.org:80", "ws://example.org", "example.org", 80),
            ("[::1]:9", "ws://[::1]:9", "::1", 9),
            ("wss://example.org./fleet/", "wss://example.org./fleet/", "example.org", 443),
        ] {
            let url: BrokerUrl = typed.parse().unwrap();
            assert_eq!((&*url.to_string(), &*url.host(), url.port()), (expected, host, port));
        }
    }

    #[test]
    fn other_things_are_refused_by_name() {
        let parse = str::parse::<BrokerUrl>;
        assert_eq!(parse("ftp://example.org"), Err(UrlError::Scheme("ftp".into())));
        assert_eq!(parse("wss://me:secret@example.org"), Err(UrlError::ExtraParts));
        assert!(matches!(parse(""), Err(UrlError::Malformed(_))));
        assert!(matches!(parse("example.org:99999"), Err(UrlError::Malformed(_))));
    }
}
