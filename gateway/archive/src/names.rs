//! The names of content and of records: [`Cid`], [`RecordKey`], [`ItemId`] and [`Revision`]. No I/O.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use data_encoding::BASE32_NOPAD;
use lofleet_api::gateway::Did;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// A SHA-512 CID has 68, and two must fit a signal.
const MAX_CID_BYTES: usize = 80;
const MAX_KEY_BYTES: usize = 512;
const DERIVED_KEY_BYTES: usize = 15;
const REVISION_DIGITS: &[u8; 32] = b"234567abcdefghijklmnopqrstuvwxyz";
const REVISION_LEN: usize = 13;
/// Below a revision's microseconds.
const CLOCK_ID_BITS: u32 = 10;

/// Always of version 1, since Kubo takes the two spellings of one CID for two pins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Cid(pub(crate) cid::Cid);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct RecordKey(String);

/// Written `DID/KEY`. It is also read from an item's `at://` URI, and from its page's address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ItemId {
    pub(crate) did: Did,
    pub(crate) key: RecordKey,
}

/// A repository's `rev`, which rises with each change. It is below 2^63.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Revision(pub(crate) u64);

impl Cid {
    pub(crate) fn new(cid: cid::Cid) -> Option<Self> {
        cid.into_v1().ok().filter(|cid| cid.encoded_len() <= MAX_CID_BYTES).map(Self)
    }

    pub(crate) fn is_of_no_bytes(self) -> bool {
        self.0.hash().digest() == &Sha256::digest([])[..]
    }
}

impl RecordKey {
    pub(crate) fn of_account(did: &Did) -> Self {
        Self::derive(did.as_str().as_bytes())
    }

    /// A signal has no room for a key, so it follows from the CIDs.
    pub(crate) fn of_item(cids: [Cid; 2]) -> Self {
        Self::derive(&cids.map(|cid| cid.0.to_bytes()).concat())
    }

    pub(crate) fn of_mirror(source: &ItemId) -> Self {
        Self::derive(source.uri().as_bytes())
    }

    pub(crate) fn derive(bytes: &[u8]) -> Self {
        Self(BASE32_NOPAD.encode(&Sha256::digest(bytes)[..DERIVED_KEY_BYTES]).to_lowercase())
    }

    pub(crate) fn of_gateway(address: lofleet_api::gateway::Address) -> Self {
        Self(address.to_string())
    }
}

impl ItemId {
    pub(crate) fn uri(&self) -> String {
        format!("at://{}/{}/{}", self.did, crate::records::ITEM, self.key)
    }

    /// As two parts of a URL's path. A `did:web` may have a percent sign.
    pub(crate) fn path(&self) -> String {
        self.to_string().replace('%', "%25")
    }
}

impl Revision {
    /// For remembering. One from a clock that runs ahead would make all later ones look old.
    pub(crate) fn or_now(self) -> Self {
        self.min(Self::at(std::time::UNIX_EPOCH.elapsed().unwrap_or_default()))
    }

    fn at(since_1970: Duration) -> Self {
        Self((since_1970.as_micros() as u64) << CLOCK_ID_BITS)
    }
}

impl FromStr for Cid {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // The parser would take a path, and its time grows with the square of the length.
        let is_plain = text.len() <= 2 * MAX_CID_BYTES + 1 && !text.contains('/');
        let cid = is_plain.then(|| text.parse().ok()).flatten();
        cid.and_then(Self::new).ok_or("expected a CID")
    }
}

impl FromStr for RecordKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_key = text.bytes().all(|it| it.is_ascii_alphanumeric() || b".-_:~".contains(&it))
            && !["", ".", ".."].contains(&text)
            && text.len() <= MAX_KEY_BYTES;
        is_key.then(|| Self(text.into())).ok_or("expected the key of a record")
    }
}

impl FromStr for ItemId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_end_matches('/').replace("%25", "%");
        let read = || {
            let rest = &text[text.find("did:")?..];
            let mut parts = rest.split(['/', '?', '#']).filter(|it| *it != crate::records::ITEM);
            let (did, key) = (parts.next()?, parts.next()?);
            Some(Self { did: did.parse().ok()?, key: key.parse().ok()? })
        };
        read().ok_or("expected an item as `lofleet archive list` prints it, or its page's address")
    }
}

impl FromStr for Revision {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.bytes().try_fold(0_i64, |number, digit| {
            let digit = REVISION_DIGITS.iter().position(|it| *it == digit)?;
            number.checked_mul(32)?.checked_add(digit as i64)
        });
        let number = number.filter(|_| text.len() == REVISION_LEN);
        number.map(|it| Self(it as u64)).ok_or("expected a revision")
    }
}

impl fmt::Display for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for RecordKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Display for ItemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.did, self.key)
    }
}

impl TryFrom<String> for Revision {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

lofleet_api::as_text!(Cid, RecordKey, ItemId);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_of_a_cid_are_one() {
        let old: Cid = "QmbWqxBEKC3P8tqsKc98xmWNzrzDtRLMiMPL8wBuTGsMnR".parse().unwrap();
        assert_eq!(old.to_string(), "bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi");
        assert!(format!("/ipfs/{old}").parse::<Cid>().is_err());
    }

    #[test]
    fn an_item_is_read_from_each_way_of_naming_it() {
        let id: ItemId = "did:web:localhost%3A80/key".parse().unwrap();
        let page = format!("https://example.org/items/{}", id.path());
        for typed in [id.uri(), format!(" {page}/ "), format!("{page}/file")] {
            assert_eq!(typed.parse(), Ok(id.clone()));
        }
        for wrong in ["key", "did:web:example.org", "did:web:example.org/..", "did:key:z/a"] {
            assert!(wrong.parse::<ItemId>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_revision_is_a_time_and_sorts_as_its_text() {
        let [early, late] = ["3jzfcijpj2z2a", "3m22222222222"].map(|it| it.parse().unwrap());
        let january_2025 = Revision::at(Duration::from_secs(1_735_689_600));
        assert!(january_2025 > early && january_2025 < late);
        for wrong in ["", "3jzfcijpj2z21", "zzzzzzzzzzzzz", "3jzfcijpj2z2aa"] {
            assert!(wrong.parse::<Revision>().is_err(), "{wrong}");
        }
    }
}
