//! ATProto's profile of OAuth, with PAR, PKCE and DPoP: the [`OAuth`] client and its [`Grant`]s.
//!
//! On a loopback address it is a public client, which needs no document. On any other it is a
//! confidential one, whose grants last far longer.

use std::sync::Arc;

use lofleet_api::WebUrl;
use lofleet_api::gateway::Did;
use lofleet_api::gateway::archive::is_loopback;
use quick_cache::sync::Cache;
use reqwest::{Method, RequestBuilder};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;

use super::jose::{self, SigningKey};
use super::{Account, Answer, AtError, Network, require_secure};
use crate::records::{Binding, Entry, Instance, Item, Record, now};

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ASSERTION_SECONDS: i64 = 60;
/// An access token is renewed this long before it ends.
const MARGIN_SECONDS: i64 = 60;
const MAX_NONCES: usize = 256;

pub(crate) struct OAuth {
    network: Arc<Network>,
    site: WebUrl,
    /// A confidential client's.
    key: Option<SigningKey>,
    /// The last of each server.
    nonces: Cache<String, String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Server {
    issuer: String,
    authorization_endpoint: Url,
    pushed_authorization_request_endpoint: Url,
    token_endpoint: Url,
    revocation_endpoint: Option<Url>,
}

/// A sign-in whose user is at their PDS.
pub(crate) struct Pending {
    pub(crate) account: Account,
    pub(crate) state: String,
    server: Server,
    verifier: String,
    key: SigningKey,
}

/// The right to write to one repository. It has no `Debug`, since it holds secrets.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) did: Did,
    pub(crate) pds: Url,
    /// It changes with the instance's address, and a grant ends with it.
    client: String,
    server: Server,
    key: SigningKey,
    tokens: Tokens,
}

#[derive(Clone, Serialize, Deserialize)]
struct Tokens {
    access_token: String,
    refresh_token: Option<String>,
    sub: String,
    expires_in: Option<u32>,
    #[serde(default = "now")]
    received: jiff::Timestamp,
}

fn scope(is_admin: bool) -> String {
    let all = [Item::COLLECTION, Binding::COLLECTION, Entry::COLLECTION, Instance::COLLECTION];
    let collections = all.iter().take(if is_admin { all.len() } else { 2 });
    collections.fold("atproto".into(), |scope, collection| format!("{scope} repo:{collection}"))
}

impl Grant {
    pub(crate) fn is_due(&self) -> bool {
        let age = now().as_second() - self.tokens.received.as_second();
        self.tokens.expires_in.is_some_and(|life| age + MARGIN_SECONDS > life.into())
    }

    pub(crate) fn has_same_tokens(&self, other: &Self) -> bool {
        self.tokens.access_token == other.tokens.access_token
    }
}

impl OAuth {
    pub(crate) fn new(network: Arc<Network>, site: WebUrl, key: SigningKey) -> Self {
        let key = (!is_loopback(&site.0)).then_some(key);
        Self { network, site, key, nonces: Cache::new(MAX_NONCES) }
    }

    /// What a PDS reads at a confidential client's id.
    pub(crate) fn metadata(&self) -> Option<Value> {
        let key = self.key.as_ref()?;
        let mut public = key.public();
        (public["kid"], public["alg"]) = (key.id().into(), "ES256".into());
        Some(json!({
            "client_id": self.client_id(),
            "client_name": "Lofleet archive",
            "client_uri": self.site.to_string(),
            "application_type": "web",
            "redirect_uris": [self.callback()],
            "grant_types": ["authorization_code", "refresh_token"],
            "response_types": ["code"],
            "scope": scope(true),
            "dpop_bound_access_tokens": true,
            "token_endpoint_auth_method": "private_key_jwt",
            "token_endpoint_auth_signing_alg": "ES256",
            "jwks": {"keys": [public]},
        }))
    }

    /// Also gives the page to send the user to.
    pub(crate) async fn begin(
        &self,
        account: Account,
        is_admin: bool,
    ) -> Result<(Pending, Url), AtError> {
        #[derive(Deserialize)]
        struct Pushed {
            request_uri: String,
        }
        let (server, key) = (self.server_of(&account.pds).await?, SigningKey::generate());
        let (state, verifier) = (jose::random(), jose::random());
        let form = [
            ("response_type", "code"),
            ("redirect_uri", &self.callback()),
            ("scope", &scope(is_admin)),
            ("state", &state),
            ("code_challenge", &jose::hash(&verifier)),
            ("code_challenge_method", "S256"),
        ];
        // A PDS takes no DID with a port as a hint.
        let did = Some(account.did.as_str()).filter(|did| !did.contains('%'));
        let hint = account.handle.as_deref().or(did).map(|hint| ("login_hint", hint));
        let form = Vec::from_iter(form.into_iter().chain(hint));
        let endpoint = &server.pushed_authorization_request_endpoint;
        let Pushed { request_uri } = self.submit(&server, endpoint, &key, &form).await?.json()?;
        let mut page = server.authorization_endpoint.clone();
        let args = [("client_id", self.client_id()), ("request_uri", request_uri)];
        page.query_pairs_mut().extend_pairs(args);
        Ok((Pending { account, state, server, verifier, key }, page))
    }

    pub(crate) async fn finish(
        &self,
        Pending { account, server, verifier, key, .. }: Pending,
        issuer: &str,
        code: &str,
    ) -> Result<Grant, AtError> {
        if issuer != server.issuer {
            return Err(AtError::Impostor);
        }
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", &verifier),
            ("redirect_uri", &self.callback()),
        ];
        let tokens = self.submit(&server, &server.token_endpoint, &key, &form).await?.json()?;
        let (did, pds, client) = (account.did, account.pds.0, self.client_id());
        let grant = Grant { did, pds, client, server, key, tokens };
        // Only this account's PDS is known to have named the server.
        if grant.tokens.sub != grant.did.as_str() {
            self.revoke(&grant).await;
            return Err(AtError::Impostor);
        }
        Ok(grant)
    }

    /// The old refresh token is spent, so the result must be kept.
    pub(crate) async fn refresh(&self, grant: &Grant) -> Result<Grant, AtError> {
        let signed_out = || AtError::SignedOut(grant.did.clone());
        let token =
            grant.tokens.refresh_token.as_ref().filter(|_| grant.client == self.client_id());
        let form =
            [("grant_type", "refresh_token"), ("refresh_token", token.ok_or_else(signed_out)?)];
        let answer = self.submit(&grant.server, &grant.server.token_endpoint, &grant.key, &form);
        match answer.await?.json::<Tokens>() {
            Ok(tokens) if tokens.sub == grant.tokens.sub => Ok(Grant { tokens, ..grant.clone() }),
            Err(error) if !error.is("invalid_grant") => Err(error),
            _ => Err(signed_out()),
        }
    }

    /// A failure is only logged: the grant is of no use without its key, which is dropped.
    pub(crate) async fn revoke(&self, Grant { did, server, key, tokens, .. }: &Grant) {
        let Some(endpoint) = &server.revocation_endpoint else { return };
        let form = [("token", &**tokens.refresh_token.as_ref().unwrap_or(&tokens.access_token))];
        if let Err(error) =
            self.submit(server, endpoint, key, &form).await.and_then(Answer::success)
        {
            tracing::warn!(%did, %error, "a token could not be revoked");
        }
    }

    /// Calls an XRPC procedure on the grant's PDS.
    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        grant: &Grant,
        procedure: &str,
        input: &Value,
    ) -> Result<T, AtError> {
        let url = WebUrl(grant.pds.clone()).below(["xrpc", procedure]);
        let token = Some(&*grant.tokens.access_token);
        self.prove(&url, &grant.key, token, |request| request.json(input)).await?.json()
    }

    async fn server_of(&self, pds: &WebUrl) -> Result<Server, AtError> {
        #[derive(Deserialize)]
        struct Resource {
            authorization_servers: [String; 1],
        }
        let url = pds.below([".well-known", "oauth-protected-resource"]);
        let Resource { authorization_servers: [issuer] } = self.network.get(&url).await?;
        let site: WebUrl = issuer.parse().map_err(|_| AtError::Malformed(url.into()))?;
        let url = site.below([".well-known", "oauth-authorization-server"]);
        let server: Server = self.network.get(&url).await?;
        require_secure(&server.authorization_endpoint)?;
        (server.issuer == issuer).then_some(server).ok_or(AtError::Impostor)
    }

    async fn submit(
        &self,
        server: &Server,
        url: &Url,
        key: &SigningKey,
        fields: &[(&str, &str)],
    ) -> Result<Answer, AtError> {
        let client = self.client_id();
        // An assertion can be used once, so each try has its own.
        let with_form = |request: RequestBuilder| {
            let assertion = self.key.as_ref().map(|key| {
                let expiry = now().as_second() + ASSERTION_SECONDS;
                let claims =
                    json!({"iss": client, "sub": client, "aud": server.issuer, "exp": expiry});
                key.sign(json!({"kid": key.id()}), claims)
            });
            let mut form = [fields, &[("client_id", &client)]].concat();
            form.extend(assertion.iter().flat_map(|assertion| {
                [("client_assertion_type", ASSERTION_TYPE), ("client_assertion", assertion)]
            }));
            request.form(&form)
        };
        self.prove(url, key, None, with_form).await
    }

    /// A POST with a DPoP proof, once more if the server wants another nonce.
    async fn prove(
        &self,
        url: &Url,
        key: &SigningKey,
        token: Option<&str>,
        with_body: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer, AtError> {
        let (origin, mut is_second) = (url.origin().ascii_serialization(), false);
        loop {
            let mut claims = json!({"htm": "POST", "htu": lofleet_web::shown(url)});
            self.nonces.get(&origin).inspect(|nonce| claims["nonce"] = json!(nonce));
            token.inspect(|token| claims["ath"] = jose::hash(token).into());
            let proof = key.sign(json!({"typ": "dpop+jwt", "jwk": key.public()}), claims);
            let answer = self.network.exchange(Method::POST, url, |request| {
                let request = with_body(request).header("dpop", proof);
                token
                    .iter()
                    .fold(request, |it, token| it.header("authorization", format!("DPoP {token}")))
            });
            let answer = answer.await?;
            if let Some(nonce) = lofleet_web::header_of(&answer.headers, "dpop-nonce") {
                self.nonces.insert(origin.clone(), nonce);
            }
            if is_second || answer.fault().is_none_or(|fault| fault.error != "use_dpop_nonce") {
                return Ok(answer);
            }
            is_second = true;
        }
    }

    fn client_id(&self) -> String {
        if self.key.is_some() {
            return self.site.below(["oauth-client-metadata.json"]).into();
        }
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.extend_pairs([("redirect_uri", self.callback()), ("scope", scope(true))]);
        format!("http://localhost?{}", query.finish())
    }

    fn callback(&self) -> String {
        self.site.below(["callback"]).into()
    }
}
