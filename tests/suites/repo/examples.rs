//! The library's examples, run as their comments say.

use std::io::Write;
use std::process::{Command, Stdio};

use lofleet_tests::{Broker, Outcome, Process, User, binary, wait_until};

use super::offline;
use crate::notes::pair;

fn example(name: &str, user: &User) -> Command {
    let mut command = Command::new(binary().with_file_name("examples").join(name));
    command.arg(user.home());
    command
}

#[test]
fn the_to_do_list_is_shared_and_works_offline() {
    let mut broker = Broker::start();
    let (ada, bo) = (User::member_of(&broker), User::member_of(&broker));
    ada.run(["repo", "create", "todo"]).ok();
    bo.run(["repo", "join", &ada.run(["repo", "invite", "todo", &bo.key()]).ok()]).ok();
    let todo = |user, args: &[&str]| Outcome::of(example("todo", user).args(args));
    todo(&ada, &["add", "dig"]).ok();
    assert_eq!(offline(&mut broker, || todo(&bo, &["add", "sow"]).ok()), "[ ] sow");
    assert_eq!(todo(&bo, &["done", "dig"]).ok(), "[ ] sow");
    assert_eq!(todo(&ada, &[]).ok(), "[ ] sow");
    todo(&ada, &["add", ""]).fails_with("cannot be empty");
}

#[test]
fn the_chat_prints_what_another_member_types() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let (silence, _open) = std::io::pipe().unwrap();
    let listening = Process::spawn_with_input(example("chat", &bo).arg("notes"), silence.into());
    let mut typing = example("chat", &ada)
        .arg("notes")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    typing.stdin.take().unwrap().write_all(b"hello\n").unwrap();
    assert!(typing.wait().unwrap().success());
    wait_until("the line has arrived", || {
        listening.log().contains(&format!("{}: hello", &ada.key()[..8]))
    });
}
