//! The archive's part of suite `formats`.

use std::fs;
use std::process::Command;

use lofleet_tests::{Browser, Outcome};
use rustix::process::Signal;
use serde_json::json;

use super::{Scene, upload};
use crate::formats::Fixture;

#[test]
fn what_each_release_stored_of_an_archive_is_read_whole() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    scene.instance.start();
    let Scene { ada, instance, .. } = &mut scene;
    let user = instance.terminal(&browser, ada);
    fs::write(user.path("first.txt"), "first").unwrap();
    user.run(["archive", "upload", "first.txt", "--title", "A recorded note"]).ok();
    instance.wait_until("it is recorded", |status| (status.held, status.outbox) == (1, 0));
    ada.fail("putRecord", 503);
    upload(&user, "second").ok();
    instance.wait_until("the second waits", |status| status.outbox == 1);
    let (items, status) = (user.run(["archive", "list", "--json"]).ok(), instance.status());
    let status = json!({"publishers": status.publishers, "items": 1, "held": 1, "outbox": 1});
    let gateway = instance.gateway.process.as_mut().unwrap();
    gateway.signal(Signal::TERM);
    gateway.wait();

    let Some(fixture) = Fixture::new("archive") else { return };
    let folder = fixture.shell.home().join("instance");
    let mut copy = Command::new("cp");
    Outcome::of(copy.arg("-r").arg(instance.gateway.path("")).arg(&folder)).ok();
    fs::create_dir(folder.join("home")).unwrap();
    fs::copy(user.home().join("archive.json"), folder.join("home/archive.json")).unwrap();
    fs::write(folder.join("items.json"), items).unwrap();
    fs::write(folder.join("status.json"), status.to_string()).unwrap();
    fixture.make_and_read(&["archive"]);
}
