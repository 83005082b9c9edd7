//! Commands that are killed, or overtaken, at each of their system calls. strace picks the moment.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;

use lofleet_tests::{Broker, Process, User, program, samples};
use rustix::process::{Pid, Signal, kill_process};

use super::{contents, contents_at, settle, state, sync, wait_for_line};
use crate::notes::{get, pair, write};

/// Those that change a disk or send something, and how far apart the kills are. SQLite makes many
/// calls of `pwrite64` for each flush.
const CALLS: [(&str, usize); 11] = [
    ("write", 2),
    ("pwrite64", 13),
    ("fsync", 1),
    ("fdatasync", 1),
    ("renameat", 1),
    ("renameat2", 1),
    ("unlinkat", 1),
    ("mkdirat", 1),
    ("utimensat", 1),
    ("fchmod", 1),
    ("sendto", 3),
];

/// Sends `signal` when one of its threads makes `call` for the `nth` time.
fn interrupted(strace: &Path, plain: &Command, call: &str, nth: usize, signal: &str) -> Process {
    let mut command = Command::new(strace);
    command.env_clear().current_dir(plain.get_current_dir().unwrap());
    command.args(["-fqq", &format!("--trace={call}"), "--status=none"]);
    command.arg(format!("--inject={call}:signal={signal}:when={nth}"));
    Process::spawn(command.arg(plain.get_program()).args(plain.get_args()))
}

/// Runs `round` for each moment. Its argument runs the command, and is to be called once.
fn at_each_moment(user: &User, args: &[&str], mut round: impl FnMut(&mut dyn FnMut())) {
    let (Some(strace), mut kills) = (program("strace"), 0) else { return };
    for (call, step) in CALLS {
        let mut was_killed = true;
        for nth in (1..).step_by(step) {
            round(&mut || {
                let mut process = interrupted(&strace, &user.command(args), call, nth, "KILL");
                let status = process.wait();
                was_killed = status.signal() == Some(Signal::KILL.as_raw());
                assert!(was_killed || status.success(), "{}", process.log());
            });
            if !was_killed {
                break;
            }
            kills += 1;
        }
    }
    println!("{} was killed at {kills} moments", args[0]);
    assert!(kills >= 15, "only {kills} kills");
}

fn hash(bytes: &[u8]) -> String {
    blake3::hash(bytes).to_string()
}

#[test]
fn a_killed_put_leaves_the_old_version_or_the_new_and_can_be_repeated() {
    let broker = Broker::start();
    let ((ada, bo), mut old) = (pair(&broker), samples::bytes(10));
    crate::notes::put(&ada, "a", &old);
    at_each_moment(&ada, &["put", "notes", "a"], |kill| {
        let new = samples::bytes(300_000);
        write(&ada, "a", &new);
        kill();
        assert!([&old, &new].contains(&&get(&bo, "a").into()));
        ada.run(["put", "notes", "a"]).ok();
        assert!(get(&bo, "a") == new);
        old = new;
    });
}

#[test]
fn a_killed_get_leaves_whole_files_and_the_next_one_clears_up() {
    let broker = Broker::start();
    let ((ada, bo), mut old) = (pair(&broker), Default::default());
    fs::create_dir(bo.path("d")).unwrap();
    at_each_moment(&bo, &["get", "notes", "d"], |kill| {
        ["d/a", "d/sub/b"].iter().for_each(|name| write(&ada, name, samples::bytes(200_000)));
        ada.run(["put", "notes", "d"]).ok();
        let new = contents_at(&ada.path("d"));
        kill();
        for (name, text) in contents_at(&bo.path("d"))
            .iter()
            .filter(|it| !it.0.ends_with(".part") && it.0 != "sub/")
        {
            assert!([&old, &new].iter().any(|all| all.get(name) == Some(text)), "{name}");
        }
        bo.run(["get", "notes", "d"]).ok();
        assert_eq!(contents_at(&bo.path("d")), new);
        old = new;
    });
}

#[test]
fn a_killed_folder_leaves_whole_files_and_the_next_run_finds_no_conflict() {
    let broker = Broker::start();
    let ((ada, bo), mut turn) = (pair(&broker), 0);
    ["f/gone-0/x", "f/moved-0"].iter().for_each(|name| write(&ada, name, "first"));
    write(&ada, "f/dir-0/y", "carried");
    settle(&[&ada, &bo]);
    at_each_moment(&bo, &["folder", "notes", "f"], |kill| {
        fs::remove_dir_all(ada.path(&format!("f/gone-{turn}"))).unwrap();
        fs::rename(bo.path(&format!("f/moved-{turn}")), bo.path(&format!("f/moved-{}", turn + 1)))
            .unwrap();
        super::rename(&ada, &format!("dir-{turn}"), &format!("dir-{}", turn + 1));
        turn += 1;
        write(&ada, &format!("f/dir-{turn}/y"), format!("carried {turn}"));
        write(&ada, &format!("f/gone-{turn}/x"), turn.to_string());
        write(&ada, "f/theirs", samples::bytes(200_000));
        write(&bo, "f/mine", format!("Bo's {turn}"));
        sync(&ada);
        let (old, new) = (contents(&bo), contents(&ada));
        kill();
        let left = contents(&bo);
        let is_empty_part = |it: &(&String, &String)| it.0.ends_with(".part") && it.1.is_empty();
        for (name, text) in left.iter().filter(|it| !it.0.ends_with('/') && !is_empty_part(it)) {
            let is_moved = name.ends_with("/y") && old.values().any(|it| it == text);
            assert!(
                is_moved || [&old, &new].iter().any(|all| all.get(name) == Some(text)),
                "{name}"
            );
        }
        assert_eq!(left["mine"], old["mine"]);
        // What it may have written is out of date before it runs again.
        let latest = samples::bytes(2000);
        write(&ada, "f/theirs", &latest);
        [&ada, &bo, &ada].into_iter().for_each(|user| drop(sync(user)));
        let expected = [
            (format!("dir-{turn}/y"), format!("carried {turn}")),
            (format!("gone-{turn}/x"), turn.to_string()),
            ("mine".into(), format!("Bo's {turn}")),
            (format!("moved-{turn}"), "first".into()),
            ("theirs".into(), hash(&latest)),
        ];
        assert_eq!((contents(&bo), state(&bo)), (expected.into(), state(&ada)));
        assert_eq!(fs::read_dir(bo.path("f/.lofleet/incoming")).unwrap().count(), 0);
    });
}

#[test]
fn files_that_are_made_or_edited_after_the_scan_are_kept_beside_those_that_arrive() {
    let (Some(strace), broker) = (program("strace"), Broker::start()) else { return };
    let (ada, bo) = pair(&broker);
    write(&ada, "f/edited", "old");
    settle(&[&ada, &bo]);
    ["edited", "made"]
        .iter()
        .for_each(|name| write(&ada, &format!("f/{name}"), format!("Ada {name}")));
    sync(&ada);
    // It sets the time of the first file that it is about to put in place.
    let mut traced =
        interrupted(&strace, &bo.command(["folder", "notes", "f"]), "utimensat", 1, "STOP");
    wait_for_line(&traced, "stopped by SIGSTOP");
    ["edited", "made"]
        .iter()
        .for_each(|name| write(&bo, &format!("f/{name}"), format!("Bo {name}")));
    let child = fs::read_to_string(format!("/proc/{0}/task/{0}/children", traced.id())).unwrap();
    kill_process(Pid::from_raw(child.trim().parse().unwrap()).unwrap(), Signal::CONT).unwrap();
    assert!(traced.wait().success(), "{}", traced.log());
    sync(&ada);
    let texts = std::collections::BTreeSet::from_iter(contents(&ada).into_values());
    assert_eq!(texts, ["Ada edited", "Ada made", "Bo edited", "Bo made"].map(String::from).into());
    assert_eq!(state(&ada), state(&bo));
}
