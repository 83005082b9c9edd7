//! `release apply`, with checks that pass, fail, hang and are killed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use lofleet_tests::{Outcome, Process, User, wait_until};
use rustix::process::Signal;

use super::publisher::{Publisher, assert_same};
use super::run;

/// Each restart notes the version that it finds.
fn apply(user: &User, publisher: &Publisher, folder: &Path, check: &str) -> Command {
    let restart = format!("bin/app >> {}", user.path("started").display());
    let mut command = user.command(["release", "apply", &publisher.channel]);
    command.arg(folder).args(["--to", "app", "--restart", &restart, "--check", check]);
    command
}

/// Starts an update whose check waits until the returned file is removed, and then runs `verdict`.
fn hold_in_check(
    user: &User,
    publisher: &Publisher,
    folder: &Path,
    verdict: &str,
) -> (Process, PathBuf) {
    let mark = user.path("checking");
    let check =
        format!(": > {0}; while test -e {0}; do /bin/sleep 0.1; done; {verdict}", mark.display());
    let update = Process::spawn(&mut apply(user, publisher, folder, &check));
    wait_until("the check runs", || mark.exists());
    (update, mark)
}

fn started(user: &User) -> String {
    fs::read_to_string(user.path("started")).unwrap().replace('\n', "")
}

#[test]
fn a_failing_health_check_restores_the_old_version() {
    let (publisher, user) = (Publisher::new(), User::new());
    let [one, two, three] = [1, 2, 3].map(|version| publisher.release(version));
    let outcome = |folder, check| Outcome::of(&mut apply(&user, &publisher, folder, check));
    outcome(&one, "exit 1").fails_with("so nothing is installed");
    assert!(!user.path("app/current").is_symlink());
    outcome(&one, "test $(bin/app) = $RELEASE_VERSION").ok();
    assert!(outcome(&one, "exit 1").ok().contains("current already"));

    outcome(&two, "exit 3")
        .fails_with("health check failed (exit status: 3), so version 1 is back");
    assert_same(&user.path("app/current"), &one);
    Outcome::of(apply(&user, &publisher, &two, "/bin/sleep 600").args(["--timeout", "3s"]))
        .fails_with("took more than 3s, so version 1 is back");
    assert_eq!(started(&user), "112121");

    outcome(&two, "true").ok();
    outcome(&three, "true").ok();
    assert_same(&user.path("app/current"), &three);
    assert_eq!(fs::read_dir(user.path("app/versions")).unwrap().count(), 2);
    // The installation itself refuses to go back, for someone who has seen nothing.
    fs::remove_dir_all(user.home()).unwrap();
    outcome(&two, "true").fails_with("older than");
}

#[test]
fn a_crash_before_the_check_ends_is_undone() {
    let (publisher, user) = (Publisher::new(), User::new());
    let [one, two] = [1, 2].map(|version| publisher.release(version));
    Outcome::of(&mut apply(&user, &publisher, &one, "true")).ok();
    let (mut update, mark) = hold_in_check(&user, &publisher, &two, "true");
    Outcome::of(&mut apply(&user, &publisher, &two, "true")).fails_with("is being applied");
    update.kill();
    fs::remove_file(mark).unwrap();
    assert_same(&user.path("app/current"), &two);

    assert!(run(&user, "release apply --recover --to app").ok().contains("version 1 is back"));
    assert_same(&user.path("app/current"), &one);
    assert!(run(&user, "release apply --recover --to app").ok().contains("No update"));
}

#[test]
fn a_changed_file_is_never_made_current() {
    let (publisher, user) = (Publisher::new(), User::new());
    let folder = publisher.release(1);
    fs::write(folder.join("bin/app"), "#!/bin/sh\necho 7\n").unwrap();
    Outcome::of(&mut apply(&user, &publisher, &folder, "true")).fails_with("changed bytes");
    assert!(!user.path("app/current").is_symlink() && !user.path("started").exists());
}

#[test]
fn the_current_release_is_repaired_even_after_a_newer_one_failed_and_the_one_before_stays() {
    let (publisher, user) = (Publisher::new(), User::new());
    let [one, two, three] = [1, 2, 3].map(|version| publisher.release(version));
    let outcome = |folder, check| Outcome::of(&mut apply(&user, &publisher, folder, check));
    outcome(&one, "true").ok();
    outcome(&two, "true").ok();
    outcome(&three, "exit 1").fails_with("version 2 is back");
    assert!(outcome(&two, "true").ok().contains("current already"));
    outcome(&one, "true").fails_with("older than");

    let program = user.path("app/current/bin/app");
    fs::write(&program, "damaged").unwrap();
    assert!(outcome(&two, "true").ok().contains("Applied"));
    fs::set_permissions(&program, PermissionsExt::from_mode(0o644)).unwrap();
    assert!(outcome(&two, "true").ok().contains("Applied"));
    assert_same(&user.path("app/current"), &two);
    let versions = fs::read_dir(user.path("app/versions")).unwrap();
    let mut kept = Vec::from_iter(versions.map(|it| it.unwrap().file_name().as_encoded_bytes()[0]));
    kept.sort_unstable();
    assert_eq!(kept, b"12");
}

#[test]
fn the_check_still_decides_when_the_terminal_goes() {
    let (publisher, user) = (Publisher::new(), User::new());
    let [one, two] = [1, 2].map(|version| publisher.release(version));
    Outcome::of(&mut apply(&user, &publisher, &one, "true")).ok();
    let (mut update, mark) = hold_in_check(&user, &publisher, &two, "false");
    update.signal(Signal::HUP);
    fs::remove_file(mark).unwrap();
    assert_eq!(update.wait().code(), Some(1));
    assert_same(&user.path("app/current"), &one);
}

#[test]
fn recovery_fails_where_nothing_is_installed_or_the_old_version_does_not_start() {
    let (publisher, user) = (Publisher::new(), User::new());
    run(&user, "release apply --recover --to app").fails_with("no installation");
    Outcome::of(&mut apply(&user, &publisher, &publisher.release(1), "true")).ok();
    Outcome::of(&mut apply(&user, &publisher, &publisher.release(2), "kill -9 $PPID"));
    run(&user, "release apply --recover --to app --restart false")
        .fails_with("version 1 is back, but its restart command failed");
}
