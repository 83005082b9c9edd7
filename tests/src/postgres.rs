//! A real [`Postgres`] server.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{Process, free_port, program, wait_until};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
pub const DATABASE_PASSWORD: &str = "test-password";

pub struct Postgres {
    process: Process,
    programs: PathBuf,
    folder: TempDir,
    pub port: u16,
}

fn unprivileged(program: PathBuf, folder: &TempDir) -> Command {
    let mut command = Command::new(program);
    if rustix::process::geteuid().is_root() {
        std::os::unix::fs::chown(folder, Some(NOBODY), Some(NOBODY)).unwrap();
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}

impl Postgres {
    /// Skips the test if it is not installed.
    pub fn start() -> Option<Self> {
        let programs = program("initdb")?.parent()?.to_owned();
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        std::fs::write(folder.path().join("password"), DATABASE_PASSWORD).unwrap();
        let mut init = unprivileged(programs.join("initdb"), &folder);
        init.args(["-D", "data", "-U", "lofleet", "--pwfile=password", "-A", "scram-sha-256"]);
        let mut init = Process::spawn(init.args(["--no-sync", "--locale=C", "-E", "UTF8"]));
        assert!(init.wait().success(), "{}", init.log());
        let mut server = Self { process: init, programs, folder, port };
        server.run();
        Some(server)
    }

    fn run(&mut self) {
        let mut command = unprivileged(self.programs.join("postgres"), &self.folder);
        command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()]);
        self.process = Process::spawn(command.args(["-c", "max_connections=300"]));
        wait_until("PostgreSQL answers", || {
            assert!(self.process.exit_status().is_none(), "{}", self.process.log());
            sql(&format!("{}/postgres", self.url()), "SELECT 1").is_some()
        });
    }

    /// `Signal::INT` shuts it down in order, and `Signal::QUIT` is a crash.
    pub fn restart(&mut self, signal: Signal) {
        self.process.signal(signal);
        self.process.wait();
        self.run();
    }

    /// The URL of the server, without a database.
    pub fn url(&self) -> String {
        format!("postgres://lofleet:{DATABASE_PASSWORD}@127.0.0.1:{}", self.port)
    }

    /// Makes an empty database and returns its URL.
    pub fn database(&self) -> String {
        make_database(&self.url())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Killing it would leave its workers behind.
        if self.process.exit_status().is_none() {
            self.process.signal(Signal::QUIT);
            self.process.wait();
        }
    }
}

pub(crate) fn make_database(server: &str) -> String {
    let name = format!("test_{:x}", rand::random::<u64>());
    sql(&format!("{server}/postgres"), &format!("CREATE DATABASE {name}")).unwrap();
    format!("{server}/{name}")
}

/// What `psql` prints, if the statement succeeds.
pub fn sql(url: &str, statement: &str) -> Option<String> {
    let output = Command::new("psql").args(["-XAtq", "-c", statement, url]).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap().trim().to_owned())
}
