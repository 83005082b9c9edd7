//! What a Gateway's status says of its archive. No I/O.
//!
//! The archive depends on other people's servers, so it has a condition of its own, and `Ready` does
//! not wait for it.

use lofleet_api::gateway::archive::{Part, Status};

use crate::problem::{Reason, bounded};
use crate::resources::ArchiveReport;
use crate::status::Finding;

const ARCHIVING: &str = "Archiving";

pub(super) fn describe(status: &Status) -> ArchiveReport {
    let count = |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
    ArchiveReport {
        url: bounded(status.url.clone()),
        publishers: count(status.publishers),
        items: count(status.items),
        held: count(status.held),
        waiting: count(status.waiting),
        outbox: count(status.outbox),
        pinned_bytes: count(status.pinned_bytes),
        quota_bytes: count(status.quota_bytes),
        last_catch_up_time: status.last_catch_up_time.clone().map(bounded),
    }
}

/// `status` is absent while the pod does not answer.
pub(super) fn finding(status: Option<&Status>) -> Finding {
    let outcome = match status.map(|it| (it.problems.first(), &it.last_catch_up_time)) {
        Some((Some(problem), _)) => {
            let reason = match problem.part {
                Part::Kubo => Reason::KuboUnavailable,
                Part::Allowlist => Reason::AllowlistUnavailable,
                Part::Outbox | Part::Publishers | Part::Pins | Part::Mirror => {
                    Reason::ArchiveBehind
                }
            };
            Err(reason.because(&problem.message))
        }
        Some((None, Some(_))) => Ok(("Following", "the archive follows every publisher")),
        _ => Err(Reason::Starting.because("the archive has not yet read every publisher")),
    };
    Finding::new(ARCHIVING, outcome)
}

#[test]
fn the_gravest_problem_gives_the_reason_and_an_archive_that_has_read_nothing_is_starting() {
    let reason = |status| finding(Some(&serde_json::from_value(status).unwrap())).reason;
    let problems = ["allowlist", "pins"].map(|it| serde_json::json!({"part": it, "message": ""}));
    assert_eq!(reason(serde_json::json!({"problems": problems})), "AllowlistUnavailable");
    assert_eq!(reason(serde_json::json!({})), "Starting");
    assert_eq!(reason(serde_json::json!({"lastCatchUpTime": "2026-01-01T00:00:00Z"})), "Following");
}
