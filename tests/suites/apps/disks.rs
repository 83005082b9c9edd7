//! Disks that vanish, fill up or lose power.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use lofleet_tests::{Broker, Disk, Outcome, Process, samples, wait_until};

use super::{assert_holds, contents, contents_at, settle, sync, wait_for_file, wait_for_line};
use crate::notes::{get, names, pair, write};

/// Leaves about `free` bytes.
fn fill(disk: &Path, free: usize) {
    fs::write(disk.join("room"), vec![1; free]).unwrap();
    assert!(fs::write(disk.join("filler"), vec![1; 64 << 20]).is_err());
    fs::remove_file(disk.join("room")).unwrap();
    Outcome::of(Command::new("sync").arg("-f").arg(disk)).ok();
}

#[test]
fn a_folder_that_vanishes_deletes_nothing_and_is_filled_again_only_on_request() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    write(&ada, "f/a", "1");
    settle(&[&ada, &bo]);
    fs::remove_dir_all(bo.path("f")).unwrap();
    bo.run(["folder", "notes", "f"]).fails_with("mount its disk");
    fs::create_dir(bo.path("f")).unwrap();
    bo.run(["folder", "notes", "f"]).fails_with("mount its disk");
    assert_holds(&bo, &[]);
    bo.run(["folder", "notes", "f", "--start-over"]).ok();
    sync(&ada);
    [ada, bo].iter().for_each(|user| assert_holds(user, &[("a", "1")]));
}

#[test]
fn a_watch_lets_its_disk_be_unmounted_and_goes_on_when_it_is_back() {
    let (Some(disk), broker) = (Disk::new(16), Broker::start()) else { return };
    let ((ada, bo), top) = (pair(&broker), disk.path());
    write(&ada, "f/a", "1");
    sync(&ada);
    let watch = Process::spawn(bo.command(["folder", "notes", "--watch"]).arg(&top));
    wait_for_file(&top.join("a"), Some("1"));
    wait_until("it can be unmounted", || disk.unmount());
    write(&ada, "f/b", "2");
    sync(&ada);
    wait_for_line(&watch, "mount its disk");
    assert_eq!((fs::read_dir(&top).unwrap().count(), names(&ada).len()), (0, 2));
    let _disk = disk.mount().unwrap();
    wait_for_file(&top.join("b"), Some("2"));
    fs::write(top.join("c"), "3").unwrap();
    wait_until("the new file is sent", || names(&ada) == ["a", "b", "c"]);
}

#[test]
fn a_disk_that_is_mounted_within_the_folder_is_left_out() {
    let (Some(disk), broker) = (Disk::new(16), Broker::start()) else { return };
    let ((ada, _), above) = (pair(&broker), disk.path().parent().unwrap().to_owned());
    fs::write(above.join(".lofleetignore"), "image")
        .and(fs::write(disk.path().join("a"), "1"))
        .unwrap();
    let outcome = Outcome::of(ada.command(["folder", "notes"]).arg(above));
    assert!(outcome.success && outcome.stderr.contains("another file system"), "{outcome:?}");
    assert!(names(&ada).is_empty());

    ["f/bound/.keep", "elsewhere/b"].iter().for_each(|name| write(&ada, name, "2"));
    let (mut bound, script) = (
        Command::new("unshare"),
        "mount --bind elsewhere f/bound && exec \"$0\" --home home folder notes f",
    );
    bound
        .current_dir(ada.path(""))
        .args(["--mount", "sh", "-c", script])
        .arg(lofleet_tests::binary());
    assert!(Outcome::of(&mut bound).stderr.contains("bound: it is another file system"));
    assert!(names(&ada).is_empty());
}

#[test]
fn a_full_disk_keeps_the_old_file_and_leaves_no_part_of_the_new_one() {
    let (Some(disk), broker) = (Disk::new(24), Broker::start()) else { return };
    let (ada, bo) = pair(&broker);
    fs::create_dir(disk.path().join("f"))
        .and_then(|()| symlink(disk.path().join("f"), bo.path("f")))
        .unwrap();
    ["f/large", "f/small"].iter().for_each(|name| write(&ada, name, "old"));
    settle(&[&ada, &bo]);
    write(&ada, "f/large", samples::bytes(3_000_000));
    write(&ada, "f/small", "new");
    sync(&ada);
    fill(&disk.path(), 1_000_000);
    bo.run(["folder", "notes", "f"]).fails_with("large: No space left");
    bo.run(["get", "notes", "large", "-o", "f"]).fails_with("No space left");
    assert_holds(&bo, &[("large", "old"), ("small", "new")]);
    bo.run(["fetch", &ada.run(["share", "notes", "large"]).ok(), "-o", "f/large"])
        .fails_with("No space left");
    assert_eq!(contents(&bo)["large"], "old");

    fs::remove_file(disk.path().join("filler")).unwrap();
    bo.run(["fetch", &ada.run(["share", "notes", "large"]).ok(), "-o", "f/large"]).ok();
    settle(&[&bo, &ada]);
    assert_eq!((contents(&bo), contents(&bo).len()), (contents(&ada), 2));
}

#[test]
fn a_full_home_fails_each_command_and_loses_nothing() {
    let (Some(disk), broker) = (Disk::new(40), Broker::start()) else { return };
    let ((ada, bo), home) = (pair(&broker), disk.path().join("home"));
    ["f/mine", "f/theirs"].iter().for_each(|name| write(&ada, name, "old"));
    settle(&[&ada, &bo]);
    Outcome::of(Command::new("mv").args([&bo.home(), &home])).ok();
    symlink(&home, bo.home()).unwrap();
    let [mine, theirs] = [(); 2].map(|()| samples::bytes(3_000_000));
    write(&ada, "f/theirs", &theirs);
    write(&bo, "f/mine", &mine);
    sync(&ada);
    let before = contents(&bo);
    fill(&disk.path(), 1_000_000);
    for command in [
        &["put", "notes", "f/mine"][..],
        &["get", "notes", "theirs", "-o", "f"],
        &["folder", "notes", "f"],
    ] {
        bo.run(command).fails_with("disk is full");
        assert_eq!(contents(&bo), before);
    }
    assert_eq!(get(&ada, "mine"), b"old");
    fs::remove_file(disk.path().join("filler")).unwrap();
    settle(&[&bo, &ada]);
    assert!(get(&ada, "mine") == mine && fs::read(bo.path("f/theirs")).unwrap() == theirs);
    assert_eq!((contents(&bo), contents(&bo).len()), (contents(&ada), 2));
}

#[test]
fn what_a_run_has_written_survives_a_power_cut_whether_it_is_little_or_much() {
    let (Some(disk), broker) = (Disk::new(16), Broker::start()) else { return };
    let (ada, bo) = pair(&broker);
    for count in [2, 200] {
        (0..count).for_each(|n| write(&ada, &format!("f/{}/{n}", n % 7), format!("{count} {n}")));
        sync(&ada);
        Outcome::of(bo.command(["folder", "notes"]).arg(disk.path().join("f"))).ok();
        assert_eq!(contents_at(&disk.after_power_cut().path().join("f")), contents(&ada));
    }
}
