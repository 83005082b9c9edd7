//! The parts of a Community that say where its data and its backups are.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    MAX_CHECKED_LEN, MAX_OBJECT_NAME_LEN, MAX_URL_LEN, SecretEntry, SecretName, volume_size_rule,
};

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Database {
    /// A Secret with postgres://USER:PASSWORD@HOST/NAME under the key "uri", as CloudNativePG
    /// makes it.
    url_from: SecretEntry,
}

impl Database {
    /// The Secret's name and key.
    pub(crate) fn url(&self) -> (&str, &str) {
        self.url_from.or_key("uri")
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Storage {
    /// The volume for whatever is not in PostgreSQL or a bucket. With both, there is none.
    #[serde(default)]
    pub(crate) volume: Volume,
    /// An empty bucket for the data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) s3: Option<S3>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Volume {
    /// The size to ask for, such as 50Gi. It can be raised if the storage class allows expansion.
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [volume_size_rule()]))]
    pub(crate) size: String,
    /// The storage class; the cluster's default if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_OBJECT_NAME_LEN))]
    pub(crate) storage_class_name: Option<String>,
}

impl Default for Volume {
    fn default() -> Self {
        Self { size: "10Gi".into(), storage_class_name: None }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct S3 {
    /// The bucket's name. It must exist.
    #[schemars(length(min = 3, max = 63), pattern(r"^[A-Za-z0-9._-]+$"))]
    pub(crate) bucket: String,
    /// The URL of a store other than Amazon S3, such as http://minio:9000.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_URL_LEN), pattern(r"^https?://[^\s$]+$"))]
    pub(crate) endpoint: Option<String>,
    /// The bucket's region.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(r"^[A-Za-z0-9_-]+$"))]
    pub(crate) region: Option<String>,
    /// A Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, the
    /// brokers' AWS default credential chain is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) credentials_from: Option<SecretName>,
}

/// Where backups are kept.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Archive {
    #[serde(flatten)]
    pub(crate) s3: S3,
    /// A folder in the bucket. Each community needs a bucket or a folder of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_URL_LEN), pattern(r"^[A-Za-z0-9._/-]*$"))]
    pub(crate) prefix: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Backup {
    /// Where they go.
    pub(crate) s3: Archive,
    /// When, as for a CronJob.
    #[serde(default = "nightly")]
    #[schemars(length(min = 1, max = MAX_CHECKED_LEN))]
    pub(crate) schedule: String,
    /// The schedule's time zone, such as Europe/Berlin. The default is the cluster's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_CHECKED_LEN))]
    pub(crate) time_zone: Option<String>,
    /// How many to keep.
    #[serde(default = "two_weeks")]
    #[schemars(range(min = 1))]
    pub(crate) keep: i32,
    /// While true, no backup starts by itself.
    #[serde(default)]
    pub(crate) suspend: bool,
}

fn nightly() -> String {
    "17 3 * * *".into()
}

fn two_weeks() -> i32 {
    14
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Restore {
    /// Where the backups are.
    pub(crate) s3: Archive,
    /// One backup's name, as in their folder "manifests". The default is the newest.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), pattern(r"^[A-Za-z0-9._-]+$"))]
    pub(crate) backup: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub(crate) enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Layout {
    /// Whether the metadata is in PostgreSQL, and not on the volume.
    pub(crate) database: bool,
    /// The bucket that has the data, if that is not on the volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63))]
    pub(crate) bucket: Option<String>,
}

impl Layout {
    pub(crate) fn needs_volume(&self) -> bool {
        !self.database || self.bucket.is_none()
    }

    /// Whether `lofleet admin move` leads from here to there.
    pub(crate) fn can_move_to(&self, to: &Self) -> bool {
        !self.database && to.database && (self.bucket.is_none() || self.bucket == to.bucket)
    }
}
