//! What must happen to the storage before brokers may start on it: a check, a restore or a move.
//!
//! Each is a Job that the kubelet tries until it succeeds, and that is harmless to run again.

use lofleet_api::IN_USE_EXIT_CODE;
use lofleet_wire::PubKey;
use serde_json::Value;

use super::build::{Desired, Task};
use super::{Pass, observe};
use crate::kinds::{Kind, condition};
use crate::objects::{Wanted, is_going};
use crate::problem::{Problem, Reason};
use crate::resources::Layout;

impl Pass<'_> {
    /// Refuses a spec that would leave data behind. The API server does too, but it knows nothing
    /// of a Community that was deleted and applied again.
    pub(super) fn check_layout(&self, claim: Option<&Value>) -> Result<(), Problem> {
        let (spec, volume, has_volume) =
            (&self.community.spec, self.names.volume(), claim.is_some());
        let wanted = spec.layout();
        if let (Some(claim), Some(class)) = (claim, &spec.storage.volume.storage_class_name)
            && claim["spec"]["storageClassName"] != *class
        {
            return Err(Reason::InvalidSpec.because(format!(
                "PersistentVolumeClaim {volume} cannot change to storage class {class}; if it \
                 holds nothing yet, delete it"
            )));
        }
        let Some(record) = &self.record else {
            return match has_volume && !wanted.needs_volume() {
                true => Err(Reason::InvalidSpec.because(format!(
                    "PersistentVolumeClaim {volume} may hold data; leave out spec.database until \
                     the Community is ready, or delete the claim and its pod"
                ))),
                false => Ok(()),
            };
        };
        if *record.source() != wanted && !record.source().can_move_to(&wanted) {
            let Layout { database, bucket } = record.source();
            return Err(Reason::InvalidSpec.because(format!(
                "the data needs {} spec.database and {}, as ConfigMap {} records; give those \
                 again, or delete that ConfigMap to leave the data behind",
                if *database { "its" } else { "no" },
                bucket.as_ref().map_or("no bucket".into(), |name| format!("bucket {name}")),
                self.names.record(),
            )));
        }
        if record.source().needs_volume() && !has_volume {
            return Err(Reason::VolumeLost.because(format!(
                "PersistentVolumeClaim {volume} is gone; bring it back, or delete this Community \
                 and ConfigMap {}, and apply it again, empty or with spec.restore",
                self.names.record()
            )));
        }
        Ok(())
    }

    /// Succeeds once the data is where the spec says.
    pub(super) async fn prepare(
        &mut self,
        desired: &Desired<'_>,
        key: PubKey,
    ) -> Result<(), Problem> {
        let spec = &self.community.spec;
        let Some(record) = self.record.clone() else {
            let Some(restore) = &spec.restore else { return Ok(()) };
            let task =
                Task::Restore(self.stamp_credentials(&restore.s3.s3, "spec.restore.s3").await?);
            let job = desired.job(&task);
            if !self.objects.find(Kind::JOB, &job.name).await?.is_some_and(|it| job.has_made(&it)) {
                self.stop_brokers(Reason::Restoring).await?;
            }
            return self.run(desired, task).await.map(drop);
        };
        let (from, to) = (record.source().clone(), spec.layout());
        if record.layout != to && record.moving_from.is_some() {
            self.stop(Kind::JOB, &self.names.with(Task::MOVE), Reason::Moving).await?;
        }
        if record.layout != to && from == to {
            // The move is taken back, but it may have just ended. The record waits for a broker.
            return Ok(());
        }
        if record.layout != to {
            // The old broker goes on serving until the new storage has proved usable.
            let new = Layout {
                database: true,
                bucket: to.bucket.clone().filter(|_| from.bucket.is_none()),
            };
            if !self.is_vacant(desired, new).await? {
                return Err(Reason::StorageUnavailable.because(
                    "the new database or bucket holds a community's data; choose empty ones",
                ));
            }
        }
        if from != to {
            self.write_record(desired, key, Some(from.clone())).await?;
            self.stop_brokers(Reason::Moving).await?;
            self.run(desired, Task::Move(from)).await?;
        }
        self.write_record(desired, key, None).await
    }

    pub(super) async fn is_vacant(
        &self,
        desired: &Desired<'_>,
        place: Layout,
    ) -> Result<bool, Problem> {
        self.run(desired, Task::Check(place)).await
    }

    /// A restore's Job is the only sign that it is done, until there is a record.
    pub(super) async fn remove_jobs(&self) -> Result<(), Problem> {
        let keeps_restore = self.record.is_none() && self.community.spec.restore.is_some();
        for name in
            Task::NAMES.into_iter().filter(|name| !(keeps_restore && *name == Task::RESTORE))
        {
            self.objects.sync(&Wanted::new(Kind::JOB, self.names.with(name), None)).await?;
        }
        Ok(())
    }

    async fn stop_brokers(&self, reason: Reason) -> Result<(), Problem> {
        self.stop(Kind::STATEFUL_SET, self.names.community, reason).await?;
        self.stop(Kind::DEPLOYMENT, self.names.community, reason).await
    }

    /// Succeeds once the object and its pods have gone.
    async fn stop(&self, kind: Kind, name: &str, reason: Reason) -> Result<(), Problem> {
        let Some(object) = self.objects.find(kind, name).await? else { return Ok(()) };
        if !is_going(&object) {
            self.objects.of(kind).delete(&object, true).await?;
        }
        Err(reason.because(format!("waiting for {} {name} to stop", kind.name)))
    }

    /// Gives false if a check has found data.
    async fn run(&self, desired: &Desired<'_>, task: Task) -> Result<bool, Problem> {
        let (wanted, component) = (desired.job(&task), task.name());
        let (doing, failed, what) = match task {
            Task::Check(_) => {
                (Reason::Starting, Reason::StorageUnavailable, "the check of the storage")
            }
            Task::Restore(_) => (Reason::Restoring, Reason::RestoreFailed, "the restore"),
            Task::Move(_) => (Reason::Moving, Reason::MoveFailed, "the move"),
        };
        let waiting = doing.because(format!("waiting for {what}, in Job {}", wanted.name));
        let Some(job) = self.objects.get(Kind::JOB, &wanted.name).await? else {
            return self.objects.apply(&wanted, None).await.and(Err(waiting));
        };
        if !wanted.has_made(&job) || condition(&job, "Failed").is_some() {
            return self.objects.of(Kind::JOB).delete(&job, true).await.and(Err(waiting));
        }
        if job["status"]["succeeded"].as_i64() > Some(0) {
            return Ok(true);
        }
        let is_its =
            |pod: &&Value| pod["metadata"]["ownerReferences"][0]["uid"] == job["metadata"]["uid"];
        let Some(pod) = observe::running(&self.pods, component).find(is_its) else {
            return Err(waiting);
        };
        if observe::last_end(pod).is_some_and(|end| end["exitCode"] == IN_USE_EXIT_CODE) {
            return Ok(false);
        }
        Err(observe::failure(pod, failed, what).unwrap_or(waiting))
    }
}
