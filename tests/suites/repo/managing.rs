//! Roles, names, copies, leaving, deleting and links to files.

use lofleet_tests::{Broker, COLLECT_AT_ONCE, User, samples, wait_until};

use super::devices::{PASSWORD, paired, set_up, with_password};
use super::{guest, members, offline};
use crate::notes::{get, json, names, pair, put, tree};

fn repositories(user: &User) -> Vec<String> {
    let all = json(user, &["repo", "list"]);
    all.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().into()).collect()
}

#[test]
fn roles_go_up_and_down_and_an_owner_always_remains() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let role = |by: &User, of: &User, role| by.run(["repo", "role", "notes", &of.key(), role]);
    put(&bo, "delivered", "stays");
    role(&bo, &bo, "owner").fails_with("only an owner");
    role(&ada, &ada, "writer").fails_with("last owner");
    role(&ada, &User::new(), "writer").fails_with("not a member");
    offline(&mut broker, || put(&bo, "queued", "set aside"));
    role(&ada, &bo, "reader").ok();
    bo.run(["sync", "notes"]).ok();
    assert_eq!((names(&ada), names(&bo)), (vec!["delivered".into()], vec!["delivered".into()]));
    assert!(bo.run(["status"]).ok().contains("set aside"));

    role(&ada, &bo, "Owner").ok();
    ada.run(["repo", "invite", "notes", &bo.key()]).ok();
    role(&bo, &ada, "reader").fails_with("longer");
    assert_eq!(get(&ada, "queued"), b"set aside");
    role(&ada, &ada, "reader").ok();
    assert_eq!(members(&bo), [(bo.key(), "owner".into()), (ada.key(), "reader".into())]);
}

#[test]
fn someone_who_leaves_loses_their_copy_and_not_their_work_and_can_come_back() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    ada.run(["repo", "leave", "notes"]).fails_with("last owner");
    offline(&mut broker, || {
        put(&bo, "a-last-word", "goodbye");
        bo.run(["repo", "leave", "notes"]).fails_with("cannot reach");
    });
    bo.run(["repo", "leave", "notes"]).ok();
    assert_eq!((members(&ada).len(), get(&ada, "a-last-word")), (1, b"goodbye".into()));
    let has_trace = |content: Vec<u8>| content.windows(11).any(|it| it == b"a-last-word");
    assert!(
        repositories(&bo).is_empty() && !tree(&bo.home()).into_values().flatten().any(has_trace)
    );

    bo.run(["repo", "join", &ada.run(["repo", "invite", "notes", &bo.key()]).ok()]).ok();
    assert_eq!(get(&bo, "a-last-word"), b"goodbye");
    offline(&mut broker, || put(&bo, "late", "x"));
    ada.run(["repo", "revoke", "notes", &bo.key()]).ok();
    bo.run(["repo", "leave", "notes"]).fails_with("--discard");
    bo.run(["repo", "leave", "notes", "--discard"]).ok();
}

#[test]
fn a_new_name_and_a_leaving_reach_the_users_other_devices() {
    let broker = Broker::start();
    let (ada, laptop) = pair(&broker);
    set_up(&laptop);
    let phone = paired(&laptop, "phone");
    laptop.run(["repo", "create", "taken"]).ok();
    laptop.run(["repo", "rename", "notes", "taken"]).fails_with("taken");
    laptop.run(["repo", "rename", "notes", "a/b"]).fails_with("a/b");
    laptop.run(["repo", "rename", "notes", "garden"]).ok();
    assert_eq!(
        (repositories(&phone), repositories(&ada)),
        (vec!["garden".into(), "taken".into()], vec!["notes".into()])
    );
    laptop.run(["repo", "leave", "garden"]).fails_with("--password-file");
    with_password(&laptop, PASSWORD, &["repo", "leave", "garden"]).ok();
    phone.run(["sync", "garden"]).fails_with("revoked");
    assert_eq!(repositories(&paired(&laptop, "tablet")), ["taken"]);
}

#[test]
fn a_copy_has_all_the_files_and_history_and_outlives_the_deleted_original() {
    let broker = Broker::setup().args(COLLECT_AT_ONCE).start();
    let (ada, bo) = pair(&broker);
    let (cy, large) = (guest(&broker, &ada, &["--owner"]), samples::bytes(2_000_000));
    put(&ada, "large", "first");
    put(&ada, "large", &large);
    ada.run(["doc", "set", "notes", "plan", "crop", "beans"]).ok();
    let (link, log) = (ada.run(["share", "notes", "large"]).ok(), json(&ada, &["log", "notes"]));
    bo.run(["repo", "copy", "notes", "notes"]).fails_with("notes");
    bo.run(["repo", "copy", "notes", "copy"]).ok();

    bo.run(["repo", "delete", "notes", "--yes"]).fails_with("only an owner");
    cy.run(["repo", "delete", "notes", "--yes"]).fails_with("longer");
    ada.run(["repo", "delete", "notes"]).fails_with("3 members");
    ada.run(["repo", "delete", "notes", "--yes"]).ok();
    cy.run(["sync", "notes"]).fails_with("deleted");
    assert_eq!(names(&cy), ["large"]);
    assert!(!User::new().run(["fetch", &link]).success);
    wait_until("only the copy is left", || broker.setup.shelf().bytes() < 3_000_000);

    bo.run(["repo", "leave", "notes"]).ok();
    bo.run(["repo", "rename", "copy", "notes"]).ok();
    let dee = guest(&broker, &bo, &[]);
    assert!(get(&dee, "large") == large && members(&dee).len() == 2);
    assert_eq!(json(&dee, &["log", "notes"]), log);
    dee.run(["doc", "set", "notes", "plan", "month", "May"]).ok();
    assert_eq!(
        json(&bo, &["doc", "get", "notes", "plan"]),
        serde_json::json!({"crop": "beans", "month": "May"})
    );
}

#[test]
fn links_are_listed_and_end_when_withdrawn_or_when_their_maker_is_removed() {
    let (broker, stranger) = (Broker::start(), User::new());
    let (ada, bo) = pair(&broker);
    put(&ada, "plan", "dig");
    let share = |user: &User, time| user.run(["share", "notes", "plan", "--expire", time]).ok();
    let fetch = |link: &str| stranger.run(["fetch", link, "-o", "got"]);
    let [adas, first, second, third] =
        [share(&ada, "1d"), share(&bo, "2d"), share(&bo, "3d"), share(&bo, "4d")];
    let listed = json(&ada, &["repo", "links", "notes"]);
    assert_eq!(
        Vec::from_iter(listed.as_array().unwrap().iter().map(|it| &it["name"])),
        ["plan"; 4]
    );

    bo.run(["repo", "withdraw", "notes", &adas]).fails_with("only an owner");
    bo.run(["repo", "withdraw", "notes", "zz"]).fails_with("no link");
    for (by, link) in [(&bo, &first), (&ada, &second)] {
        fetch(link).ok();
        by.run(["repo", "withdraw", "notes", link]).ok();
        fetch(link).fails_with("withdrawn");
    }
    fetch(&third).ok();
    ada.run(["repo", "revoke", "notes", &bo.key()]).ok();
    fetch(&third).fails_with("withdrawn");
    fetch(&adas).ok();
    let id = json(&ada, &["repo", "links", "notes"])[0]["id"].as_str().unwrap()[..12].to_owned();
    ada.run(["repo", "withdraw", "notes", &id]).ok();
    fetch(&adas).fails_with("withdrawn");
}

#[test]
fn owners_are_told_when_an_admin_removes_a_members_account() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    broker.admin(["remove", &bo.key()]).ok();
    let told = ada.run(["sync", "notes"]);
    assert!(told.stderr.contains(&format!("removed the account of {}", bo.key())), "{told:?}");
    ada.run(["repo", "revoke", "notes", &bo.key()]).ok();
    assert!(!ada.run(["sync", "notes"]).stderr.contains("account"));
}

#[test]
fn joining_again_under_another_name_renames_the_repository_or_is_refused() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    bo.run(["repo", "create", "taken"]).ok();
    let link = ada.run(["repo", "invite", "notes", &bo.key()]).ok();
    bo.run(["repo", "join", &link, "--name", "taken"]).fails_with("taken");
    assert_eq!(bo.run(["repo", "join", &link, "--name", "home"]).ok(), "Joined home");
    assert_eq!(repositories(&bo), ["home", "taken"]);
}
