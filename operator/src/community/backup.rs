//! Works out the `BackedUp` condition from the CronJob and its pods.

use serde_json::Value;

use super::{Pass, observe};
use crate::kinds::{Kind, text};
use crate::labels;
use crate::problem::{Problem, Reason};
use crate::status::Finding;

const BACKED_UP: &str = "BackedUp";

impl Pass<'_> {
    pub(super) async fn look_at_backups(&mut self) -> Result<(), Problem> {
        let Some(backup) = &self.community.spec.backup else {
            self.status.last_backup_time = None;
            return Ok(());
        };
        let schedule =
            self.objects.find(Kind::CRON_JOB, self.names.community).await?.unwrap_or_default();
        let latest = latest(&schedule, &self.pods, &mut self.status.last_backup_time);
        let outcome = self.stamp_credentials(&backup.s3.s3, "spec.backup.s3").await.and(latest);
        self.backup = Some(Finding::new(
            BACKED_UP,
            outcome.map(|()| (BACKED_UP, "the latest backup succeeded")),
        ));
        Ok(())
    }
}

/// Times in one form compare as text.
fn latest(
    schedule: &Value,
    pods: &[Value],
    last_success: &mut Option<String>,
) -> Result<(), Problem> {
    let pods = observe::running(pods, labels::BACKUP);
    let ends = pods.clone().filter_map(observe::last_end).filter(|end| end["exitCode"] == 0);
    let successes =
        ends.map(|end| &end["finishedAt"]).chain([&schedule["status"]["lastSuccessfulTime"]]);
    *last_success =
        successes.filter_map(Value::as_str).map(String::from).chain(last_success.take()).max();
    fn start(pod: &Value) -> &str {
        text(&pod["metadata"]["creationTimestamp"])
    }
    let since = pods.filter(|pod| Some(start(pod)) > last_success.as_deref());
    let failures = since.filter_map(|pod| {
        Some((start(pod), observe::failure(pod, Reason::BackupFailed, "the backup")?))
    });
    let status = &schedule["status"];
    let is_overdue =
        status["active"].is_null() && status["lastScheduleTime"].as_str() > last_success.as_deref();
    match failures.max_by_key(|failure| failure.0) {
        Some((_, problem)) => Err(Reason::BackupFailed.because(problem.message)),
        None if is_overdue => Err(Reason::BackupFailed.because(format!(
            "the backup that was due at {} did not end; see the events of its Job",
            text(&status["lastScheduleTime"])
        ))),
        None if last_success.is_some() => Ok(()),
        None => Err(Reason::NoBackupYet.because("no backup has ended yet")),
    }
}

#[test]
fn a_backup_that_ended_with_no_pod_to_show_has_failed() {
    let mut schedule =
        serde_json::json!({"status": {"lastSuccessfulTime": "1", "lastScheduleTime": "2"}});
    assert_eq!(latest(&schedule, &[], &mut None).unwrap_err().reason, Reason::BackupFailed);
    schedule["status"]["active"] = serde_json::json!([{}]);
    assert_eq!(latest(&schedule, &[], &mut None), Ok(()));
}
