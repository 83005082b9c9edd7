//! Decides from pods whether the brokers serve the present spec and, if not, why. No I/O.
//!
//! One cause gives one message, however the kubelet alternates between trying and backing off, so
//! that a failing pod does not keep the status changing.

use std::net::{IpAddr, SocketAddr};

use serde_json::Value;

use super::build::{CONTAINER, TEMPLATE};
use super::names::{ADMIN_PORT, Names};
use crate::kinds::{condition, items, name_of, text};
use crate::labels;
use crate::objects::is_going;
use crate::problem::{Problem, Reason};

/// The pods of one component that are not being deleted. Evicted ones stay listed, and are left out.
pub(super) fn running<'a>(
    pods: &'a [Value],
    component: &'a str,
) -> impl Iterator<Item = &'a Value> + Clone {
    pods.iter().filter(move |pod| {
        let has_ended = matches!(text(&pod["status"]["phase"]), "Failed" | "Succeeded");
        pod["metadata"]["labels"][labels::COMPONENT] == component
            && !is_going(pod)
            && (!has_ended || component == labels::BACKUP)
    })
}

pub(super) fn is_ready(pod: &Value) -> bool {
    condition(pod, "Ready").is_some_and(|ready| ready["status"] == "True")
}

pub(super) fn is_from(pod: &Value, template: &str) -> bool {
    pod["metadata"]["annotations"][TEMPLATE] == template
}

pub(super) fn has_started(pod: &Value) -> bool {
    container(pod).is_some_and(|it| it["started"] == true)
}

pub(super) fn admin_address(pod: &Value) -> Option<SocketAddr> {
    Some((text(&pod["status"]["podIP"]).parse::<IpAddr>().ok()?, ADMIN_PORT).into())
}

/// How the program last ended.
pub(super) fn last_end(pod: &Value) -> Option<&Value> {
    ["state", "lastState"].into_iter().find_map(|state| container(pod)?[state].get("terminated"))
}

fn container(pod: &Value) -> Option<&Value> {
    items(&pod["status"]["containerStatuses"]).find(|container| container["name"] == CONTAINER)
}

pub(super) fn brokers(
    names: Names<'_>,
    workload: &Value,
    template: &str,
    pods: &[Value],
) -> Result<(), Problem> {
    let wanted = workload["spec"]["replicas"].as_u64().unwrap_or(0) as usize;
    if wanted == 0 {
        return Err(Reason::Stopped.because("spec.replicas is 0; the data is kept"));
    }
    let all = running(pods, labels::BROKER);
    let (ready, unready): (Vec<_>, Vec<_>) =
        all.clone().filter(|pod| is_from(pod, template)).partition(|pod| is_ready(pod));
    if ready.len() == wanted && all.count() == wanted {
        return Ok(());
    }
    if let Some(problem) =
        unready.iter().find_map(|pod| failure(pod, Reason::BrokerFailed, "the broker"))
    {
        return Err(problem);
    }
    if let Some(refusal) = condition(workload, "ReplicaFailure") {
        // Each attempt has another pod's name before the cause.
        let message = text(&refusal["message"]);
        let cause = message.split_once(": ").map_or(message, |(_, cause)| cause);
        return Err(Reason::Unschedulable.because(format!("a pod cannot be made: {cause}")));
    }
    let Names { namespace, community } = names;
    Err(Reason::Starting.because(format!(
        "waiting for the brokers to serve this spec; if this lasts, see `kubectl describe -n \
         {namespace} statefulsets,deployments,pods -l {}={community}`",
        labels::COMMUNITY
    )))
}

/// Why a pod does not do its work. `reason` is for a failure of the program itself.
pub(super) fn failure(pod: &Value, reason: Reason, what: &str) -> Option<Problem> {
    if let Some(condition) =
        condition(pod, "PodScheduled").filter(|it| it["reason"] == "Unschedulable")
    {
        let claim = items(&pod["spec"]["volumes"])
            .find_map(|it| it["persistentVolumeClaim"]["claimName"].as_str());
        let with =
            claim.map(|name| format!(" with PersistentVolumeClaim {name}")).unwrap_or_default();
        return Some(
            Reason::Unschedulable
                .because(format!("no node can run {what}{with}: {}", text(&condition["message"]))),
        );
    }
    let waiting = &container(pod)?["state"]["waiting"];
    match text(&waiting["reason"]) {
        "ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" | "InvalidImageName" => {
            let image = text(&container(pod)?["image"]);
            return Some(Reason::ImageUnavailable.because(format!(
                "the node cannot get image {image}; load it there, or change spec.image or the \
                 chart's `image` values"
            )));
        }
        "CreateContainerConfigError" | "CreateContainerError" => {
            return Some(
                reason.because(format!("{what} cannot be started: {}", text(&waiting["message"]))),
            );
        }
        _ => {}
    }
    // The termination message is the end of the log. Only the program's own last word is repeated.
    let end = last_end(pod).filter(|end| end["exitCode"] != 0)?;
    Some(reason.because(
        match text(&end["message"]).lines().rev().find_map(|it| it.strip_prefix("error: ")) {
            Some(cause) => format!("{what} stopped: {cause}"),
            None => format!(
                "{what} stopped with exit code {} ({}); see the logs of pod {}",
                end["exitCode"],
                end["reason"].as_str().unwrap_or("no reason given"),
                name_of(pod),
            ),
        },
    ))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn pod(template: &str, status: Value) -> Value {
        let labels = labels::of("makers", labels::BROKER);
        json!({
            "metadata": {"labels": labels, "annotations": {TEMPLATE: template}},
            "status": status,
        })
    }

    fn ready_pod(template: &str) -> Value {
        pod(
            template,
            json!({"podIP": "fd00::7", "conditions": [{"type": "Ready", "status": "True"}]}),
        )
    }

    fn pod_in(state: &Value, last_state: &Value) -> Value {
        let container = json!({
            "name": CONTAINER,
            "image": "lofleet:9",
            "state": state,
            "lastState": last_state,
        });
        pod("new", json!({"containerStatuses": [container]}))
    }

    fn observe(pods: &[Value]) -> Result<(), Problem> {
        let names = Names { namespace: "town", community: "makers" };
        brokers(names, &json!({"spec": {"replicas": 1}}), "new", pods)
    }

    #[test]
    fn a_rollout_is_over_when_only_new_pods_are_left_and_an_evicted_one_does_not_count() {
        let (old, new) = (ready_pod("old"), ready_pod("new"));
        assert_eq!(admin_address(&new).unwrap().to_string(), "[fd00::7]:3013");
        assert_eq!(observe(std::slice::from_ref(&old)).unwrap_err().reason, Reason::Starting);
        assert_eq!(observe(&[old, new.clone()]).unwrap_err().reason, Reason::Starting);
        assert_eq!(observe(&[pod("new", json!({"phase": "Failed"})), new]), Ok(()));
    }

    #[test]
    fn a_crash_loop_gives_the_brokers_error_in_every_phase() {
        let log = "INFO opening\nerror: no such bucket\n";
        let ended = json!({"terminated": {"exitCode": 1, "message": log}});
        let backing_off = json!({"waiting": {"reason": "CrashLoopBackOff"}});
        let running = json!({"running": {}});
        for (state, last) in [(&ended, &json!({})), (&backing_off, &ended), (&running, &ended)] {
            let problem = observe(&[pod_in(state, last)]).unwrap_err();
            assert_eq!(problem, Reason::BrokerFailed.because("the broker stopped: no such bucket"));
        }
    }

    #[test]
    fn a_killed_broker_is_reported_without_its_log() {
        let ended =
            json!({"terminated": {"exitCode": 137, "reason": "OOMKilled", "message": "INFO"}});
        let message = observe(&[pod_in(&ended, &json!({}))]).unwrap_err().message;
        assert!(message.contains("137 (OOMKilled)") && !message.contains("INFO"), "{message}");
    }

    #[test]
    fn a_failed_pull_and_its_back_off_are_one_problem() {
        let [pulling, backing_off] = ["ErrImagePull", "ImagePullBackOff"].map(|reason| {
            let state = json!({"waiting": {"reason": reason, "message": reason}});
            observe(&[pod_in(&state, &json!({}))]).unwrap_err()
        });
        assert_eq!(pulling, backing_off);
        assert_eq!(pulling.reason, Reason::ImageUnavailable);
        assert!(pulling.message.contains("lofleet:9"));
    }
}
