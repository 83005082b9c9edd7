//! The lasting name of an ATProto account: a [`Did`].

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use lofleet_wire::text::is_blank;
use serde::{Deserialize, Serialize};

use crate::WebUrl;

const PLC: &str = "did:plc:";
const WEB: &str = "did:web:";
/// ATProto allows a port for this host alone.
const LOCAL: &str = "localhost%3A";
/// So that it fits a signal beside two of the longest CIDs.
const MAX_BYTES: usize = 140;

/// A `did:plc` or a `did:web`, in its one spelling.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Did(String);

impl Did {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn from_plc_bytes(bytes: [u8; 15]) -> Self {
        Self(format!("{PLC}{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase()))
    }

    pub fn plc_bytes(&self) -> Option<[u8; 15]> {
        let digits = self.0.strip_prefix(PLC)?.to_ascii_uppercase();
        BASE32_NOPAD.decode(digits.as_bytes()).ok()?.try_into().ok()
    }

    /// The site that serves a `did:web`'s document.
    pub fn web_site(&self) -> Option<WebUrl> {
        let host = self.0.strip_prefix(WEB)?;
        if let Some(port) = host.strip_prefix(LOCAL) {
            let port = port.parse::<u16>().ok().filter(|number| number.to_string() == port)?;
            return format!("http://localhost:{port}").parse().ok();
        }
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
        };
        let site: WebUrl = format!("https://{host}").parse().ok()?;
        (host.split('.').all(is_label) && site.0.domain() == Some(host)).then_some(site)
    }
}

impl FromStr for Did {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim_matches(is_blank).to_ascii_lowercase();
        let did = Self(text.trim_start_matches("at://").replace("%3a", "%3A"));
        let is_valid =
            did.0.len() <= MAX_BYTES && (did.plc_bytes().is_some() || did.web_site().is_some());
        is_valid.then_some(did).ok_or("expected a DID: did:plc: and 24 characters, or did:web:HOST")
    }
}

impl fmt::Display for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::as_text!(Did);

#[test]
fn a_did_has_one_spelling_and_names_no_address_or_path() {
    let plc = Did::from_plc_bytes([200; 15]);
    assert_eq!(format!(" at://{}\r\n", plc.0.to_uppercase()).parse(), Ok(plc.clone()));
    assert_eq!(plc.plc_bytes(), Some([200; 15]));
    let site = |text: &str| text.parse::<Did>().ok()?.web_site().map(String::from);
    assert_eq!(site("did:web:Example.org").as_deref(), Some("https://example.org"));
    assert_eq!(site("did:web:localhost%3a81").as_deref(), Some("http://localhost:81"));
    let wrong =
        ["10.0.0.1", "0x7f.1", "a.org:user", "a.org%3A80", "a.org/x", "a..org", "b@a.org", ""];
    assert_eq!(wrong.map(|host| site(&format!("{WEB}{host}"))), wrong.map(|_| None));
    assert!("did:plc:short".parse::<Did>().is_err() && "did:key:z6Mk".parse::<Did>().is_err());
}
