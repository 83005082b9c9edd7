//! The reconciler of a Community: validate, resolve its Secrets, ready its storage, apply its
//! objects, look at the brokers, give them members and overlays, report.
//!
//! Every [`Pass`] starts from what the cluster holds, so it may be cut short anywhere. What stops a
//! pass becomes the Community's `Ready` condition.

mod backup;
mod build;
mod declare;
mod deploy;
mod names;
mod observe;
mod prepare;
mod record;
mod references;
mod validate;

use std::{sync::Arc, time::Duration};

use kube::{Resource, runtime::controller::Action};
use lofleet_api::{AdminClient, Secret};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

pub(crate) use self::names::Names;
use self::record::Record;
pub(crate) use self::validate::{each, size};
use crate::cache::{Learned, Watched};
use crate::controller::{Context, RETRY};
use crate::kinds::Kind;
use crate::labels;
use crate::objects::Objects;
use crate::problem::{Problem, Reason};
use crate::resources::{Community, CommunityStatus, DeletionPolicy};
use crate::secrets::Secrets;
use crate::status::{Finding, READY, Report, ReportError};

/// How often a Community is checked for changes that send no event.
const RESYNC: Duration = Duration::from_secs(300);
/// The longest that one Community may hold a reconcile slot, status aside.
const DEADLINE: Duration = Duration::from_secs(30);

/// One reconcile. What it has found out stays true if a later step fails.
struct Pass<'a> {
    community: &'a Community,
    context: &'a Context,
    names: Names<'a>,
    objects: Objects<'a>,
    secrets: Secrets<'a>,
    pods: Vec<Value>,
    record: Option<Record>,
    secret: Option<Secret>,
    status: CommunityStatus,
    backup: Option<Finding>,
    broker: Option<AdminClient>,
}

pub(crate) async fn reconcile(
    watched: Arc<Watched<Community>>,
    context: Arc<Context>,
) -> Result<Action, ReportError> {
    if watched.meta().deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    context.cache.wait_until_filled().await;
    let (started, names) = (Instant::now(), Names::of(watched.meta()));
    let community = match &watched.0 {
        Ok(community) => community,
        Err(why) => {
            let learned = Learned::default();
            context.cache.learn(names.namespace, names.community, learned);
            Report::unreadable(Kind::COMMUNITY, watched.meta(), &why.error).send(&context).await?;
            return Ok(Action::await_change());
        }
    };
    let mut pass = Pass::new(community, &context);
    let outcome = timeout(DEADLINE, pass.converge()).await.unwrap_or_else(|_| {
        Err(Reason::KubernetesError
            .because(format!("the API server did not answer within {DEADLINE:?}")))
    });
    let Pass { secrets, secret, status, backup, broker, .. } = pass;
    // A failed call to a broker may hide behind another problem.
    let is_undeclared =
        broker.is_none() && status.ready_replicas > Some(0) && !community.spec.paused;
    let pause = match outcome.as_ref().err().map(|problem| problem.reason) {
        _ if is_undeclared => RETRY,
        Some(Reason::KubernetesError | Reason::NameTaken) => RETRY,
        Some(_) => RESYNC / 5,
        None => RESYNC,
    };
    context.cache.learn(
        names.namespace,
        names.community,
        Learned { secrets: secrets.versions, secret, broker },
    );

    let serving = ("Serving", "every broker is serving; status.inviteCommand prints an invitation");
    let ready = Finding::new(READY, outcome.map(|()| serving));
    context.metrics.reconciled(Kind::COMMUNITY, ready.reason, started.elapsed());
    let report = Report {
        kind: Kind::COMMUNITY,
        resource: &community.metadata,
        cached: json!(community.status),
        facts: json!(status),
        findings: [ready].into_iter().chain(backup).collect(),
    };
    // Without the spread, all would come due together, and a change would wait behind them.
    let pause = pause.mul_f64(rand::random_range(0.5..1.5));
    report.send(&context).await.map(|()| Action::requeue(pause))
}

impl<'a> Pass<'a> {
    fn new(community: &'a Community, context: &'a Context) -> Self {
        let names = Names::of(&community.metadata);
        Self {
            objects: Objects::new(&context.client, Kind::COMMUNITY, &community.metadata),
            secrets: Secrets::new(&context.client, names.namespace),
            status: community.status.clone().unwrap_or_default(),
            pods: Vec::new(),
            record: None,
            secret: None,
            backup: None,
            broker: None,
            community,
            context,
            names,
        }
    }

    async fn converge(&mut self) -> Result<(), Problem> {
        if self.community.spec.deletion_policy == DeletionPolicy::Retain {
            self.retain().await?;
        }
        self.pods = self.objects.pods().await?;
        let brokers = observe::running(&self.pods, labels::BROKER);
        self.status.replicas = Some(brokers.clone().count() as i32);
        self.status.ready_replicas =
            Some(brokers.filter(|pod| observe::is_ready(pod)).count() as i32);
        self.status.selector = Some(format!(
            "{},{}={}",
            labels::selector_of(Kind::COMMUNITY, self.names.community),
            labels::COMPONENT,
            labels::BROKER
        ));
        self.look_at_backups().await?;
        if self.community.spec.paused {
            return Err(Reason::Paused.because("spec.paused is true, so nothing is changed"));
        }
        validate::spec(&self.community.spec)?;
        let members = validate::members(&self.community.spec.members)?;
        // Whatever else is wrong, it must not keep a removed member connected.
        let deployed = self.deploy().await;
        if self.secret.is_none() {
            // The brokers still have the one that they started with.
            let last = self.context.cache.secret(self.names.namespace, self.names.community);
            let key = self.record.as_ref().map(|record| record.broker_key);
            self.secret = last.filter(|secret| Some(secret.broker_key()) == key);
        }
        deployed.and(self.declare(&members).await)
    }
}
