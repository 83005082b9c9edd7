//! The two kinds of `Authorization: Nostr` token: Blossom's (BUD-11) and NIP-98's. No I/O.

use axum::http::{HeaderMap, header};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use lofleet_api::distribution::NostrKey;
use lofleet_web::bare_host;
use lofleet_wire::Sha256;
use url::Url;

use crate::content::sha256;
use crate::events::{Event, Fields, Identity, kind, tag};

/// How far apart two clocks may be. It is also how long a NIP-98 token lasts.
const SKEW_SECONDS: u64 = 60;
const BLOSSOM_TOKEN_SECONDS: u64 = 300;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TokenError {
    #[error("this needs a signed Nostr token in the Authorization header")]
    Missing,
    #[error("the token is not a Nostr event in base64")]
    Malformed,
    #[error("the token's id or signature is wrong")]
    Forged,
    #[error("the token must be an event of kind {0}")]
    Kind(u16),
    #[error("the token is dated in the future; check the clock")]
    Early,
    #[error("the token has no expiration tag")]
    Endless,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not for the action {0}")]
    Action(String),
    #[error("the token is for another server; if not, the broker needs this one as a --public-url")]
    Server,
    #[error("the token has no x tag for this blob")]
    Blob,
    #[error("the token is for another URL")]
    Url,
    #[error("the token's payload tag is not the hash of the body")]
    Payload,
}

fn read(headers: &HeaderMap, kind: u16, now: u64) -> Result<Event, TokenError> {
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let token = value.and_then(|value| value.split_once(' '));
    let (_, token) =
        token.filter(|it| it.0.eq_ignore_ascii_case("nostr")).ok_or(TokenError::Missing)?;
    // Clients differ in alphabet and in padding.
    let token = token.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    let json = URL_SAFE_NO_PAD.decode(token).map_err(|_| TokenError::Malformed)?;
    let event: Event = serde_json::from_slice(&json).map_err(|_| TokenError::Malformed)?;
    event.verify().map_err(|_| TokenError::Forged)?;
    require(event.kind.as_u16() == kind, TokenError::Kind(kind))?;
    require(event.time() <= now + SKEW_SECONDS, TokenError::Early).map(|()| event)
}

fn require(holds: bool, otherwise: TokenError) -> Result<(), TokenError> {
    if holds { Ok(()) } else { Err(otherwise) }
}

pub(crate) struct BlossomToken {
    pub(crate) signer: NostrKey,
    pub(crate) blobs: Vec<Sha256>,
}

impl BlossomToken {
    pub(crate) fn sign(
        identity: &Identity,
        action: &str,
        server: &Url,
        blob: Option<Sha256>,
        now: u64,
    ) -> String {
        let expiry = tag("expiration", now + BLOSSOM_TOKEN_SECONDS);
        let host = server.host_str().unwrap_or_default();
        let mut tags = vec![tag("t", action), expiry, tag("server", host)];
        tags.extend(blob.map(|blob| tag("x", blob)));
        let purpose = blob.map_or(action.into(), |blob| format!("{action} {blob}"));
        let event = identity.sign(kind::BLOSSOM_TOKEN, now, tags, &purpose);
        format!("Nostr {}", URL_SAFE_NO_PAD.encode(event.to_json()))
    }

    pub(crate) fn check(
        headers: &HeaderMap,
        action: &str,
        is_own_host: impl Fn(&str) -> bool,
        now: u64,
    ) -> Result<Self, TokenError> {
        let event = read(headers, kind::BLOSSOM_TOKEN, now)?;
        require(event.expiry().ok_or(TokenError::Endless)? > now, TokenError::Expired)?;
        require(event.value("t") == Some(action), TokenError::Action(action.into()))?;
        // Some clients put a whole URL there.
        let is_here = |server: &str| {
            let rest = server.split_once("://").map_or(server, |it| it.1);
            Url::parse(&format!("http://{rest}")).is_ok_and(|url| is_own_host(&bare_host(&url)))
        };
        let is_for_here = event.value("server").is_none() || event.values("server").any(is_here);
        require(is_for_here, TokenError::Server)?;
        Ok(Self { signer: event.author(), blobs: event.values("x").flat_map(str::parse).collect() })
    }

    pub(crate) fn covers(&self, blob: Sha256) -> Result<(), TokenError> {
        require(self.blobs.contains(&blob), TokenError::Blob)
    }
}

/// What a NIP-98 token binds.
pub(crate) struct HttpCall<'a> {
    pub(crate) method: &'a str,
    pub(crate) body: &'a [u8],
}

impl HttpCall<'_> {
    pub(crate) fn sign(&self, identity: &Identity, url: &Url, now: u64) -> String {
        let mut tags = vec![tag("u", url), tag("method", self.method)];
        tags.extend((!self.body.is_empty()).then(|| tag("payload", sha256(self.body))));
        format!(
            "Nostr {}",
            STANDARD.encode(identity.sign(kind::HTTP_TOKEN, now, tags, "").to_json())
        )
    }

    /// A proxy may serve the broker below a path, so the signed one need only end with `path`.
    pub(crate) fn check(
        &self,
        headers: &HeaderMap,
        path: &str,
        is_own_host: impl Fn(&str) -> bool,
        now: u64,
    ) -> Result<NostrKey, TokenError> {
        let event = read(headers, kind::HTTP_TOKEN, now)?;
        require(event.time() + SKEW_SECONDS >= now, TokenError::Expired)?;
        let is_method =
            event.value("method").is_some_and(|it| it.eq_ignore_ascii_case(self.method));
        require(is_method, TokenError::Action(self.method.into()))?;
        let url = event.value("u").and_then(|url| Url::parse(url).ok()).ok_or(TokenError::Url)?;
        require(is_own_host(&bare_host(&url)), TokenError::Server)?;
        require(url.path().ends_with(path), TokenError::Url)?;
        let payload = event.value("payload").and_then(|hash| hash.parse().ok());
        require(self.body.is_empty() || payload == Some(sha256(self.body)), TokenError::Payload)?;
        Ok(event.author())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nip_98_token_binds_its_url_method_body_and_time() {
        let (ada, put) = (Identity::generate(), HttpCall { method: "PUT", body: b"one" });
        let token = put.sign(&ada, &"https://example.org/fleet/key".parse().unwrap(), 1000);
        let headers = HeaderMap::from_iter([(header::AUTHORIZATION, token.parse().unwrap())]);
        let check = |method, body: &[u8], host: &str, path, now| {
            HttpCall { method, body }.check(&headers, path, |it| it == host, now)
        };
        assert_eq!(check("PUT", b"one", "example.org", "/key", 1060), Ok(ada.key()));
        for (outcome, error) in [
            (check("GET", b"one", "example.org", "/key", 1000), TokenError::Action("GET".into())),
            (check("PUT", b"two", "example.org", "/key", 1000), TokenError::Payload),
            (check("PUT", b"one", "example.com", "/key", 1000), TokenError::Server),
            (check("PUT", b"one", "example.org", "/other", 1000), TokenError::Url),
            (check("PUT", b"one", "example.org", "/key", 1061), TokenError::Expired),
            (check("PUT", b"one", "example.org", "/key", 939), TokenError::Early),
        ] {
            assert_eq!(outcome, Err(error));
        }
    }
}
