//! Turns what a reconcile found into a status and Events, and writes them only when their meaning
//! changes.

use std::time::Duration;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::jiff::Timestamp;
use kube::api::ObjectMeta;
use kube::runtime::events::{Event, EventType};
use serde_json::{Value, json};
use tokio::time::timeout;
use tracing::{info, warn};

use crate::controller::Context;
use crate::kinds::{Kind, items, without_nulls};
use crate::problem::{Problem, Reason};

pub(crate) const READY: &str = "Ready";
const DEADLINE: Duration = Duration::from_secs(10);

/// A condition, without its times.
pub(crate) struct Finding {
    type_: &'static str,
    pub(crate) reason: &'static str,
    message: String,
    problem: Option<Reason>,
}

impl Finding {
    /// A success gives its reason and message.
    pub(crate) fn new(type_: &'static str, outcome: Result<(&'static str, &str), Problem>) -> Self {
        match outcome {
            Ok((reason, message)) => Self { type_, reason, message: message.into(), problem: None },
            Err(Problem { reason, message }) => {
                Self { type_, reason: reason.as_str(), message, problem: Some(reason) }
            }
        }
    }

    fn status(&self) -> &'static str {
        match self.problem {
            None => "True",
            Some(Reason::NoBackupYet) => "Unknown",
            Some(_) => "False",
        }
    }

    fn event(&self) -> Event {
        let is_fault = self.problem.is_some_and(|reason| {
            reason.advice().is_some()
                && !matches!(reason, Reason::Starting | Reason::Restoring | Reason::Moving)
        });
        Event {
            type_: if is_fault { EventType::Warning } else { EventType::Normal },
            reason: self.reason.into(),
            note: Some(self.message.clone()),
            action: "Reconcile".into(),
            secondary: None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ReportError(String);

pub(crate) struct Report<'a> {
    pub(crate) kind: Kind,
    pub(crate) resource: &'a ObjectMeta,
    /// The status as the cache has it.
    pub(crate) cached: Value,
    /// The fields beside the conditions. With null, they stay as they are.
    pub(crate) facts: Value,
    pub(crate) findings: Vec<Finding>,
}

impl Report<'_> {
    /// For a resource that could not be decoded.
    pub(crate) fn unreadable<'a>(kind: Kind, resource: &'a ObjectMeta, why: &str) -> Report<'a> {
        let message = format!("this version of the operator cannot read the resource: {why}");
        let findings = vec![Finding::new(READY, Err(Reason::InvalidSpec.because(message)))];
        Report { kind, resource, cached: Value::Null, facts: Value::Null, findings }
    }

    pub(crate) async fn send(self, context: &Context) -> Result<(), ReportError> {
        let cached = without_nulls(self.cached.clone());
        if self.next(&cached, Timestamp::now()) == cached {
            return Ok(());
        }
        match timeout(DEADLINE, self.write(context)).await {
            Ok(outcome) => outcome.map_err(|problem| ReportError(problem.message)),
            Err(_) => Err(ReportError(format!("a status write got no answer within {DEADLINE:?}"))),
        }
    }

    async fn write(&self, context: &Context) -> Result<(), Problem> {
        let ObjectMeta { name, namespace, uid, generation, .. } = self.resource;
        let endpoint = self.kind.at(&context.client, namespace.as_deref());
        // The cache may not have the last write yet.
        let stored = endpoint.get(name.as_deref().unwrap_or_default()).await?.unwrap_or_default();
        let (old, metadata) = (&stored["status"], &stored["metadata"]);
        let new = self.next(old, Timestamp::now());
        if new == *old
            || metadata["uid"] != json!(uid)
            || metadata["generation"] != json!(generation)
        {
            return Ok(());
        }
        let (api_version, kind) = (self.kind.api_version(), self.kind.name);
        let metadata = json!({"name": name, "uid": uid});
        let object =
            json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "status": new});
        if endpoint.apply_status(&object).await?.is_none() {
            return Ok(());
        }
        context.metrics.status_writes.inc();
        let about = ObjectReference {
            api_version: Some(api_version),
            kind: Some(kind.into()),
            name: name.clone(),
            namespace: namespace.clone(),
            uid: uid.clone(),
            ..ObjectReference::default()
        };
        for finding in &self.findings {
            if earlier(old, finding).is_none_or(|old| old["reason"] != finding.reason) {
                info!(kind, namespace, name, reason = finding.reason, "{}", finding.message);
                if let Err(error) = context.recorder.publish(&finding.event(), &about).await {
                    warn!(%error, "cannot record an Event");
                }
            }
        }
        Ok(())
    }

    /// The status that follows `old`.
    fn next(&self, old: &Value, now: Timestamp) -> Value {
        let generation = self.resource.generation;
        let condition = |finding: &Finding| {
            let unchanged = earlier(old, finding).filter(|old| old["status"] == finding.status());
            let since = unchanged.map(|old| old["lastTransitionTime"].clone());
            let since = since.unwrap_or_else(|| format!("{now:.0}").into());
            json!({
                "type": finding.type_,
                "status": finding.status(),
                "reason": finding.reason,
                "message": finding.message,
                "observedGeneration": generation,
                "lastTransitionTime": since,
            })
        };
        let mut new = if self.facts.is_null() { old.clone() } else { self.facts.clone() };
        new["observedGeneration"] = json!(generation);
        new["conditions"] = self.findings.iter().map(condition).collect();
        without_nulls(new)
    }
}

fn earlier<'a>(status: &'a Value, finding: &Finding) -> Option<&'a Value> {
    items(&status["conditions"]).find(|condition| condition["type"] == finding.type_)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next(old: &Value, problem: Option<Reason>, second: i64) -> Value {
        let outcome = problem.map_or(Ok(("Serving", "")), |reason| Err(reason.because("")));
        let report = Report {
            kind: Kind::COMMUNITY,
            resource: &ObjectMeta { generation: Some(1), ..ObjectMeta::default() },
            cached: Value::Null,
            facts: json!({"address": "a", "storage": null}),
            findings: vec![Finding::new(READY, outcome)],
        };
        report.next(old, Timestamp::from_second(second).unwrap())
    }

    #[test]
    fn the_same_outcome_later_changes_nothing() {
        let serving = next(&Value::Null, None, 1);
        assert_eq!(next(&serving, None, 2), serving);
    }

    #[test]
    fn the_transition_time_moves_only_when_readiness_flips() {
        let starting = next(&next(&Value::Null, None, 1), Some(Reason::Starting), 2);
        let failed = &next(&starting, Some(Reason::BrokerFailed), 3)["conditions"][0];
        assert_eq!(failed["reason"], "BrokerFailed");
        assert_eq!(failed["lastTransitionTime"], "1970-01-01T00:00:02Z");
    }
}
