//! A throwaway one-node [`Cluster`], driven through `kubectl` and `helm` as an admin would.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::{Namespace, Process};

/// The chart's default image.
pub const IMAGE: &str = concat!("lofleet:", env!("CARGO_PKG_VERSION"));
const GATEWAY_IMAGE: &str = concat!("lofleet-gateway:", env!("CARGO_PKG_VERSION"));
/// The namespace of Communities and members, and `kubectl`'s default.
const NAMESPACE: &str = "town";
pub const OPERATOR_NAMESPACE: &str = "lofleet-system";

/// The longest wait for one command or one change. It allows for a busy two-core machine.
const PATIENCE: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(500);

static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn script() -> PathBuf {
    repository().join("tests/tools/test-cluster")
}

/// Whether the cluster's programs are installed. Skips the calling test if not.
pub fn installed() -> bool {
    let found = output(Command::new(script()).args(["tool", "kubelet", "--version"]), "").is_ok();
    if !found {
        crate::skip("Kubernetes is not installed; `tests/run cluster` installs it, as root");
    }
    found
}

/// Runs `helm` or `kubectl` with no cluster, in the repository's root.
pub fn offline(line: &str) -> String {
    succeeded(line, try_offline(line))
}

pub fn try_offline(line: &str) -> Result<String, String> {
    let mut command = Command::new(script());
    command.current_dir(repository()).arg("tool").args(line.split(' '));
    output(&mut command, "")
}

/// The command's stdout, or its stderr if it failed.
fn output(command: &mut Command, input: &str) -> Result<String, String> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // A command that fails before it reads says why on stderr.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    match output.status.success() {
        true => Ok(text(&output.stdout)),
        false => Err(format!("{}: {}", output.status, text(&output.stderr))),
    }
}

#[track_caller]
fn succeeded(what: &str, result: Result<String, String>) -> String {
    result.unwrap_or_else(|error| panic!("`{what}` failed: {error}"))
}

/// Polls until `attempt` succeeds, and fails with its last error if it never does.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) => assert!(Instant::now() < deadline, "gave up on {what}: {last}"),
        }
        thread::sleep(POLL);
    }
}

pub struct Cluster {
    state: PathBuf,
    /// Takes the cluster down when its stdin closes, which happens even if this process is killed.
    janitor: Child,
    _turn: MutexGuard<'static, ()>,
}

impl Cluster {
    /// Starts a cluster whose node has [`IMAGE`]: the binary under test, and BusyBox for scripts.
    /// Skips the calling test where there can be none.
    pub fn start() -> Option<Self> {
        if !rustix::process::geteuid().is_root() {
            crate::skip("a cluster needs root");
            return None;
        }
        if !installed() {
            return None;
        }
        let turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let state = PathBuf::from(format!("/var/tmp/lofleet-cluster-{}", std::process::id()));
        let janitor = Command::new("sh")
            .args(["-c", r#"read -r _; exec "$0" down"#])
            .arg(script())
            .env("CLUSTER_DIR", &state)
            .stdin(Stdio::piped())
            .process_group(0)
            .spawn()
            .unwrap();
        let cluster = Self { state, janitor, _turn: turn };
        succeeded("up", output(cluster.script().arg("up"), ""));
        cluster.load_image(IMAGE);
        cluster.make_namespace(NAMESPACE);
        cluster.make_namespace(OPERATOR_NAMESPACE);
        cluster.run(&format!("kubectl config set-context test --namespace {NAMESPACE}"));
        Some(cluster)
    }

    pub fn load_image(&self, name: &str) {
        self.load_image_of(name, &[&crate::binary(), Path::new("/bin/busybox")]);
    }

    /// Each of `parts` is a program, or a folder that has a `bin`.
    pub fn load_image_of(&self, name: &str, parts: &[&Path]) {
        succeeded("image", output(self.script().args(["image", name]).args(parts), ""));
    }

    /// Loads the chart's default for gateways, with the Python in `LOFLEET_TEST_IMAGE_PYTHON`. Skips
    /// the calling test without that.
    pub fn load_gateway_image(&self, programs: &[&Path]) -> bool {
        let Some(python) = std::env::var_os("LOFLEET_TEST_IMAGE_PYTHON") else {
            crate::skip(
                "there is no Python for the gateway's image; `tests/run operator` installs it",
            );
            return false;
        };
        self.load_image_of(
            GATEWAY_IMAGE,
            &[&[crate::binary().as_path(), python.as_ref()], programs].concat(),
        );
        true
    }

    /// Restarts the `kubelet`, or with `node` also every container, as a reboot does.
    pub fn restart(&self, what: &str) {
        succeeded("restart", output(self.script().args(["restart", what]), ""));
    }

    pub fn make_namespace(&self, name: &str) {
        let metadata =
            json!({"name": name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        self.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}));
    }

    /// For tests of many Communities, whose pods two cores could not run.
    pub fn forbid_pods(&self, namespace: &str) {
        self.run(&format!("kubectl create quota no-pods -n {namespace} --hard pods=0"));
    }

    pub fn helm_install(&self) {
        self.run(&format!("helm install lofleet charts/lofleet -n {OPERATOR_NAMESPACE} --wait"));
    }

    /// A folder that is deleted with the cluster.
    pub fn state(&self) -> &Path {
        &self.state
    }

    fn script(&self) -> Command {
        let mut command = Command::new(script());
        command.current_dir(repository()).env("CLUSTER_DIR", &self.state);
        // Nothing here has a route out, and nothing is to be cached in the user's home.
        for proxy in ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"] {
            command.env_remove(proxy);
        }
        command.env("KUBECACHEDIR", self.state.join("cache"));
        command
    }

    /// Starts a server in the cluster's network and in its folder. It ends with the returned value,
    /// or with this thread.
    pub fn serve(&self, line: &str) -> Process {
        let mut command = self.command(&["setpriv", "--pdeathsig", "KILL"]);
        Process::spawn(command.args(line.split(' ')).current_dir(&self.state))
    }

    /// The node's network, which is at `ip` for those that are connected to it.
    pub fn network(&self, ip: [u8; 4]) -> Namespace {
        Namespace::of(&mut self.command(&[]), ip.into())
    }

    pub(crate) fn command(&self, words: &[&str]) -> Command {
        let mut command = self.script();
        command.arg("exec").args(words);
        command
    }

    pub fn try_words(&self, words: &[&str], input: &str) -> Result<String, String> {
        let seconds = PATIENCE.as_secs().to_string();
        output(self.command(&["timeout", "--foreground", &seconds]).args(words), input)
    }

    /// Runs a command whose words are separated by single spaces.
    pub fn try_run(&self, line: &str) -> Result<String, String> {
        self.try_words(&line.split(' ').collect::<Vec<_>>(), "")
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        succeeded(line, self.try_run(line))
    }

    pub fn try_apply(&self, object: &Value) -> Result<String, String> {
        self.try_words(&["kubectl", "apply", "-f", "-"], &object.to_string())
    }

    #[track_caller]
    pub fn apply(&self, object: &Value) {
        succeeded("kubectl apply", self.try_apply(object));
    }

    #[track_caller]
    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.run(&format!("kubectl get -o json {what}"))).unwrap()
    }

    /// Waits until a Community's present spec is reported with `reason`, and returns the message.
    #[track_caller]
    pub fn wait_for(&self, name: &str, reason: &str) -> String {
        let message = self.wait_for_condition(&format!("community/{name}"), "Ready", reason);
        if reason == "Serving" {
            self.wait_for_routes(name);
        }
        message
    }

    /// A node learns of a pod that is ready up to a second after the API server. Until then it refuses
    /// connections to the Service.
    #[track_caller]
    fn wait_for_routes(&self, name: &str) {
        let brokers =
            format!("pods -l app.kubernetes.io/component=broker,lofleet.io/community={name}");
        eventually("the node to route to the brokers", || {
            let (pods, rules) = (self.get(&brokers), self.try_run("nft list table ip kube-proxy")?);
            let pods = pods["items"].as_array().unwrap().iter();
            let mut addresses = pods.filter_map(|pod| pod["status"]["podIP"].as_str());
            let is_routed = addresses.any(|address| rules.contains(&format!("dnat to {address}:")));
            is_routed.then_some(()).ok_or(rules)
        });
    }

    #[track_caller]
    pub fn wait_for_condition(&self, what: &str, type_: &str, reason: &str) -> String {
        eventually(&format!("{what} to be {reason}"), || {
            let resource = self.get(what);
            let mut all = resource["status"]["conditions"].as_array().into_iter().flatten();
            let found = all.find(|it| it["type"] == type_ && it["reason"] == reason);
            let found =
                found.filter(|it| it["observedGeneration"] == resource["metadata"]["generation"]);
            let found = found.ok_or_else(|| resource["status"].to_string())?;
            let is_good = ["Serving", "Hosted", "Following", type_].contains(&reason);
            assert_eq!(found["status"] == "True", is_good, "{found}");
            Ok(found["message"].as_str().unwrap().to_owned())
        })
    }

    /// Waits until the operator has been over the present spec of each Community.
    #[track_caller]
    pub fn wait_until_observed(&self, namespace: &str) {
        eventually("every status", || {
            let all = self.get(&format!("communities -n {namespace}"));
            let mut all = all["items"].as_array().unwrap().iter();
            let behind =
                all.find(|it| it["status"]["observedGeneration"] != it["metadata"]["generation"]);
            behind.map_or(Ok(()), |it| Err(it.to_string()))
        });
    }

    #[track_caller]
    pub fn wait_until_gone(&self, what: &str) {
        eventually(&format!("{what} to go"), || {
            let left = self.run(&format!("kubectl get --ignore-not-found -o name {what}"));
            if left.is_empty() { Ok(()) } else { Err(left) }
        });
    }

    fn print_diagnosis(&self) {
        for line in [
            "kubectl get -A -o wide communities,overlays,gateways,jobs,pods,persistentvolumeclaims",
            "kubectl get -A events --field-selector type=Warning",
            "kubectl logs --prefix --tail 40 -l app.kubernetes.io/component=broker",
            "kubectl logs --prefix --tail 40 -l app.kubernetes.io/component=gateway",
            &format!("kubectl logs -n {OPERATOR_NAMESPACE} --tail 40 deployment/lofleet-operator"),
        ] {
            let (Ok(text) | Err(text)) = self.try_run(line);
            eprintln!("$ {line}\n{text}");
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if thread::panicking() {
            self.print_diagnosis();
        }
        // Waiting closes its stdin.
        let down = self.janitor.wait().is_ok_and(|status| status.success());
        assert!(down || thread::panicking(), "the cluster in {:?} is still up", self.state);
    }
}

pub fn community(name: &str, spec: Value) -> Value {
    let mut community = json!({"apiVersion": "lofleet.io/v1alpha1", "kind": "Community"});
    community["metadata"] = json!({"name": name});
    community["spec"] = spec;
    community
}

pub fn list(objects: impl IntoIterator<Item = Value>) -> Value {
    json!({"apiVersion": "v1", "kind": "List", "items": Vec::from_iter(objects)})
}
