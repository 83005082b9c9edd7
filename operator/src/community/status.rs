//! Turns the outcome of a reconcile into a status, and writes it only when its meaning changes.

use std::time::Duration;

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::{
    Api, Resource,
    api::{ApiResource, DynamicObject, Patch, PatchParams},
};
use serde_json::json;
use tokio::time::timeout;
use tracing::info;

use super::{Context, Watched, names::Names};
use crate::{
    labels::MANAGER,
    problem::Problem,
    resources::{Community, CommunityStatus},
};

const REPORT_DEADLINE: Duration = Duration::from_secs(10);

/// What members need to know about a broker whose objects are in place.
pub(super) struct Facts {
    pub(super) address: String,
    pub(super) broker_key: String,
    pub(super) invite_command: String,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReportError {
    #[error("cannot write the status")]
    Request(#[source] Box<kube::Error>),
    #[error("the status write got no answer within {REPORT_DEADLINE:?}")]
    TimedOut,
}

/// The `reason` of the `Ready` condition.
pub(super) fn reason(outcome: &Result<(), Problem>) -> &'static str {
    outcome.as_ref().map_or_else(|problem| problem.reason.as_str(), |()| "Serving")
}

pub(super) async fn report(
    watched: &Watched,
    facts: Option<Facts>,
    outcome: &Result<(), Problem>,
    context: &Context,
) -> Result<(), ReportError> {
    match timeout(REPORT_DEADLINE, write(watched, facts, outcome, context)).await {
        Ok(Err(kube::Error::Api(status))) if status.is_not_found() => Ok(()),
        Ok(result) => result.map_err(|error| ReportError::Request(error.into())),
        Err(_) => Err(ReportError::TimedOut),
    }
}

async fn write(
    watched: &Watched,
    facts: Option<Facts>,
    outcome: &Result<(), Problem>,
    context: &Context,
) -> kube::Result<()> {
    let Names { namespace, community } = Names::of(watched.meta());
    // Untyped, so that a resource which cannot be decoded can still be told so.
    let kind = ApiResource::erase::<Community>(&());
    let api = Api::<DynamicObject>::namespaced_with(context.client.clone(), namespace, &kind);
    let old = match &watched.0 {
        Ok(decoded) => decoded.status.clone(),
        Err(_) => serde_json::from_value(api.get(community).await?.data["status"].clone()).ok(),
    }
    .unwrap_or_default();

    let new = next(&old, watched.meta().generation, facts, outcome, Timestamp::now());
    if new == old {
        return Ok(());
    }
    let patch = json!({
        "apiVersion": kind.api_version,
        "kind": kind.kind,
        "metadata": {"uid": watched.meta().uid},
        "status": new,
    });
    api.patch_status(community, &PatchParams::apply(MANAGER).force(), &Patch::Apply(patch)).await?;
    context.metrics.status_writes.inc();
    let problem = outcome.as_ref().err().map(|problem| problem.message.as_str());
    info!(namespace, community, reason = reason(outcome), problem, "status changed");
    Ok(())
}

/// The status that follows `old`. Facts that this pass did not reach stay as they were.
fn next(
    old: &CommunityStatus,
    generation: Option<i64>,
    facts: Option<Facts>,
    outcome: &Result<(), Problem>,
    now: Timestamp,
) -> CommunityStatus {
    let (status, message) = match outcome {
        Ok(()) => ("True", "the broker is serving; status.inviteCommand prints an invitation"),
        Err(problem) => ("False", problem.message.as_str()),
    };
    let unchanged = old.ready().filter(|ready| ready.status == status);
    let ready = Condition {
        type_: CommunityStatus::READY.into(),
        status: status.into(),
        reason: reason(outcome).into(),
        message: message.into(),
        observed_generation: generation,
        last_transition_time: unchanged.map_or(Time(now), |old| old.last_transition_time.clone()),
    };
    let mut new = CommunityStatus { observed_generation: generation, ..old.clone() };
    match new.conditions.iter_mut().find(|condition| condition.type_ == ready.type_) {
        Some(condition) => *condition = ready,
        None => new.conditions.push(ready),
    }
    if let Some(facts) = facts {
        new.address = Some(facts.address);
        new.broker_key = Some(facts.broker_key);
        new.invite_command = Some(facts.invite_command);
    }
    new
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::Reason;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn facts() -> Option<Facts> {
        Some(Facts { address: "a".into(), broker_key: "k".into(), invite_command: "i".into() })
    }

    fn serving() -> CommunityStatus {
        next(&CommunityStatus::default(), Some(1), facts(), &Ok(()), at(1))
    }

    #[test]
    fn the_same_outcome_later_changes_nothing() {
        assert_eq!(next(&serving(), Some(1), facts(), &Ok(()), at(2)), serving());
    }

    #[test]
    fn the_transition_time_moves_only_when_readiness_flips() {
        let starting =
            next(&serving(), Some(2), facts(), &Err(Reason::Starting.because("")), at(2));
        let failed =
            next(&starting, Some(3), facts(), &Err(Reason::BrokerFailed.because("")), at(3));
        let ready = failed.ready().unwrap();
        assert_eq!((ready.reason.as_str(), ready.observed_generation), ("BrokerFailed", Some(3)));
        assert_eq!(ready.last_transition_time, Time(at(2)));
    }

    #[test]
    fn an_early_failure_keeps_the_address_and_key() {
        let lost = next(&serving(), Some(1), None, &Err(Reason::SecretLost.because("")), at(2));
        assert_eq!((lost.address, lost.broker_key), (serving().address, serving().broker_key));
    }
}
