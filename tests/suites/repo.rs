//! Suite `repo`: branches, revocation, devices and documents.

mod brokers;
mod damage;
mod devices;
mod documents;
mod examples;
mod history;
mod managing;
mod revocation;
mod stale;
mod thief;
mod wear;

use std::fs;

use lofleet_tests::{Broker, User};

use crate::notes::{json, tree};

/// A new member of the community, who has joined `notes` with these flags to `repo invite`.
fn guest(broker: &Broker, owner: &User, flags: &[&str]) -> User {
    let guest = User::member_of(broker);
    let link = owner.run(["repo", "invite", "notes", &guest.key()].iter().chain(flags)).ok();
    guest.run(["repo", "join", &link]).ok();
    guest
}

/// Each member's key and role.
fn members(user: &User) -> Vec<(String, String)> {
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    let members = json(user, &["repo", "members", "notes"]);
    members.as_array().unwrap().iter().map(|it| (text(&it["key"]), text(&it["role"]))).collect()
}

/// Someone with a copy of this user's home as it is now.
fn copy_of(user: &User) -> User {
    let copy = User::new();
    fs::create_dir(copy.home()).unwrap();
    for (path, content) in tree(&user.home()) {
        fs::write(copy.home().join(path), content.unwrap()).unwrap();
    }
    copy
}

/// Runs `work` while the broker is away.
fn offline<T>(broker: &mut Broker, work: impl FnOnce() -> T) -> T {
    broker.kill();
    let output = work();
    broker.restart();
    output
}
