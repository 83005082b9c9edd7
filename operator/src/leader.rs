//! The [`Election`] of the one operator that acts, by a Lease.
//!
//! A candidate takes the Lease once it has seen no renewal for the Lease's duration, by its own clock.
//! The leader gives up well before that, so no two act together whatever their clocks say.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::Client;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

use crate::kinds::{Endpoint, Kind, text};
use crate::problem::Problem;
use crate::{Config, RunError};

const DURATION: Duration = Duration::from_secs(30);
/// The leader stops if it has not renewed for this long.
const RENEW_DEADLINE: Duration = Duration::from_secs(20);
const RENEW_INTERVAL: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const REQUEST_DEADLINE: Duration = Duration::from_secs(5);

pub(crate) struct Election<'a> {
    leases: Endpoint<'a>,
    name: &'a str,
    candidate: String,
}

impl<'a> Election<'a> {
    pub(crate) fn new(client: &'a Client, config: &'a Config) -> Option<Self> {
        let leases = Kind::LEASE.at(client, Some(config.own_namespace.as_ref()?));
        let host = std::env::var("HOSTNAME").unwrap_or_default();
        Some(Self {
            leases,
            name: &config.lease,
            candidate: format!("{host}_{:08x}", rand::random::<u32>()),
        })
    }

    pub(crate) async fn win(&self) {
        info!(lease = self.name, "waiting to lead");
        let mut seen = (Value::Null, Instant::now());
        loop {
            let attempt = async {
                let lease = self.leases.get(self.name).await?;
                let spec = lease.as_ref().map(|it| it["spec"].clone()).unwrap_or_default();
                if spec != seen.0 {
                    seen = (spec, Instant::now());
                }
                let holder = text(&seen.0["holderIdentity"]);
                if !holder.is_empty() && holder != self.candidate && seen.1.elapsed() < DURATION {
                    return Ok(false);
                }
                self.write(lease, &self.candidate).await.map(|()| true)
            };
            match timeout(REQUEST_DEADLINE, attempt).await {
                Ok(Ok(true)) => return,
                Ok(Err(Problem { message, .. })) => warn!("{message}"),
                Ok(Ok(false)) | Err(_) => {}
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Ends when this operator must no longer act.
    pub(crate) async fn hold(&self) -> RunError {
        let mut renewed = Instant::now();
        loop {
            sleep(RENEW_INTERVAL).await;
            let (start, deadline) = (Instant::now(), renewed + RENEW_DEADLINE);
            match timeout_at(deadline.min(start + REQUEST_DEADLINE), self.hand_to(&self.candidate))
                .await
            {
                Ok(Ok(true)) => renewed = start,
                Ok(Ok(false)) => return RunError::Deposed(self.name.into()),
                _ if Instant::now() >= deadline => return RunError::Deposed(self.name.into()),
                _ => warn!(lease = self.name, "cannot renew"),
            }
        }
    }

    /// Spares the next leader the wait.
    pub(crate) async fn resign(&self) {
        let _ = timeout(REQUEST_DEADLINE, self.hand_to("")).await;
    }

    /// Waits to see the Lease renewed.
    pub(crate) async fn require_leader(&self) -> Result<(), RunError> {
        let renewal = async || {
            Ok::<_, Problem>(self.leases.get(self.name).await?.unwrap_or_default()["spec"].take())
        };
        let (first, start) = (renewal().await?, Instant::now());
        while start.elapsed() < DURATION + RENEW_INTERVAL {
            sleep(POLL_INTERVAL).await;
            let now = renewal().await?;
            if now != first && !text(&now["holderIdentity"]).is_empty() {
                return Ok(());
            }
        }
        Err(RunError::NoLeader(self.name.into()))
    }

    /// Says whether the Lease was still this operator's.
    async fn hand_to(&self, holder: &str) -> Result<bool, Problem> {
        let lease = self.leases.get(self.name).await?;
        if lease.as_ref().is_none_or(|it| it["spec"]["holderIdentity"] != self.candidate) {
            return Ok(false);
        }
        self.write(lease, holder).await.map(|()| true)
    }

    /// It fails if the Lease has changed since it was read.
    async fn write(&self, lease: Option<Value>, holder: &str) -> Result<(), Problem> {
        let spec = json!({
            "holderIdentity": holder,
            "leaseDurationSeconds": DURATION.as_secs(),
            "renewTime": format!("{:.6}", Timestamp::now()),
        });
        let metadata =
            lease.as_ref().map_or(json!({"name": self.name}), |it| it["metadata"].clone());
        let new = json!({
            "apiVersion": Kind::LEASE.api_version(),
            "kind": Kind::LEASE.name,
            "metadata": metadata,
            "spec": spec,
        });
        match lease {
            Some(_) => self.leases.replace(&new).await.map(drop),
            None => self.leases.create(&new).await.map(drop),
        }
    }
}
