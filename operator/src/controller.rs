//! Starts the operator: connects, sets up the watches, and drives the reconciler until SIGTERM.

use std::{fmt::Debug, sync::Arc, time::Duration};

use futures::StreamExt;
use futures::future::LocalBoxFuture;
use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{PersistentVolumeClaim, Pod, Service},
};
use kube::{
    Api, Client, CustomResourceExt, Resource,
    api::{ListParams, PartialObjectMeta},
    runtime::{
        Controller,
        controller::{self, Action},
        reflector::ObjectRef,
        watcher,
    },
};
use tokio::net::TcpListener;
use tracing::{info, warn};

use crate::{
    Config, RunError,
    community::{self, Context, Watched},
    labels,
    metrics::Metrics,
    problem::with_causes,
    resources::Community,
    server,
};

/// How many Communities are reconciled at once.
const MAX_CONCURRENT_RECONCILES: u16 = 16;
/// One change makes a burst of events on several objects; this folds them into one reconcile.
const DEBOUNCE: Duration = Duration::from_millis(100);

/// Runs the operator until it receives SIGTERM or SIGINT.
pub fn run(config: Config) -> LocalBoxFuture<'static, Result<(), RunError>> {
    // Boxed, so that it is compiled in this crate and not again with each build of the program.
    Box::pin(serve(config))
}

async fn serve(config: Config) -> Result<(), RunError> {
    let client = Client::try_default().await.map_err(|error| RunError::NoCluster(error.into()))?;
    let communities = Api::<Watched>::all(client.clone());
    check_definition(&communities).await?;

    let address = config.admin_listen;
    let cannot_serve = |source| RunError::Serve { address, source };
    let listener = TcpListener::bind(address).await.map_err(cannot_serve)?;

    let limits =
        controller::Config::default().concurrency(MAX_CONCURRENT_RECONCILES).debounce(DEBOUNCE);
    let controller = Controller::new(communities, watcher::Config::default()).with_config(limits);
    // Secrets are not watched: that would need the right to list them all.
    let controller = watch::<StatefulSet>(controller, &client);
    let controller = watch::<Service>(controller, &client);
    let controller = watch::<PersistentVolumeClaim>(controller, &client);
    let controller = watch::<Pod>(controller, &client);

    info!(%address, image = config.broker_image, "watching Communities in every namespace");
    let context = Arc::new(Context { client, config, metrics: Metrics::new()? });
    let serving = axum::serve(listener, server::router(context.clone(), controller.store()));
    let reconciling = controller
        .shutdown_on_signal()
        .run(community::reconcile, |_, _, _| Action::requeue(community::RETRY), context.clone())
        .for_each(async |result| match result {
            // A deleted Community's objects still send events.
            Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
            Err(error) => {
                context.metrics.errors.inc();
                warn!(error = with_causes(&error), "will try again");
            }
        });
    tokio::select! {
        () = reconciling => Ok(()),
        result = serving => result.map_err(cannot_serve),
    }
}

async fn check_definition(communities: &Api<Watched>) -> Result<(), RunError> {
    match communities.list(&ListParams::default().limit(1)).await {
        Ok(_) => Ok(()),
        Err(kube::Error::Api(status)) if status.code == 404 => {
            Err(RunError::MissingDefinition(Community::crd_name()))
        }
        Err(error) => Err(RunError::List(error.into())),
    }
}

/// Reconciles a Community whenever an object of kind `K` that was made for it changes.
fn watch<K>(controller: Controller<Watched>, client: &Client) -> Controller<Watched>
where
    K: Resource<DynamicType = ()> + Clone + Debug + Send + 'static,
{
    let objects = Api::<PartialObjectMeta<K>>::all(client.clone());
    controller.watches(objects, watcher::Config::default().labels(&labels::selector()), |object| {
        let community = labels::community_of(&object.metadata)?;
        Some(ObjectRef::new(community).within(object.metadata.namespace.as_deref()?))
    })
}
