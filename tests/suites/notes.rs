//! Steps in a repository named `notes`, taken with the real program.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use lofleet_client::Client;
use lofleet_tests::{Broker, User};
use lofleet_wire::{Digest, Wire};
use serde_json::Value;

/// The owner of a repository named `notes`, and a member who has joined it.
pub(crate) fn pair(broker: &Broker) -> (User, User) {
    let ada = User::member_of(broker);
    ada.run(["repo", "create", "notes"]).ok();
    let bo = invited(broker, &ada);
    (ada, bo)
}

pub(crate) fn invited(broker: &Broker, owner: &User) -> User {
    let guest = User::member_of(broker);
    let link = owner.run(["repo", "invite", "notes", &guest.key()]).ok();
    guest.run(["repo", "join", &link]).ok();
    guest
}

pub(crate) fn write(user: &User, name: &str, content: impl AsRef<[u8]>) {
    let path = user.path(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

/// Writes a file and puts it in `notes`.
#[track_caller]
pub(crate) fn put(user: &User, name: &str, content: impl AsRef<[u8]>) -> String {
    write(user, name, content);
    user.run(["put", "notes", name]).ok()
}

/// Commits one file under each name, unchecked, and claims `extra` more bytes than it has.
#[tokio::main(flavor = "current_thread")]
pub(crate) async fn put_unchecked(user: &User, names: &[&str], content: &[u8], extra: u64) {
    let client = Client::open(user.home()).await.unwrap();
    let repository = client.repository("notes").await.unwrap();
    let mut writer = repository.main().writer();
    let file = writer.add_file(content, content.len() as u64).await.unwrap();
    let mut ops = [&b"lofleet/files\0\0"[..], &[names.len() as u8]].concat();
    for name in names {
        name.to_string().encode(&mut ops);
        // It replaces nothing, and is a file.
        ops.extend([0, 0]);
        ops.extend(&file.encode()[..file.encode().len() - 8]);
        (file.length() + extra).encode(&mut ops);
        Digest::of(content).encode(&mut ops);
        ops.extend([0; 9]);
    }
    writer.commit(ops, &[file]).await.unwrap();
    repository.sync().await.unwrap();
}

/// Plain SQLite would not see the log, and what it wrote would count as damage.
pub(crate) fn replica(user: &User) -> rusqlite::Connection {
    lofleet_pages::open(&user.home().join("replica.db"), lofleet_pages::Flush::EachCommit, i64::MAX)
        .unwrap()
}

/// The content of a file in `notes`.
#[track_caller]
pub(crate) fn get(user: &User, name: &str) -> Vec<u8> {
    user.run(["get", "notes", name, "-o", "got"]).ok();
    fs::read(user.path("got")).unwrap()
}

#[track_caller]
pub(crate) fn json(user: &User, args: &[&str]) -> Value {
    serde_json::from_str(&user.run(args.iter().chain(&["--json"])).ok()).unwrap()
}

#[track_caller]
pub(crate) fn names(user: &User) -> Vec<String> {
    let entries = json(user, &["ls", "notes"]);
    entries.as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap().into()).collect()
}

/// All below `top`, by relative path, with the content of each file.
pub(crate) fn tree(top: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let (path, kind) = (entry.path(), entry.file_type().unwrap());
            let content = kind.is_file().then(|| fs::read(&path).unwrap());
            found.insert(path.strip_prefix(top).unwrap().to_owned(), content);
            folders.extend(kind.is_dir().then_some(path));
        }
    }
    found
}
