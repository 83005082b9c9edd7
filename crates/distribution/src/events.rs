//! Nostr events: the [`Identity`] that signs them, their tags, and the [`Query`] that finds them.

use std::io;
use std::path::{Path, PathBuf};

use lofleet_api::distribution::NostrKey;
use lofleet_wire::SymKey;
use lofleet_wire::text::is_blank;
pub(crate) use nostr::event::Event;
use nostr::event::{EventBuilder, FinalizeEvent, Kind, Tag};
use nostr::key::{Keys, SecretKey};
use nostr::nips::nip19::ToBech32;
use serde_json::{Value, json};

use crate::{FileError, disk};

pub(crate) mod kind {
    /// BUD-03.
    pub(crate) const SERVER_LIST: u16 = 10063;
    /// BUD-11.
    pub(crate) const BLOSSOM_TOKEN: u16 = 24242;
    /// NIP-98.
    pub(crate) const HTTP_TOKEN: u16 = 27235;
    /// NIP-78: adverts, releases and image tags, told apart by their `d` tags.
    pub(crate) const APPLICATION_DATA: u16 = 30078;
    /// NIP-71.
    pub(crate) const VIDEO: u16 = 34235;
}

/// An event from further ahead than this would outrank its author's later ones.
pub(crate) const MAX_SECONDS_AHEAD: u64 = 600;
const MAX_KEY_FILE_BYTES: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{0} does not hold a Nostr secret key: nsec1... or 64 hex digits")]
    Malformed(PathBuf),
}

/// A Nostr secret key.
#[derive(Clone)]
pub struct Identity(Keys);

impl Identity {
    pub(crate) fn from_seed(seed: &SymKey) -> Self {
        let key = SecretKey::from_slice(&seed.0).expect("all but one in 2^128 hashes are keys");
        Self(Keys::new(key))
    }

    pub(crate) fn generate() -> Self {
        Self(Keys::generate())
    }

    pub fn read(path: &Path) -> Result<Self, IdentityError> {
        // Without its marks and zeros, UTF-16 of these characters is ASCII.
        let mut bytes = disk::read(path, MAX_KEY_FILE_BYTES)?;
        bytes.retain(|&byte| byte.is_ascii() && byte != 0);
        let text = String::from_utf8_lossy(&bytes).replace(is_blank, "");
        Keys::parse(&text).map(Self).map_err(|_| IdentityError::Malformed(path.into()))
    }

    pub fn read_or_make(path: &Path) -> Result<Self, IdentityError> {
        if !path.exists() {
            let Ok(text) = Self::generate().0.secret_key().to_bech32();
            match disk::create_secret(path, format!("{text}\n").as_bytes()) {
                Err(error) if error.source.kind() == io::ErrorKind::AlreadyExists => {}
                made => made?,
            }
        }
        Self::read(path)
    }

    pub fn key(&self) -> NostrKey {
        NostrKey(self.0.public_key().to_bytes())
    }

    pub(crate) fn sign(&self, kind: u16, at: u64, tags: Vec<Vec<String>>, content: &str) -> Event {
        let tags = tags.into_iter().flat_map(Tag::parse);
        let draft = EventBuilder::new(Kind::from(kind), content).custom_created_at(at.into());
        draft.tags(tags).finalize(&self.0).expect("signing with a local key cannot fail")
    }
}

pub(crate) fn tag(name: &str, value: impl ToString) -> Vec<String> {
    vec![name.into(), value.to_string()]
}

pub(crate) trait Fields {
    /// The values of each tag of this name.
    fn rows<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [String]>;

    fn author(&self) -> NostrKey;

    fn time(&self) -> u64;

    fn to_json(&self) -> String;

    /// The first value of each.
    fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.rows(name).filter_map(|row| Some(row.first()?.as_str()))
    }

    fn value<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.values(name).next()
    }

    /// One that cannot be read has passed.
    fn expiry(&self) -> Option<u64> {
        self.value("expiration").map(|time| time.parse().unwrap_or(0))
    }
}

impl Fields for Event {
    fn rows<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [String]> {
        let rows = self.tags.iter().filter_map(|tag| tag.as_slice().split_first());
        rows.filter(move |(first, _)| *first == name).map(|(_, values)| values)
    }

    fn author(&self) -> NostrKey {
        NostrKey(self.pubkey.to_bytes())
    }

    fn time(&self) -> u64 {
        self.created_at.as_secs()
    }

    fn to_json(&self) -> String {
        json!(self).to_string()
    }
}

#[derive(Clone)]
pub(crate) struct Query {
    pub(crate) kind: u16,
    /// None means anyone.
    pub(crate) authors: Vec<NostrKey>,
    /// Its name has one letter, since relays ignore filters on others.
    pub(crate) tag: Option<(&'static str, String)>,
}

impl Query {
    pub(crate) fn named(kind: u16, authors: Vec<NostrKey>, name: &str) -> Self {
        Self { kind, authors, tag: Some(("d", name.into())) }
    }

    pub(crate) fn to_filter(&self, limit: usize) -> Value {
        let mut filter = json!({"kinds": [self.kind], "limit": limit});
        if !self.authors.is_empty() {
            filter["authors"] = json!(self.authors);
        }
        if let Some((name, value)) = &self.tag {
            filter[format!("#{name}")] = json!([value]);
        }
        filter
    }

    /// Relays return expired, unrelated and forged events too.
    pub(crate) fn accepts(&self, event: &Event, now: u64) -> bool {
        event.kind.as_u16() == self.kind
            && (self.authors.is_empty() || self.authors.contains(&event.author()))
            && self.tag.iter().all(|(name, value)| event.values(name).any(|it| it == value))
            && event.expiry().is_none_or(|expiry| expiry > now)
            && event.time() <= now + MAX_SECONDS_AHEAD
            && event.verify().is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_current_signed_event_that_was_asked_for_is_accepted() {
        let (ada, bo, now) = (Identity::generate(), Identity::generate(), 5000);
        let query = Query::named(1, vec![ada.key()], "name");
        let named = || vec![tag("d", "name")];
        let until = |time: &str| [named(), vec![tag("expiration", time)]].concat();
        assert!(query.accepts(&ada.sign(1, now, until("5001"), ""), now));
        let mut forged = ada.sign(1, now, named(), "");
        forged.content.push('x');
        for event in [
            forged,
            bo.sign(1, now, named(), ""),
            ada.sign(2, now, named(), ""),
            ada.sign(1, now, vec![tag("d", "other")], ""),
            ada.sign(1, now, until("5000"), ""),
            ada.sign(1, now, until("soon"), ""),
            ada.sign(1, now + 3600, named(), ""),
        ] {
            assert!(!query.accepts(&event, now), "{event:?}");
        }
    }

    #[test]
    fn a_key_file_reads_the_same_however_it_was_saved() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        let made = Identity::read_or_make(&path).unwrap();
        let text = format!("\u{feff} {}\r\n", made.0.secret_key().to_secret_hex().to_uppercase());
        for saved in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
            std::fs::write(&path, saved).unwrap();
            assert_eq!(Identity::read_or_make(&path).unwrap().key(), made.key());
        }
    }
}
