//! Decides from pods whether the brokers serve the present spec and, if not, why. No I/O.

use std::net::SocketAddr;

use serde_json::Value;

use super::names::{ADMIN_PORT, Names};
use crate::labels;
use crate::pods::state;
pub(super) use crate::pods::state::{failure, has_started, is_from, is_ready, last_end, running};
use crate::problem::{Problem, Reason};

pub(super) fn admin_address(pod: &Value) -> Option<SocketAddr> {
    state::address(pod, ADMIN_PORT)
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
    state::refusal(workload).map_or(Ok(()), Err)?;
    let Names { namespace, community } = names;
    Err(Reason::Starting.because(format!(
        "waiting for the brokers to serve this spec; if this lasts, see `kubectl describe -n \
         {namespace} statefulsets,deployments,pods -l {}={community}`",
        labels::COMMUNITY
    )))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::pods::{CONTAINER, TEMPLATE};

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
