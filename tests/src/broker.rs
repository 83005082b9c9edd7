//! A real [`Broker`] process, which can be killed and started again on the same data and ports.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::process::Command;

use lofleet_api::{AdminClient, Secret};
use lofleet_wire::{Keypair, PubKey};
use tempfile::TempDir;

use crate::process::http_get;
use crate::user::lofleet_in;
use crate::{
    Namespace, ObjectStore, Outcome, Process, Session, Shelf, free_port, postgres, s3, wait_until,
};

/// Name a PostgreSQL server and an object store for [`BrokerSetup::backend`].
pub const BACKEND_VARIABLES: [&str; 2] = ["LOFLEET_TEST_POSTGRES", "LOFLEET_TEST_S3"];

pub const COLLECT_AT_ONCE: [&str; 4] = ["--collect-interval", "100ms", "--collect-grace", "0s"];

/// A broker's settings.
pub struct BrokerSetup {
    folder: TempDir,
    data: PathBuf,
    database: Option<String>,
    /// An endpoint and a bucket.
    bucket: Option<(String, String)>,
    secret_file: Option<PathBuf>,
    port: u16,
    admin_port: u16,
    args: Vec<OsString>,
    pub(crate) namespace: Option<Namespace>,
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

    pub fn s3(self, store: &ObjectStore, bucket: &str) -> Self {
        self.bucket_at(store.endpoint(), bucket)
    }

    pub fn bucket_at(self, endpoint: String, bucket: &str) -> Self {
        Self { bucket: Some((endpoint, bucket.into())), ..self }
    }

    /// Makes a secret too, unless there is one.
    pub fn database(self, url: String) -> Self {
        let setup = Self { database: Some(url), ..self };
        if setup.secret_path().exists() {
            setup
        } else {
            setup.secret(&Secret::generate().to_hex())
        }
    }

    pub fn secret(self, text: &str) -> Self {
        let file = self.folder.path().join("secret");
        std::fs::write(&file, text).unwrap();
        Self { secret_file: Some(file), ..self }
    }

    /// Only commands and metrics reach it there, and no session.
    pub fn inside(self, namespace: &Namespace) -> Self {
        Self { namespace: Some(namespace.clone()), ..self }
    }

    pub fn data_at(self, data: PathBuf) -> Self {
        Self { data, ..self }
    }

    /// Empty storage of the kind that this run tests: a folder, unless `with-backend` says otherwise.
    pub fn backend(self) -> Self {
        let Ok(endpoint) = std::env::var(BACKEND_VARIABLES[1]) else {
            return self.empty_database();
        };
        let bucket = s3::make_bucket(&endpoint);
        self.empty_database().bucket_at(endpoint, &bucket)
    }

    /// The same packs, without their metadata.
    pub fn empty_database(self) -> Self {
        match std::env::var(BACKEND_VARIABLES[0]) {
            Ok(server) => self.database(postgres::make_database(&server)),
            Err(_) => {
                for end in ["", "-wal", "-shm"] {
                    let _ = std::fs::remove_file(self.data.join(format!("metadata.sqlite{end}")));
                }
                self
            }
        }
    }

    /// Another replica's settings.
    pub fn replica(&self) -> Self {
        let secret = std::fs::read_to_string(self.secret_path()).unwrap();
        let (database, bucket, args) =
            (self.database.clone(), self.bucket.clone(), self.args.clone());
        Self { database, bucket, args, ..Broker::setup().secret(&secret) }
    }

    pub fn data(&self) -> PathBuf {
        self.data.clone()
    }

    pub fn database_url(&self) -> Option<&str> {
        self.database.as_deref()
    }

    pub fn shelf(&self) -> Shelf {
        let bucket = self.bucket.clone().map(|(endpoint, name)| Shelf::Bucket { endpoint, name });
        bucket.unwrap_or_else(|| Shelf::Folder(self.data()))
    }

    /// Runs `lofleet admin` with these settings in its environment.
    pub fn run_admin(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Outcome {
        Outcome::of(self.command("admin").args(args))
    }

    fn secret_path(&self) -> PathBuf {
        self.secret_file.clone().unwrap_or_else(|| self.data.join(Secret::FILE_NAME))
    }

    pub fn start(self) -> Broker {
        self.try_start().unwrap_or_else(|log| panic!("the broker did not start:\n{log}"))
    }

    /// `Err` holds what a broker that exits has printed.
    pub fn try_start(self) -> Result<Broker, String> {
        Ok(Broker { process: self.spawn()?, setup: self })
    }

    fn command(&self, role: &str) -> Command {
        let mut command = lofleet_in(self.namespace.as_ref());
        command.arg(role).env("LOFLEET_DATA", self.data());
        command.env("LOFLEET_ADMIN_LISTEN", format!("127.0.0.1:{}", self.admin_port));
        command.envs(self.database.iter().map(|url| ("LOFLEET_DATABASE", url)));
        command.envs(self.secret_file.iter().map(|file| ("LOFLEET_SECRET_FILE", file)));
        if let Some((endpoint, bucket)) = &self.bucket {
            command.envs([("LOFLEET_S3_ENDPOINT", endpoint), ("LOFLEET_S3_BUCKET", bucket)]);
        }
        command
    }

    fn spawn(&self) -> Result<Process, String> {
        let listen = ["--listen", &format!("127.0.0.1:{}", self.port)];
        let mut process = Process::spawn(self.command("broker").args(listen).args(&self.args));
        wait_until("the broker is ready", || {
            process.exit_status().is_some() || self.admin_page("/readyz").is_some()
        });
        match process.exit_status() {
            Some(_) => Err(process.log()),
            None => Ok(process),
        }
    }

    fn admin_page(&self, path: &str) -> Option<String> {
        match &self.namespace {
            Some(namespace) => namespace.http_get(self.admin_port, path),
            None => http_get(self.admin_port, path).filter(|it| it.0 == 200).map(|it| it.1),
        }
    }
}

pub struct Broker {
    pub process: Process,
    pub setup: BrokerSetup,
}

impl Broker {
    pub fn setup() -> BrokerSetup {
        let folder = TempDir::new().unwrap();
        BrokerSetup {
            data: folder.path().join("data"),
            database: None,
            bucket: None,
            secret_file: None,
            folder,
            port: free_port(),
            admin_port: free_port(),
            args: Vec::new(),
            namespace: None,
        }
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
        Secret::read(&self.setup.secret_path()).unwrap()
    }

    pub fn key(&self) -> PubKey {
        self.secret().broker_key()
    }

    /// Runs `lofleet admin` beside the broker.
    pub fn admin(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Outcome {
        self.setup.run_admin(args)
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
        let text = self.setup.admin_page("/metrics").unwrap();
        let samples = text.lines().filter(|line| line.starts_with(prefix));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}
