//! What a Gateway's status says of its Radicle seed. No I/O.
//!
//! The seed has a condition of its own, so that `Ready` goes on saying whether Overlays are carried.

use lofleet_api::gateway::radicle::{MAX_BRIDGES, MAX_LISTED_WAITING, Status};

use crate::problem::{Reason, bounded};
use crate::resources::{BridgeReport, RadicleReport};
use crate::status::Finding;

const SEEDING: &str = "Seeding";

pub(super) fn describe(status: &Status) -> RadicleReport {
    let bridges = status.bridges.iter().take(MAX_BRIDGES);
    let bridges = bridges
        .map(|it| BridgeReport { node: it.node.to_string(), state: format!("{:?}", it.state) });
    let waiting = status.waiting.iter().take(MAX_LISTED_WAITING);
    RadicleReport {
        node: status.node.to_string(),
        repositories: i64::try_from(status.repositories).unwrap_or(i64::MAX),
        bridges: bridges.collect(),
        waiting: waiting.map(|it| bounded(it.to_string())).collect(),
    }
}

/// `status` is absent while the pod does not answer.
pub(super) fn finding(status: Option<&Status>) -> Finding {
    let outcome = match status.map(|it| (&it.problem, it.waiting.first())) {
        None => Err(Reason::Starting.because("the seed has not answered yet")),
        Some((Some(problem), _)) => Err(Reason::RadicleNodeDown.because(problem)),
        Some((None, Some(waiting))) => Err(Reason::RadicleBehind.because(waiting.to_string())),
        Some((None, None)) => Ok((SEEDING, "the seed has all that it has been offered and wants")),
    };
    Finding::new(SEEDING, outcome)
}

#[test]
fn a_node_that_is_down_comes_before_what_waits() {
    use lofleet_api::gateway::radicle::{NodeId, RepoId, Waiting};
    let reason = |problem: Option<&str>, count| {
        let (node, problem) = (NodeId([1; 32]), problem.map(String::from));
        let waiting = vec![Waiting { repo: RepoId([1; 20]), node, why: "large".into() }; count];
        finding(Some(&Status { node, problem, repositories: 0, bridges: vec![], waiting })).reason
    };
    let reasons = [reason(Some("gone"), 1), reason(None, 1), reason(None, 0), finding(None).reason];
    assert_eq!(reasons, ["RadicleNodeDown", "RadicleBehind", "Seeding", "Starting"]);
}
