//! Who may use a file that has arrived or was renamed, and the room that it takes.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown};

use lofleet_tests::{Broker, User, skip};
use rustix::fs::{XattrFlags, getxattr, setxattr};

use super::{contents, in_step, latest_version, rename, settle, sync};
use crate::notes::{pair, write};

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";
const GROUP: u32 = 4242;

fn chmod(user: &User, name: &str, mode: u32) {
    fs::set_permissions(user.path("f").join(name), Permissions::from_mode(mode)).unwrap();
}

fn mode(user: &User, name: &str) -> String {
    format!("{:o}", user.path("f").join(name).metadata().unwrap().mode() & 0o7777)
}

/// The mode, the owner, the group, both access lists and a note.
fn access(user: &User, name: &str) -> (String, u32, u32, [Option<Vec<u8>>; 3]) {
    let path = user.path("f").join(name);
    let attribute = |name: &str| {
        let mut value = [0; 256];
        getxattr(&path, name, &mut value[..]).ok().map(|length| value[..length].to_vec())
    };
    let about = path.metadata().unwrap();
    (mode(user, name), about.uid(), about.gid(), [ACCESS, DEFAULT, "user.note"].map(attribute))
}

/// A list that gives the owner and one more user `rights`, and the group and others nothing.
fn list(rights: u16) -> Vec<u8> {
    let none = u32::MAX;
    let entries =
        [(1u16, rights, none), (2, rights, 77), (4, 0, none), (16, rights, none), (32, 0, none)];
    let entry = |(tag, rights, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    [vec![2, 0, 0, 0], entries.map(entry).concat()].concat()
}

fn set(user: &User, name: &str, attribute: &str, value: &[u8]) {
    setxattr(user.path("f").join(name), attribute, value, XattrFlags::empty()).unwrap();
}

fn is_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        skip("giving a file to another group needs root");
    }
    is_root
}

#[test]
fn a_file_arrives_as_a_local_write_would_leave_it() {
    let (true, broker) = (is_root(), Broker::start()) else { return };
    let files = [("bare", "1"), ("listed", "2"), ("page", "3"), ("team/a", "4")];
    let (ada, bo) = in_step(&broker, &files);
    chown(bo.path("f/page"), Some(55), Some(GROUP))
        .and(chown(bo.path("f/team"), None, Some(GROUP)))
        .unwrap();
    chmod(&bo, "page", 0o660);
    chmod(&bo, "team", 0o2770);
    set(&bo, "listed", ACCESS, &list(6));
    set(&bo, "listed", "user.note", b"mine");
    // No file that is there may gain this list by being replaced.
    ["", ".lofleet/incoming", "team"].iter().for_each(|it| set(&bo, it, DEFAULT, &list(7)));
    let before = files.map(|(name, _)| access(&bo, name));
    for name in ["bare", "listed", "page", "team/a", "team/new", "team/sub/new"] {
        write(&ada, &format!("f/{name}"), format!("new {name}"));
    }
    settle(&[&ada, &bo]);
    assert_eq!(
        (contents(&bo), &files.map(|(name, _)| access(&bo, name))),
        (contents(&ada), &before)
    );
    write(&bo, "f/team/local/file", "5");
    assert_eq!(access(&bo, "team/local/file").2, GROUP);
    for (arrived, local) in [("new", "local/file"), ("sub/new", "local/file"), ("sub", "local")] {
        assert_eq!(access(&bo, &format!("team/{arrived}")), access(&bo, &format!("team/{local}")));
    }

    bo.run(["get", "notes", ".", "-o", "f"]).ok();
    bo.run(["fetch", &ada.run(["share", "notes", "listed"]).ok(), "-o", "f/listed"]).ok();
    assert_eq!(files.map(|(name, _)| access(&bo, name)), before);
}

#[test]
fn a_group_that_cannot_be_kept_passes_its_rights_to_no_other() {
    let (true, Some(setpriv)) = (is_root(), lofleet_tests::program("setpriv")) else { return };
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("listed", "1"), ("page", "2")]);
    ["f/listed", "f/page"].iter().for_each(|it| chown(bo.path(it), None, Some(GROUP)).unwrap());
    chmod(&bo, "page", 0o664);
    set(&bo, "listed", ACCESS, &list(6));
    ["f/listed", "f/page"].iter().for_each(|name| write(&ada, name, "new"));
    sync(&ada);
    let mut command = std::process::Command::new(setpriv);
    command.current_dir(bo.path("")).arg("--bounding-set=-chown").arg(lofleet_tests::binary());
    lofleet_tests::Outcome::of(command.args(["--home", "home", "folder", "notes", "f"])).ok();
    assert_eq!(contents(&bo), contents(&ada));
    assert_eq!(["listed", "page"].map(|it| mode(&bo, it)), ["600", "644"]);
}

#[test]
fn what_another_member_renames_is_open_to_nobody_new() {
    let broker = Broker::start();
    let names = ["diary", "edited", "over", "safe/deep/a", "source", "vault/leaves", "vault/stays"];
    let (ada, bo) = in_step(&broker, &names.map(|name| (name, name)));
    fs::create_dir(ada.path("f/empty")).unwrap();
    settle(&[&ada, &bo]);
    ["diary", "edited", "source"].iter().for_each(|name| chmod(&bo, name, 0o600));
    ["over", "vault/leaves"].iter().for_each(|name| chmod(&bo, name, 0o644));
    ["safe", "vault", "empty"].iter().for_each(|name| chmod(&bo, name, 0o700));
    chmod(&bo, "safe/deep", 0o750);
    let inode = |name: &str| bo.path(name).metadata().unwrap().ino();
    let before = inode("f/diary");
    for (from, to) in [
        ("diary", "journal"),
        ("edited", "changed"),
        ("source", "over"),
        ("safe", "strongbox"),
        ("vault/leaves", "left"),
        ("empty", "void"),
    ] {
        rename(&ada, from, to);
    }
    write(&ada, "f/changed", "and edited");
    settle(&[&ada, &bo]);
    assert_eq!((contents(&bo), inode("f/journal")), (contents(&ada), before));
    assert_eq!(["journal", "changed", "over", "left"].map(|it| mode(&bo, it)), ["600"; 4]);
    assert_eq!(
        ["strongbox", "strongbox/deep", "void"].map(|it| mode(&bo, it)),
        ["700", "750", "700"]
    );
}

#[test]
fn permissions_outlast_a_conflict_a_compaction_and_a_restore() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("both", "1"), ("d/a", "2")]);
    ["both", "d/a"].iter().for_each(|name| chmod(&bo, name, 0o600));
    chmod(&bo, "d", 0o700);
    rename(&ada, "d", "e");
    sync(&ada);
    [("f/e/a", "3"), ("f/both", "Ada's")].iter().for_each(|(name, text)| write(&ada, name, text));
    sync(&ada);
    ada.run(["repo", "compact", "notes"]).ok();
    write(&bo, "f/both", "Bo's");
    settle(&[&bo, &ada]);
    let modes = || Vec::from_iter(contents(&bo).keys().map(|name| mode(&bo, name)));
    assert_eq!((modes(), mode(&bo, "e")), (vec!["600".to_owned(); 3], "700".into()));

    let version = super::latest_version(&ada);
    rename(&ada, "e", "g");
    settle(&[&ada, &bo]);
    ada.run(["restore", "notes", ".", "--version", &version]).ok();
    sync(&bo);
    assert_eq!((modes(), mode(&bo, "e")), (vec!["600".to_owned(); 3], "700".into()));
}

#[test]
fn holes_stay_holes() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    write(&ada, "f/image", "start");
    let image = File::options().write(true).open(ada.path("f/image")).unwrap();
    image.write_all_at(b"middle", 5_000_003).and(image.set_len(12_000_001)).unwrap();
    settle(&[&ada, &bo]);
    bo.run(["get", "notes", "image", "-o", "got"]).ok();
    bo.run(["fetch", &ada.run(["share", "notes", "image"]).ok(), "-o", "fetched"]).ok();
    for path in ["f/image", "got", "fetched"].map(|name| bo.path(name)) {
        assert!(fs::read(&path).unwrap() == fs::read(ada.path("f/image")).unwrap());
        assert!(path.metadata().unwrap().blocks() * 512 < 100_000, "{path:?}");
    }
}

#[test]
fn a_private_file_stays_so_through_a_restored_rename_a_swap_and_renames_that_were_compacted() {
    let broker = Broker::start();
    let names = ["a", "c", "open", "plain", "s", "x", "y"];
    let (ada, bo) = in_step(&broker, &names.map(|name| (name, name)));
    names.iter().for_each(|name| chmod(&bo, name, 0o644));
    ["a", "c", "s", "x", "y"].iter().for_each(|name| chmod(&bo, name, 0o600));
    let version = latest_version(&ada);
    for (from, to) in [("a", "a2"), ("c", "c2")] {
        rename(&ada, from, to);
        write(&ada, &format!("f/{to}"), format!("{from}, edited"));
    }
    settle(&[&ada, &bo]);
    for scope in ["a", "."] {
        ada.run(["restore", "notes", scope, "--version", &version]).ok();
        settle(&[&ada, &bo]);
    }
    assert_eq!(["a", "c"].map(|it| mode(&bo, it)), ["600"; 2]);

    for (one, other) in [("x", "open"), ("y", "plain")] {
        [(one, "t"), (other, one), ("t", other)].iter().for_each(|it| rename(&ada, it.0, it.1));
    }
    write(&ada, "f/plain", "y, edited");
    settle(&[&ada, &bo]);
    assert_eq!(["open", "plain"].map(|it| mode(&bo, it)), ["600"; 2]);

    for (from, to) in [("s", "s2"), ("s2", "s3")] {
        rename(&ada, from, to);
        write(&ada, &format!("f/{to}"), to);
        sync(&ada);
    }
    ada.run(["repo", "compact", "notes"]).ok();
    sync(&bo);
    assert_eq!((contents(&bo), &*mode(&bo, "s3")), (contents(&ada), "600"));
}
