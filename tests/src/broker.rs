//! A real [`Broker`] process, which can be killed and started again on the same data and ports.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;

use lofleet_api::{AdminClient, Secret};
use lofleet_wire::{Keypair, PubKey};
use tempfile::TempDir;

use crate::process::http_get;
use crate::{Minio, Outcome, Process, Session, free_port, lofleet};

/// A broker's settings.
pub struct BrokerSetup {
    folder: TempDir,
    port: u16,
    admin_port: u16,
    args: Vec<OsString>,
}

impl BrokerSetup {
    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    pub fn member(self, key: impl ToString) -> Self {
        self.args(["--member", &key.to_string()])
    }

    pub fn admin(self, key: impl ToString) -> Self {
        self.args(["--admin", &key.to_string()])
    }

    pub fn s3(self, minio: &Minio, bucket: &str) -> Self {
        self.args(["--s3-bucket", bucket, "--s3-endpoint", &minio.endpoint()])
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn start(self) -> Broker {
        self.try_start().unwrap_or_else(|log| panic!("the broker did not start:\n{log}"))
    }

    /// `Err` holds what a broker that exits has printed.
    pub fn try_start(self) -> Result<Broker, String> {
        Ok(Broker { process: self.spawn()?, setup: self })
    }

    fn command(&self, role: &str) -> Command {
        let mut command = lofleet();
        command.arg(role).env("LOFLEET_DATA", self.data());
        command.env("LOFLEET_ADMIN_LISTEN", format!("127.0.0.1:{}", self.admin_port));
        command
    }

    fn spawn(&self) -> Result<Process, String> {
        let listen = ["--listen", &format!("127.0.0.1:{}", self.port)];
        let mut process = Process::spawn(self.command("broker").args(listen).args(&self.args));
        process.wait_for_http(self.admin_port, "/readyz")?;
        Ok(process)
    }
}

pub struct Broker {
    pub process: Process,
    setup: BrokerSetup,
}

impl Broker {
    pub fn setup() -> BrokerSetup {
        let folder = TempDir::new().unwrap();
        BrokerSetup { folder, port: free_port(), admin_port: free_port(), args: Vec::new() }
    }

    /// A broker with no flags but its folder and ports.
    pub fn start() -> Self {
        Self::setup().start()
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills it if it still runs, and starts it again.
    pub fn restart(&mut self) {
        self.kill();
        self.process = self.setup.spawn().unwrap_or_else(|log| panic!("no restart:\n{log}"));
    }

    /// Kills it, and gives its settings back to change.
    pub fn into_setup(self) -> BrokerSetup {
        self.setup
    }

    pub fn port(&self) -> u16 {
        self.setup.port
    }

    pub fn url(&self) -> String {
        format!("ws://127.0.0.1:{}", self.port())
    }

    pub fn data(&self) -> PathBuf {
        self.setup.data()
    }

    /// The folder of packs, when they are not on S3.
    pub fn packs(&self) -> PathBuf {
        self.data().join("packs")
    }

    pub fn secret(&self) -> Secret {
        Secret::read(&self.data().join(Path::new(Secret::FILE_NAME))).unwrap()
    }

    pub fn key(&self) -> PubKey {
        self.secret().broker_key()
    }

    /// Runs `lofleet admin` beside the broker.
    pub fn admin(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Outcome {
        Outcome::of(self.setup.command("admin").args(args))
    }

    pub fn admin_url(&self) -> String {
        format!("http://127.0.0.1:{}", self.setup.admin_port)
    }

    pub fn admin_client(&self) -> AdminClient {
        AdminClient::http(&self.admin_url(), &self.secret())
    }

    /// Logs in with version 1.
    pub async fn login(&self, user: &Keypair) -> Session {
        Session::login(&self.url(), user).await.unwrap()
    }

    /// The sum of the samples whose name and labels start with `prefix`.
    pub fn metric(&self, prefix: &str) -> f64 {
        let (_, text) = http_get(self.setup.admin_port, "/metrics").unwrap();
        let samples = text.lines().filter(|line| line.starts_with(prefix));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}
