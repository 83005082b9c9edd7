//! A real [`ObjectStore`], MinIO or SeaweedFS, and the [`Shelf`] of a broker's packs.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::{NamedTempFile, TempDir};

use crate::{Process, free_port, program, wait_until};

pub const ACCESS_KEY: &str = "lofleet-test";
pub const SECRET_KEY: &str = "lofleet-test-secret";

pub struct ObjectStore {
    pub process: Process,
    data: TempDir,
    pub port: u16,
}

impl ObjectStore {
    /// Skips the test if MinIO is not installed.
    pub fn minio() -> Option<Self> {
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
        Some(Self { process, data, port })
    }

    pub fn seaweedfs() -> Option<Self> {
        let (data, port) = (TempDir::new().unwrap(), free_port());
        let others = ["master.port", "volume.port", "filer.port"].map(String::from);
        let grpc = ["master", "volume", "filer", "s3"].map(|part| format!("{part}.port.grpc"));
        let mut process = Process::spawn(
            Command::new(program("weed")?)
                .args(["server", "-s3", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"])
                .args([
                    "-master.telemetry=false",
                    "-s3.port.iceberg=0",
                    &format!("-s3.port={port}"),
                ])
                .args(["-volume.max=2000", "-master.volumeSizeLimitMB=256"])
                .args(others.iter().chain(&grpc).map(|flag| format!("-{flag}={}", free_port())))
                .envs([("AWS_ACCESS_KEY_ID", ACCESS_KEY), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY)])
                .current_dir(&data),
        );
        process.wait_for_http(port, "/status").unwrap();
        let store = Self { process, data, port };
        let object = format!("{}/{}/ready", store.endpoint(), store.bucket());
        wait_until("it takes objects", || curl(&["-X", "PUT", "-d", "x", &object]).is_some());
        Some(store)
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Makes an empty bucket and returns its name.
    pub fn bucket(&self) -> String {
        make_bucket(&self.endpoint())
    }

    /// The folder in which MinIO keeps a bucket's objects.
    pub fn folder(&self, bucket: &str) -> PathBuf {
        self.data.path().join(bucket)
    }
}

pub(crate) fn make_bucket(endpoint: &str) -> String {
    let name = format!("bucket-{:x}", rand::random::<u64>());
    wait_until("the bucket is made", || {
        curl(&["-X", "PUT", &format!("{endpoint}/{name}")]).is_some()
    });
    name
}

fn curl(args: &[&str]) -> Option<Vec<u8>> {
    let mut curl = Command::new("curl");
    curl.args(["-fsS", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
    curl.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
    let output = curl.args(["--user", &format!("{ACCESS_KEY}:{SECRET_KEY}")]).args(args).output();
    Some(output.unwrap()).filter(|output| output.status.success()).map(|output| output.stdout)
}

/// Where packs are, seen without the broker.
#[derive(Clone)]
pub enum Shelf {
    Folder(PathBuf),
    Bucket { endpoint: String, name: String },
}

impl Shelf {
    /// The key and size of each pack, up to a thousand.
    pub fn packs(&self) -> BTreeMap<String, u64> {
        match self {
            Self::Folder(top) => {
                let entries = |path| fs::read_dir(path).into_iter().flatten().flatten();
                let files = entries(top.join("packs")).flat_map(|folder| entries(folder.path()));
                let entry = |file: fs::DirEntry| {
                    let key = file.path().strip_prefix(top).unwrap().display().to_string();
                    Some((key, file.metadata().ok()?.len()))
                };
                files.filter_map(entry).collect()
            }
            Self::Bucket { endpoint, name } => {
                let listing = String::from_utf8(curl(&[&format!("{endpoint}/{name}")]).unwrap());
                let entry = |xml: &str| {
                    let field = |tag| xml.split(tag).nth(1).unwrap().split('<').next().unwrap();
                    (field("<Key>").to_owned(), field("<Size>").parse().unwrap())
                };
                let listing = listing.unwrap();
                let all = listing.split("<Contents>").skip(1).map(entry);
                all.filter(|(key, _)| {
                    key.starts_with("packs/")
                        && key.matches('/').count() == 2
                        && !key.ends_with('/')
                })
                .collect()
            }
        }
    }

    pub fn bytes(&self) -> u64 {
        self.packs().values().sum()
    }

    pub fn read(&self, key: &str) -> Vec<u8> {
        match self {
            Self::Folder(top) => fs::read(top.join(key)).unwrap(),
            Self::Bucket { endpoint, name } => {
                curl(&[&format!("{endpoint}/{name}/{key}")]).unwrap()
            }
        }
    }

    pub fn write(&self, key: &str, content: &[u8]) {
        match self {
            Self::Folder(top) => {
                fs::create_dir_all(top.join(key).parent().unwrap()).unwrap();
                fs::write(top.join(key), content).unwrap();
            }
            Self::Bucket { endpoint, name } => {
                let file = NamedTempFile::new().unwrap();
                fs::write(&file, content).unwrap();
                curl(&["-T", file.path().to_str().unwrap(), &format!("{endpoint}/{name}/{key}")])
                    .unwrap();
            }
        }
    }
}
