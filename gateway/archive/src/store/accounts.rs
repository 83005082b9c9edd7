//! Grants, which are sealed, and the [`Session`]s of browsers and commands, of which only hashes are
//! kept.

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce};
use data_encoding::HEXLOWER;
use lofleet_api::gateway::Did;
use rusqlite::params;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use super::{Outcome, Store, parsed, seconds};
use crate::atproto::{Grant, SigningKey};

const CLIENT_KEY: &str = "client";
const NONCE_BYTES: usize = 24;
const MAX_SESSIONS_OF_ACCOUNT: u32 = 32;
const IDLE: &str = "SELECT name FROM secrets WHERE name LIKE 'did:%'
    AND name NOT IN (SELECT did FROM outbox UNION SELECT did FROM sessions WHERE expires > ?)";

pub(crate) struct Session {
    pub(crate) did: Did,
    /// The handle that they signed in with, or else the DID.
    pub(crate) name: String,
    hash: [u8; 32],
}

impl Session {
    pub(crate) const SECONDS: i64 = 30 * 24 * 3600;
}

fn hash(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}

impl Store {
    pub(crate) fn client_key(&self) -> Outcome<SigningKey> {
        if let Some(key) = self.secret(CLIENT_KEY)? {
            return Ok(key);
        }
        let key = SigningKey::generate();
        self.set_secret(CLIENT_KEY, &key).map(|()| key)
    }

    pub(crate) fn grant(&self, did: &Did) -> Outcome<Option<Grant>> {
        self.secret(did.as_str())
    }

    pub(crate) fn set_grant(&self, grant: &Grant) -> Outcome {
        self.set_secret(grant.did.as_str(), grant)
    }

    pub(crate) fn idle_grants(&self) -> Outcome<Vec<Did>> {
        self.execute("DELETE FROM sessions WHERE expires <= ?", [seconds()])?;
        self.all(IDLE, [seconds()], |row| parsed(row, "name"))
    }

    pub(crate) fn take_idle_grant(&self, did: &Did) -> Outcome<Option<Grant>> {
        let grant = self.grant(did)?;
        let delete = format!("DELETE FROM secrets WHERE name IN ({IDLE}) AND name = ?");
        let deleted = self.transact(|db| db.execute(&delete, params![seconds(), did.as_str()]))?;
        Ok(grant.filter(|_| deleted > 0))
    }

    /// Gives its token.
    pub(crate) fn add_session(&self, did: &Did, name: &str) -> Outcome<String> {
        let (token, did) = (HEXLOWER.encode(&rand::random::<[u8; 32]>()), did.as_str());
        self.transact(|db| {
            let row = params![hash(&token), did, name, seconds() + Session::SECONDS];
            db.execute("INSERT INTO sessions VALUES (?, ?, ?, ?)", row)?;
            db.execute(
                "DELETE FROM sessions WHERE rowid IN
                 (SELECT rowid FROM sessions WHERE did = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                params![did, MAX_SESSIONS_OF_ACCOUNT],
            )
        })?;
        Ok(token)
    }

    pub(crate) fn session(&self, token: &str) -> Outcome<Option<Session>> {
        let (select, hash) = ("SELECT * FROM sessions WHERE hash = ? AND expires > ?", hash(token));
        self.first(select, params![hash, seconds()], |row| {
            Ok(Session { did: parsed(row, "did")?, name: row.get("name")?, hash })
        })
    }

    pub(crate) fn end_session(&self, session: &Session) -> Outcome {
        self.execute("DELETE FROM sessions WHERE hash = ?", [session.hash])
    }

    pub(crate) fn sign_out_everywhere(&self, did: &Did) -> Outcome {
        self.transact(|db| {
            db.execute("DELETE FROM sessions WHERE did = ?", [did.as_str()])?;
            db.execute("DELETE FROM secrets WHERE name = ?", [did.as_str()]).map(drop)
        })
    }

    /// One that was sealed under another identity counts as absent.
    fn secret<T: DeserializeOwned>(&self, name: &str) -> Outcome<Option<T>> {
        let select = "SELECT sealed FROM secrets WHERE name = ?";
        let sealed: Option<Vec<u8>> = self.first(select, [name], |row| row.get(0))?;
        Ok(sealed.and_then(|sealed| {
            let (nonce, msg) = sealed.split_first_chunk::<NONCE_BYTES>()?;
            let payload = Payload { msg, aad: name.as_bytes() };
            serde_json::from_slice(&self.cipher().decrypt(&XNonce::from(*nonce), payload).ok()?)
                .ok()
        }))
    }

    fn set_secret(&self, name: &str, secret: &impl Serialize) -> Outcome {
        let (nonce, plain) = (rand::random::<[u8; NONCE_BYTES]>(), serde_json::json!(secret));
        let payload = Payload { msg: &plain.to_string().into_bytes(), aad: name.as_bytes() };
        let sealed = self.cipher().encrypt(&XNonce::from(nonce), payload).expect("it is short");
        self.execute(
            "REPLACE INTO secrets VALUES (?, ?)",
            params![name, [&nonce, &*sealed].concat()],
        )
    }

    fn cipher(&self) -> XChaCha20Poly1305 {
        XChaCha20Poly1305::new(&self.key.0.into())
    }
}
