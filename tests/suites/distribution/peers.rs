//! The real servers and clients, which run at a [`Place`]: on loopback, or on a cluster's node.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use lofleet_tests::cluster::{Cluster, repository};
use lofleet_tests::wait_until;
use lofleet_tests::{Outcome, Process, User, free_port, http_client, program, samples, skip};
use reqwest::header::HeaderMap;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::sha256;

pub(crate) const IMAGE: &str = "garden/app";

#[derive(Clone, Copy)]
pub(crate) enum Place<'a> {
    Loopback,
    Node(&'a Cluster),
}

impl Place<'_> {
    fn host(self) -> &'static str {
        if matches!(self, Self::Loopback) { "127.0.0.1" } else { "10.99.0.1" }
    }

    /// `line` is words with single spaces between them.
    pub(crate) fn run(self, line: &str) -> Result<String, String> {
        let Self::Node(cluster) = self else {
            let Outcome { success, stdout, stderr } = Outcome::of(&mut plain(line));
            return if success { Ok(stdout) } else { Err(stderr) };
        };
        cluster.try_run(line)
    }

    fn serve(self, line: &str, is_ready: impl Fn(&Process) -> bool) -> Process {
        let mut process = match self {
            Self::Loopback => Process::spawn(&mut plain(line)),
            Self::Node(cluster) => cluster.serve(line),
        };
        wait_until("the server is ready", || {
            assert!(process.exit_status().is_none(), "{}", process.log());
            is_ready(&process)
        });
        process
    }

    fn answers(self, address: &str) -> bool {
        self.run(&format!("curl -s -o /dev/null http://{address}/")).is_ok()
    }
}

/// With no proxy.
fn plain(line: &str) -> Command {
    let mut command = Command::new("env");
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).args(line.split(' '));
    command
}

fn installed(variable: &str) -> Option<PathBuf> {
    let path = std::env::var_os(variable).map(PathBuf::from);
    if path.is_none() {
        skip(&format!("{variable} is not set; `tests/run distribution` installs what it names"));
    }
    path
}

pub(super) fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs()
}

pub(crate) struct Relay {
    pub(crate) url: String,
    pub(super) process: Process,
}

impl Relay {
    pub(crate) fn start(place: Place) -> Option<Self> {
        Self::on_port(place, free_port())
    }

    pub(super) fn on_port(place: Place, port: u16) -> Option<Self> {
        let (python, host) = (installed("LOFLEET_TEST_NOSTR_PYTHON")?, place.host());
        let script = repository().join("tests/suites/distribution/relay.py");
        let line = format!("{} {} {host} {port}", python.display(), script.display());
        let process = place.serve(&line, |it| it.log().contains("listening"));
        Some(Self { url: format!("ws://{host}:{port}"), process })
    }
}

/// nginx, serving a folder.
pub(crate) struct Origin {
    pub(super) port: u16,
    pub(crate) url: String,
    pub(super) process: Process,
    _settings: TempDir,
}

impl Origin {
    pub(crate) fn start(place: Place, root: &Path) -> Option<Self> {
        program("nginx").and(program("curl"))?;
        let (settings, port) = (TempDir::new().unwrap(), free_port());
        let address = format!("{}:{port}", place.host());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary = temporary.map(|name| format!("{name}_temp_path {name};")).concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}}
            http {{ {temporary} access_log off; server {{ listen {address}; root {root:?}; }} }}"
        );
        fs::write(settings.path().join("nginx.conf"), config).unwrap();
        let line = format!("nginx -e stderr -c nginx.conf -p {}", settings.path().display());
        let process = place.serve(&line, |_| place.answers(&address));
        Some(Self { port, url: format!("http://{address}"), process, _settings: settings })
    }
}

/// A registry that answers only to the bearer token which another server hands out.
pub(crate) struct Registry {
    pub(super) port: u16,
    pub(crate) address: String,
    pub(super) process: Process,
    pub(super) folder: TempDir,
    _tokens: Origin,
}

impl Registry {
    pub(crate) fn start(place: Place) -> Option<Self> {
        program("docker-registry").and(program("skopeo"))?;
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let (top, address) = (folder.path(), format!("{}:{port}", place.host()));
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let issuer = rcgen::CertificateParams::default().self_signed(&key).unwrap();
        let certificate = STANDARD.encode(issuer.der());
        let pem =
            format!("-----BEGIN CERTIFICATE-----\n{certificate}\n-----END CERTIFICATE-----\n");
        fs::write(top.join("issuer.pem"), pem).unwrap();
        let token = bearer_token(&certificate, &key.serialize_der());
        fs::write(top.join("token"), json!({"token": token}).to_string()).unwrap();
        let tokens = Origin::start(place, top)?;
        let config = json!({
            "version": "0.1",
            "storage": {"filesystem": {"rootdirectory": top.join("data")}},
            "http": {"addr": address},
            "auth": {"token": {
                "realm": format!("{}/token", tokens.url), "service": "registry",
                "issuer": "issuer", "rootcertbundle": top.join("issuer.pem"),
            }},
        });
        fs::write(top.join("config.yml"), config.to_string()).unwrap();
        let line = format!("docker-registry serve {}/config.yml", top.display());
        let process = place.serve(&line, |_| place.answers(&address));
        Some(Self { port, address, process, folder, _tokens: tokens })
    }

    /// Pushes a new image as [`IMAGE`]. Gives the hashes of its manifest, settings and layer.
    pub(crate) fn push(&self, place: Place, tag: &str) -> [String; 3] {
        let folder = TempDir::new().unwrap();
        let add = |kind: &str, bytes: &[u8]| {
            fs::write(folder.path().join(sha256(bytes)), bytes).unwrap();
            let (kind, digest) =
                (format!("application/vnd.oci.image.{kind}"), format!("sha256:{}", sha256(bytes)));
            json!({"mediaType": kind, "digest": digest, "size": bytes.len()})
        };
        let bytes = samples::bytes(3_000_000);
        let layer = add("layer.v1.tar", &bytes);
        let files = json!({"type": "layers", "diff_ids": [layer["digest"]]});
        let settings = json!({"architecture": "amd64", "os": "linux", "rootfs": files}).to_string();
        let config = add("config.v1+json", settings.as_bytes());
        let manifest = json!({"schemaVersion": 2, "config": config, "layers": [layer]}).to_string();
        fs::write(folder.path().join("manifest.json"), &manifest).unwrap();
        let (from, to) = (folder.path().display(), format!("{}/{IMAGE}:{tag}", self.address));
        skopeo(place, &format!("dir:{from} docker://{to}")).unwrap();
        [manifest.as_bytes(), settings.as_bytes(), &bytes].map(sha256)
    }
}

fn bearer_token(certificate: &str, key: &[u8]) -> String {
    let header = json!({"typ": "JWT", "alg": "ES256", "x5c": [certificate]});
    let named = |name| json!({"type": "repository", "name": name, "actions": ["pull", "push"]});
    let claims = json!({
        "iss": "issuer", "aud": "registry", "nbf": now(), "exp": now() + 3600,
        "access": [named(IMAGE)],
    });
    let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let random = ring::rand::SystemRandom::new();
    let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, key, &random).unwrap();
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(key.sign(&random, signed.as_bytes()).unwrap()))
}

fn skopeo(place: Place, ends: &str) -> Result<String, String> {
    let home = TempDir::new().unwrap();
    place.run(&format!(
        "env HOME={0} XDG_RUNTIME_DIR={0} skopeo --insecure-policy copy -q --preserve-digests \
         --src-tls-verify=false --dest-tls-verify=false {ends}",
        home.path().display()
    ))
}

/// Gives the hashes of what skopeo received, as [`Registry::push`] does.
pub(crate) fn pull(place: Place, reference: &str) -> Result<[String; 3], String> {
    let folder = TempDir::new().unwrap();
    skopeo(place, &format!("docker://{reference} dir:{}", folder.path().display()))?;
    let read = |name: &str| fs::read(folder.path().join(name)).unwrap();
    let manifest: Value = serde_json::from_slice(&read("manifest.json")).unwrap();
    let part = |it: &Value| read(&it["digest"].as_str().unwrap()["sha256:".len()..]);
    let all = [read("manifest.json"), part(&manifest["config"]), part(&manifest["layers"][0])];
    Ok(all.map(|bytes| sha256(&bytes)))
}

/// Twenty seconds of a moving picture and a tone, which a broker may serve as they are.
pub(crate) fn make_film(path: &Path) -> Option<()> {
    program("ffmpeg")?;
    let line = format!(
        "ffmpeg -v error -f lavfi -i testsrc=d=20:s=160x120:r=5 -f lavfi -i sine=d=20:r=8000 \
         -c:v libx264 -pix_fmt yuv420p -g 5 -bf 0 -c:a aac {}",
        path.display()
    );
    Place::Loopback.run(&line).unwrap();
    Some(())
}

/// The hash of each picture that FFmpeg decodes. `input` is its options up to the film's name.
pub(crate) fn frames(place: Place, input: &str) -> Result<Vec<String>, String> {
    let lines =
        place.run(&format!("ffmpeg -nostdin -v error {input} -an -vsync 0 -f framemd5 -"))?;
    let lines = lines.lines().filter(|line| !line.starts_with('#'));
    Ok(lines.map(|line| line.rsplit(' ').next().unwrap().into()).collect())
}

/// Runs a module among the npm packages, with a user's Nostr key in `KEY`.
pub(super) fn node(source: &str, user: &User, variables: &[(&str, &str)]) -> Option<String> {
    let (packages, mut command) = (installed("LOFLEET_TEST_BLOSSOM_SDK")?, plain("node"));
    super::nostr_key(user);
    let key = fs::read_to_string(user.home().join("nostr-key")).unwrap();
    command.current_dir(packages).env("KEY", key.trim()).envs(variables.iter().copied());
    Some(Outcome::of(command.args(["--input-type=module", "--eval", source])).ok())
}

/// Events that nostr-tools has signed.
pub(super) fn sign(user: &User, templates: &[Value]) -> Option<Vec<Value>> {
    let list = json!(templates).to_string();
    serde_json::from_str(&node(include_str!("sign.mjs"), user, &[("EVENTS", &list)])?).unwrap()
}

pub(super) fn authorization(event: &Value) -> String {
    format!("Nostr {}", URL_SAFE_NO_PAD.encode(event.to_string()))
}

#[derive(Debug)]
pub(super) struct Answer {
    pub(super) status: u16,
    pub(super) headers: HeaderMap,
    pub(super) body: Vec<u8>,
}

impl Answer {
    #[track_caller]
    pub(super) fn is_refusal(&self, status: u16, cause: &str) {
        let reason = self.headers.get("x-reason").map_or(&*self.body, |it| it.as_bytes());
        let reason = String::from_utf8_lossy(reason);
        assert!(self.status == status && reason.contains(cause), "{}: {reason}", self.status);
    }
}

pub(super) fn ask(method: &str, url: &str, headers: &[(&str, &str)], body: &[u8]) -> Answer {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let request = http_client().request(method.parse().unwrap(), url).body(body.to_vec());
    let request = headers.iter().fold(request, |request, &(name, it)| request.header(name, it));
    runtime.block_on(async {
        let answer = request.send().await.unwrap();
        let (status, headers) = (answer.status().as_u16(), answer.headers().clone());
        Answer { status, headers, body: answer.bytes().await.unwrap().into() }
    })
}

pub(super) fn get(url: &str) -> Answer {
    ask("GET", url, &[], &[])
}
