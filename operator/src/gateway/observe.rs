//! Decides from a gateway's pod and its answer whether it serves, why not, and whether a new pod
//! would. No I/O.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use lofleet_api::gateway::{RadioState, STACK_IS_STARTING, Status};
use serde_json::Value;

use super::ask::Answer;
use super::names::{ADMIN_PORT, Names};
use crate::kinds::{condition, text};
use crate::pods::state;
use crate::problem::{Problem, Reason};

/// A board that resets is back within this. It is also longer than the kubelet takes to withdraw a
/// lost radio from the scheduler, so the next pod waits and is not refused.
const LOSS_GRACE: Duration = Duration::from_secs(15);
/// For a container that has never had its radio, which may be a mistake that no new pod cures.
const ABSENCE_GRACE: Duration = Duration::from_secs(120);

pub(super) fn starting(names: Names<'_>) -> Problem {
    Reason::Starting.because(format!(
        "waiting for the gateway to serve this spec; if this lasts, see `kubectl describe -n {} \
         statefulset/{main} pod/{main}-0`",
        names.namespace,
        main = names.main(),
    ))
}

pub(super) fn health(
    names: Names<'_>,
    pod: Option<&Value>,
    answer: Option<&Answer>,
) -> Result<(), Problem> {
    let pod = pod.ok_or_else(|| starting(names))?;
    let fault = match answer {
        Some(Ok(status)) if status.is_ready() && state::is_ready(pod) => return Ok(()),
        Some(Ok(status)) => fault_in(status),
        Some(Err(why)) if state::is_ready(pod) => {
            Some(Reason::GatewayUnreachable.because(format!(
                "the gateway is ready, but the operator cannot read its port {ADMIN_PORT}: {why}"
            )))
        }
        _ => lack_of_radio(pod).or(state::failure(pod, Reason::GatewayFailed, "the gateway")),
    };
    Err(fault.unwrap_or_else(|| starting(names)))
}

fn fault_in(status: &Status) -> Option<Problem> {
    let of_radio = status.radio.as_ref().and_then(|radio| {
        let (reason, what) = match radio.state {
            RadioState::Starting | RadioState::Online => return None,
            RadioState::Missing => (Reason::RadioLost, "the radio is not there"),
            RadioState::Denied => (Reason::RadioDenied, "the radio's port cannot be opened"),
            RadioState::NotAnRnode => (Reason::NotAnRnode, "no RNode answers on the port"),
            RadioState::Failed => (Reason::RadioFailed, "the radio does not work"),
        };
        Some(reason.because(radio.problem.as_deref().unwrap_or(what)))
    });
    of_radio.or_else(|| {
        let why = status.stack_problem.as_ref().filter(|it| *it != STACK_IS_STARTING)?;
        Some(Reason::GatewayFailed.because(format!("Reticulum is not running: {why}")))
    })
}

/// The device plugins' resources that a pod asks for.
fn devices(pod: &Value) -> impl Iterator<Item = &String> {
    let limits = pod["spec"]["containers"][0]["resources"]["limits"].as_object();
    limits.into_iter().flat_map(|it| it.keys()).filter(|name| name.contains('/'))
}

fn lack_of_radio(pod: &Value) -> Option<Problem> {
    // What follows the first sentence is about preemption.
    let verdict = text(&condition(pod, "PodScheduled")?["message"]).split(". ").next()?;
    let resource = devices(pod).find(|name| verdict.contains(&format!("Insufficient {name}")))?;
    Some(Reason::WaitingForRadio.because(format!(
        "no node that can run the gateway has a free {resource}: the radio is unplugged, another \
         pod has it, or no device plugin offers it ({verdict})"
    )))
}

/// A pod keeps the port that it was admitted with, even when its container restarts. A radio that
/// comes back may have another name, or be on another node.
pub(super) fn needs_new_radio(pod: &Value, answer: Option<&Answer>, now: Timestamp) -> bool {
    let time = |value: &Value| text(value).parse::<Timestamp>().ok();
    let unready = condition(pod, "Ready").filter(|it| it["status"] == "False");
    let (Some(since), Some(container)) =
        (unready.and_then(|it| time(&it["lastTransitionTime"])), state::container(pod))
    else {
        return false;
    };
    let was_ready = time(&container["state"]["running"]["startedAt"]).is_some_and(|it| it < since);
    // The runtime cannot make a container with a device that has gone.
    let cannot_start = container["state"]["waiting"]["reason"] == "CreateContainerError"
        || state::last_end(pod).is_some_and(|end| end["reason"] == "StartError");
    let grace = match answer.and_then(|it| it.as_ref().ok()?.radio.as_ref()).map(|it| it.state) {
        Some(RadioState::Starting | RadioState::Online) => return false,
        Some(_) if was_ready => LOSS_GRACE,
        Some(RadioState::Missing) => ABSENCE_GRACE,
        None if cannot_start && !state::has_started(pod) => ABSENCE_GRACE,
        _ => return false,
    };
    devices(pod).next().is_some() && now.duration_since(since).as_secs() >= grace.as_secs() as i64
}

#[cfg(test)]
pub(super) mod tests {
    use serde_json::json;

    use super::*;

    pub(crate) fn answer(state: &str) -> Status {
        let radio = json!({
            "state": state, "airtimeLimitSeconds": 360.0, "airtimeLeftSeconds": 359.9,
        });
        let status =
            json!({"address": "0".repeat(32), "radio": radio, "backbone": [], "peers": []});
        serde_json::from_value(status).unwrap()
    }

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn pod(condition: Value, container_state: Value) -> Value {
        json!({
            "spec": {"containers": [{"resources": {"limits": {"lofleet.io/rnode": "1"}}}]},
            "status": {
                "conditions": [condition],
                "containerStatuses": [{"name": "lofleet", "state": container_state}],
            },
        })
    }

    fn unready_since_100(container_state: Value) -> Value {
        let since = at(100).to_string();
        pod(
            json!({"type": "Ready", "status": "False", "lastTransitionTime": since}),
            container_state,
        )
    }

    fn problem(pod: &Value, answer: Option<Answer>) -> Problem {
        health(Names { namespace: "town", gateway: "roof" }, Some(pod), answer.as_ref())
            .unwrap_err()
    }

    #[test]
    fn a_lost_radio_gets_a_new_pod_soon_and_a_mistake_seldom_or_never() {
        let running = |second| json!({"running": {"startedAt": at(second).to_string()}});
        for (container, radio, wanted) in [
            (running(50), Some("Missing"), Some(115)),
            (running(50), Some("NotAnRnode"), Some(115)),
            (running(50), Some("Online"), None),
            (running(50), None, None),
            (running(101), Some("Missing"), Some(220)),
            (running(101), Some("Denied"), None),
            (json!({"waiting": {"reason": "CreateContainerError"}}), None, Some(220)),
            (json!({"terminated": {"reason": "StartError"}}), None, Some(220)),
            (json!({"terminated": {"reason": "Error"}}), None, None),
        ] {
            let (pod, answer) = (unready_since_100(container), radio.map(|it| Ok(answer(it))));
            let first = (100..1000).find(|now| needs_new_radio(&pod, answer.as_ref(), at(*now)));
            assert_eq!(first, wanted, "{pod} {radio:?}");
        }
    }

    #[test]
    fn each_fault_has_its_reason_and_the_gateways_own_words() {
        let unready = unready_since_100(Value::Null);
        let reasons = ["Starting", "Online", "Missing", "Denied", "NotAnRnode", "Failed"]
            .map(|state| problem(&unready, Some(Ok(answer(state)))).reason.as_str());
        assert_eq!(
            reasons,
            ["Starting", "Starting", "RadioLost", "RadioDenied", "NotAnRnode", "RadioFailed"]
        );
        let mut denied = answer("Denied");
        denied.radio.as_mut().unwrap().problem = Some("it needs group 18".into());
        assert_eq!(problem(&unready, Some(Ok(denied))).message, "it needs group 18");
        let stackless = Status { stack_problem: Some("no python3".into()), ..answer("Online") };
        assert_eq!(problem(&unready, Some(Ok(stackless))).reason, Reason::GatewayFailed);
        let early = Status { stack_problem: Some(STACK_IS_STARTING.into()), ..answer("Online") };
        assert_eq!(problem(&unready, Some(Ok(early))).reason, Reason::Starting);
        let ready = pod(json!({"type": "Ready", "status": "True"}), Value::Null);
        assert_eq!(problem(&ready, Some(Err("timeout".into()))).reason, Reason::GatewayUnreachable);
    }

    #[test]
    fn a_pod_waits_for_a_radio_only_if_that_is_what_the_nodes_lack() {
        let reasons = ["lofleet.io/rnode", "cpu"].map(|lacking| {
            let message = format!("0/1 nodes are available: 1 Insufficient {lacking}. preemption");
            let verdict =
                json!({"type": "PodScheduled", "reason": "Unschedulable", "message": message});
            problem(&pod(verdict, Value::Null), None).reason
        });
        assert_eq!(reasons, [Reason::WaitingForRadio, Reason::Unschedulable]);
    }
}
