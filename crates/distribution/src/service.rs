//! A broker's side of public data: the [`Service`], which answers on the client port.
//!
//! Replicas share all that matters through the store, so any of them can answer any request.

mod blossom;
mod events;
mod images;
mod library;
mod metrics;
mod refusal;
mod releases;
mod seeding;
mod send;
mod uses;
mod videos;

use std::path::PathBuf;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderName, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use lofleet_api::distribution::{Config, NostrKey, WebUrl};
use lofleet_api::{Allowed, Secret};
use lofleet_store::{Holder, Store};
use lofleet_web::bare_host;
use lofleet_web::{Reach, SILENCE_DEADLINE, Web};
use lofleet_wire::{Bytes, Sha256};
use tokio::task::JoinSet;
use tower::ServiceExt;

use self::library::Library;
use self::metrics::Metrics;
use self::refusal::{Outcome, Refusal};
pub use self::uses::Uses;
use crate::download::Wanted;
use crate::{Downloader, Identity};

/// Whatever a blob is, it gets an origin of its own, and runs no script and loads nothing from outside.
const POLICY: &str = "sandbox; default-src 'none'; img-src 'self' data:; media-src 'self'; style-src 'unsafe-inline'";
const EVERY_ANSWER: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (header::ACCESS_CONTROL_EXPOSE_HEADERS, "*"),
];
const PREFLIGHT: [(HeaderName, &str); 3] = [
    (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT, POST, DELETE"),
    (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, *"),
    (header::ACCESS_CONTROL_MAX_AGE, "86400"),
];

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("others cannot dial an unspecified --seed-listen; give --seed-address")]
    NoSeedAddress,
    #[error("two registries are named {0}; name each with --mirror-registry NAME=URL")]
    RegistryTwice(String),
    #[error(transparent)]
    Swarm(#[from] lofleet_swarm::StartError),
}

/// What the broker is called on one connection.
#[derive(Clone)]
pub struct Site {
    /// For the URLs in answers.
    pub url: WebUrl,
    pub is_own_host: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

pub struct Service {
    context: Arc<Context>,
    router: Router,
}

struct Context {
    config: Config,
    store: Store,
    identity: Identity,
    library: Arc<Library>,
    metrics: Metrics,
    images: images::Mirror,
    films: videos::Recent,
    indexes: uses::Indexes,
    /// Held while a release is looked for or fetched.
    following: tokio::sync::Mutex<()>,
}

type Shared = State<Arc<Context>>;

impl Service {
    /// Starts its tasks in `tasks`, none of which ever ends. `spool` holds blobs while they arrive.
    pub async fn start(
        config: Config,
        secret: &Secret,
        store: Store,
        spool: PathBuf,
        registry: &prometheus::Registry,
        tasks: &mut JoinSet<()>,
    ) -> Result<Self, StartError> {
        let (own, web) = (secret.seed_keypair(), Web::within(reach_of_origins(&config)));
        let downloader =
            Downloader::with(web.clone(), &config.relays, &config.allowed, Some(own.public()));
        let context = Arc::new(Context {
            identity: Identity::from_seed(&secret.nostr_seed()),
            library: Arc::new(Library::new(store.clone(), downloader, spool, config.retention)),
            metrics: Metrics::new(registry),
            images: images::Mirror::new(&config.registries, &web)?,
            films: videos::Recent::default(),
            indexes: Default::default(),
            following: Default::default(),
            config,
            store,
        });
        if !context.config.relays.is_empty() && context.config.allowed.is_empty() {
            tracing::warn!("no seed will be dialled until --fetch-allow says where they may be");
        }
        seeding::start(&context, &own, tasks).await?;
        tasks.spawn(releases::follow(context.clone()));
        let router = blossom::routes()
            .merge(images::routes())
            .merge(videos::routes())
            .merge(releases::routes());
        let router = router.fallback(async || Refusal::no_route()).with_state(context.clone());
        Ok(Self { context, router })
    }

    pub async fn answer(&self, mut request: Request, site: Site) -> Response {
        if request.method() == Method::OPTIONS {
            return (StatusCode::NO_CONTENT, EVERY_ANSWER, PREFLIGHT).into_response();
        }
        let path = request.uri().path().to_owned();
        request.extensions_mut().insert(site);
        let Ok(response) = self.router.clone().oneshot(request).await;
        self.context.metrics.answered(&path, response.status());
        (EVERY_ANSWER, response).into_response()
    }

    pub fn nostr_key(&self) -> NostrKey {
        self.context.identity.key()
    }

    /// Fetches the blob from the swarm if it is not here, which goes on if the caller does not wait.
    pub async fn pin(&self, blob: Sha256) -> Response {
        let library = self.context.library.clone();
        let pinned =
            detached(
                async move { library.get_for(Holder::Pin, Wanted::named(blob), Vec::new()).await },
            );
        pinned.await.map(|()| StatusCode::NO_CONTENT).into_response()
    }

    /// Of all listed keys' blobs. The error says why they cannot be known now.
    pub async fn uses(&self) -> Result<Uses, String> {
        let Config { uploaders, video_publishers, .. } = &self.context.config;
        let others = video_publishers.iter().filter(|key| !uploaders.contains(key));
        let keys = Vec::from_iter(uploaders.iter().chain(others).copied());
        self.context.uses(&keys).await.map_err(|refusal| refusal.reason)
    }

    /// Blobs have been removed behind the service's back.
    pub fn handle_change(&self) {
        self.context.library.changed.notify_one();
    }

    /// Brings the metrics up to date.
    pub fn measure(&self) {
        self.context.metrics.note_received(self.context.library.downloader.received());
    }
}

/// Registries hand out tokens and layers from other hosts, and signers name their own mirrors.
fn reach_of_origins(config: &Config) -> Reach {
    let named = config
        .registries
        .iter()
        .map(|it| &it.url)
        .chain(config.releases.iter().flat_map(|it| &it.url));
    let networks = config.allowed.iter().copied().chain([Allowed::Public]).collect();
    Reach::new(crate::download::ALLOW_FLAG, networks, named.map(|url| bare_host(&url.0)).collect())
}

/// Runs to its end even if the client goes away.
async fn detached<T: Send + 'static>(
    work: impl Future<Output = Outcome<T>> + Send + 'static,
) -> Outcome<T> {
    tokio::spawn(work).await.unwrap_or_else(|_| Err(Refusal::stopping()))
}

async fn small_body(body: Body, most_bytes: usize) -> Outcome<Bytes> {
    let read = tokio::time::timeout(SILENCE_DEADLINE, axum::body::to_bytes(body, most_bytes)).await;
    let cause = || {
        Refusal::bad_request(format!(
            "the body must come promptly, and have at most {most_bytes} bytes"
        ))
    };
    read.ok().and_then(Result::ok).ok_or_else(cause)
}
