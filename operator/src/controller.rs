//! Starts the operator: connects, wins the election, sets up the watches, and drives the reconcilers
//! until SIGTERM.

use std::{fmt::Debug, sync::Arc, time::Duration};

use futures::future::{LocalBoxFuture, join_all};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use kube::api::{DynamicObject, ListParams, PartialObjectMeta};
use kube::runtime::controller::{self, Action};
use kube::runtime::events::{Recorder, Reporter};
use kube::runtime::reflector::{self, ObjectRef, store::Writer};
use kube::runtime::{Controller, WatchStreamExt, predicates, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use lofleet_wire::text::describe;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::cache::{Cache, Scope, Watched};
use crate::kinds::Kind;
use crate::leader::Election;
use crate::metrics::Metrics;
use crate::resources::{Community, Gateway, Overlay};
use crate::status::ReportError;
use crate::{
    Config, RunError, community, connect, definitions, gateway, labels, overlay, secrets, server,
};

/// How soon a problem whose cure sends no event is tried again.
pub(crate) const RETRY: Duration = Duration::from_secs(10);
/// How many resources of one kind are reconciled at once.
const MAX_CONCURRENT_RECONCILES: u16 = 16;
const MAX_QUEUED_WAKES: usize = 1024;
/// One change makes a burst of events on several objects; this folds them into one reconcile.
const DEBOUNCE: Duration = Duration::from_millis(100);

/// A change to one of these that was made for a Community reconciles it. HTTPRoutes are left out,
/// since a cluster may not know them.
const WATCHED: [Kind; 11] = [
    Kind::BUDGET,
    Kind::CONFIG_MAP,
    Kind::CRON_JOB,
    Kind::DEPLOYMENT,
    Kind::INGRESS,
    Kind::JOB,
    Kind::POD,
    Kind::POLICY,
    Kind::SERVICE,
    Kind::STATEFUL_SET,
    Kind::VOLUME,
];

/// The same for a Gateway, which is also polled.
const WATCHED_FOR_GATEWAYS: [Kind; 2] = [Kind::POD, Kind::STATEFUL_SET];

pub(crate) struct Context {
    pub(crate) client: Client,
    pub(crate) config: Config,
    pub(crate) metrics: Metrics,
    pub(crate) recorder: Recorder,
    pub(crate) cache: Cache,
}

/// The other ends of a [`Scope`].
struct Feeds {
    communities: Writer<Watched<Community>>,
    overlays: Writer<Watched<Overlay>>,
    gateways: Writer<Watched<Gateway>>,
    wakes: mpsc::Receiver<ObjectRef<Watched<Community>>>,
    gateway_wakes: mpsc::Receiver<ObjectRef<Watched<Gateway>>>,
}

/// Runs the operator until it receives SIGTERM or SIGINT.
pub fn run(config: Config) -> LocalBoxFuture<'static, Result<(), RunError>> {
    // Boxed, so that it is compiled in this crate and not again with each build of the program.
    Box::pin(serve(config))
}

/// Checks that an operator with this configuration can work, and that one is working.
pub fn check(config: Config) -> LocalBoxFuture<'static, Result<(), RunError>> {
    Box::pin(async move {
        let client = connect().await?;
        check_cluster(&client, &config).await?;
        match Election::new(&client, &config) {
            Some(election) => election.require_leader().await,
            None => Ok(()),
        }
    })
}

fn namespaces(config: &Config) -> Vec<Option<String>> {
    match config.namespaces.is_empty() {
        true => vec![None],
        false => config.namespaces.iter().cloned().map(Some).collect(),
    }
}

async fn check_cluster(client: &Client, config: &Config) -> Result<(), RunError> {
    definitions::check(client).await?;
    for namespace in namespaces(config) {
        for kind in Kind::OURS {
            kind.at(client, namespace.as_deref()).list(&ListParams::default().limit(1)).await?;
        }
    }
    Ok(())
}

async fn serve(config: Config) -> Result<(), RunError> {
    let mut terminate = signal(SignalKind::terminate()).map_err(RunError::Signals)?;
    let client = connect().await?;
    check_cluster(&client, &config).await?;
    let address = config.admin_listen;
    let cannot_serve = |source| RunError::Serve { address, source };
    let listener = TcpListener::bind(address).await.map_err(cannot_serve)?;

    let (scopes, feeds): (Vec<_>, Vec<_>) = namespaces(&config).into_iter().map(scope).unzip();
    let metrics = Metrics::new()?;
    let reporter = Reporter { controller: labels::MANAGER.into(), instance: None };
    let context = Arc::new(Context {
        recorder: Recorder::new(client.clone(), reporter),
        cache: Cache::new(scopes, metrics.errors.clone()),
        client,
        config,
        metrics,
    });
    let election = Election::new(&context.client, &context.config);
    let lead = async {
        let Some(election) = &election else { return work(&context, feeds).await };
        election.win().await;
        tokio::select! {
            outcome = work(&context, feeds) => outcome,
            error = election.hold() => Err(error),
        }
    };
    let serving = axum::serve(listener, server::router(context.clone()));
    // Dropping the work ends every reconcile, which is safe at any point.
    let outcome = tokio::select! {
        outcome = lead => outcome,
        outcome = serving => outcome.map_err(cannot_serve),
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    if let Some(election) = election {
        election.resign().await;
    }
    outcome
}

fn scope(namespace: Option<String>) -> (Scope, Feeds) {
    let ((communities, to_communities), (overlays, to_overlays)) =
        (reflector::store(), reflector::store());
    let (gateways, to_gateways) = reflector::store();
    let ((wake, wakes), (wake_gateway, gateway_wakes)) =
        (mpsc::channel(MAX_QUEUED_WAKES), mpsc::channel(MAX_QUEUED_WAKES));
    let feeds = Feeds {
        communities: to_communities,
        overlays: to_overlays,
        gateways: to_gateways,
        wakes,
        gateway_wakes,
    };
    (Scope { namespace, communities, overlays, gateways, wake, wake_gateway }, feeds)
}

async fn work(context: &Arc<Context>, feeds: Vec<Feeds>) -> Result<(), RunError> {
    let Config { broker_image: image, namespaces, .. } = &context.config;
    info!(image, only_in = ?namespaces, "watching Communities, Overlays and Gateways");
    context.metrics.leader.set(1);
    let scopes = context.cache.scopes.iter().zip(feeds);
    tokio::select! {
        _ = join_all(scopes.flat_map(|(scope, feeds)| controllers(context, scope, feeds))) => Ok(()),
        never = secrets::poll(context) => match never {},
    }
}

fn controllers<'a>(
    context: &'a Arc<Context>,
    scope: &Scope,
    feeds: Feeds,
) -> [LocalBoxFuture<'a, ()>; 3] {
    let Feeds { communities, overlays, gateways, mut wakes, mut gateway_wakes } = feeds;
    let limits =
        controller::Config::default().concurrency(MAX_CONCURRENT_RECONCILES).debounce(DEBOUNCE);

    let communities = reflect(context, scope, communities).applied_objects();
    let communities = Controller::for_stream(communities, scope.communities.clone())
        .with_config(limits.clone())
        .reconcile_on(stream::poll_fn(move |task| wakes.poll_recv(task)));
    let communities = watch_objects(communities, context, scope, &WATCHED, labels::COMMUNITY);

    // An Overlay that is there wakes them itself.
    let shared = context.clone();
    let overlays = reflect(context, scope, overlays).inspect_ok(move |event| {
        if let watcher::Event::Delete(overlay) = event {
            overlay::wake_hosts(&shared, overlay.meta());
        }
    });
    // Its own status is no reason to look again, or a falling backlog would be written without pause.
    let overlays =
        overlays.applied_objects().predicate_filter(predicates::generation, Default::default());
    let overlays =
        Controller::for_stream(overlays, scope.overlays.clone()).with_config(limits.clone());

    let gateways = reflect(context, scope, gateways).applied_objects();
    let gateways = gateways.predicate_filter(predicates::generation, Default::default());
    let gateways = Controller::for_stream(gateways, scope.gateways.clone())
        .with_config(limits)
        .reconcile_on(stream::poll_fn(move |task| gateway_wakes.poll_recv(task)));
    let gateways = watch_objects(gateways, context, scope, &WATCHED_FOR_GATEWAYS, labels::GATEWAY);

    fn retry<K>(_: Arc<K>, _: &ReportError, _: Arc<Context>) -> Action {
        Action::requeue(RETRY)
    }
    [
        drive(context, communities.run(community::reconcile, retry, context.clone())).boxed_local(),
        drive(context, overlays.run(overlay::reconcile, retry, context.clone())).boxed_local(),
        drive(context, gateways.run(gateway::reconcile, retry, context.clone())).boxed_local(),
    ]
}

/// Reconciles the resource that `label` names when an object that was made for it changes.
fn watch_objects<K>(
    mut controller: Controller<K>,
    context: &Context,
    scope: &Scope,
    kinds: &[Kind],
    label: &'static str,
) -> Controller<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    for kind in kinds.iter().map(|kind| kind.resource()) {
        let objects: Api<PartialObjectMeta<DynamicObject>> = match &scope.namespace {
            Some(namespace) => Api::namespaced_with(context.client.clone(), namespace, &kind),
            None => Api::all_with(context.client.clone(), &kind),
        };
        let ours = watcher::Config::default().labels(&format!("{},{label}", labels::selector()));
        controller = controller.watches_with(objects, kind, ours, move |object| {
            Some(ObjectRef::new(object.labels().get(label)?).within(&object.namespace()?))
        });
    }
    controller
}

fn reflect<K>(
    context: &Context,
    scope: &Scope,
    writer: Writer<K>,
) -> impl Stream<Item = watcher::Result<watcher::Event<K>>> + use<K>
where
    K: Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
        + Send
        + Sync
        + 'static,
{
    let client = context.client.clone();
    let api = match &scope.namespace {
        Some(namespace) => Api::<K>::namespaced(client, namespace),
        None => Api::all(client),
    };
    let slim = |resource: &mut K| {
        let metadata = resource.meta_mut();
        (metadata.managed_fields, metadata.annotations) = (None, None);
    };
    watcher(api, watcher::Config::default()).modify(slim).reflect(writer)
}

async fn drive<T, E: std::error::Error + 'static>(
    context: &Context,
    results: impl Stream<Item = Result<T, controller::Error<E, watcher::Error>>>,
) {
    let handle = async |result| match result {
        // A deleted Community's objects still send events.
        Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
        Err(error) => {
            context.metrics.errors.inc();
            warn!(error = describe(&error), "will try again");
        }
    };
    results.for_each(handle).await;
}
