//! Names and content that a dishonest member puts, and things that a folder should not give away.

use std::fs;
use std::os::unix::fs::symlink;

use lofleet_tests::{Broker, samples};

use super::{json, names, pair, put, tree, write};
use crate::notes::put_unchecked;

#[test]
fn no_name_writes_outside_the_target_or_controls_the_terminal() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    write(&ada, "outside/kept", "mine");
    fs::create_dir(ada.path("out")).unwrap();
    symlink("../outside", ada.path("out/link")).unwrap();
    symlink("../outside/kept", ada.path("out/pointer")).unwrap();
    let absolute = ada.path("outside/absolute").display().to_string();
    let invalid = ["d/../outside/up", "../up", &absolute, &format!("d/{absolute}"), "d/", "d/\0"];
    let valid = ["d/\x1b[2Jclear", "d/link/through", "d/plain", "d/plain/below", "d/pointer"];
    put_unchecked(&bo, &[&invalid[..], &valid].concat(), b"theirs", 0);

    assert_eq!(names(&ada), valid);
    let listed = ada.run(["ls", "notes"]).ok();
    assert!(listed.contains("[2Jclear") && !listed.contains('\x1b'), "{listed:?}");
    ada.run(["get", "notes", "d", "-o", "out"]).fails_with("3 names could not be written");
    assert_eq!(fs::read(ada.path("out/plain")).unwrap(), b"theirs");
    assert_eq!(tree(&ada.path("outside")), [("kept".into(), Some(b"mine".into()))].into());
}

#[test]
fn content_that_fails_its_check_leaves_the_old_file_alone() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let content = samples::bytes(300_000);
    write(&ada, "out/short", "mine");
    put_unchecked(&bo, &["short"], &content, 1);
    ada.run(["get", "notes", "short", "-o", "out"]).fails_with("not a valid file");
    assert_eq!(tree(&ada.path("out")), [("short".into(), Some(b"mine".into()))].into());
}

#[test]
fn a_put_leaves_out_links_and_the_home_and_refuses_a_clash() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "plan", "dig");
    symlink("home/key", ada.path("link")).unwrap();
    let report = json(&ada, &["put", "notes", ".", "--as", "all"]);
    assert_eq!(report["skipped"].as_array().unwrap().len(), 2, "{report}");
    ada.run(["put", "notes", "plan", "--as", "all"]).fails_with("both a file and a folder");
    ada.run(["put", "notes", "plan", "--as", "plan/b"]).fails_with("both a file and a folder");
    ada.run(["put", "notes", "plan", "--as", "../b"]).fails_with("relative path");
    ada.run(["put", "notes", "absent"]).fails_with("cannot read absent");
    assert_eq!(names(&bo), ["all/plan", "plan"]);
}
