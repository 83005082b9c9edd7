//! The user's [`Hooks`]: shell commands that start a version, and say whether it works.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;

/// Which one failed, and how.
pub(super) type Failed = (&'static str, String);

pub struct Hooks {
    pub restart: Option<String>,
    pub check: Option<String>,
    /// For each.
    pub deadline: Duration,
}

/// Ends a command that is given up, with all that it started.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.0.map(|group| kill_process_group(group, Signal::KILL));
    }
}

impl Hooks {
    pub(super) async fn restart(&self, folder: &Path, version: &str) -> Result<(), Failed> {
        self.run(self.restart.as_deref(), folder, version)
            .await
            .map_err(|how| ("restart command", how))
    }

    pub(super) async fn restart_and_check(
        &self,
        folder: &Path,
        version: &str,
    ) -> Result<(), Failed> {
        self.restart(folder, version).await?;
        self.run(self.check.as_deref(), folder, version).await.map_err(|how| ("health check", how))
    }

    async fn run(&self, script: Option<&str>, folder: &Path, version: &str) -> Result<(), String> {
        let Some(script) = script else { return Ok(()) };
        let mut command = Command::new("/bin/sh");
        command.args(["-c", script]).current_dir(folder).process_group(0);
        command.env("RELEASE_DIR", folder).env("RELEASE_VERSION", version);
        let child = command.stdin(Stdio::null()).stdout(std::io::stderr()).spawn();
        let mut child = child.map_err(|error| format!("could not be started ({error})"))?;
        let mut group = Group(child.id().and_then(|id| Pid::from_raw(id as i32)));
        let ended = tokio::time::timeout(self.deadline, child.wait()).await;
        let ended = ended
            .map_err(|_| format!("took more than {}", humantime::format_duration(self.deadline)))?;
        group.0 = None;
        match ended {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(format!("failed ({status})")),
            Err(error) => Err(format!("was lost ({error})")),
        }
    }
}
