//! The Job of each [`Task`], and the CronJob that makes backups.

use lofleet_wire::Digest;
use serde_json::{Value, json};

use super::pod::{AWS_KEYS, Role, bucket, database, from_secret, variable};
use super::{Desired, TEMPLATE};
use crate::community::names::ADMIN_PORT;
use crate::kinds::Kind;
use crate::labels::BACKUP;
use crate::objects::{Wanted, hash};
use crate::resources::{Archive, Layout};

/// A pod that never starts must not hold up every later backup.
const BACKUP_DEADLINE_SECONDS: u32 = 23 * 60 * 60;

pub(crate) enum Task {
    /// Whether these parts of the spec's storage are unused.
    Check(Layout),
    /// With the stamps of the backups' key.
    Restore(Vec<Digest>),
    /// From here to the spec's storage.
    Move(Layout),
}

impl Task {
    pub(crate) const RESTORE: &'static str = "restore";
    pub(crate) const MOVE: &'static str = "move";
    pub(crate) const NAMES: [&'static str; 3] = ["check", Self::RESTORE, Self::MOVE];

    /// Also that of its `lofleet admin` command.
    pub(crate) fn name(&self) -> &'static str {
        let [check, restore, relocate] = Self::NAMES;
        match self {
            Self::Check(_) => check,
            Self::Restore(_) => restore,
            Self::Move(_) => relocate,
        }
    }
}

impl Desired<'_> {
    pub(crate) fn job(&self, task: &Task) -> Wanted {
        let (name, url, s3) = (task.name(), self.spec.database.iter(), self.spec.storage.s3.iter());
        let mut role =
            Role { component: name, args: vec!["admin".into(), name.into()], ..Role::default() };
        let mut stamps: &[Digest] = &[];
        match task {
            Task::Check(place) => {
                role.env.extend(url.filter(|_| place.database).map(|it| database("LOFLEET", it)));
                role.env.extend(
                    s3.filter(|_| place.bucket.is_some()).flat_map(|it| bucket("LOFLEET", it)),
                );
            }
            Task::Restore(key) => {
                (stamps, role.env) = (key, self.storage_variables());
                for restore in self.spec.restore.iter() {
                    add_archive(&mut role, &restore.s3);
                    role.env.extend(
                        restore.backup.iter().map(|it| variable("LOFLEET_RESTORE_BACKUP", it)),
                    );
                }
                role.has_volume = self.spec.layout().needs_volume();
            }
            Task::Move(from) => {
                let prefix = if from.bucket.is_some() { "LOFLEET" } else { "LOFLEET_TO" };
                role.env.extend(
                    url.map(|it| database("LOFLEET_TO", it))
                        .chain(s3.flat_map(|it| bucket(prefix, it))),
                );
                role.has_volume = true;
            }
        }
        if !matches!(task, Task::Check(_)) {
            role.args.push("--unless-done".into());
            // A second try would hide the damage that the first had found.
            role.env.push(variable("LOFLEET_ONLY_IF_WHOLE", "true"));
            role.has_secret = true;
        }
        let key = self.broker_key.filter(|_| role.has_secret);
        let mut template = self.template(role);
        template["metadata"]["annotations"][TEMPLATE] =
            hash(&json!([self.stamp, stamps, key])).into();
        template["spec"]["restartPolicy"] = "OnFailure".into();
        let spec = json!({
            "backoffLimit": i32::MAX,
            "podReplacementPolicy": "Failed",
            "template": template,
        });
        Wanted::new(
            Kind::JOB,
            self.names.with(name),
            Some(json!({"metadata": self.owned(name), "spec": spec})),
        )
    }

    /// Its pod only asks: a broker makes the backup, so no volume has to be shared.
    pub(super) fn backup(&self) -> Wanted {
        let spec = self.spec.backup.as_ref().map(|backup| {
            let url = format!(
                "http://{}.{}.svc:{ADMIN_PORT}",
                self.names.admin_service(),
                self.names.namespace
            );
            let mut role = Role {
                component: BACKUP,
                args: vec!["admin".into(), "backup".into()],
                env: vec![
                    variable("LOFLEET_ADMIN_URL", url),
                    variable("LOFLEET_BACKUP_KEEP", backup.keep.to_string()),
                ],
                has_secret: true,
                has_volume: false,
            };
            add_archive(&mut role, &backup.s3);
            let mut template = self.template(role);
            template["spec"]["restartPolicy"] = "Never".into();
            template["spec"]["containers"][0]["resources"] = small();
            let job = json!({
                "backoffLimit": 3,
                "activeDeadlineSeconds": BACKUP_DEADLINE_SECONDS,
                "template": template,
            });
            json!({
                "schedule": backup.schedule,
                "timeZone": backup.time_zone,
                "suspend": backup.suspend || self.spec.replicas == 0,
                "concurrencyPolicy": "Forbid",
                "successfulJobsHistoryLimit": 1,
                "failedJobsHistoryLimit": 1,
                "jobTemplate": {"metadata": {"labels": self.labels(BACKUP)}, "spec": job},
            })
        });
        self.sole(Kind::CRON_JOB, spec)
    }
}

/// With limits too, for namespaces whose quota demands them.
fn small() -> Value {
    json!({
        "requests": {"cpu": "10m", "memory": "32Mi"},
        "limits": {"cpu": "500m", "memory": "128Mi"},
    })
}

fn add_archive(role: &mut Role<'_>, Archive { s3, prefix }: &Archive) {
    role.args.push(format!("s3://{}/{}", s3.bucket, prefix.as_deref().unwrap_or_default()));
    role.env.extend(s3.endpoint.iter().map(|url| variable("LOFLEET_BACKUP_S3_ENDPOINT", url)));
    role.env.extend(s3.region.iter().map(|region| variable("LOFLEET_BACKUP_S3_REGION", region)));
    if let Some(secret) = &s3.credentials_from {
        role.env.extend(
            AWS_KEYS.map(|key| {
                from_secret(&key.replace("AWS", "LOFLEET_BACKUP_S3"), &secret.name, key)
            }),
        );
    }
}
