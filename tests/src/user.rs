//! A [`User`] who runs the real program with a home of their own.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Broker, Namespace, binary, s3};

/// The program under test, cut off from the developer's own settings and credentials.
pub fn lofleet() -> Command {
    let mut command = Command::new(binary());
    command.env_clear().envs([
        ("AWS_ACCESS_KEY_ID", s3::ACCESS_KEY),
        ("AWS_SECRET_ACCESS_KEY", s3::SECRET_KEY),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    command
}

pub(crate) fn lofleet_in(namespace: Option<&Namespace>) -> Command {
    namespace.map_or_else(lofleet, |namespace| namespace.enter(&lofleet()))
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
        assert!(!stderr.contains("panicked at"), "{stderr}");
        Self { success: output.status.success(), stdout, stderr }
    }

    /// Asserts success, and returns stdout without its last line break.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.success, "{self:#?}");
        self.stdout.trim_end().to_owned()
    }

    /// Asserts a failure whose message contains `cause`.
    #[track_caller]
    pub fn fails_with(self, cause: &str) {
        assert!(!self.success && self.stderr.contains(cause), "expected {cause:?}: {self:#?}");
    }
}

pub struct User {
    folder: TempDir,
    namespace: Option<Namespace>,
}

impl User {
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), namespace: None }
    }

    /// A new user in the broker's network, who has logged in with an invitation.
    pub fn member_of(broker: &Broker) -> Self {
        let user = Self { namespace: broker.setup.namespace.clone(), ..Self::new() };
        user.run(["login", &broker.admin(["invite", "member"]).ok()]).ok();
        user
    }

    pub fn home(&self) -> PathBuf {
        self.path("home")
    }

    /// A path in the folder where this user's commands run.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
        let mut command = lofleet_in(self.namespace.as_ref());
        command.current_dir(&self.folder).arg("--home").arg(self.home()).args(args);
        command
    }

    pub fn run(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Outcome {
        Outcome::of(&mut self.command(args))
    }

    /// This user's public key.
    pub fn key(&self) -> String {
        self.run(["id"]).ok()
    }
}
