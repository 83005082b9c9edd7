//! Edits and history that follow a rename.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use lofleet_tests::{Broker, User};

use super::{assert_holds, contents, in_step, latest_version, rename, settle, state, sync, texts};
use crate::notes::{json, write};

/// The name of each line of a log.
fn logged(user: &User, name: &str) -> Vec<String> {
    let log = json(user, &["log", "notes", name]);
    log.as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap().into()).collect()
}

#[test]
fn edits_and_additions_follow_a_renamed_folder_whoever_syncs_first_and_off_line_too() {
    let mut broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("0/list", "v1"), ("0/plan", "v1")]);
    let mut expected = vec![("list".to_owned(), "v1")];
    for (turn, text) in ["renamer first", "editor first", "off line"].into_iter().enumerate() {
        let new = (turn + 1).to_string();
        rename(&ada, &turn.to_string(), &new);
        write(&bo, &format!("f/{turn}/plan"), text);
        write(&bo, &format!("f/{turn}/new/{turn}"), "added");
        match turn {
            0 => drop(sync(&ada)),
            1 => drop(sync(&bo)),
            _ => {
                broker.kill();
                settle(&[&ada, &bo]);
                broker.restart();
            }
        }
        settle(&[&ada, &bo]);
        expected.push((format!("new/{turn}"), "added"));
        let all = expected.iter().cloned().chain([("plan".into(), text)]);
        let all = all.map(|(name, text)| (format!("{new}/{name}"), text.to_owned()));
        assert_eq!((contents(&ada), state(&ada)), (all.collect(), state(&bo)), "{text}");
    }

    // Whoever has seen the rename means the old name.
    write(&bo, "f/2/plan", "another");
    settle(&[&bo, &ada]);
    assert_eq!([&contents(&ada)["2/plan"], &contents(&ada)["3/plan"]], ["another", "off line"]);
}

#[test]
fn an_edit_follows_several_renames_and_conflicts_with_one_that_it_had_not_seen() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("a", "1"), ("b", "2"), ("back", "3"), ("doc", "4")]);
    for (from, to) in [("a", "a2"), ("a2", "a3"), ("b", "b2"), ("back", "forth"), ("forth", "back")]
    {
        rename(&ada, from, to);
        if to == "b2" {
            write(&ada, "f/b2", "Ada's b");
        }
        sync(&ada);
    }
    // An editor's backup is no rename.
    rename(&ada, "doc", "doc~");
    write(&ada, "f/doc", "4");
    sync(&ada);
    ["a", "b", "back", "doc"]
        .iter()
        .for_each(|it| write(&bo, &format!("f/{it}"), format!("Bo's {it}")));
    settle(&[&bo, &ada]);
    assert_eq!(texts(&ada), ["4", "Ada's b", "Bo's a", "Bo's b", "Bo's back", "Bo's doc"]);
    let held = contents(&ada);
    assert_eq!(["a3", "back", "doc"].map(|it| &held[it]), ["Bo's a", "Bo's back", "Bo's doc"]);
    assert_eq!(held.keys().filter(|name| name.starts_with("b2")).count(), 2);
    assert_eq!(state(&ada), state(&bo));
    assert_eq!(bo.run(["folder", "notes", "f"]).ok(), "No changes: on the broker");
}

#[test]
fn the_log_and_old_versions_follow_renames_by_moving_or_by_copying() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("draft/plan", "v1"), ("unrelated", "x")]);
    let first = latest_version(&ada);
    write(&ada, "f/draft/plan", "v2");
    sync(&ada);
    rename(&ada, "draft", "final");
    assert_eq!(ada.run(["folder", "notes", "f"]).ok(), "Synced 1 rename from here: on the broker");
    fs::copy(ada.path("f/final/plan"), ada.path("f/final/done")).unwrap();
    fs::remove_file(ada.path("f/final/plan")).unwrap();
    sync(&ada);
    // This one is likely to get the other's inode.
    fs::remove_file(ada.path("f/unrelated")).unwrap();
    write(&ada, "f/fresh", "y");
    sync(&ada);

    assert_eq!(logged(&bo, "final/done"), ["final/done", "final/plan", "draft/plan", "draft/plan"]);
    assert_eq!((logged(&bo, "final"), logged(&bo, "fresh").len()), (logged(&bo, "final/done"), 1));
    let [new, old] = ["final/done", "draft/plan"].map(|it| bo.run(["log", "notes", it]).ok());
    assert!(
        new.contains("final/plan  (renamed from draft/plan)") && !new.contains("removed"),
        "{new}"
    );
    assert!(old.contains("draft/plan  (to final/plan)") && !old.contains("removed"), "{old}");
    bo.run(["get", "notes", "final/done", "--version", &first, "-o", "got"]).ok();
    bo.run(["get", "notes", "final", "--version", &first, "-o", "folder"]).ok();
    assert_eq!(["got", "folder/plan"].map(|it| fs::read(bo.path(it)).unwrap()), [b"v1"; 2]);
    bo.run(["restore", "notes", "final/done", "--version", &first]).ok();
    sync(&ada);
    assert_holds(&ada, &[("final/done", "v1"), ("fresh", "y")]);
}

#[test]
fn the_executable_bit_follows_a_rename() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("old", "1")]);
    rename(&ada, "old", "new");
    fs::set_permissions(bo.path("f/old"), Permissions::from_mode(0o755)).unwrap();
    settle(&[&ada, &bo]);
    assert!(matches!(&state(&ada)[..], [(name, _, Some((.., true)))] if name == "new"));
    assert_eq!(state(&ada), state(&bo));
}

#[test]
fn a_conflict_is_no_removal_in_the_log() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("rules", "v1")]);
    write(&ada, "f/rules", "left");
    write(&bo, "f/rules", "right");
    settle(&[&ada, &bo]);
    let log = json(&ada, &["log", "notes", "rules"]);
    let kinds = Vec::from_iter(log.as_array().unwrap().iter().map(|entry| &entry["kind"]));
    assert_eq!(kinds, ["conflict", "file", "file", "file"]);
    assert!(!ada.run(["log", "notes"]).ok().contains("removed"));
}

#[test]
fn removing_one_empty_folder_and_making_another_moves_nobodys_files() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[]);
    fs::create_dir(ada.path("f/inbox")).unwrap();
    settle(&[&ada, &bo]);
    fs::remove_dir(ada.path("f/inbox")).and(fs::create_dir(ada.path("f/public"))).unwrap();
    write(&bo, "f/inbox/tax", "1");
    settle(&[&ada, &bo]);
    [ada, bo].iter().for_each(|user| assert_holds(user, &[("inbox/tax", "1"), ("public/", "")]));
}
