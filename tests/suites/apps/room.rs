//! An arriving file that the home's disk has no room for holds up nothing else.

use std::fs;
use std::io::Write;

use lofleet_tests::{Broker, Disk, Process, samples};

use super::machine::{fill, free_mebibytes, on_disk};
use super::{Line, assert_holds, contents, sync, wait_for_file, wait_for_line};
use crate::notes::{invited, json, write};

#[test]
fn a_file_too_large_to_arrive_is_named_and_not_downloaded_and_comes_once_there_is_room() {
    let Some(disk) = Disk::new(80) else { return };
    let broker = Broker::start();
    let ada = on_disk(&disk, &broker);
    let (bo, line) = (invited(&broker, &ada), Line::of(&ada, &broker));
    fill(&disk, 16);
    write(&bo, "f/film", samples::bytes(12 << 20));
    write(&bo, "f/note", "1");
    sync(&bo);
    let why = "film: it does not fit";
    let bytes = line.bytes_of(|| {
        ada.run(["folder", "notes", "f"]).fails_with(why);
        ada.run(["get", "notes", ".", "-o", "got"]).fails_with(why);
        ada.run(["get", "notes", "film"]).fails_with(why);
        ada.run(["sync", "notes"]).fails_with(why);
        let watch = Process::spawn(&mut ada.command(["folder", "notes", "f", "--watch"]));
        wait_for_line(&watch, why);
        write(&bo, "f/note", "22");
        sync(&bo);
        wait_for_file(&ada.path("f/note"), Some("22"));
    });
    assert!(bytes < 1 << 20, "{bytes}");
    assert_holds(&ada, &[("note", "22")]);
    assert_eq!(fs::read(ada.path("got/note")).unwrap(), b"1");
    let status = ada.run(["status"]).ok();
    assert!(
        status.contains("film has not reached") && status.contains("has your changes"),
        "{status}"
    );

    fs::remove_file(disk.path().join("filler")).unwrap();
    sync(&ada);
    assert!(!ada.run(["status"]).ok().contains("film"));

    // An edit needs room only for what it changes.
    fill(&disk, 24);
    let mut film = fs::File::options().append(true).open(bo.path("f/film")).unwrap();
    film.write_all(b"The end").unwrap();
    sync(&bo);
    sync(&ada);
    assert_eq!(contents(&ada), contents(&bo));
    assert!(free_mebibytes(&disk) >= 8);
}

#[test]
fn a_round_on_a_full_disk_says_so_and_status_does_not_vouch_for_the_folder() {
    let Some(disk) = Disk::new(32) else { return };
    let broker = Broker::start();
    let ada = on_disk(&disk, &broker);
    sync(&ada);
    write(&ada, "f/new", "1");
    let mut filler = fs::File::create(disk.path().join("filler")).unwrap();
    for piece in [1 << 20, 4096] {
        while filler.write_all(&vec![1; piece]).and_then(|()| filler.sync_all()).is_ok() {}
    }
    drop(filler);
    let outcome = ada.run(["folder", "notes", "f"]);
    assert!(!outcome.stderr.contains("Error code"), "{outcome:?}");
    outcome.fails_with("the home folder's disk is full");
    fs::remove_file(disk.path().join("filler")).unwrap();
    let is_sent = || json(&ada, &["status"])[0]["communities"][0]["hasMyChanges"] == true;
    assert!(!is_sent());
    sync(&ada);
    assert!(is_sent());
}
