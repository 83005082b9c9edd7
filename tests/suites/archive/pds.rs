//! One real PDS and PLC directory for all tests, and each test's own [`Account`]s on it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use lofleet_tests::{Namespace, Process, program, skip, wait_until};
use serde_json::{Value, json};

use super::send;

pub(super) const ITEM: &str = "net.dmrg.archive.item";
pub(super) const PASSWORD: &str = "correct-horse";
/// The PDS's TLS port passes this host on to port 3017.
pub(super) const SITE: &str = "archive.lofleet.io";

/// Writes a certificate into `folder`, and gives the words that start the servers there.
pub(crate) fn command_line(folder: &Path) -> Option<String> {
    let node = program("node")?;
    if std::env::var_os("LOFLEET_TEST_PDS").is_none() {
        skip("there is no PDS; `tests/run archive` installs one");
        return None;
    }
    let made = rcgen::generate_simple_self_signed([SITE.into(), "10.99.0.1".into()]).unwrap();
    fs::write(folder.join("cert.pem"), made.cert.pem()).unwrap();
    fs::write(folder.join("key.pem"), made.signing_key.serialize_pem()).unwrap();
    let script = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("suites/archive/pds.mjs");
    let [node, script, folder] = [&*node, &script, folder].map(Path::display);
    Some(format!("env NODE_EXTRA_CA_CERTS={folder}/cert.pem {node} {script} {folder}"))
}

/// Moves the calling test into the network that has the servers, and nothing else.
pub(super) fn join() -> Option<()> {
    static SERVERS: OnceLock<Option<(Namespace, Process)>> = OnceLock::new();
    let servers = SERVERS.get_or_init(|| {
        let (network, folder) = (Namespace::new([127, 0, 0, 1])?, tempfile::tempdir().unwrap());
        let line = command_line(folder.path())?;
        // A static is never dropped, so the script clears up when this process ends.
        let _ = folder.keep();
        network.move_in();
        let mut command = Command::new("env");
        command.args(line.split(' ').skip(1)).arg("--until-input-ends");
        let mut process = Process::spawn_with_input(&mut command, Stdio::piped());
        wait_until("the PDS runs", || {
            assert!(process.exit_status().is_none(), "{}", process.log());
            process.log().contains("ready\n")
        });
        Some((network, process))
    });
    match servers {
        Some((network, _)) => network.move_in(),
        None => skip("the PDS cannot run here"),
    }
    servers.as_ref().map(drop)
}

fn control(path: &str, input: Value) -> Value {
    send(|it| it.post(format!("http://127.0.0.1:2584{path}")).body(input.to_string())).json()
}

pub(super) struct Account {
    pub(super) did: String,
    pub(super) handle: String,
    token: String,
}

impl Account {
    pub(super) fn new(name: &str) -> Self {
        let anonymous = Self { did: String::new(), handle: String::new(), token: String::new() };
        Self::of(anonymous.call("server.createAccount", Self::wish(name)))
    }

    pub(super) fn on_the_web(name: &str) -> Self {
        Self::of(control("/web-account", Self::wish(name)))
    }

    fn wish(name: &str) -> Value {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let name = format!("{name}-{}", NEXT.fetch_add(1, Ordering::Relaxed));
        let [handle, email] = [format!("{name}.test"), format!("{name}@lofleet.io")];
        json!({"handle": handle, "email": email, "password": PASSWORD})
    }

    fn of(session: Value) -> Self {
        let [did, handle, token] =
            ["did", "handle", "accessJwt"].map(|field| session[field].as_str().unwrap().into());
        Self { did, handle, token }
    }

    /// A procedure below `com.atproto`.
    pub(super) fn call(&self, name: &str, input: Value) -> Value {
        let answer = send(|client| {
            let mut request = client.post(format!("http://127.0.0.1:2583/xrpc/com.atproto.{name}"));
            if !self.token.is_empty() {
                request = request.bearer_auth(&self.token);
            }
            match input {
                Value::Null => request,
                _ => request.header("content-type", "application/json").body(input.to_string()),
            }
        });
        answer.json()
    }

    fn query(&self, path: &str) -> Value {
        let did = self.did.replace('%', "%25");
        let url = format!("http://127.0.0.1:2583/xrpc/com.atproto.{}", path.replace("DID", &did));
        send(|client| client.get(url)).json()
    }

    pub(super) fn put(&self, collection: &str, key: &str, record: Value) {
        let input =
            json!({"repo": self.did, "collection": collection, "rkey": key, "record": record});
        self.call("repo.putRecord", input);
    }

    pub(super) fn delete(&self, collection: &str, key: &str) {
        let input = json!({"repo": self.did, "collection": collection, "rkey": key});
        self.call("repo.deleteRecord", input);
    }

    pub(super) fn records(&self, collection: &str) -> Vec<Value> {
        let (mut all, mut cursor) = (Vec::new(), String::new());
        loop {
            let page =
                self.query(&format!("repo.listRecords?repo=DID&collection={collection}{cursor}"));
            all.extend(page["records"].as_array().unwrap().iter().cloned());
            let Some(next) = page["cursor"].as_str() else { return all };
            cursor = format!("&cursor={next}");
        }
    }

    pub(super) fn revision(&self) -> u64 {
        let commit = self.query("sync.getLatestCommit?did=DID");
        let digit = |it| "234567abcdefghijklmnopqrstuvwxyz".find(it).unwrap() as u64;
        commit["rev"].as_str().unwrap().chars().fold(0, |number, it| number * 32 + digit(it))
    }

    /// As an admin.
    pub(super) fn allow(&self, account: &Self) {
        self.put("net.dmrg.auth.allowlist", &account.handle, json!({"did": account.did}));
    }

    pub(super) fn deny(&self, account: &Self) {
        self.delete("net.dmrg.auth.allowlist", &account.handle);
    }

    /// Requests about this account that have the text `of` are answered with `status`: until it is
    /// healed, or for 401 once.
    pub(super) fn fail(&self, of: &str, status: u16) {
        control("/fault", json!({"did": self.did, "fault": {"of": of, "status": status}}));
    }

    pub(super) fn heal(&self) {
        control("/fault", json!({"did": self.did}));
    }

    /// Those about this account that have the text `of`: each one's URL, token and claims.
    pub(super) fn requests(&self, of: &str) -> Vec<String> {
        let all: Vec<String> =
            serde_json::from_value(control("/requests", json!({"did": self.did}))).unwrap();
        all.into_iter().filter(|line| line.contains(of)).collect()
    }

    /// How many OAuth grants the PDS still honours.
    pub(super) fn grants(&self) -> usize {
        control("/grants", json!({"did": self.did})).as_array().unwrap().len()
    }

    pub(super) fn end_grants(&self) {
        control("/end-grants", json!({"did": self.did}));
    }
}
