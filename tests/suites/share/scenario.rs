//! The main job: a folder reaches a member who was offline, and the broker's storage shows nothing.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use lofleet_tests::{Broker, ObjectStore, User, samples};

use super::{get, json, names, pair, put, tree, write};

const LARGE_BYTES: usize = 12_000_000;
const SENTENCE: &str = "The key to the seed store is under the third pot.";
const FILES: [&str; 4] =
    ["an empty file", "the large file.bin", "récolte d'été/crème brûlée.txt", "water-the-beans.sh"];

/// Byte strings of eight bytes or more, each with its kind.
struct Secrets(Vec<(&'static str, Vec<u8>)>);

impl Secrets {
    fn of(user: &User, large: &[u8]) -> Self {
        let mut secrets = vec![("content", SENTENCE.into())];
        secrets.extend(large.chunks(100_000).map(|part| ("content", part[..16].to_vec())));
        secrets.extend(FILES.iter().flat_map(|n| n.split('/')).map(|part| ("name", part.into())));
        let blocks = blocks(user);
        assert!(blocks.len() > 12, "only {} blocks", blocks.len());
        for (id, last_bytes) in blocks {
            secrets.push(("block id", hex::encode(&id).into()));
            secrets.extend([("block id", id), ("block", last_bytes)]);
        }
        Self(secrets)
    }

    /// The kinds that appear in the paths or the files below `folder`.
    fn found_in(&self, folder: &Path) -> BTreeSet<&'static str> {
        let mut by_start = HashMap::<_, Vec<_>>::new();
        let mut may_start = vec![false; 1 << 16];
        for (kind, secret) in &self.0 {
            by_start.entry(&secret[..8]).or_default().push((*kind, secret));
            may_start[usize::from(secret[0]) << 8 | usize::from(secret[1])] = true;
        }
        let mut found = BTreeSet::new();
        for (path, content) in tree(folder) {
            let bytes =
                [path.as_os_str().as_encoded_bytes(), &content.unwrap_or_default()].concat();
            for at in 0..bytes.len().saturating_sub(7) {
                if may_start[(bytes[at] as usize) << 8 | bytes[at + 1] as usize] {
                    let candidates = by_start.get(&bytes[at..at + 8]).into_iter().flatten();
                    let matches = candidates.filter(|(_, secret)| bytes[at..].starts_with(secret));
                    found.extend(matches.map(|(kind, _)| *kind));
                }
            }
        }
        found
    }
}

/// The id and the last bytes of each block in a user's replica.
fn blocks(user: &User) -> Vec<(Vec<u8>, Vec<u8>)> {
    let db = crate::notes::replica(user);
    let mut select = db.prepare("SELECT substr(id, 2), substr(bytes, -8) FROM blocks").unwrap();
    select.query_map([], |row| row.try_into()).unwrap().map(Result::unwrap).collect()
}

fn share_a_folder(mut broker: Broker, packs: &Path) {
    let ((ada, bo), large) = (pair(&broker), samples::bytes(LARGE_BYTES));
    for (name, content) in FILES.iter().zip([b"", &large[..], SENTENCE.as_bytes(), b"#!/bin/sh"]) {
        write(&ada, &format!("garden/{name}"), content);
    }
    fs::create_dir(ada.path("garden/fallow")).unwrap();
    let script = "garden/water-the-beans.sh";
    fs::set_permissions(ada.path(script), Permissions::from_mode(0o755)).unwrap();
    assert_eq!(ada.run(["put", "notes", "garden"]).ok(), "Put 4 files (11.4 MiB): on the broker");

    broker.restart();
    bo.run(["get", "notes", "garden"]).ok();
    assert!(tree(&bo.path("garden")) == tree(&ada.path("garden")));
    let [theirs, ours] = [&ada, &bo].map(|user| user.path(script).metadata().unwrap());
    assert_eq!(ours.modified().unwrap(), theirs.modified().unwrap());
    assert_ne!(ours.permissions().mode() & 0o100, 0);
    broker.kill();

    let secrets = Secrets::of(&ada, &large);
    let stored: usize = tree(packs).values().flatten().map(Vec::len).sum();
    assert!(stored > LARGE_BYTES, "the packs hold only {stored} bytes");
    assert_eq!(secrets.found_in(packs), BTreeSet::new());
    let in_metadata = secrets.found_in(&broker.data());
    assert!(!in_metadata.contains("name") && !in_metadata.contains("content"), "{in_metadata:?}");

    // The same search finds every kind once they are there.
    fs::copy(ada.home().join("replica.db"), packs.join("leaked replica")).unwrap();
    fs::write(packs.join("leaked file"), [&b"..."[..], &large[..99]].concat()).unwrap();
    assert_eq!(secrets.found_in(packs), ["block", "block id", "content", "name"].into());
}

#[test]
fn a_folder_outlives_a_killed_broker_and_its_packs_show_nothing() {
    let broker = Broker::start();
    let packs = broker.packs();
    share_a_folder(broker, &packs);
}

#[test]
fn a_folder_outlives_a_killed_broker_and_its_bucket_shows_nothing() {
    let Some(minio) = ObjectStore::minio() else { return };
    let bucket = minio.bucket();
    share_a_folder(Broker::setup().s3(&minio, &bucket).start(), &minio.folder(&bucket));
}

#[test]
fn either_member_replaces_a_file_and_only_what_changed_travels() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let mut content = samples::bytes(LARGE_BYTES).to_vec();
    put(&ada, "plan", &content);
    assert!(
        json(&bo, &["sync", "notes"])["downloadedBytes"].as_u64().unwrap() > LARGE_BYTES as u64
    );
    assert_eq!(json(&ada, &["put", "notes", "plan"])["files"], 0);

    content.insert(100, 7);
    put(&bo, "plan", &content);
    assert!(json(&ada, &["sync", "notes"])["downloadedBytes"].as_u64().unwrap() < 5_000_000);
    assert!(get(&ada, "plan") == content);
    assert_eq!(json(&ada, &["ls", "notes"])[0]["author"], bo.key());
}

#[test]
fn more_files_than_fit_one_commit_arrive() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    (0..1100).for_each(|n| write(&ada, &format!("many/{n:0>100}"), n.to_string()));
    ada.run(["put", "notes", "many"]).ok();
    bo.run(["get", "notes", "many/"]).ok();
    assert!(tree(&bo.path("many")) == tree(&ada.path("many")));
}

#[test]
fn several_commands_use_one_home_at_once() {
    let broker = Broker::start();
    let ((ada, bo), newcomer) = (pair(&broker), User::new());
    let expected: Vec<_> = (0..6).map(|n| format!("file-{n}")).collect();
    let keys: BTreeSet<_> = std::thread::scope(|scope| {
        let start = |name| {
            let (ada, newcomer) = (&ada, &newcomer);
            scope.spawn(move || (newcomer.key(), put(ada, name, samples::bytes(300_000))).0)
        };
        let threads: Vec<_> = expected.iter().map(String::as_str).map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    assert_eq!(keys.len(), 1);
    assert_eq!(names(&bo), expected);
    assert_eq!(json(&ada, &["repo", "list"])[0]["queued"], 0);
}
