//! What stays out of a synced folder's repository, and folders that are moved or copied.

use std::fs;
use std::process::Command;

use lofleet_tests::{Broker, Outcome, User};

use super::{assert_holds, contents, in_step, rename, settle, sync};
use crate::notes::{json, names, pair, write};

#[test]
fn a_synced_folder_or_a_home_within_is_neither_sent_nor_written_nor_deleted() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("club/Money/old", "1"), ("rules", "open")]);
    ada.run(["repo", "create", "money"]).ok();
    ada.run(["folder", "money", "f/club/Money"]).ok();
    write(&ada, "f/club/Money/arrears", "private");
    let other = User::new();
    other.key();
    fs::rename(other.home(), ada.path("f/spare")).unwrap();
    let said = ada.run(["folder", "notes", "f"]).stderr;
    assert!(said.contains("club/Money: it is another synced folder"), "{said}");
    assert!(said.contains("spare: it is the home folder of a member"), "{said}");
    assert_eq!(names(&bo), ["club/Money/old", "rules"]);

    assert_eq!(json(&ada, &["put", "notes", "f"])["skipped"].as_array().unwrap().len(), 2);
    assert_eq!(names(&bo), ["club/Money/old", "f/club", "f/rules", "rules"]);
    ada.run(["put", "notes", "f/spare"]).fails_with("holds their key");
    ada.run(["folder", "notes", "f/spare"]).fails_with("holds their key");
    ada.run(["rm", "notes", "f"]).ok();

    write(&bo, "f/club/Money/planted", "2");
    sync(&bo);
    ada.run(["folder", "notes", "f"]).fails_with("planted: something that is not synced");
    fs::remove_dir_all(bo.path("f/club")).unwrap();
    settle(&[&bo, &ada]);
    let inner = Vec::from_iter(super::contents_at(&ada.path("f/club/Money")).into_keys());
    assert_eq!(inner, ["arrears", "old"]);

    // This is how it looks while it is being deleted.
    fs::remove_dir_all(ada.path("f/club/Money/.lofleet")).unwrap();
    settle(&[&ada, &bo]);
    assert_eq!(names(&bo), ["rules"]);
    rename(&ada, "club/Money", "shared");
    sync(&ada);
    assert_eq!(names(&bo), ["club", "rules", "shared/arrears", "shared/old"]);
}

#[test]
fn an_ignore_file_counts_at_any_level_and_the_innermost_decides() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    write(&ada, "f/.lofleetignore", "*.log");
    write(&ada, "f/project/.lofleetignore", "private\n!kept.log\n/top");
    for name in ["private", "project/deep/private", "project/deep/top", "project/top"] {
        write(&ada, &format!("f/{name}"), name);
    }
    ["f/project/kept.log", "f/project/other.log"].iter().for_each(|it| write(&ada, it, it));
    settle(&[&ada, &bo]);
    let sent = ["private", "project/deep/top", "project/kept.log"];
    assert_eq!(names(&bo), sent);
    write(&bo, "f/project/top", "theirs");
    settle(&[&bo, &ada]);
    assert_eq!(contents(&ada)["project/top"], "project/top");

    write(&ada, "f/project/.lofleetignore", "[");
    write(&ada, "f/later", "1");
    ada.run(["folder", "notes", "f"]).fails_with("project/.lofleetignore: line 1");
    ada.run(["put", "notes", "f"]).fails_with("project/.lofleetignore: line 1");
    assert_eq!(names(&bo), [&["later"][..], &sent, &["project/top"]].concat());

    write(&ada, "f/project/.lofleetignore", "private");
    let said = ada.run(["put", "notes", "f/project/", "--as", "copy"]).stderr;
    assert!(said.contains("deep/private: an ignore file matches it"), "{said}");
    assert!(!names(&bo).contains(&"copy/deep/private".into()));
}

#[test]
fn a_folder_that_another_member_renames_keeps_its_rules_and_sends_nothing_that_was_hidden() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("one/a", "1"), ("two/b", "2")]);
    write(&bo, "f/.lofleetignore", "/one/secret");
    write(&bo, "f/one/secret", "mine");
    write(&bo, "f/two/.lofleetignore", "*.key");
    rename(&ada, "one", "first");
    rename(&ada, "two", "second");
    settle(&[&ada, &bo]);
    write(&bo, "f/second/new.key", "mine");
    sync(&bo);
    assert_eq!(names(&ada), ["first/a", "second/b"]);
    assert!(bo.path("f/one/secret").exists() && !bo.path("f/two").exists());
}

#[test]
fn a_deleted_or_renamed_folder_goes_if_it_holds_only_litter() {
    let broker = Broker::start();
    let (ada, bo) =
        in_step(&broker, &[("draft/two", "2"), ("edited/c", "3"), ("old/deep/one", "1")]);
    for name in ["old/deep/.DS_Store", "old/.DS_Store", "draft/.DS_Store", "edited/.c.swp"] {
        write(&bo, &format!("f/{name}"), "left");
    }
    ["f/old", "f/edited"].iter().for_each(|it| fs::remove_dir_all(ada.path(it)).unwrap());
    rename(&ada, "draft", "final");
    settle(&[&ada, &bo]);
    assert_holds(&ada, &[("final/two", "2")]);
    assert_holds(&bo, &[("edited/.c.swp", "left"), ("final/two", "2")]);
}

#[test]
fn a_moved_folder_goes_on_where_it_was_and_changes_nothing_for_the_others() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("deleted", "1"), ("edited", "2"), ("mine", "3")]);
    fs::remove_file(ada.path("f/deleted")).unwrap();
    write(&ada, "f/edited", "4");
    sync(&ada);
    fs::rename(bo.path("f"), bo.path("moved")).unwrap();
    bo.run(["folder", "notes", "f"]).fails_with("moved");
    let outcome = json(&bo, &["folder", "notes", "moved"]);
    assert_eq!([&outcome["committed"]["files"], &outcome["written"]["removed"]], [0, 1]);
    assert_eq!(json(&bo, &["status"])[0]["folders"], serde_json::json!([bo.path("moved")]));

    fs::remove_file(bo.path("moved/mine")).and(fs::rename(bo.path("moved"), bo.path("f"))).unwrap();
    settle(&[&bo, &ada]);
    [ada, bo].iter().for_each(|user| assert_holds(user, &[("edited", "4")]));
}

#[test]
fn a_copy_that_is_behind_and_incomplete_neither_brings_back_nor_deletes() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("deleted", "1"), ("kept", "2"), ("uncopied", "3")]);
    fs::remove_file(ada.path("f/deleted")).unwrap();
    sync(&ada);
    Outcome::of(Command::new("cp").arg("-r").args([bo.path("f"), bo.path("copy")])).ok();
    fs::remove_file(bo.path("copy/uncopied")).unwrap();
    bo.run(["folder", "notes", "copy"]).ok();
    settle(&[&bo, &ada]);
    assert_holds(&ada, &[("kept", "2"), ("uncopied", "3")]);
    assert_eq!(super::contents_at(&bo.path("copy")), contents(&bo));
}
