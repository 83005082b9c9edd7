//! A read-only OCI distribution endpoint, which mirrors the configured registries.
//!
//! A tag is resolved to a digest once, by the registry, and all else is fetched by digest and checked.
//! While the registry is down, a tag means what this broker or a trusted one last saw.

mod reference;
mod upstream;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Query, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::{Json, Router};
use lofleet_api::distribution::{NostrKey, Registry};
use lofleet_web::Web;
use lofleet_wire::Sha256;
use quick_cache::sync::Cache;
use serde::Deserialize;
use serde_json::json;

use self::reference::{Descriptor, Summary, Target};
use self::upstream::{MAX_MANIFEST_BYTES, Repository, Upstream};
use super::{Context, Outcome, Refusal, Shared, StartError, send};
use crate::download::Wanted;
use crate::events::{self, Event, Fields, kind, tag};
use crate::now;

const MAX_KNOWN_SIZES: usize = 65_536;
/// A layer that takes longer is sent as it arrives, since clients give up on a silent server.
const WAIT_FOR_WHOLE: Duration = Duration::from_secs(5);
/// A tag that has not moved is signed again after this part of its lifetime.
const RENEWALS: u64 = 8;

pub(super) struct Mirror {
    upstreams: Vec<Arc<Upstream>>,
    /// Of what the manifests that were served list.
    sizes: Cache<Sha256, u64>,
}

impl Mirror {
    pub(super) fn new(registries: &[Registry], web: &Web) -> Result<Self, StartError> {
        for (place, Registry { name, .. }) in registries.iter().enumerate() {
            if registries[..place].iter().any(|earlier| earlier.name == *name) {
                return Err(StartError::RegistryTwice(name.to_string()));
            }
        }
        let upstreams =
            registries.iter().map(|it| Arc::new(Upstream::new(it.clone(), web.clone()))).collect();
        Ok(Self { upstreams, sizes: Cache::new(MAX_KNOWN_SIZES) })
    }

    /// By containerd's `ns`, or else by the first part of the name, or else in the first registry.
    fn repository(&self, name: &str, ns: Option<&str>) -> Option<Repository> {
        let named = |name: &str| self.upstreams.iter().find(|it| it.registry.name.as_str() == name);
        let (upstream, name) = match (ns, name.split_once('/')) {
            (Some(ns), _) => (named(ns).or_else(|| named(ns.rsplit_once(':')?.0))?, name),
            (None, Some((first, rest))) if let Some(upstream) = named(first) => (upstream, rest),
            _ => (self.upstreams.first()?, name),
        };
        Some(Repository { upstream: upstream.clone(), name: name.into() })
    }
}

#[derive(Deserialize)]
struct Options {
    ns: Option<String>,
    n: Option<u32>,
    last: Option<String>,
}

pub(super) fn routes() -> Router<Arc<Context>> {
    ["/v2", "/v2/", "/v2/{*rest}"]
        .into_iter()
        .fold(Router::new(), |router, path| router.route(path, any(answer)))
}

async fn answer(
    State(context): Shared,
    Query(options): Query<Options>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let path = uri.path().trim_start_matches("/v2").trim_matches('/');
    let outcome = route(&context, path, options, &method, &headers).await.map_err(
        |Refusal { status, reason }| {
            let code = match status.as_u16() {
                404 if path.contains("/manifests/") => "MANIFEST_UNKNOWN",
                404 if path.contains("/blobs/") => "BLOB_UNKNOWN",
                404 => "NAME_UNKNOWN",
                400 | 405 => "UNSUPPORTED",
                429 => "TOOMANYREQUESTS",
                _ => "UNKNOWN",
            };
            (status, Json(json!({"errors": [{"code": code, "message": reason}]})))
        },
    );
    ([("docker-distribution-api-version", "registry/2.0")], outcome).into_response()
}

async fn route(
    context: &Arc<Context>,
    path: &str,
    options: Options,
    method: &Method,
    headers: &HeaderMap,
) -> Outcome<Response> {
    if context.images.upstreams.is_empty() {
        return Err(Refusal::not_found("this broker mirrors no registry; see --mirror-registry"));
    } else if !matches!(*method, Method::GET | Method::HEAD) {
        return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "this mirror is read-only"));
    } else if path.is_empty() {
        return Ok(Json(json!({})).into_response());
    }
    let (name, target) = reference::parse(path)?;
    let repository = context.images.repository(name, options.ns.as_deref());
    let repository = repository
        .ok_or_else(|| Refusal::not_found("this broker does not mirror that registry"))?;
    let (sha256, response) = match target {
        Target::Tags => {
            return Ok(Json(
                json!({"name": name, "tags": repository.tags(options.n, options.last).await?}),
            )
            .into_response());
        }
        Target::Tag(tag) => {
            let Descriptor { sha256, size } = context.resolve(&repository, tag).await?;
            context.images.sizes.insert(sha256, size);
            (sha256, context.manifest(&repository, sha256).await?)
        }
        Target::Manifest(sha256) => (sha256, context.manifest(&repository, sha256).await?),
        Target::Blob(sha256) => {
            (sha256, context.layer(&repository, sha256, method, headers).await?)
        }
    };
    Ok(([("docker-content-digest", format!("sha256:{sha256}"))], response).into_response())
}

impl Context {
    /// This broker, and those that it trusts.
    fn trusted(&self) -> Vec<NostrKey> {
        self.config.trusted_brokers.iter().copied().chain([self.identity.key()]).collect()
    }

    async fn resolve(&self, repository: &Repository, name: &str) -> Outcome<Descriptor> {
        let address =
            format!("lofleet/tag/{}/{}:{name}", repository.upstream.registry.name, repository.name);
        let by = |authors| events::Query::named(kind::APPLICATION_DATA, authors, &address);
        let read = |event: &Event| match event.rows("manifest").next()? {
            [sha256, size, ..] => {
                Some(Descriptor { sha256: sha256.parse().ok()?, size: size.parse().ok()? })
            }
            _ => None,
        };
        let found = match repository.resolve(name).await {
            Err(error) if error.is_passing() => {
                return self
                    .newest_event(by(self.trusted()))
                    .await?
                    .as_ref()
                    .and_then(read)
                    .ok_or_else(|| error.into());
            }
            found => found?,
        };
        let (last, lifetime) = (
            self.known_event(&by(vec![self.identity.key()])).await?,
            self.config.retention.as_secs(),
        );
        if last
            .as_ref()
            .is_none_or(|it| read(it) != Some(found) || it.time() + lifetime / RENEWALS < now())
        {
            let at = last.map_or(0, |last| last.time() + 1).max(now());
            let manifest =
                vec!["manifest".into(), found.sha256.to_string(), found.size.to_string()];
            let tags = vec![tag("d", &address), tag("expiration", at + lifetime), manifest];
            // The pull does not depend on it.
            let _ = self.announce(&self.identity.sign(kind::APPLICATION_DATA, at, tags, "")).await;
        }
        Ok(found)
    }

    /// Any seed will do for what a manifest or the registry vouches for. Otherwise a stranger could
    /// have this broker keep and serve whatever they liked.
    async fn wanted(&self, repository: &Repository, kind: &str, sha256: Sha256) -> Outcome<Wanted> {
        let size = match self.images.sizes.get(&sha256) {
            Some(size) => Ok(Some(size)),
            None => repository.size(kind, sha256).await,
        };
        match size {
            Ok(size) => Ok(Wanted { size, ..Wanted::named(sha256) }),
            Err(error) if error.is_passing() => {
                Ok(Wanted { seeds: Some(self.trusted()), ..Wanted::named(sha256) })
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn manifest(&self, repository: &Repository, sha256: Sha256) -> Outcome<Response> {
        let blob = match self.library.find(sha256).await? {
            Some(blob) => blob,
            None => {
                let wanted = self.wanted(repository, "manifests", sha256).await?;
                self.library.get(wanted, vec![repository.origin("manifests", sha256)]).await?
            }
        };
        let other = || {
            Refusal::not_found("that is not an OCI or Docker schema 2 manifest of at most 4 MiB")
        };
        let blob =
            Some(blob).filter(|blob| blob.size <= MAX_MANIFEST_BYTES as u64).ok_or_else(other)?;
        let bytes = self.library.read(blob).await?;
        let Summary { media_type, listed } = Summary::of(&bytes).ok_or_else(other)?;
        listed.into_iter().for_each(|it| self.images.sizes.insert(it.sha256, it.size));
        Ok(([(header::CONTENT_TYPE, media_type)], bytes).into_response())
    }

    async fn layer(
        self: &Arc<Self>,
        repository: &Repository,
        sha256: Sha256,
        method: &Method,
        headers: &HeaderMap,
    ) -> Outcome<Response> {
        if let Some(blob) = self.library.find(sha256).await? {
            return send::stored(self, blob, method, headers).await;
        }
        let wanted = self.wanted(repository, "blobs", sha256).await?;
        let size = wanted.size.filter(|_| !headers.contains_key(header::RANGE));
        if let Some(size) = size.filter(|_| method == Method::HEAD) {
            return Ok([(header::CONTENT_LENGTH, size)].into_response());
        }
        let flight = self.library.fly(wanted, vec![repository.origin("blobs", sha256)])?;
        match (tokio::time::timeout(WAIT_FOR_WHOLE, flight.outcome.clone()).await, size) {
            (Err(_), Some(size)) => Ok(send::arriving(self, flight, size)),
            _ => send::stored(self, flight.outcome.await?, method, headers).await,
        }
    }
}
