//! The reconciler of a Community: validate, build the desired objects, apply them, look at the
//! broker, give it its members, report.
//!
//! Every pass starts from what the cluster holds, so it may be cut short anywhere. What stops a
//! pass becomes the Community's `Ready` condition.

mod apply;
mod build;
mod members;
mod names;
mod observe;
mod secret;
mod status;
mod validate;

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::{Client, Resource, core::DeserializeGuard, runtime::controller::Action};
use tokio::time::{Instant, timeout};

use self::{apply::Objects, build::Desired, names::Names, status::Facts};
use crate::{
    Config,
    metrics::Metrics,
    problem::{Problem, Reason},
    resources::Community,
};

/// How soon a Community that is not ready is tried again. Not every cure sends an event.
pub(crate) const RETRY: Duration = Duration::from_secs(10);
/// How often a ready Community is checked for changes that send no event.
const RESYNC: Duration = Duration::from_secs(300);
/// The longest that one Community may hold a reconcile slot, status aside.
const DEADLINE: Duration = Duration::from_secs(30);

/// A Community, or the reason why it could not be decoded: one bad resource must not end the
/// watch of all.
pub(crate) type Watched = DeserializeGuard<Community>;

pub(crate) struct Context {
    pub(crate) client: Client,
    pub(crate) config: Config,
    pub(crate) metrics: Metrics,
}

pub(crate) async fn reconcile(
    watched: Arc<Watched>,
    context: Arc<Context>,
) -> Result<Action, status::ReportError> {
    if watched.meta().deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let started = Instant::now();
    let mut facts = None;
    let outcome = match &watched.0 {
        Ok(community) => timeout(DEADLINE, converge(community, &context, &mut facts))
            .await
            .unwrap_or_else(|_| {
                let message = format!("the API server did not answer within {DEADLINE:?}");
                Err(Reason::KubernetesError.because(message))
            }),
        Err(invalid) => Err(Reason::InvalidSpec
            .because(format!("this version of the operator cannot read the resource: {invalid}"))),
    };
    context.metrics.reconciled(status::reason(&outcome), started.elapsed());
    status::report(&watched, facts, &outcome, &context).await?;
    Ok(Action::requeue(if outcome.is_ok() { RESYNC } else { RETRY }))
}

/// Brings one Community to its spec. `facts` is set once they hold, even if a later step fails.
async fn converge(
    community: &Community,
    context: &Context,
    facts: &mut Option<Facts>,
) -> Result<(), Problem> {
    validate::public_urls(&community.spec.public_urls)?;
    let members = validate::members(&community.spec.members)?;
    let names = Names::of(&community.metadata);
    let objects = Objects::new(context.client.clone(), &names);

    let has_volume = objects.get::<PersistentVolumeClaim>(&names.volume()).await?.is_some();
    let secret = secret::find_or_create(&objects, &names, has_volume).await?;
    let desired = Desired::new(community, &context.config, secret.broker_key().to_string());

    // A refused change to an existing volume must not keep a removed member connected.
    let volume = match objects.apply(&desired.volume()).await {
        Err(problem) if !has_volume => return Err(problem),
        result => result,
    };
    objects.apply(&desired.service()).await?;
    objects.apply(&desired.admin_service()).await?;
    let workload = objects.apply(&desired.stateful_set()).await?;
    *facts = Some(desired.facts());

    let pod = objects.get::<Pod>(&names.pod()).await?;
    let admin_address = observe::serving(&names, &workload, pod.as_ref())?;
    members::apply(admin_address, &secret, &members).await?;
    volume.map(drop)
}
