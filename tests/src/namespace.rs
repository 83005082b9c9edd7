//! A network [`Namespace`], which reaches only those that it is connected to. It has no name, and
//! nothing of it shows on the host.

use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::sync::Arc;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::{Outcome, Process, program, skip, wait_until};

/// Clones are the same namespace, which ends with the last of them and of its processes.
#[derive(Clone)]
pub struct Namespace {
    holder: Arc<Process>,
    /// Its address on every connection.
    pub ip: Ipv4Addr,
}

impl Namespace {
    /// Skips the test where none can be made.
    pub fn new(ip: impl Into<Ipv4Addr>) -> Option<Self> {
        let unshare = program("ip").and(program("nsenter")).and(program("unshare"))?;
        let trial = Outcome::of(Command::new(&unshare).args(["--net", "true"]));
        if !trial.success {
            skip(&format!("a network namespace needs root: {}", trial.stderr.trim_end()));
            return None;
        }
        let namespace = Self::of(Command::new(unshare).arg("--net"), ip.into());
        namespace.run_ip("link set lo up").ok();
        Some(namespace)
    }

    /// The one in which `command` runs the program that follows it, with its own process id.
    pub(crate) fn of(command: &mut Command, ip: Ipv4Addr) -> Self {
        // It waits for the end of its input, so it goes even if the test is killed.
        command.args(["sh", "-c", "echo inside && exec cat"]);
        let holder = Process::spawn_with_input(command, Stdio::piped());
        wait_until("the namespace is made", || holder.log() == "inside\n");
        Self { holder: Arc::new(holder), ip }
    }

    /// The same program, arguments and variables, run inside. It keeps its process id.
    pub fn enter(&self, command: &Command) -> Command {
        let mut inside = Command::new(program("nsenter").unwrap());
        inside.args(["--net", "--target", &self.holder.id().to_string()]);
        inside.arg(command.get_program()).args(command.get_args());
        inside.env_clear().envs(command.get_envs().filter_map(|(name, it)| Some((name, it?))));
        inside
    }

    /// Moves the calling thread inside for good, and so the threads and processes that it starts.
    pub fn move_in(&self) {
        let file = std::fs::File::open(format!("/proc/{}/ns/net", self.holder.id())).unwrap();
        move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    /// Lays a cable, and gives each end a route to the other alone.
    pub fn connect(&self, other: &Self) {
        let (here, there, id) = (other.device(), self.device(), other.holder.id());
        self.run_ip(&format!("link add name {here} type veth peer name {there} netns {id}")).ok();
        for (near, far) in [(self, other), (other, self)] {
            let device = far.device();
            near.run_ip(&format!("address add {} peer {} dev {device}", near.ip, far.ip)).ok();
            near.plug(far, true);
        }
    }

    /// Plugs in or pulls out this end of the cable to `other`.
    pub fn plug(&self, other: &Self, is_in: bool) {
        let state = if is_in { "up" } else { "down" };
        self.run_ip(&format!("link set dev {} {state}", other.device())).ok();
    }

    pub fn has_route_to(&self, other: &Self) -> bool {
        self.run_ip(&format!("route get {}", other.ip)).success
    }

    /// The body of a successful GET on its own loopback.
    pub(crate) fn http_get(&self, port: u16, path: &str) -> Option<String> {
        let mut curl = Command::new(program("curl")?);
        curl.args(["-fs", "--max-time", "10", &format!("http://127.0.0.1:{port}{path}")]);
        let outcome = Outcome::of(&mut self.enter(&curl));
        outcome.success.then_some(outcome.stdout)
    }

    /// What others call the device that leads here.
    fn device(&self) -> String {
        format!("to{}", self.holder.id())
    }

    fn run_ip(&self, args: &str) -> Outcome {
        Outcome::of(&mut self.enter(Command::new(program("ip").unwrap()).args(args.split(' '))))
    }
}
