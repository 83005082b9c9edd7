//! Names that a dishonest member chooses, and names that a disk cannot tell apart.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use lofleet_tests::{Broker, Disk, Outcome};

use super::{assert_holds, contents, contents_at, settle, state, sync};
use crate::notes::{names, pair, put_unchecked, write};

const TWINS: [(&str, &str); 8] = [
    ("Docs/a", "1"),
    ("PLAN", "2"),
    ("cafe\u{301}", "3"),
    ("caf\u{e9}", "4"),
    ("docs/a", "5"),
    ("ends.", "6"),
    ("plan", "7"),
    ("why?.txt", "8"),
];

#[test]
fn no_name_writes_outside_the_folder_or_into_its_state_or_controls_the_terminal() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    write(&ada, "outside/kept", "mine");
    write(&ada, "f/.lofleetignore", "secret");
    write(&ada, "f/secret", "mine");
    symlink("../outside", ada.path("f/link"))
        .and(symlink("../outside/kept", ada.path("f/pointer")))
        .unwrap();
    let absolute = ada.path("outside/absolute").display().to_string();
    let escapes =
        ["../outside/up", "d/../../outside/up", &absolute, "link/through", "link/kept", "pointer"];
    let ours =
        [".lofleet/marker", ".lofleet/incoming/0", ".lofleetignore", ".LOFLEETIGNORE", "secret"];
    let steering = ["\x1b]0;title\x07", "\u{9b}2J", "a\rb\u{202e}txt.exe", "link/\x1b[2J"];
    put_unchecked(&bo, &[&escapes[..], &ours, &steering].concat(), b"theirs", 0);

    let assert_plain = |Outcome { stdout, stderr, .. }: &Outcome| {
        let steers = |c: char| (c.is_control() && c != '\n') || c == '\u{202e}';
        assert!(!stdout.contains(steers) && !stderr.contains(steers), "{stdout:?} {stderr:?}");
    };
    let outcome = ada.run(["folder", "notes", "f"]);
    assert_plain(&outcome);
    outcome.fails_with("4 names could not be synced");
    for command in [&["ls", "notes"][..], &["log", "notes"], &["folder", "notes", "f"]] {
        for outcome in [ada.run(command), ada.run(command.iter().chain(&["--json"]))] {
            assert_plain(&outcome);
            assert!((outcome.stdout + &outcome.stderr).contains("2J"));
        }
    }
    assert_eq!(contents_at(&ada.path("outside")), [("kept".into(), "mine".into())].into());
    ["f/link", "f/pointer"].iter().for_each(|link| fs::remove_file(ada.path(link)).unwrap());
    let mut expected = vec![(".lofleetignore", "secret"), ("secret", "mine")];
    expected.extend(steering[..3].iter().map(|name| (*name, "theirs")));
    assert_holds(&ada, &expected);
    assert!(names(&bo).contains(&"link/kept".into()));
}

#[test]
fn content_that_is_not_what_its_author_said_replaces_nothing() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put_unchecked(&bo, &["short"], b"theirs", 1);
    put_unchecked(&bo, &["sound"], b"theirs", 0);
    ada.run(["folder", "notes", "f"]).fails_with("short: the content is not a valid file");
    assert_holds(&ada, &[("sound", "theirs")]);
}

#[test]
fn twins_by_case_or_unicode_form_keep_their_names_where_the_disk_can() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    for (turn, (name, text)) in TWINS.iter().enumerate() {
        write([&ada, &bo][turn % 2], &format!("f/{name}"), text);
    }
    settle(&[&ada, &bo]);
    assert_holds(&ada, &TWINS);
    fs::remove_file(ada.path("f/caf\u{e9}")).unwrap();
    sync(&ada);
    fs::rename(ada.path("f/cafe\u{301}"), ada.path("f/caf\u{e9}")).unwrap();
    settle(&[&ada, &bo]);
    assert_eq!((&*contents(&bo)["caf\u{e9}"], state(&ada)), ("3", state(&bo)));
}

#[test]
fn a_disk_that_ignores_case_gets_both_twins_and_deletes_neither() {
    let (Some(disk), broker) = (Disk::exfat(32), Broker::start()) else { return };
    let ((ada, bo), top) = (pair(&broker), disk.path().join("f"));
    symlink(disk.path(), bo.path("disk")).unwrap();
    let sync_bo = || bo.run(["folder", "notes", "disk/f"]);
    TWINS.iter().for_each(|(name, text)| write(&ada, &format!("f/{name}"), text));
    fs::set_permissions(ada.path("f/PLAN"), fs::Permissions::from_mode(0o755)).unwrap();
    sync(&ada);
    let (outcome, before) = (sync_bo(), state(&ada));
    assert!(
        outcome.success && outcome.stderr.contains("plan is called \"plan (adapted "),
        "{outcome:?}"
    );
    assert_eq!(contents_at(&top).len(), TWINS.len());
    for _ in 0..2 {
        assert_eq!(sync_bo().ok(), "No changes: on the broker");
        fs::remove_dir_all(bo.home().join("folders")).unwrap();
    }
    sync_bo().ok();
    sync(&ada);
    assert_eq!(state(&ada), before);

    let path_of =
        |text: &str| top.join(contents_at(&top).into_iter().find(|it| it.1 == text).unwrap().0);
    fs::write(path_of("5").with_file_name("new"), "added")
        .and(fs::write(path_of("7"), "edited"))
        .unwrap();
    fs::remove_file(path_of("8")).unwrap();
    sync_bo().ok();
    sync(&ada);
    let theirs = contents(&ada);
    assert_eq!([&theirs["docs/new"], &theirs["plan"], &theirs["PLAN"]], ["added", "edited", "2"]);
    assert!(!theirs.contains_key("why?.txt") && theirs.len() == TWINS.len());
    assert_eq!(
        ["f/PLAN", "f/plan"].map(|it| ada.path(it).metadata().unwrap().mode() & 0o100),
        [0o100, 0]
    );

    fs::remove_file(ada.path("f/PLAN"))
        .and(fs::rename(ada.path("f/Docs"), ada.path("f/DOCS")))
        .unwrap();
    fs::remove_dir_all(ada.path("f/docs")).unwrap();
    sync(&ada);
    sync_bo().ok();
    assert_eq!(contents_at(&top), contents(&ada));

    ["twins/x", "twins/X"].iter().for_each(|name| write(&ada, name, name));
    ada.run(["put", "notes", "twins"]).ok();
    (0..2).for_each(|_| drop(bo.run(["get", "notes", "twins", "-o", "disk/got"]).ok()));
    assert_eq!(
        Vec::from_iter(contents_at(&disk.path().join("got")).into_values()),
        ["twins/X", "twins/x"]
    );
}
