//! The reconciler of a Gateway: find its tunnels, check its configuration, resolve its Secrets, apply
//! its objects, ask the pod how it is, report.
//!
//! A radio sends no events, so every Gateway is polled. That also notices a changed Secret.

mod archive;
mod ask;
mod build;
mod config;
mod identity;
mod names;
mod observe;
mod radicle;
mod report;

use std::{sync::Arc, time::Duration};

use k8s_openapi::jiff::Timestamp;
use kube::{Resource, runtime::controller::Action};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};
use tracing::info;

use self::build::Desired;
use self::names::Names;
pub(crate) use self::names::tunnel_address;
use crate::cache::Watched;
use crate::controller::{Context, RETRY};
use crate::kinds::{Kind, name_of};
use crate::labels;
use crate::objects::{Objects, hash};
use crate::pods::state;
use crate::problem::{Problem, Reason};
use crate::resources::{Gateway, GatewayStatus};
use crate::secrets::{Secrets, entry, stamp};
use crate::status::{Finding, READY, Report, ReportError};

const POLL_INTERVAL: Duration = Duration::from_secs(15);
/// The longest that one Gateway may hold a reconcile slot, status aside.
const DEADLINE: Duration = Duration::from_secs(30);

/// One reconcile. What it has found out stays true if a later step fails.
struct Pass<'a> {
    gateway: &'a Gateway,
    context: &'a Context,
    names: Names<'a>,
    objects: Objects<'a>,
    secrets: Secrets<'a>,
    status: GatewayStatus,
    archive: Option<lofleet_api::gateway::archive::Status>,
    radicle: Option<lofleet_api::gateway::radicle::Status>,
}

pub(crate) async fn reconcile(
    watched: Arc<Watched<Gateway>>,
    context: Arc<Context>,
) -> Result<Action, ReportError> {
    if watched.meta().deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    context.cache.wait_until_filled().await;
    let gateway = match &watched.0 {
        Ok(gateway) => gateway,
        Err(why) => {
            Report::unreadable(Kind::GATEWAY, watched.meta(), &why.error).send(&context).await?;
            return Ok(Action::await_change());
        }
    };
    let (started, names) = (Instant::now(), Names::of(gateway));
    let old = gateway.status.clone().unwrap_or_default();
    let mut pass = Pass {
        objects: Objects::new(&context.client, Kind::GATEWAY, &gateway.metadata),
        secrets: Secrets::new(&context.client, names.namespace),
        status: report::before_asking(&gateway.spec, &old),
        archive: None,
        radicle: None,
        context: &context,
        gateway,
        names,
    };
    let outcome = timeout(DEADLINE, pass.converge()).await.unwrap_or_else(|_| {
        Err(Reason::KubernetesError
            .because(format!("the API server did not answer within {DEADLINE:?}")))
    });
    let pause = if outcome.is_ok() { POLL_INTERVAL } else { RETRY / 2 };
    let status = report::settle(pass.status, &old, Timestamp::now());
    let serving = ("Serving", "the gateway is on the mesh; give status.address to its peers");
    let ready = Finding::new(READY, outcome.map(|()| serving));
    context.metrics.reconciled(Kind::GATEWAY, ready.reason, started.elapsed());
    let archiving = gateway.spec.archive.as_ref().map(|_| archive::finding(pass.archive.as_ref()));
    let seeding = gateway.spec.radicle.as_ref().map(|_| radicle::finding(pass.radicle.as_ref()));
    let findings = [ready].into_iter().chain(archiving).chain(seeding).collect();
    let (cached, facts) = (json!(gateway.status), json!(status));
    let report =
        Report { kind: Kind::GATEWAY, resource: &gateway.metadata, cached, facts, findings };
    report.send(&context).await.map(|()| Action::requeue(pause))
}

impl Pass<'_> {
    /// The pod of an earlier spec is still looked after while the present one is at fault.
    async fn converge(&mut self) -> Result<(), Problem> {
        let deployed = self.deploy().await;
        let pods = self.objects.pods().await?;
        let pod = state::running(&pods, labels::GATEWAY_COMPONENT).next();
        let answer = match pod {
            Some(pod) => ask::status(pod).await,
            None => None,
        };
        let now = Timestamp::now();
        if let Some(Ok(answer)) = &answer {
            report::describe(&mut self.status, answer, now);
            self.archive = answer.archive.clone().filter(|_| self.gateway.spec.archive.is_some());
            self.status.archive = self.archive.as_ref().map(archive::describe);
            self.radicle = answer.radicle.clone().filter(|_| self.gateway.spec.radicle.is_some());
            self.status.radicle = self.radicle.as_ref().map(radicle::describe);
        }
        let health = observe::health(self.names, pod, answer.as_ref());
        if let (Some(radio), Err(problem)) = (&mut self.status.radio, &health)
            && problem.reason == Reason::WaitingForRadio
        {
            radio.state = "Waiting".into();
        }
        if let Some(pod) = pod.filter(|pod| observe::needs_new_radio(pod, answer.as_ref(), now)) {
            let (namespace, name) = (self.names.namespace, name_of(pod));
            info!(namespace, name, "replacing the pod, so that it is given a radio afresh");
            self.objects.of(Kind::POD).delete(pod, false).await?;
        }
        let template = deployed?;
        match pod {
            Some(pod) if !state::is_from(pod, &template) => Err(observe::starting(self.names)),
            _ => health,
        }
    }

    /// Gives the name of the pod's template.
    async fn deploy(&mut self) -> Result<String, Problem> {
        let routes = config::routes(self.names, &self.context.cache);
        let config = config::build(self.gateway, &routes)?;
        let volume = self.objects.get(Kind::VOLUME, &self.names.volume()).await?;
        let address = self.find_identity(volume.is_some()).await?.address().to_string();
        let stamp = hash(&json!([address, self.stamp_passphrases().await?]));
        self.status.address = Some(address);
        let desired = Desired::new(self.gateway, &self.context.config, &routes);

        // A volume that cannot change, or a refused listener, must not keep the pod from running.
        let has_volume = volume.is_some();
        let mut lesser = self.objects.apply(&desired.volume(), volume).await.map(drop);
        if !has_volume {
            lesser.clone()?;
        }
        // No tunnel is ever open without its policy.
        self.objects.sync(&desired.network_policy()).await?;
        self.objects.sync(&desired.service()).await?;
        match self.objects.sync(&desired.backbone_service()).await {
            Ok(service) => self.status.backbone_address = desired.backbone_address(&service),
            Err(problem) => lesser = Err(problem),
        }
        lesser = lesser.and(self.objects.sync(&desired.archive_service()).await.map(drop));
        let (template, workload) = desired.workload(&config, &stamp);
        self.objects.sync(&workload).await?;
        lesser.map(|()| template)
    }

    /// The result changes when the pod must restart to read them again.
    async fn stamp_passphrases(&mut self) -> Result<Value, Problem> {
        let mut stamps = Vec::new();
        for (part, (name, key)) in config::passphrases(&self.gateway.spec) {
            let secret = self.secrets.require(name, &format!("spec.{part}.ifac")).await?;
            stamps.push(stamp(&secret, &entry(&secret, key)?));
        }
        Ok(json!(stamps))
    }
}
