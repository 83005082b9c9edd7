//! Two Syncthing nodes on loopback, with their default settings but for what would leave the machine.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use lofleet_tests::{Outcome, Process, free_port, wait_until};
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

const API_KEY: &str = "bench";

struct Node {
    process: Process,
    id: String,
    api_port: u16,
    _home: TempDir,
}

pub(crate) struct Pair([Node; 2]);

impl Pair {
    pub(crate) fn connect(program: &Path) -> Self {
        let command = |home: &TempDir, verb| {
            let mut command = Command::new(program);
            command
                .env_clear()
                .env("HOME", home.path())
                .args([verb, "--no-default-folder", "--home"])
                .arg(home.path());
            command
        };
        let made = [(); 2].map(|()| {
            let home = TempDir::new().unwrap();
            Outcome::of(command(&home, "generate").arg("--skip-port-probing")).ok();
            let id = Outcome::of(command(&home, "serve").arg("--device-id")).ok();
            (home, id, free_port())
        });
        let device = |(_, id, port): &(_, String, u16)| {
            format!("<device id=\"{id}\"><address>tcp://127.0.0.1:{port}</address></device>")
        };
        let devices = String::from_iter(made.iter().map(device));
        let pair = Self(made.map(|(home, id, port)| {
            let api_port = free_port();
            std::fs::write(home.path().join("config.xml"), config(&devices, port, api_port))
                .unwrap();
            let mut process = Process::spawn(
                command(&home, "serve").args(["--no-browser", "--no-restart"]).process_group(0),
            );
            process.wait_for_http(api_port, "/").unwrap();
            Node { process, id, api_port, _home: home }
        }));
        let [one, other] = &pair.0;
        wait_until("they are connected", || {
            one.call("system/connections", None)["connections"][&other.id]["connected"] == true
        });
        pair
    }

    /// Starts to sync a folder of each.
    pub(crate) fn share(self, paths: [&Path; 2]) -> Self {
        let devices = self.0.each_ref().map(|node| json!({"deviceID": node.id}));
        for (node, path) in self.0.iter().zip(paths) {
            node.call(
                "config/folders",
                Some(json!({"id": "bench", "path": path, "devices": devices})),
            );
        }
        self
    }
}

impl Node {
    fn call(&self, path: &str, body: Option<Value>) -> Value {
        let mut curl = Command::new("curl");
        curl.args(["-sSf", "--noproxy", "*", "-H", &format!("X-API-Key: {API_KEY}")]);
        curl.args(body.iter().flat_map(|body| ["-d".into(), body.to_string()]));
        let answer =
            Outcome::of(curl.arg(format!("http://127.0.0.1:{}/rest/{path}", self.api_port))).ok();
        serde_json::from_str(&answer).unwrap_or_default()
    }
}

/// It runs as a child of its own monitor.
impl Drop for Node {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_raw(self.process.id() as i32).unwrap(), Signal::KILL);
    }
}

fn config(devices: &str, port: u16, api_port: u16) -> String {
    let off = [
        "globalAnnounceEnabled",
        "localAnnounceEnabled",
        "relaysEnabled",
        "natEnabled",
        "crashReportingEnabled",
        "setLowPriority",
    ];
    let off = String::from_iter(off.map(|name| format!("<{name}>false</{name}>")));
    format!(
        r#"<configuration version="36">{devices}
        <gui enabled="true"><address>127.0.0.1:{api_port}</address><apikey>{API_KEY}</apikey></gui>
        <options>{off}<listenAddress>tcp://127.0.0.1:{port}</listenAddress><urAccepted>-1</urAccepted>
        <autoUpgradeIntervalH>0</autoUpgradeIntervalH><stunKeepaliveStartS>0</stunKeepaliveStartS></options>
        </configuration>"#
    )
}
