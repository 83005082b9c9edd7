//! What the machine offers: programs, test data and ports.

use std::io::Write;
use std::net::TcpListener;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(90);

/// The `lofleet` under test: `LOFLEET_TEST_BINARY`, or the one built beside this program.
pub fn binary() -> PathBuf {
    std::env::var_os("LOFLEET_TEST_BINARY").map(PathBuf::from).unwrap_or_else(|| {
        let this = std::env::current_exe().unwrap();
        let mut beside = this.ancestors().skip(1).map(|folder| folder.join("lofleet"));
        beside.find(|path| path.is_file()).expect("build `lofleet` first, or use tests/run")
    })
}

/// Says that the calling test is skipped, and why. With `CI=true` that is a failure.
pub fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip in CI: {reason}");
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    // Written directly, since the test runner hides what a passing test prints.
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
}

/// Finds a program on `PATH`, or skips the calling test.
pub fn program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).map(|folder| folder.join(name)).find(|p| p.is_file());
    if found.is_none() {
        skip(&format!("{name} is not installed; tests/run installs it"));
    }
    found
}

pub(crate) fn test_data(name: &str) -> PathBuf {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    std::env::var_os("LOFLEET_TEST_DATA").map_or_else(default, PathBuf::from).join(name)
}

/// The values that lofire-rs produces, from `LOFLEET_TEST_DATA`. Skips the test without them.
pub fn vectors() -> Option<serde_json::Value> {
    let path = test_data("lofire-v0/vectors.json");
    let Ok(bytes) = std::fs::read(&path) else {
        skip(&format!("{} is absent; set LOFLEET_TEST_DATA", path.display()));
        return None;
    };
    Some(serde_json::from_slice(&bytes).unwrap())
}

/// A port that stays free across a restart, because it is below those that the kernel hands out.
/// Suites run side by side, so each process takes whole blocks, and listens on their first ports.
pub fn free_port() -> u16 {
    const BLOCK: u16 = 50;
    static TAKEN: Mutex<(Vec<TcpListener>, Range<u16>)> = Mutex::new((Vec::new(), 0..0));
    let bind = |port| TcpListener::bind(("127.0.0.1", port)).ok();
    let (claims, ports) = &mut *TAKEN.lock().unwrap();
    loop {
        if let Some(port) = ports.find(|port| bind(*port).is_some()) {
            return port;
        }
        let first = 12_000 + rand::random_range(0..400) * BLOCK;
        if let Some(claim) = bind(first) {
            claims.push(claim);
            *ports = first + 1..first + BLOCK;
        }
    }
}

/// Polls until `check` holds. The deadline only catches hangs; it measures nothing.
#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    let start = Instant::now();
    while !check() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        // Short at first, so that a benchmark can time a start.
        std::thread::sleep((start.elapsed() / 20).min(Duration::from_millis(25)));
    }
}

/// For plain HTTP.
pub fn http_client() -> reqwest::Client {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}
