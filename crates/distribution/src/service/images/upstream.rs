//! An [`Upstream`] registry, asked as an anonymous client with the bearer tokens that it hands out.
//!
//! No credentials are ever sent, so nothing private can reach the swarm.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use lofleet_api::distribution::{Registry, WebUrl};
use lofleet_web::{self as web, Web, header_of};
use lofleet_wire::Sha256;
use quick_cache::sync::Cache;
use reqwest::header::{ACCEPT, HeaderMap};
use reqwest::{Method, Response, StatusCode};
use serde_json::Value;
use url::Url;

use super::reference::{Descriptor, MANIFEST_TYPES, digest};
use crate::content::sha256;
use crate::download::Origin;
use crate::{WebError, blossom};

pub(super) const MAX_MANIFEST_BYTES: usize = 4 * 1024 * 1024;
const MAX_TOKEN_ANSWER_BYTES: usize = 64 * 1024;
const MAX_TOKENS: usize = 256;
/// For a question to the registry, with its token. After that it counts as down.
const DEADLINE: Duration = Duration::from_secs(10);

pub(super) struct Upstream {
    pub(super) registry: Registry,
    web: Web,
    /// By repository. One is replaced when it is refused.
    tokens: Cache<String, String>,
}

impl Upstream {
    pub(super) fn new(registry: Registry, web: Web) -> Self {
        Self { registry, web, tokens: Cache::new(MAX_TOKENS) }
    }
}

#[derive(Clone)]
pub(super) struct Repository {
    pub(super) upstream: Arc<Upstream>,
    pub(super) name: String,
}

struct Object(Repository, Url);

impl Origin for Object {
    fn get(&self, headers: HeaderMap) -> BoxFuture<'_, Result<Response, WebError>> {
        self.0.send(Method::GET, &self.1, headers).boxed()
    }
}

impl Repository {
    /// `kind` is `blobs` or `manifests`.
    pub(super) fn origin(&self, kind: &str, sha256: Sha256) -> Box<dyn Origin> {
        Box::new(Object(self.clone(), self.url(kind, &format!("sha256:{sha256}"))))
    }

    pub(super) async fn size(&self, kind: &str, sha256: Sha256) -> Result<Option<u64>, WebError> {
        let answer = self.ask(Method::HEAD, &self.url(kind, &format!("sha256:{sha256}"))).await?;
        Ok(header_of(answer.headers(), "content-length"))
    }

    /// By HEAD if that is enough, since registries do not count it as a pull.
    pub(super) async fn resolve(&self, tag: &str) -> Result<Descriptor, WebError> {
        let url = self.url("manifests", tag);
        let head = self.ask(Method::HEAD, &url).await?;
        let named =
            header_of::<String>(head.headers(), "docker-content-digest").and_then(|it| digest(&it));
        if let Some((sha256, size @ 1..)) = named.zip(header_of(head.headers(), "content-length")) {
            return Ok(Descriptor { sha256, size });
        }
        let manifest = web::body(self.ask(Method::GET, &url).await?, MAX_MANIFEST_BYTES).await?;
        Ok(Descriptor { sha256: sha256(&manifest), size: manifest.len() as u64 })
    }

    pub(super) async fn tags(
        &self,
        most: Option<u32>,
        after: Option<String>,
    ) -> Result<Value, WebError> {
        let mut url = self.url("tags", "list");
        let options = [most.map(|most| ("n", most.to_string())), after.map(|last| ("last", last))];
        url.query_pairs_mut().extend_pairs(options.into_iter().flatten());
        let list = web::body(self.ask(Method::GET, &url).await?, MAX_MANIFEST_BYTES).await?;
        Ok(blossom::parse::<Value>(&url, &list)?["tags"].clone())
    }

    fn url(&self, kind: &str, last: &str) -> Url {
        self.upstream
            .registry
            .url
            .below(["v2"].into_iter().chain(self.name.split('/')).chain([kind, last]))
    }

    async fn ask(&self, method: Method, url: &Url) -> Result<Response, WebError> {
        let answer = tokio::time::timeout(DEADLINE, self.send(method, url, HeaderMap::new())).await;
        web::success(answer.map_err(|_| WebError::silent(url))??).await
    }

    async fn send(
        &self,
        method: Method,
        url: &Url,
        headers: HeaderMap,
    ) -> Result<Response, WebError> {
        let Upstream { web, tokens, .. } = &*self.upstream;
        // reqwest drops the token at a redirect to another host.
        let send = |token: Option<String>| {
            web.send(method.clone(), url, |request| {
                let request =
                    request.headers(headers.clone()).header(ACCEPT, MANIFEST_TYPES.join(", "));
                token.into_iter().fold(request, reqwest::RequestBuilder::bearer_auth)
            })
        };
        let answer = send(tokens.get(&self.name)).await?;
        let challenge = header_of::<String>(answer.headers(), "www-authenticate");
        let realm = challenge.and_then(|challenge| token_url(&challenge, &self.name));
        let Some(realm) = realm.filter(|_| answer.status() == StatusCode::UNAUTHORIZED) else {
            return Ok(answer);
        };
        let grant: Value = blossom::parse(&realm, &web.get(&realm, MAX_TOKEN_ANSWER_BYTES).await?)?;
        let token =
            grant["token"].as_str().filter(|it| !it.is_empty()).or(grant["access_token"].as_str());
        let token = token.ok_or_else(|| WebError::unexpected(&realm, "no token"))?.to_owned();
        tokens.insert(self.name.clone(), token.clone());
        send(Some(token)).await
    }
}

/// Where a bearer challenge says to get a token for pulling from a repository.
fn token_url(challenge: &str, repository: &str) -> Option<Url> {
    let (scheme, parameters) = challenge.split_once(' ')?;
    let parameter = |name: &str| {
        let mut pairs = parameters.split(',').filter_map(|pair| pair.split_once('='));
        pairs
            .find(|it| it.0.trim().eq_ignore_ascii_case(name))
            .map(|it| it.1.trim().trim_matches('"'))
    };
    let WebUrl(mut url) =
        parameter("realm").filter(|_| scheme.eq_ignore_ascii_case("bearer"))?.parse().ok()?;
    let service = parameter("service").map(|service| ("service", service));
    url.query_pairs_mut()
        .extend_pairs(service)
        .append_pair("scope", &format!("repository:{repository}:pull"));
    Some(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_challenge_leads_to_a_token_for_pulling_alone() {
        let challenge =
            r#"Bearer scope="repository:a:pull,push", realm="https://example.org/t?x=1",service=s"#;
        let url = token_url(challenge, "a/b").unwrap();
        assert_eq!(
            url.as_str(),
            "https://example.org/t?x=1&service=s&scope=repository%3Aa%2Fb%3Apull"
        );
        assert_eq!(token_url(r#"Basic realm="https://example.org""#, "a"), None);
    }
}
