//! Reads a pod's status. No I/O.
//!
//! One cause gives one message, however the kubelet alternates between trying and backing off, so
//! that a failing pod does not keep the status changing.

use std::net::{IpAddr, SocketAddr};

use serde_json::Value;

use super::{CONTAINER, TEMPLATE};
use crate::kinds::{condition, items, name_of, text};
use crate::labels;
use crate::objects::is_going;
use crate::problem::{Problem, Reason};

/// The pods of one component that are not being deleted. Evicted ones stay listed, and are left out.
pub(crate) fn running<'a>(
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

pub(crate) fn is_ready(pod: &Value) -> bool {
    condition(pod, "Ready").is_some_and(|ready| ready["status"] == "True")
}

pub(crate) fn is_from(pod: &Value, template: &str) -> bool {
    pod["metadata"]["annotations"][TEMPLATE] == template
}

pub(crate) fn has_started(pod: &Value) -> bool {
    container(pod).is_some_and(|it| it["started"] == true)
}

pub(crate) fn address(pod: &Value, port: u16) -> Option<SocketAddr> {
    Some((text(&pod["status"]["podIP"]).parse::<IpAddr>().ok()?, port).into())
}

/// How the program last ended.
pub(crate) fn last_end(pod: &Value) -> Option<&Value> {
    ["state", "lastState"].into_iter().find_map(|state| container(pod)?[state].get("terminated"))
}

pub(crate) fn container(pod: &Value) -> Option<&Value> {
    items(&pod["status"]["containerStatuses"]).find(|container| container["name"] == CONTAINER)
}

/// Why a workload's controller cannot make a pod.
pub(crate) fn refusal(workload: &Value) -> Option<Problem> {
    // Each attempt has another pod's name before the cause.
    let message = text(&condition(workload, "ReplicaFailure")?["message"]);
    let cause = message.split_once(": ").map_or(message, |(_, cause)| cause);
    Some(Reason::Unschedulable.because(format!("a pod cannot be made: {cause}")))
}

/// Why a pod does not do its work. `reason` is for a failure of the program itself.
pub(crate) fn failure(pod: &Value, reason: Reason, what: &str) -> Option<Problem> {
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
                 chart's values"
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
