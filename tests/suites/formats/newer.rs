//! Each file of a fixture gets version 99, as if a much later release had written it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use lofleet_wire::Digest;

use super::Fixture;

/// Every file with something in it. SQLite's shared memory changes with each reader.
fn contents(folder: &Path) -> BTreeMap<PathBuf, Digest> {
    let mut all = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            all.extend(contents(&entry.path()));
        } else if let Ok(bytes @ [_, ..]) = fs::read(entry.path()).as_deref() {
            all.insert(entry.path(), Digest::of(bytes));
        }
    }
    all.retain(|path, _| !path.to_str().unwrap().ends_with("-shm"));
    all
}

impl Fixture {
    /// `file` is a pattern that matches one. It and all that is `kept` must stay as they were.
    #[track_caller]
    fn assert_refused(&mut self, file: &str, renew: fn(&Path), command: &str, kept: &str) {
        self.shell.set("fixture", &self.released()[0]);
        let file = self.shell.run(&format!("unpack; realpath {file}"));
        let kept = self.shell.home().join("fixture").join(kept);
        renew(Path::new(file.trim_end()));
        let before = contents(&kept);
        self.shell.run(&format!("refuses 'needs a newer version' timeout 60 lofleet {command}"));
        let after = contents(&kept);
        let changed = before.iter().filter(|(path, sum)| after.get(*path) != Some(sum));
        assert_eq!(Vec::from_iter(changed.map(|it| it.0)), [""; 0], "{file}");
        assert!(!before.is_empty());
    }
}

fn edit(file: &Path, change: impl FnOnce(String) -> String) {
    fs::write(file, change(fs::read_to_string(file).unwrap())).unwrap();
}

fn sqlite(file: &Path, statement: &str) {
    rusqlite::Connection::open(file).unwrap().execute_batch(statement).unwrap();
}

fn table(file: &Path) {
    sqlite(file, "INSERT INTO format VALUES (99)");
}

fn user_version(file: &Path) {
    sqlite(file, "PRAGMA user_version = 99");
}

fn marker(file: &Path) {
    edit(file, |text| text.replacen(" 1 ", " 99 ", 1));
}

fn json(file: &Path) {
    edit(file, |text| {
        let mut value: serde_json::Value = serde_json::from_str(&text).unwrap();
        let field = if value.get("format").is_some() { "format" } else { "version" };
        value[field] = 99.into();
        value.to_string()
    });
}

/// A value whose first byte is its version, and whose hash follows it.
fn later(bytes: &[u8], hash_bytes: usize) -> Vec<u8> {
    let value = [&[99], &bytes[1..bytes.len() - hash_bytes]].concat();
    [&value, &Digest::of(&value).0[..hash_bytes]].concat()
}

fn link(file: &Path) {
    edit(file, |text| {
        let (kind, body) = text.trim().rsplit_once(':').unwrap();
        let body = later(&URL_SAFE_NO_PAD.decode(body).unwrap(), 4);
        format!("{kind}:{}\n", URL_SAFE_NO_PAD.encode(body))
    });
}

fn binary<const HASH_BYTES: usize>(file: &Path) {
    fs::write(file, later(&fs::read(file).unwrap(), HASH_BYTES)).unwrap();
}

#[test]
fn a_broker_refuses_newer_data_and_backups() {
    let Some(mut it) = Fixture::new("community") else { return };
    it.assert_refused("broker/metadata.sqlite", table, "broker --data broker", "");
    it.assert_refused("broker/packs/identity", marker, "broker --data broker", "broker/packs");
    let restore = "admin restore backup --secret-file kit.txt --data restored";
    it.assert_refused("backup/lofleet-backups", marker, restore, "");

    let load =
        "new_database; psql -Xq -f postgres/dump.sql -c 'INSERT INTO public.format VALUES (99)'";
    it.shell.run(&format!("unpack; {load} $database"));
    let dump = "pg_dump $database | grep -v restrict";
    let before = it.shell.run(dump);
    it.assert_refused(".", |_| (), "broker --data postgres/data --database $database", "");
    assert!(before == it.shell.run(dump), "the database has changed");
}

#[test]
fn a_member_refuses_newer_homes_folders_links_and_releases() {
    let Some(mut it) = Fixture::new("community") else { return };
    it.assert_refused("homes/bo/replica.db", user_version, "--home homes/bo ls notes", "");
    it.assert_refused("homes/bo/key", link, "--home homes/bo ls notes", "");
    let sync = "--home homes/bo folder notes /srv";
    it.assert_refused("homes/bo/folders/*.db", user_version, sync, "homes/bo/folders");
    it.assert_refused("synced/.lofleet/marker", link, sync, "synced");
    for (kind, command) in [
        ("invitation", "login"),
        ("repository", "repo join"),
        ("file", "fetch"),
        ("device", "--home new device pair"),
        ("overlay", "admin --data broker overlay add"),
    ] {
        let (file, home) = (format!("links/{kind}"), "export LOFLEET_HOME=homes/dee");
        it.shell.run(home);
        it.assert_refused(&file, link, &format!("{command} $(<{file})"), "broker");
    }
    let verify = "--home homes/bo release verify $(<expected/channel) releases/dist";
    it.assert_refused("homes/bo/releases/*.json", json, verify, "homes/bo/releases");
    it.assert_refused("releases/dist/*.json", json, verify, "releases");
    it.assert_refused("releases/root/keys.json", json, "release keygen releases/root", "");
    let sign =
        "release sign releases/dist --key-file releases/release.key --product app --version 2";
    it.assert_refused("releases/release.key", json, sign, "");
}

#[test]
fn a_gateway_refuses_newer_state() {
    let Some(mut it) = Fixture::new("gateway") else { return };
    let run = "gateway --config roof.yaml";
    it.assert_refused("roof/signals.sqlite", user_version, run, "");
    it.assert_refused("roof/airtime", binary::<32>, run, "");
    it.assert_refused("roof/radicle/bridges.json", json, run, "roof/radicle");
    it.assert_refused("roof/radicle/proof", binary::<0>, run, "roof/radicle");
}

#[test]
fn an_archive_refuses_a_newer_database_and_sign_in() {
    let Some(mut it) = Fixture::new("archive") else { return };
    it.assert_refused("data/archive.sqlite", user_version, "gateway --config gateway.yaml", "");
    it.assert_refused("home/archive.json", json, "--home home archive list", "");
}
