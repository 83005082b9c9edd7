//! A [`Site`]: an unmodified Radicle node with its user and its bridge, in a network of its own.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use lofleet_api::gateway::radicle::{BridgeState, Status};
use serde_json::{Value, json};

use crate::gateway::{Air, Gateway, patiently};
use crate::{Namespace, Outcome, Process, lofleet, program, samples, wait_until};

/// Where the sites' backbone meets.
pub const HUB: &str = "10.78.0.1:4242";

/// A plain gateway that relays. It forwards no IP.
pub fn hub() -> Option<Gateway> {
    let mut hub = Gateway::new()?;
    hub.namespace = Some(Namespace::new([10, 78, 0, 1])?);
    hub.config["backbone"] = json!({"listen": "0.0.0.0:4242"});
    hub.start();
    Some(hub)
}

pub struct Site {
    /// Its process is the bridge.
    pub gateway: Gateway,
    pub node: Option<Process>,
    pub network: Namespace,
    /// The node's id, once it has one.
    pub id: String,
    pub home: PathBuf,
}

impl Site {
    /// One with no Radicle home yet. `number` tells it from the others on a hub.
    pub fn empty(number: u8) -> Option<Self> {
        program("git").and(program("rad")).and(program("radicle-node"))?;
        let (mut gateway, network) = (Gateway::new()?, Namespace::new([10, 78, 1, number])?);
        gateway.namespace = Some(network.clone());
        std::fs::create_dir(gateway.path("work")).unwrap();
        Some(Self { home: gateway.path("rad"), gateway, network, node: None, id: String::new() })
    }

    /// One whose node runs, and listens on its own loopback.
    pub fn new(number: u8) -> Option<Self> {
        let mut site = Self::empty(number)?;
        site.make_home("", &["127.0.0.1:8776"]);
        site.start_node();
        Some(site)
    }

    pub fn make_home(&mut self, passphrase: &str, listen: &[&str]) {
        Outcome::of(self.command("rad auth --alias member").env("RAD_PASSPHRASE", passphrase)).ok();
        let node = json!({"alias": "member", "network": "test", "peers": {"type": "static"}, "listen": listen});
        let config = json!({"preferredSeeds": [], "node": node});
        std::fs::write(self.home.join("config.json"), config.to_string()).unwrap();
        self.id = self.run("rad self --did").replace("did:key:", "");
    }

    pub fn wire_to(&mut self, hub: &Gateway) {
        self.network.connect(hub.namespace.as_ref().unwrap());
        self.gateway.config["backbone"] = json!({"peers": [HUB]});
    }

    /// Two whose bridges have met, with nothing but the air between them.
    pub fn on_radio(air: &Air) -> Option<[Self; 2]> {
        let mut sites = [Self::new(1)?, Self::new(2)?];
        for (radio, site) in sites.iter_mut().enumerate() {
            site.gateway.plug(air, radio);
            site.start_bridge();
        }
        sites[0].wait_for_bridge(&sites[1], BridgeState::Radio);
        sites[1].wait_for_bridge(&sites[0], BridgeState::Radio);
        Some(sites)
    }

    fn inside(&self, command: &mut Command) -> Command {
        let path = std::env::var_os("PATH").unwrap();
        command.env("PATH", path).env("HOME", self.gateway.path("")).env("RAD_HOME", &self.home);
        for role in ["AUTHOR", "COMMITTER"] {
            command.env(format!("GIT_{role}_NAME"), "Member");
            command.env(format!("GIT_{role}_EMAIL"), "member@example.org");
        }
        let mut command = self.network.enter(command.env("LOFLEET_PYTHON", self.gateway.python()));
        command.current_dir(self.gateway.path("work"));
        command
    }

    /// In the user's checkout. Its words are separated by single spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        self.inside(Command::new(words.next().unwrap()).args(words).env("RAD_PASSPHRASE", ""))
    }

    /// `lofleet radicle`, with this site's configuration.
    pub fn lofleet(&self, line: &str) -> Command {
        let mut command = lofleet();
        command
            .arg("radicle")
            .args(line.split(' '))
            .arg("--config")
            .arg(self.gateway.write_config());
        self.inside(&mut command)
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        Outcome::of(&mut self.command(line)).ok()
    }

    /// Kills it first if it runs.
    pub fn start_node(&mut self) {
        self.node = None;
        self.node = Some(Process::spawn(&mut self.command("radicle-node --force")));
        wait_until("the node answers", || self.control().is_some());
    }

    pub fn control(&self) -> Option<UnixStream> {
        UnixStream::connect(self.home.join("node/control.sock")).ok()
    }

    pub fn start_bridge(&mut self) {
        self.gateway.start_as(self.lofleet("bridge"));
    }

    pub fn status(&self) -> Option<Status> {
        self.gateway.status().radicle
    }

    #[track_caller]
    pub fn wait_for_bridge(&self, other: &Self, state: BridgeState) {
        patiently(&format!("the other bridge is {state:?}"), || {
            let mut bridges = self.status().into_iter().flat_map(|it| it.bridges);
            bridges.any(|it| it.node.to_string() == other.id && it.state == state)
        });
    }

    /// Waits until the bridge gives a reason with these words why something waits.
    #[track_caller]
    pub fn wait_for_reason(&self, words: &str) {
        patiently(&format!("the bridge says {words:?}"), || {
            self.status().into_iter().flat_map(|it| it.waiting).any(|it| it.why.contains(words))
        });
    }

    /// Makes a repository in place of the checkout, and gives its id.
    pub fn init(&self, visibility: &str) -> String {
        let work = self.gateway.path("work");
        std::fs::remove_dir_all(&work).and_then(|()| std::fs::create_dir(&work)).unwrap();
        self.run("git init -b main");
        self.commit(100);
        let name = hex::encode(samples::bytes(4));
        let about = format!("--name {name} --description Notes --default-branch main");
        self.run(&format!("rad init --no-confirm --{visibility} {about}"));
        self.run("rad .")
    }

    /// Of a new file that cannot be compressed. Gives its id.
    pub fn commit(&self, bytes: usize) -> String {
        let file = self.gateway.path("work").join(hex::encode(samples::bytes(4)));
        std::fs::write(file, samples::bytes(bytes)).unwrap();
        self.run("git add .");
        self.run("git commit -m More");
        self.run("git rev-parse HEAD")
    }

    pub fn push(&self, bytes: usize) -> String {
        let commit = self.commit(bytes);
        self.run("git push rad main");
        commit
    }

    pub fn storage(&self, repo: &str) -> PathBuf {
        self.home.join("storage").join(repo.trim_start_matches("rad:"))
    }

    /// All refs in the node's storage.
    pub fn refs(&self, repo: &str) -> String {
        Outcome::of(self.command("git show-ref").env("GIT_DIR", self.storage(repo))).stdout
    }

    /// Waits until the canonical branch in the node's storage is at `commit`.
    #[track_caller]
    pub fn wait_for_commit(&self, repo: &str, commit: &str) {
        let line = format!("{commit} refs/heads/main");
        patiently("the commit has come", || self.refs(repo).contains(&line));
    }

    pub fn metric(&self, name: &str) -> f64 {
        self.gateway.metric(&format!("radicle_{name}"))
    }

    pub fn log(&self) -> String {
        self.gateway.process.as_ref().unwrap().log()
    }

    /// The configuration's `radicle`.
    pub fn configure(&mut self, radicle: Value) {
        self.gateway.config["radicle"] = radicle;
    }
}

impl Drop for Site {
    /// A seed's node and a staging node outlive a gateway that is killed.
    fn drop(&mut self) {
        self.gateway.process = None;
        for home in ["home", "staging"] {
            let socket = self.gateway.path(&format!("data/radicle/{home}/node/control.sock"));
            let _ = UnixStream::connect(socket)
                .and_then(|mut it| writeln!(it, r#"{{"command":"shutdown"}}"#));
        }
    }
}
