//! Where a Radicle node keeps things: its [`Home`].

use std::path::{Path, PathBuf};
use std::process::Stdio;

use lofleet_api::gateway::radicle::{Config, RepoId};
use serde_json::json;
use tokio::process::Command;

use crate::control::Control;
use crate::storage::Repo;
use crate::{Failure, files, git};

const SEED: &str = "home";
const SOCKET: &str = "node/control.sock";
/// What the address of a Unix socket holds, on every system.
const MAX_SOCKET_BYTES: usize = 103;

#[derive(Clone)]
pub(crate) struct Home {
    pub(crate) path: PathBuf,
    socket: PathBuf,
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// Whether the gateway in that folder has run a node of its own.
pub fn has_seed(data_dir: &Path) -> bool {
    files::folder(data_dir).join(SEED).exists()
}

impl Home {
    pub(crate) fn at(path: PathBuf) -> Result<Self, Failure> {
        Self::new(&path, &path.join(SOCKET))
    }

    fn new(path: &Path, socket: &Path) -> Result<Self, Failure> {
        let absolute = |path| std::path::absolute(path).map_err(Failure::file(path));
        let (path, socket) = (absolute(path)?, absolute(socket)?);
        if socket.as_os_str().len() > MAX_SOCKET_BYTES {
            let why = "is too long a path for a socket; choose a shorter folder";
            return Err(Failure::Setup(format!("{} {why}", socket.display())));
        }
        Ok(Self { path, socket })
    }

    /// A seed's is in the bridge's `folder`. A user's is where `rad` looks.
    pub(crate) fn of(config: &Config, folder: &Path) -> Result<Self, Failure> {
        if config.supervise {
            return Self::at(config.home.clone().unwrap_or(folder.join(SEED)));
        }
        let usual = || variable("RAD_HOME").or(std::env::home_dir().map(|it| it.join(".radicle")));
        let unknown = || Failure::Setup("there is no home folder; pass --rad-home".into());
        let path = config.home.clone().or_else(usual).ok_or_else(unknown)?;
        Self::new(&path, &variable("RAD_SOCKET").unwrap_or(path.join(SOCKET)))
    }

    pub(crate) fn key(&self) -> PathBuf {
        self.path.join("keys/radicle")
    }

    pub(crate) fn config(&self) -> PathBuf {
        self.path.join("config.json")
    }

    pub(crate) fn policies(&self) -> PathBuf {
        self.path.join("node/policies.db")
    }

    pub(crate) fn storage(&self) -> PathBuf {
        self.path.join("storage")
    }

    pub(crate) fn repo(&self, id: RepoId) -> Repo {
        Repo(self.storage().join(id.bare()))
    }

    pub(crate) fn control(&self) -> Control<'_> {
        Control(&self.socket)
    }

    /// Makes a home whose node knows no public seed and dials nobody, unless there is one.
    pub(crate) async fn make(&self, alias: &str) -> Result<(), Failure> {
        if files::names(&self.path)?.next().is_some() {
            return Ok(());
        }
        // No node may ever start on what `rad` configures.
        let draft = self.path.with_added_extension("lofleet-draft");
        files::remove_folder(&draft).and_then(|()| files::make_folder(&draft))?;
        let mut rad = Command::new("rad");
        rad.args(["auth", &format!("--alias={alias}")]).env_remove("SSH_AUTH_SOCK");
        git::run("rad", rad.env("RAD_HOME", &draft).env("RAD_PASSPHRASE", ""), &[]).await?;
        let node = json!({
            "alias": alias,
            // On the main network, a node fills an empty address book with public seeds.
            "network": "test",
            "peers": {"type": "static"},
            "relay": "always",
            "log": "WARN",
        });
        let config = format!("{:#}\n", json!({"preferredSeeds": [], "node": node}));
        files::replace(&draft.join("config.json"), config.as_bytes())?;
        std::fs::rename(&draft, &self.path).map_err(Failure::file(&self.path))
    }

    /// Its node, which ends with the child.
    pub(crate) fn node(&self, listen: std::net::SocketAddr) -> Command {
        let mut node = Command::new("radicle-node");
        node.args(["--force", "--listen", &listen.to_string()]);
        node.env("RAD_HOME", &self.path).env("RAD_SOCKET", &self.socket);
        node.current_dir(&self.path).stdin(Stdio::null()).kill_on_drop(true);
        node
    }
}
