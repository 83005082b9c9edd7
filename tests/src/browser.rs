//! A real Chromium, driven by WebDriver: the [`Browser`]. The few names that it resolves are loopback.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use base64::Engine;
use reqwest::Method;
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::{Process, free_port, http_client, program, wait_until};

/// WebDriver's codes.
pub mod keys {
    pub const TAB: &str = "\u{e004}";
    pub const ENTER: &str = "\u{e007}";
    pub const ESCAPE: &str = "\u{e00c}";
    pub const DOWN: &str = "\u{e015}";
}

const MAX_TABS: usize = 100;

pub struct Browser {
    runtime: Runtime,
    url: String,
    driver: Process,
    folder: TempDir,
}

impl Browser {
    pub fn start() -> Option<Self> {
        let (chromium, driver, port) =
            (program("chromium")?, program("chromedriver")?, free_port());
        let (folder, mut command) = (TempDir::new().unwrap(), Command::new(driver));
        command
            .arg(format!("--port={port}"))
            .envs([("HOME", folder.path()), ("TMPDIR", folder.path())]);
        let driver = Process::spawn(command.process_group(0));
        wait_until("the driver listens", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let mut browser =
            Self { runtime, url: format!("http://127.0.0.1:{port}/session"), driver, folder };
        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
            "--host-resolver-rules=MAP *.test 127.0.0.1, MAP *.lofleet.io 127.0.0.1, \
             MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
            "--ignore-certificate-errors",
            "--window-size=1150,900",
        ];
        args.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let prefs = json!({"download.default_directory": browser.downloads(), "profile.default_content_setting_values.automatic_downloads": 1});
        let options = json!({"binary": chromium, "args": args, "prefs": prefs});
        let wanted =
            json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.call("", Some(json!({"capabilities": {"alwaysMatch": wanted}})));
        browser.url = format!("{}/{}", browser.url, session["sessionId"].as_str().unwrap());
        Some(browser)
    }

    /// With a body it is a POST.
    #[track_caller]
    pub fn call(&self, path: &str, body: Option<Value>) -> Value {
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let request = http_client().request(method, format!("{}{path}", self.url));
        let request = request.body(body.map(|body| body.to_string()).unwrap_or_default());
        let answer = self.runtime.block_on(async { request.send().await?.bytes().await }).unwrap();
        let value = serde_json::from_slice::<Value>(&answer).unwrap()["value"].take();
        assert!(value.get("stacktrace").is_none(), "{path}: {}", value["message"]);
        value
    }

    /// A command of the DevTools protocol.
    pub fn devtools(&self, command: &str, params: Value) -> Value {
        self.call("/goog/cdp/execute", Some(json!({"cmd": command, "params": params})))
    }

    pub fn downloads(&self) -> PathBuf {
        self.folder.path().join("downloads")
    }

    pub fn open(&self, url: &str) {
        self.call("/url", Some(json!({"url": url})));
    }

    /// The value of an expression, which is awaited.
    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        self.call(
            "/execute/sync",
            Some(json!({"script": format!("return {expression}"), "args": []})),
        )
    }

    /// All that is shown.
    pub fn text(&self) -> String {
        self.eval("document.body?.innerText ?? ''").as_str().unwrap().into()
    }

    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        wait_until(&format!("the page shows {text:?}"), || self.text().contains(text));
    }

    pub fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|it| json!({"type": it, "value": key})));
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": Vec::from_iter(strokes)});
        self.call("/actions", Some(json!({"actions": [keyboard]})));
    }

    /// Presses Tab until a screen reader would say a name that starts with `label`.
    #[track_caller]
    pub fn tab_to(&self, label: &str) {
        let mut passed = Vec::new();
        while passed.len() < MAX_TABS {
            self.press(keys::TAB);
            let focused = element_path(&self.call("/element/active", None));
            let name = self.call(&format!("{focused}/computedlabel"), None);
            if name.as_str().unwrap().starts_with(label) {
                return;
            }
            passed.push(name);
        }
        panic!("Tab does not reach {label:?}, only {passed:?}");
    }

    /// Stands in for the system's dialogue.
    pub fn choose_file(&self, input: &str, path: &std::path::Path) {
        let found = self.call("/element", Some(json!({"using": "css selector", "value": input})));
        self.call(&format!("{}/value", element_path(&found)), Some(json!({"text": path})));
    }

    /// A PNG.
    pub fn screenshot(&self) -> Vec<u8> {
        base64::engine::general_purpose::STANDARD
            .decode(self.call("/screenshot", None).as_str().unwrap())
            .unwrap()
    }
}

fn element_path(found: &Value) -> String {
    format!("/element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = json!({"script": "return document.body.innerText", "args": []});
            let request = http_client().post(format!("{}/execute/sync", self.url));
            let shown = async { request.body(script.to_string()).send().await?.text().await };
            eprintln!("--- the page: {:?}", self.runtime.block_on(shown));
        }
        let _ = kill_process_group(Pid::from_raw(self.driver.id() as i32).unwrap(), Signal::KILL);
    }
}
