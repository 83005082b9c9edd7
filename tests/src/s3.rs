//! A real MinIO.

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use crate::{Process, free_port, program};

pub(crate) const ACCESS_KEY: &str = "lofleet-test";
pub(crate) const SECRET_KEY: &str = "lofleet-test-secret";

pub struct Minio {
    process: Process,
    data: TempDir,
    port: u16,
    buckets: AtomicU32,
}

impl Minio {
    /// Skips the test if MinIO is not installed.
    pub fn start() -> Option<Self> {
        let (data, port) = (TempDir::new().unwrap(), free_port());
        let mut process = Process::spawn(
            Command::new(program("minio")?)
                .args(["server", "--quiet", "--address", &format!("127.0.0.1:{port}")])
                .args(["--console-address", &format!("127.0.0.1:{}", free_port())])
                .arg(data.path())
                .envs([("MINIO_ROOT_USER", ACCESS_KEY), ("MINIO_ROOT_PASSWORD", SECRET_KEY)])
                .envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off")]),
        );
        process.wait_for_http(port, "/minio/health/cluster").unwrap();
        Some(Self { process, data, port, buckets: AtomicU32::new(0) })
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Makes an empty bucket and returns its name.
    pub fn bucket(&self) -> String {
        let name = format!("bucket-{}", self.buckets.fetch_add(1, Ordering::Relaxed));
        let made = self.curl().args(["-X", "PUT", &format!("{}/{name}", self.endpoint())]).status();
        assert!(made.unwrap().success(), "{}", self.process.log());
        name
    }

    /// The folder in which MinIO keeps a bucket's objects.
    pub fn folder(&self, bucket: &str) -> PathBuf {
        self.data.path().join(bucket)
    }

    fn curl(&self) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["-fsS", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
        curl.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        curl.args(["--user", &format!("{ACCESS_KEY}:{SECRET_KEY}")]);
        curl
    }
}
