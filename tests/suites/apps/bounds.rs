//! What stays out of a synced folder's repository, and folders that are moved or copied.

use std::fs;
use std::process::Command;

use lofleet_tests::{Broker, Outcome, Process, User};

use super::{assert_holds, contents, in_step, rename, settle, sync, wait_for_line};
use crate::notes::{json, names, pair, put, write};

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

#[test]
fn put_and_get_leave_ignore_files_alone_and_put_obeys_those_above() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("p/readme", "1")]);
    write(&bo, "f/p/.lofleetignore", "*.key");
    write(&bo, "f/p/id.key", "secret");
    write(&ada, "p/.lofleetignore", "*.o");
    write(&ada, "p/main", "2");
    ada.run(["put", "notes", "p"]).ok();
    ada.run(["put", "notes", "p/.lofleetignore"]).fails_with("each device keeps its own");
    assert_eq!(names(&bo), ["p/main", "p/readme"]);

    write(&ada, "planted", "!*");
    ada.run(["put", "notes", "planted", "--as", "p/.lofleetignore"]).ok();
    for name in ["p", "p/.lofleetignore"] {
        bo.run(["get", "notes", name, "-o", "f/p"]).fails_with("keeps that name for itself");
    }
    write(&bo, "f/.lofleetignore", "/p/deep/*.pem");
    ["id.key", "x.pem", "open"].iter().for_each(|it| write(&bo, &format!("f/p/deep/{it}"), it));
    bo.run(["put", "notes", "f/p/deep"]).ok();
    bo.run(["put", "notes", "f/p/id.key"]).fails_with("an ignore file");
    sync(&bo);
    assert_eq!(names(&ada), ["deep/open", "p/.lofleetignore", "p/deep/open", "p/main", "p/readme"]);
}

#[test]
fn a_synced_folder_that_lost_its_marker_stays_out_whatever_becomes_of_the_outer_one() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("club/rules", "1")]);
    ada.run(["repo", "create", "money"]).ok();
    write(&ada, "f/club/money/arrears", "private");
    ada.run(["folder", "money", "f/club/money"]).ok();
    sync(&ada);
    fs::remove_dir_all(ada.path("f/club/money/.lofleet")).unwrap();
    let stays_out = |command| {
        let said = ada.run([command, "notes", "moved"]).stderr;
        assert!(said.contains("money: it was another synced folder"), "{said}");
        assert!(!names(&bo).iter().any(|name| name.contains("arrears")));
    };
    fs::rename(ada.path("f"), ada.path("moved")).unwrap();
    stays_out("folder");
    fs::remove_dir_all(ada.home().join("folders")).unwrap();
    stays_out("folder");
    fs::rename(ada.path("moved/club"), ada.path("moved/society")).unwrap();
    ["folder", "folder", "put"].into_iter().for_each(stays_out);
}

#[test]
fn a_folder_that_only_loses_a_file_gives_its_rules_to_no_other() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("build/notes", "1"), ("build/readme", "2")]);
    write(&bo, "f/build/.lofleetignore", "*\n!readme\n!notes");
    write(&ada, "f/docs/plan", "3");
    rename(&ada, "build/notes", "docs/notes");
    settle(&[&ada, &bo]);
    write(&bo, "f/docs/report", "4");
    settle(&[&bo, &ada]);
    assert_eq!([&contents(&bo)["docs/plan"], &contents(&ada)["docs/report"]], ["3", "4"]);
}

#[test]
fn no_member_makes_a_shared_folder_pass_for_a_home_or_a_home_for_a_shared_folder() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("d/a", "1")]);
    let [forged, real] = [(); 2].map(|()| User::new());
    [&forged, &real].iter().for_each(|user| drop(user.key()));
    for part in ["replica.db", "lock", "key"] {
        let content = fs::read(forged.home().join(part)).unwrap();
        ["", "d/"].iter().for_each(|folder| drop(put(&ada, &format!("{folder}{part}"), &content)));
    }
    ["f/project/replica.db", "f/project/lock"].iter().for_each(|name| write(&bo, name, "ours"));
    sync(&bo);
    write(&bo, "f/d/b", "2");
    assert_eq!(sync(&bo)["skipped"], serde_json::json!([]));
    assert!(["d/b", "project/lock"].iter().all(|name| names(&ada).contains(&name.to_string())));

    fs::remove_dir_all(bo.path("f/d")).and(fs::rename(real.home(), bo.path("f/d"))).unwrap();
    let said = bo.run(["folder", "notes", "f"]).stderr;
    assert!(said.contains("d: it is the home folder of a member"), "{said}");
}

#[test]
fn status_names_what_an_unusable_ignore_file_holds_up() {
    let broker = Broker::start();
    let (ada, _) = in_step(&broker, &[("d/a", "1")]);
    let assert_held = || {
        let status = ada.run(["status"]).ok();
        assert!(status.contains("line 1") && status.contains("has not confirmed"), "{status}");
    };
    write(&ada, "f/d/.lofleetignore", "[");
    write(&ada, "f/d/a", "22");
    ada.run(["folder", "notes", "f"]).fails_with("line 1");
    assert_held();
    fs::remove_file(ada.path("f/d/.lofleetignore")).unwrap();
    sync(&ada);

    write(&ada, "f/.lofleetignore", "[");
    let watch = Process::spawn(&mut ada.command(["folder", "notes", "f", "--watch"]));
    wait_for_line(&watch, "Paused");
    assert_held();
    drop(watch);
    fs::remove_file(ada.path("f/.lofleetignore")).unwrap();
    sync(&ada);
    assert!(ada.run(["status"]).ok().contains("has your changes"));
}
