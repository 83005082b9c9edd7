//! A P-256 [`SigningKey`], and the JSON web tokens that it signs.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

/// PKCS #8. It has no `Debug`, since it is a secret.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub(crate) struct SigningKey(Vec<u8>);

pub(super) fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub(super) fn hash(text: &str) -> String {
    encode(Sha256::digest(text))
}

pub(super) fn random() -> String {
    encode(rand::random::<[u8; 32]>())
}

impl TryFrom<Vec<u8>> for SigningKey {
    type Error = ring::error::KeyRejected;

    fn try_from(bytes: Vec<u8>) -> Result<Self, Self::Error> {
        EcdsaKeyPair::from_pkcs8(&ES256, &bytes, &SystemRandom::new()).map(|_| Self(bytes))
    }
}

impl SigningKey {
    pub(crate) fn generate() -> Self {
        let document = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new());
        Self(document.expect("the system has random numbers").as_ref().into())
    }

    /// Its members are in the order that a thumbprint needs.
    pub(super) fn public(&self) -> Value {
        let pair = self.pair();
        let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
        json!({"crv": "P-256", "kty": "EC", "x": encode(x), "y": encode(y)})
    }

    pub(super) fn id(&self) -> String {
        hash(&self.public().to_string())
    }

    /// Adds the algorithm to `header`, and a new id and the time to `claims`.
    pub(super) fn sign(&self, mut header: Value, mut claims: Value) -> String {
        header["alg"] = "ES256".into();
        claims["jti"] = random().into();
        claims["iat"] = crate::records::now().as_second().into();
        let signed = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
        let signature = self.pair().sign(&SystemRandom::new(), signed.as_bytes());
        format!("{signed}.{}", encode(signature.expect("the system has random numbers")))
    }

    fn pair(&self) -> EcdsaKeyPair {
        EcdsaKeyPair::from_pkcs8(&ES256, &self.0, &SystemRandom::new()).expect("it was checked")
    }
}
