//! The root's signed [`KeyList`], the files of release keys, and [`keygen`], which makes both.

use std::path::{Path, PathBuf};
use std::time::Duration;

use lofleet_api::Secret;
use lofleet_wire::{Keypair, PrivKey, PubKey, parse_hex32};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::error::refused;
use super::json::{self, FORMAT};
use super::{Flaw, MAX_MANIFEST_BYTES, ReleaseError};
use crate::{Identity, disk, now};

const DOMAIN: &str = "Lofleet release keys v1";
const SEED_NAME: &str = "seed";
const SEED_HEADING: &str = "# The seed of a Lofleet release root";
const LIST_NAME: &str = "keys.json";
const MAX_KEYS: usize = 32;
/// A key that is not listed is refused anyway. These are kept to say why.
const MAX_REVOKED: usize = 64;
/// No file of a key is longer.
const MAX_SECRET_FILE_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyList {
    pub root: PubKey,
    pub sequence: u64,
    pub expires: u64,
    pub keys: Vec<PubKey>,
    pub revoked: Vec<PubKey>,
    /// The document that it was read from.
    #[serde(skip)]
    pub(super) signed: Value,
}

impl KeyList {
    /// Checks that the root which it names has signed it.
    pub(super) fn read(signed: &Value) -> Result<Self, Flaw> {
        json::check_format(signed)?;
        let list: Self = json::read(&signed["list"]).map_err(|_| Flaw::BadKeyList)?;
        let is_signed = json::is_signed(list.root, DOMAIN, &signed["list"], &signed["signature"]);
        is_signed.then(|| Self { signed: signed.clone(), ..list }).ok_or(Flaw::BadKeyList)
    }

    pub fn load(path: &Path) -> Result<Self, ReleaseError> {
        json::parse(&disk::read(path, MAX_MANIFEST_BYTES)?)
            .and_then(|it| Self::read(&it))
            .map_err(refused(path))
    }

    pub(super) fn signed_by(mut self, root: &Keypair) -> Self {
        let list = json!(self);
        self.signed =
            json!({"format": FORMAT, "signature": json::sign(root, DOMAIN, &list), "list": list});
        self
    }

    pub(super) fn allows(&self, key: PubKey, now: u64) -> Result<(), Flaw> {
        match self.keys.contains(&key) {
            false if self.revoked.contains(&key) => Err(Flaw::Revoked(key)),
            false => Err(Flaw::UnknownKey(key)),
            true if self.expires <= now => Err(Flaw::KeysExpired(self.expires)),
            true => Ok(()),
        }
    }
}

/// A release key, and the list as it was when the key was made.
pub(super) fn load_key(path: &Path) -> Result<(Keypair, KeyList), ReleaseError> {
    let unusable = || {
        ReleaseError::Unusable(
            path.into(),
            "is not a release key; `lofleet release keygen --output` makes one",
        )
    };
    // A parser's message could repeat the secret.
    let file = json::parse(&disk::read(path, MAX_MANIFEST_BYTES)?).map_err(|flaw| match flaw {
        Flaw::NewerFormat(_) => refused(path)(flaw),
        _ => unusable(),
    })?;
    let secret =
        file["secret"].as_str().and_then(|text| parse_hex32(text).ok()).ok_or_else(unusable)?;
    Ok((Keypair::new(&PrivKey(secret)), KeyList::read(&file["keys"]).map_err(refused(path))?))
}

/// Refuses a root's seed, a release key and a Nostr secret key, under any name.
pub(super) fn check_not_secret(path: &Path) -> Result<(), ReleaseError> {
    let Ok(bytes) = disk::read(path, MAX_SECRET_FILE_BYTES) else { return Ok(()) };
    let text = String::from_utf8_lossy(&bytes);
    let text = text.trim_start_matches(|it: char| !it.is_ascii_graphic());
    let why = if text.starts_with(SEED_HEADING) {
        "is a root's seed, which would be published; move it out"
    } else if load_key(path).is_ok() {
        "is a release key, which would be published; move it out"
    } else if text.starts_with("nsec1") && Identity::read(path).is_ok() {
        "is a Nostr secret key, which would be published; move it out"
    } else {
        return Ok(());
    };
    Err(ReleaseError::Unusable(path.into(), why))
}

pub struct KeyChanges {
    /// Where to write a new release key.
    pub add: Option<PathBuf>,
    pub revoke: Vec<PubKey>,
    pub valid_for: Duration,
    /// Whether a root whose list is lost may begin another, which drops all its release keys.
    pub may_start_over: bool,
}

/// Signs the next list in the root's folder, whose seed is made on first use. A new key is its last.
pub fn keygen(folder: &Path, changes: &KeyChanges) -> Result<KeyList, ReleaseError> {
    if let Some(taken) = changes.add.clone().filter(|path| path.exists()) {
        return Err(ReleaseError::Unusable(taken, "exists already; a new key needs a new file"));
    }
    let (seed_file, list_file) = (folder.join(SEED_NAME), folder.join(LIST_NAME));
    let place = |path: &Path| std::path::absolute(path).ok();
    if let Some(taken) =
        changes.add.clone().filter(|it| [place(&seed_file), place(&list_file)].contains(&place(it)))
    {
        return Err(ReleaseError::Unusable(
            taken,
            "is the root's own; a new key needs another file",
        ));
    }
    if seed_file.exists() && !list_file.exists() && !changes.may_start_over {
        let why = "is missing, and a new list would drop every release key; put it back, or pass --start-over";
        return Err(ReleaseError::Unusable(list_file, why));
    }
    if !seed_file.exists() && !list_file.exists() && changes.revoke.is_empty() {
        let head = format!("{SEED_HEADING}, format 1. Keep it offline, and keep a copy.");
        disk::create_secret(
            &seed_file,
            format!("{head}\n{}\n", Secret::generate().to_hex()).as_bytes(),
        )?;
    }
    let root = Secret::read(&seed_file)?.release_root();
    let (keys, revoked) = Default::default();
    let mut list = KeyList {
        root: root.public(),
        sequence: 0,
        expires: 0,
        keys,
        revoked,
        signed: Value::Null,
    };
    if list_file.exists() {
        list = KeyList::load(&list_file)?;
    }
    if list.root != root.public() {
        return Err(refused(&list_file)(Flaw::OtherRoot(list.root)));
    }
    for &key in &changes.revoke {
        if list.keys.contains(&key) {
            list.keys.retain(|listed| *listed != key);
            list.revoked.push(key);
        } else if !list.revoked.contains(&key) {
            return Err(ReleaseError::NotListed(key));
        }
    }
    list.revoked.drain(..list.revoked.len().saturating_sub(MAX_REVOKED));
    let new = changes.add.as_ref().map(|path| (path, Keypair::generate(&mut rand::rng())));
    list.keys.extend(new.iter().map(|(_, key)| key.public()));
    if list.keys.len() > MAX_KEYS {
        return Err(refused(&list_file)(Flaw::TooMany(MAX_KEYS as u64, "keys")));
    }
    // By the clock, so that a root which is restored from its seed alone still outranks its past.
    (list.sequence, list.expires) =
        (now().max(list.sequence + 1), now() + changes.valid_for.as_secs());
    let list = list.signed_by(&root);
    if let Some((path, key)) = new {
        let file =
            json!({"format": FORMAT, "secret": hex::encode(key.seed().0), "keys": list.signed});
        disk::create_secret(path, format!("{file:#}\n").as_bytes())?;
    }
    disk::replace(&list_file, format!("{:#}\n", list.signed).as_bytes())?;
    Ok(list)
}
