//! Checks all that a bridge needs, and says what to fix: [`examine`]. It changes nothing.

use std::path::Path;

use lofleet_api::gateway::radicle::{self, BridgeState};
use lofleet_api::gateway::{Config, RadioState, Status};
use serde::Serialize;
use tokio::process::Command;

use crate::policies::Policies;
use crate::{Failure, Home, files, git, proof};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// It works, though not as well as it could.
    Note,
    Fix,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub level: Level,
    pub subject: &'static str,
    pub text: String,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(&mut self, level: Level, subject: &'static str, text: impl ToString) {
        self.0.push(Finding { level, subject, text: text.to_string() });
    }

    fn check<T>(
        &mut self,
        subject: &'static str,
        outcome: Result<T, Failure>,
        text: impl FnOnce(&T) -> String,
    ) -> Option<T> {
        match &outcome {
            Ok(value) => self.add(Level::Ok, subject, text(value)),
            Err(failure) => self.add(Level::Fix, subject, failure.describe()),
        }
        outcome.ok()
    }

    async fn programs(&mut self, python: &Path) {
        self.check("git", git::version().await, String::clone);
        for program in ["rad", "radicle-node", "git-remote-rad"] {
            let ran = git::run(program, Command::new(program).arg("--version"), &[]).await;
            self.check(program, ran, |_| "it runs".into());
        }
        // It is run from another folder.
        let is_path = python.components().count() > 1;
        let absolute = std::path::absolute(python).ok().filter(|_| is_path);
        let mut command = Command::new(absolute.as_deref().unwrap_or(python));
        command.args(["-c", "import RNS; print(RNS.__version__, end='')"]);
        let advice = "has no Reticulum; install the package `rns`, or name another with --python";
        let found = git::run("python", &mut command, &[]).await;
        let found = found.map_err(|_| Failure::Setup(format!("{} {advice}", python.display())));
        self.check("reticulum", found, |version| String::from_utf8_lossy(version).into());
    }

    async fn node(&mut self, config: &radicle::Config, folder: &Path) -> Option<()> {
        let home =
            self.check("home", Home::of(config, folder), |it| it.path.display().to_string())?;
        if config.supervise && !home.path.exists() {
            self.add(Level::Note, "key", "the seed makes one when it first starts");
            return None;
        }
        self.check("key", proof::own_node(&home), ToString::to_string)?;
        self.check("policies", Policies::read(&home), |_| "they can be read".into());
        match home.control().listener().await {
            Ok(Some(address)) => self.add(Level::Ok, "node", format!("it listens on {address}")),
            Ok(None) => self.add(
                Level::Note,
                "node",
                "it does not listen, so it has sessions only with nodes that do; run `rad config \
                 push node.listen 127.0.0.1:8776` and start it again",
            ),
            Err(_) if config.supervise => self.add(Level::Fix, "node", "it is not running"),
            Err(failure) => self.add(Level::Fix, "node", failure.describe()),
        }
        Some(())
    }

    fn gateway(&mut self, status: &Status) {
        let problem = status.stack_problem.iter();
        problem.for_each(|why| self.add(Level::Fix, "reticulum", why));
        match &status.radio {
            Some(radio) if radio.state == RadioState::Online => {
                self.add(Level::Ok, "radio", "online")
            }
            Some(radio) => {
                self.add(Level::Fix, "radio", radio.problem.as_deref().unwrap_or("it is starting"))
            }
            None => {}
        }
        for peer in &status.backbone {
            let (level, text) = match peer.connected {
                true => (Level::Ok, "is connected"),
                false => (Level::Fix, "does not answer; check its address and its `ifac`"),
            };
            self.add(level, "backbone", format!("{} {text}", peer.address));
        }
    }

    fn bridge(&mut self, status: &radicle::Status) {
        match &status.problem {
            Some(problem) => self.add(Level::Fix, "bridge", problem),
            None => self.add(
                Level::Ok,
                "bridge",
                format!("it offers {} repositories", status.repositories),
            ),
        }
        if status.bridges.is_empty() {
            let advice = "none has been met; each needs the same radio channel or a backbone to this \
                          one, and a place in the other's `radicle.nodes` if that is set";
            self.add(Level::Note, "others", advice);
        }
        for other in &status.bridges {
            let is_good = matches!(other.state, BridgeState::Connected | BridgeState::Radio);
            self.add(if is_good { Level::Ok } else { Level::Note }, "other", other);
        }
        status.waiting.iter().for_each(|waiting| self.add(Level::Note, "waiting", waiting));
    }
}

/// `status` is the running gateway's, or why there is none.
pub async fn examine(
    config: &Config,
    python: &Path,
    status: Result<Status, String>,
) -> Vec<Finding> {
    let (mut findings, backbone) = (Findings::default(), &config.backbone);
    findings.programs(python).await;
    if let Some((radicle, data)) = config.radicle.as_ref().zip(config.data_dir.as_ref()) {
        findings.node(radicle, &files::folder(data)).await;
    }
    match &status {
        Ok(status @ Status { radicle: Some(radicle), .. }) => {
            findings.gateway(status);
            findings.bridge(radicle);
        }
        Ok(_) => findings.add(Level::Fix, "bridge", "the gateway runs without `radicle`"),
        Err(why) => {
            let advice = "`lofleet radicle bridge` or `lofleet radicle seed` starts one";
            findings.add(Level::Fix, "bridge", format!("{why} {advice}"));
            if config.radio.is_none() && backbone.peers.is_empty() && backbone.listen.is_none() {
                let advice = "it needs --backbone, --backbone-listen, or a `radio` in --config";
                findings.add(Level::Note, "mesh", advice);
            }
        }
    }
    findings.0
}
