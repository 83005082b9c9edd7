//! A real [`Kubo`] that knows only the peers that it is given.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use lofleet_tests::{Outcome, Process, free_port, program, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::send;

pub(super) struct Kubo {
    pub(super) url: String,
    pub(super) process: Option<Process>,
    folder: TempDir,
}

/// Makes a node's folder. `api` is a multiaddress.
fn init(folder: &Path, api: &str) -> Option<()> {
    Outcome::of(ipfs(folder)?.args(["init", "--profile=test,autoconf-off"])).ok();
    let path = folder.join("config");
    let mut config: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    for (part, field, value) in [
        ("Routing", "Type", json!("none")),
        ("Provide", "Enabled", json!(false)),
        ("HTTPRetrieval", "Enabled", json!(false)),
        ("AutoNAT", "ServiceMode", json!("disabled")),
        ("Plugins", "Plugins", json!({"telemetry": {"Config": {"Mode": "off"}}})),
        ("Addresses", "Gateway", json!([])),
        ("Addresses", "API", json!(api)),
    ] {
        config[part][field] = value;
    }
    fs::write(path, config.to_string()).unwrap();
    Some(())
}

fn ipfs(folder: &Path) -> Option<Command> {
    let mut command = Command::new(program("ipfs")?);
    command
        .env_clear()
        .env("IPFS_TELEMETRY", "off")
        .envs([("IPFS_PATH", folder), ("HOME", folder)]);
    Some(command)
}

impl Kubo {
    pub(super) fn new() -> Option<Self> {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        init(folder.path(), &format!("/ip4/127.0.0.1/tcp/{port}"))?;
        let mut kubo = Self { url: format!("http://127.0.0.1:{port}"), process: None, folder };
        kubo.start();
        // A new node has pinned an empty folder.
        kubo.pins().iter().for_each(|cid| drop(kubo.call(&format!("pin/rm?arg={cid}"))));
        Some(kubo)
    }

    pub(super) fn start(&mut self) {
        let mut process = Process::spawn(ipfs(self.folder.path()).unwrap().arg("daemon"));
        wait_until("Kubo runs", || {
            assert!(process.exit_status().is_none(), "{}", process.log());
            process.log().contains("Daemon is ready")
        });
        self.process = Some(process);
    }

    pub(super) fn call(&self, path: &str) -> Value {
        send(|client| client.post(format!("{}/api/v0/{path}", self.url))).json()
    }

    pub(super) fn connect(&self, other: &Self) {
        self.call(&format!(
            "swarm/connect?arg={}",
            other.call("id")["Addresses"][0].as_str().unwrap()
        ));
    }

    /// Adds and pins a file, and gives its CID in that `version`.
    pub(super) fn add(&self, content: &[u8], version: u8) -> String {
        let head = b"--b\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\n";
        let answer = send(|client| {
            let request = client.post(format!("{}/api/v0/add?cid-version={version}", self.url));
            let request = request.header("content-type", "multipart/form-data; boundary=b");
            request.body([head, content, b"\r\n--b--\r\n"].concat())
        });
        answer.json()["Hash"].as_str().unwrap().into()
    }

    pub(super) fn pins(&self) -> BTreeSet<String> {
        let pins = self.call("pin/ls?type=recursive");
        pins["Keys"].as_object().into_iter().flat_map(|it| it.keys().cloned()).collect()
    }
}
