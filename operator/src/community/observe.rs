//! Decides from the StatefulSet and its pod whether the broker serves the present spec and, if it
//! does not, why. No I/O.
//!
//! One cause gives one message, however the kubelet alternates between trying and backing off, so
//! that a failing broker does not keep the status changing.

use std::net::{IpAddr, SocketAddr};

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{ContainerStateTerminated, ContainerStatus, Pod, PodStatus},
};
use kube::ResourceExt;

use super::names::{ADMIN_PORT, Names};
use crate::problem::{Problem, Reason};

/// The address of the broker's admin port, once it is ready.
pub(super) fn serving(
    names: &Names<'_>,
    workload: &StatefulSet,
    pod: Option<&Pod>,
) -> Result<SocketAddr, Problem> {
    let starting = || {
        Reason::Starting.because(format!(
            "waiting for pod {}; if this lasts, see `kubectl describe -n {} statefulset/{} pod/{0}`",
            names.pod(),
            names.namespace,
            names.community,
        ))
    };
    let pod = pod.filter(|pod| is_current(workload, pod));
    let status = pod.and_then(|pod| pod.status.as_ref()).ok_or_else(starting)?;
    ready_address(status).ok_or_else(|| failure(names, status).unwrap_or_else(starting))
}

/// Whether this StatefulSet made the pod, from its latest template. The admin token is sent to no
/// other.
fn is_current(workload: &StatefulSet, pod: &Pod) -> bool {
    let Some(status) = &workload.status else { return false };
    pod.metadata.deletion_timestamp.is_none()
        && pod
            .owner_references()
            .iter()
            .any(|owner| Some(&owner.uid) == workload.metadata.uid.as_ref())
        && status.observed_generation == workload.metadata.generation
        && pod.labels().get("controller-revision-hash") == status.update_revision.as_ref()
}

fn ready_address(status: &PodStatus) -> Option<SocketAddr> {
    let conditions = status.conditions.as_ref()?;
    conditions.iter().find(|condition| condition.type_ == "Ready" && condition.status == "True")?;
    let ip: IpAddr = status.pod_ip.as_ref()?.parse().ok()?;
    Some((ip, ADMIN_PORT).into())
}

fn failure(names: &Names<'_>, status: &PodStatus) -> Option<Problem> {
    let mut conditions = status.conditions.iter().flatten();
    if let Some(condition) = conditions.find(|c| c.reason.as_deref() == Some("Unschedulable")) {
        return Some(Reason::Unschedulable.because(format!(
            "no node can run pod {} with PersistentVolumeClaim {}: {}",
            names.pod(),
            names.volume(),
            condition.message.as_deref().unwrap_or_default(),
        )));
    }
    let mut containers = status.container_statuses.iter().flatten();
    let broker = containers.find(|container| container.name == super::build::CONTAINER)?;
    cannot_start(broker).or_else(|| {
        let mut states = [&broker.state, &broker.last_state].into_iter().flatten();
        states.find_map(|state| state.terminated.as_ref()).map(|end| exited(names, end))
    })
}

fn cannot_start(container: &ContainerStatus) -> Option<Problem> {
    let waiting = container.state.as_ref()?.waiting.as_ref()?;
    match waiting.reason.as_deref()? {
        "ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" | "InvalidImageName" => {
            Some(Reason::ImageUnavailable.because(format!(
                "the node cannot get image {}; load it there, or change the chart's `image` values",
                container.image
            )))
        }
        "CreateContainerConfigError" | "CreateContainerError" => {
            let cause = waiting.message.as_deref().unwrap_or_default();
            Some(Reason::BrokerFailed.because(format!("the broker cannot be started: {cause}")))
        }
        _ => None,
    }
}

/// The termination message is the end of the log. Only the broker's own last word is repeated.
fn exited(names: &Names<'_>, end: &ContainerStateTerminated) -> Problem {
    let log = end.message.as_deref().unwrap_or_default();
    let message = match log.lines().rev().find_map(|line| line.strip_prefix("error: ")) {
        Some(cause) => format!("the broker stopped: {cause}"),
        None => format!(
            "the broker stopped with exit code {} ({}); see `kubectl logs -n {} {} --previous`",
            end.exit_code,
            end.reason.as_deref().unwrap_or("no reason given"),
            names.namespace,
            names.pod(),
        ),
    };
    Reason::BrokerFailed.because(message)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn pod(status: Value) -> Value {
        let owner =
            json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "makers", "uid": "u"});
        let labels = json!({"controller-revision-hash": "new"});
        json!({"metadata": {"labels": labels, "ownerReferences": [owner]}, "status": status})
    }

    fn ready_pod() -> Value {
        pod(json!({"podIP": "fd00::7", "conditions": [{"type": "Ready", "status": "True"}]}))
    }

    fn pod_in(state: &Value, last_state: &Value) -> Value {
        pod(json!({"containerStatuses": [{
            "name": "broker", "image": "lofleet:9", "imageID": "", "ready": false,
            "restartCount": 1, "state": state, "lastState": last_state,
        }]}))
    }

    fn observe(pod: Value) -> Result<SocketAddr, Problem> {
        let workload = json!({
            "metadata": {"uid": "u", "generation": 2},
            "status": {"replicas": 1, "observedGeneration": 2, "updateRevision": "new"},
        });
        let names = Names { namespace: "town", community: "makers" };
        serving(&names, &from_value(workload).unwrap(), Some(&from_value(pod).unwrap()))
    }

    #[test]
    fn a_ready_pod_gives_its_admin_address() {
        assert_eq!(observe(ready_pod()).unwrap().to_string(), "[fd00::7]:3013");
    }

    #[test]
    fn a_ready_pod_of_an_old_template_or_another_owner_does_not_count() {
        for field in ["/labels/controller-revision-hash", "/ownerReferences/0/uid"] {
            let mut pod = ready_pod();
            *pod["metadata"].pointer_mut(field).unwrap() = "other".into();
            assert_eq!(observe(pod).unwrap_err().reason, Reason::Starting, "{field}");
        }
    }

    #[test]
    fn a_crash_loop_gives_the_brokers_error_in_every_phase() {
        let log = "INFO opening\nerror: no such bucket\n";
        let ended = json!({"terminated": {"exitCode": 1, "message": log}});
        let backing_off = json!({"waiting": {"reason": "CrashLoopBackOff"}});
        let running = json!({"running": {}});
        for (state, last) in [(&ended, &json!({})), (&backing_off, &ended), (&running, &ended)] {
            let problem = observe(pod_in(state, last)).unwrap_err();
            assert_eq!(problem, Reason::BrokerFailed.because("the broker stopped: no such bucket"));
        }
    }

    #[test]
    fn a_killed_broker_is_reported_without_its_log() {
        let ended =
            json!({"terminated": {"exitCode": 137, "reason": "OOMKilled", "message": "INFO"}});
        let message = observe(pod_in(&ended, &json!({}))).unwrap_err().message;
        assert!(message.contains("137 (OOMKilled)") && !message.contains("INFO"), "{message}");
    }

    #[test]
    fn a_failed_pull_and_its_back_off_are_one_problem() {
        let [pulling, backing_off] = ["ErrImagePull", "ImagePullBackOff"].map(|reason| {
            let state = json!({"waiting": {"reason": reason, "message": reason}});
            observe(pod_in(&state, &json!({}))).unwrap_err()
        });
        assert_eq!(pulling, backing_off);
        assert_eq!(pulling.reason, Reason::ImageUnavailable);
        assert!(pulling.message.contains("lofleet:9"));
    }
}
