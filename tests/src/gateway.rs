//! Real [`Gateway`]s, emulated radios in the [`Air`], and [`Villages`] that have nothing else
//! between them.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use lofleet_api::Secret;
use lofleet_api::gateway::Status;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::http_get;
use crate::user::lofleet_in;
use crate::{Broker, Namespace, Outcome, Process, User, free_port, lofleet, skip, wait_until};

/// Radios take their time, and a handshake may be lost many times over.
const PATIENCE: Duration = Duration::from_secs(900);

/// A Python that has Reticulum. Skips the calling test without one.
pub fn python() -> Option<PathBuf> {
    let python = std::env::var_os("LOFLEET_TEST_PYTHON").map(PathBuf::from);
    if python.is_none() {
        skip("Reticulum is not installed; `tests/run gateway` installs it");
    }
    python
}

/// Polls until `check` holds. The deadline only catches hangs.
#[track_caller]
pub fn patiently(what: &str, mut check: impl FnMut() -> bool) {
    let start = Instant::now();
    while !check() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(
            (start.elapsed() / 10).clamp(Duration::from_millis(100), Duration::from_secs(2)),
        );
    }
}

pub struct Air {
    pub process: Process,
    folder: TempDir,
}

impl Air {
    pub fn start(radios: usize, flags: &[&str]) -> Self {
        let (folder, mut command) = (TempDir::new().unwrap(), lofleet());
        command.current_dir(&folder).args(["gateway", "emulate-radio", "--json"]).args(flags);
        let process = Process::spawn(command.args((0..radios).map(|number| number.to_string())));
        wait_until("the radios are there", || process.log().contains("plugged in"));
        Self { process, folder }
    }

    pub fn port(&self, radio: usize) -> PathBuf {
        self.folder.path().join(radio.to_string())
    }

    /// What the emulator has seen on the air.
    pub fn packets(&self) -> Vec<Value> {
        self.process.log().lines().flat_map(serde_json::from_str).collect()
    }

    /// Of all radios together.
    pub fn seconds(&self) -> f64 {
        self.packets().iter().map(|packet| packet["seconds"].as_f64().unwrap()).sum()
    }

    pub fn wait_for_quiet(&self, span: Duration) {
        let mut last = (self.packets().len(), Instant::now());
        patiently("the air is quiet", || {
            let count = self.packets().len();
            last = if count == last.0 { last } else { (count, Instant::now()) };
            last.1.elapsed() >= span
        });
    }
}

pub struct Gateway {
    /// It counts from the next start.
    pub config: Value,
    pub address: String,
    pub process: Option<Process>,
    pub namespace: Option<Namespace>,
    admin_port: u16,
    python: PathBuf,
    folder: TempDir,
}

impl Gateway {
    /// One that is not running yet.
    pub fn new() -> Option<Self> {
        let (python, folder, admin_port) = (python()?, TempDir::new().unwrap(), free_port());
        let admin = format!("127.0.0.1:{admin_port}");
        let config = json!({"dataDir": "data", "adminListen": admin, "peers": [], "tunnels": []});
        let (address, process, namespace) = Default::default();
        let new = Self { config, address, process, namespace, admin_port, python, folder };
        Some(Self { address: new.run(["address"]).ok(), ..new })
    }

    /// Two that trust each other, under the name `other`.
    pub fn pair() -> Option<[Self; 2]> {
        let (mut a, mut b) = (Self::new()?, Self::new()?);
        a.config["peers"] = json!([{"name": "other", "address": b.address}]);
        b.config["peers"] = json!([{"name": "other", "address": a.address}]);
        Some([a, b])
    }

    /// SF7 at 125 kHz, with a duty cycle of 10 %.
    pub fn plug(&mut self, air: &Air, radio: usize) {
        self.config["radio"] = json!({
            "port": air.port(radio),
            "region": "EU868",
            "frequencyHz": 869_525_000,
            "spreadingFactor": 7,
            "txPowerDbm": 14,
        });
    }

    /// Gives it a backbone to a listener of `other`'s, on loopback, and gives that port.
    pub fn wire_to(&mut self, other: &mut Self) -> u16 {
        let port = free_port();
        other.config["backbone"]["listen"] = json!(format!("127.0.0.1:{port}"));
        self.config["backbone"]["peers"] = json!([format!("127.0.0.1:{port}")]);
        port
    }

    pub fn add_tunnel(&mut self, mut tunnel: Value) {
        tunnel["peer"] = json!("other");
        self.config["tunnels"].as_array_mut().unwrap().push(tunnel);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn python(&self) -> &Path {
        &self.python
    }

    pub(crate) fn write_config(&self) -> PathBuf {
        std::fs::write(self.path("gateway.yaml"), self.config.to_string()).unwrap();
        self.path("gateway.yaml")
    }

    pub fn command(&self) -> Command {
        let mut command = lofleet_in(self.namespace.as_ref());
        command.env("LOFLEET_PYTHON", &self.python);
        command.args(["gateway", "--config"]).arg(self.write_config());
        command
    }

    pub fn run(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Outcome {
        Outcome::of(self.command().args(args))
    }

    /// Kills it first if it runs, and waits until Reticulum is up.
    pub fn start(&mut self) {
        self.start_as(self.command());
    }

    /// The same, by another command that runs a gateway.
    pub fn start_as(&mut self, mut command: Command) {
        self.process = None;
        let mut process = Process::spawn(&mut command);
        wait_until("Reticulum runs", || {
            assert!(process.exit_status().is_none(), "{}", process.log());
            process.log().contains(" is running")
        });
        self.process = Some(process);
    }

    pub fn admin_page(&self, path: &str) -> Option<String> {
        match &self.namespace {
            Some(namespace) => namespace.http_get(self.admin_port, path),
            None => http_get(self.admin_port, path).filter(|it| it.0 == 200).map(|it| it.1),
        }
    }

    pub fn status(&self) -> Status {
        serde_json::from_str(&self.admin_page("/status").unwrap()).unwrap()
    }

    /// The sum of the samples whose name and labels start with `lofleet_gateway_` and `prefix`.
    pub fn metric(&self, prefix: &str) -> f64 {
        let (text, prefix) =
            (self.admin_page("/metrics").unwrap(), format!("lofleet_gateway_{prefix}"));
        let samples = Vec::from_iter(text.lines().filter(|line| line.starts_with(&prefix)));
        assert!(!samples.is_empty(), "there is no {prefix}");
        samples.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// The process of its Reticulum stack.
    pub fn stack_id(&self) -> u32 {
        let threads =
            std::fs::read_dir(format!("/proc/{}/task", self.process.as_ref().unwrap().id()));
        let children =
            threads.unwrap().flat_map(|it| std::fs::read_to_string(it?.path().join("children")));
        children.collect::<String>().trim().parse().unwrap()
    }

    /// The notes that it has from its peers, in the order that they came.
    pub fn notes(&self) -> Vec<String> {
        let all: Vec<Value> = serde_json::from_str(&self.run(["signals", "--json"]).ok()).unwrap();
        let theirs = all.iter().filter(|signal| signal["address"] != self.address);
        theirs.map(|signal| signal["text"].as_str().unwrap().to_owned()).collect()
    }
}

/// Two communities, each in a network of its own with no cable, and each with a gateway.
pub struct Villages {
    pub members: [User; 2],
    pub brokers: [Broker; 2],
    pub gateways: [Gateway; 2],
    pub air: Air,
}

impl Villages {
    /// They take the first of the `radios` and the last.
    pub fn start(radios: usize, flags: &[&str]) -> Option<Self> {
        let (mut gateways, air) = (Gateway::pair()?, Air::start(radios, flags));
        let networks = [Namespace::new([10, 77, 0, 1])?, Namespace::new([10, 77, 0, 2])?];
        assert!(!networks[0].has_route_to(&networks[1]) && !networks[1].has_route_to(&networks[0]));
        let secrets = [Secret::generate(), Secret::generate()];
        let brokers = [0, 1].map(|side| {
            let gateway = &mut gateways[side];
            gateway.namespace = Some(networks[side].clone());
            gateway.plug(&air, side * (radios - 1));
            gateway.add_tunnel(json!({"listen": "127.0.0.1:4100", "broker": "127.0.0.1:3014"}));
            gateway.start();
            let other = format!("{}@127.0.0.1:4100", secrets[1 - side].broker_key());
            let setup = Broker::setup().inside(&networks[side]).secret(&secrets[side].to_hex());
            setup.args(["--peer-listen", "127.0.0.1:3014", "--mesh-peer", &other]).start()
        });
        Some(Self { members: brokers.each_ref().map(User::member_of), brokers, gateways, air })
    }

    /// The first member makes a repository named `notes` with a document `plan`, and the second
    /// joins by an invitation and sees it.
    pub fn share(&self) {
        let [ada, bo] = &self.members;
        ada.run(["repo", "create", "notes"]).ok();
        ada.run(["repo", "federate", "notes"]).ok();
        let link = ada.run(["repo", "invite", "notes", &bo.key()]).ok();
        ada.run(["doc", "set", "notes", "plan", "title", "Harvest"]).ok();
        bo.run(["repo", "join", &link]).ok();
        self.wait_for(1, "title", "Harvest");
    }

    /// One side sets a key of `plan`, and the other sees it.
    pub fn edit(&self, side: usize, key: &str, value: &str) {
        self.members[side].run(["doc", "set", "notes", "plan", key, value]).ok();
        self.wait_for(1 - side, key, value);
    }

    #[track_caller]
    pub fn wait_for(&self, side: usize, key: &str, value: &str) {
        let get = || self.members[side].run(["doc", "get", "notes", "plan", key]).stdout;
        patiently(&format!("{key} has crossed"), || get().trim_end() == value);
    }
}
