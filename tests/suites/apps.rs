//! Suite `apps`: synced folders, history, shared links, and the local API with its page.

mod api;
mod bounds;
mod crashes;
mod disks;
mod folders;
mod history;
mod links;
mod machine;
mod names;
mod page;
mod permissions;
mod queue;
mod renames;
mod room;
mod simulation;
mod traffic;
mod undoing;
mod watching;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use lofleet_tests::{Broker, Process, Proxy, User, wait_until};
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::notes::{json, pair, tree, write};

/// One run of `lofleet folder` on the user's folder `f`.
#[track_caller]
fn sync(user: &User) -> Value {
    json(user, &["folder", "notes", "f"])
}

/// Until each has seen what the others made of the last change.
#[track_caller]
fn settle(users: &[&User]) {
    (0..2).flat_map(|_| users).for_each(|user| drop(sync(user)));
}

/// Two members whose folders hold these files.
fn in_step(broker: &Broker, files: &[(&str, &str)]) -> (User, User) {
    let (ada, bo) = pair(broker);
    files.iter().for_each(|(name, text)| write(&ada, &format!("f/{name}"), text));
    settle(&[&ada, &bo]);
    assert_holds(&bo, files);
    (ada, bo)
}

fn rename(user: &User, from: &str, to: &str) {
    fs::rename(user.path("f").join(from), user.path("f").join(to)).unwrap();
}

fn texts(user: &User) -> Vec<String> {
    let mut texts = Vec::from_iter(contents(user).into_values());
    texts.sort();
    texts
}

fn latest_version(user: &User) -> String {
    json(user, &["log", "notes"])[0]["commit"].as_str().unwrap().into()
}

/// The text of each file below `top`, and an empty folder as its name with a slash.
fn contents_at(top: &Path) -> BTreeMap<String, String> {
    let all = tree(top).into_iter().filter(|(path, _)| !path.starts_with(".lofleet"));
    let entry = |(path, content): (std::path::PathBuf, Option<Vec<u8>>)| match content {
        Some(bytes) if bytes.len() > 1000 => {
            Some((path.display().to_string(), blake3::hash(&bytes).to_string()))
        }
        Some(bytes) => Some((path.display().to_string(), String::from_utf8_lossy(&bytes).into())),
        None => fs::read_dir(top.join(&path))
            .unwrap()
            .next()
            .is_none()
            .then(|| (format!("{}/", path.display()), String::new())),
    };
    all.filter_map(entry).collect()
}

fn contents(user: &User) -> BTreeMap<String, String> {
    contents_at(&user.path("f"))
}

/// A file's time, in seconds and nanoseconds, and its executable bit.
type Marks = Option<(i64, i64, bool)>;

/// The same, with each file's marks.
fn state(user: &User) -> Vec<(String, String, Marks)> {
    let about = |name: &str| {
        let it = fs::symlink_metadata(user.path("f").join(name)).unwrap();
        it.is_file().then(|| (it.mtime(), it.mtime_nsec(), it.mode() & 0o100 != 0))
    };
    contents(user).into_iter().map(|(name, text)| (name.clone(), text, about(&name))).collect()
}

#[track_caller]
fn assert_holds(user: &User, expected: &[(&str, &str)]) {
    let expected = expected.iter().map(|&(name, text)| (name.into(), text.into()));
    assert_eq!(contents(user), BTreeMap::from_iter(expected));
}

#[track_caller]
fn wait_for_file(path: &Path, text: Option<&str>) {
    wait_until(&format!("{path:?} holds {text:?}"), || {
        fs::read_to_string(path).ok().as_deref() == text
    });
}

#[track_caller]
fn wait_for_line(process: &Process, text: &str) {
    wait_until(&format!("it says {text:?}"), || process.log().contains(text));
}

/// A user's way to the broker.
struct Line {
    proxy: Proxy,
    _runtime: Runtime,
}

impl Line {
    fn of(user: &User, broker: &Broker) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let proxy = runtime.block_on(Proxy::to(broker.port()));
        user.run(["login", &format!("127.0.0.1:{}", proxy.port)]).ok();
        Self { proxy, _runtime: runtime }
    }

    /// How many bytes pass during `work`.
    fn bytes_of<T>(&self, work: impl FnOnce() -> T) -> u64 {
        let before = self.proxy.bytes();
        work();
        self.proxy.bytes() - before
    }
}
