//! Signing in, tokens, and who may do what.

use std::fs;

use lofleet_api::gateway::archive::Part;
use lofleet_tests::{Browser, User, wait_until};
use serde_json::json;

use super::pds::{Account, ITEM, SITE};
use super::{Item, Scene, activate, upload};

#[test]
fn the_admins_commands_decide_who_signs_in_and_nobody_withdraws_anothers_item() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    let (bo, hers) = (Account::on_the_web("bo"), scene.publish());
    scene.instance.start();
    let Scene { admin, ada, instance, .. } = &scene;
    instance.try_to_sign_in(&browser, &bo.handle);
    browser.wait_for("is not on the allowlist");
    assert_eq!(bo.grants(), 0);
    instance.name_account(&browser, &bo.did);
    browser.wait_for("localhost PDS");

    let keeper = instance.terminal(&browser, admin);
    keeper.run(["archive", "allow", "nobody.test"]).fails_with("is not the handle or the DID");
    assert!(keeper.run(["archive", "allow", &format!(" @{}", bo.handle)]).ok().contains(&bo.did));
    keeper.run(["archive", "bind", &instance.gateway.address, "--name", "Hill"]).ok();
    keeper.run(["archive", "bind", &instance.gateway.address]).ok();
    assert_eq!(admin.records("net.dmrg.archive.instance")[0]["value"]["name"], "Hill");
    let user = instance.terminal(&browser, &bo);
    let readings = admin.requests("getLatestCommit").len();
    let id = upload(&user, "his own").ok();
    wait_until("it is recorded", || instance.status().held == 2 && bo.records(ITEM).len() == 1);
    assert_eq!(admin.requests("getLatestCommit").len(), readings, "the allowlist is cached");
    let reader = User::new();
    reader.run(["archive", "--url", &instance.url, "get", &id]).ok();
    assert_eq!(fs::read(reader.path("note.txt")).unwrap(), b"his own");

    reader.run(["archive", "--url", &instance.url, "withdraw", &id]).fails_with("archive login");
    let her_id = format!("{}/{}", ada.did, hers.key());
    user.run(["archive", "withdraw", &her_id]).fails_with("only its publisher");
    user.run(["archive", "deny", &ada.did]).fails_with("only the admin");
    keeper.run(["archive", "allow", &bo.did, "--name", &admin.handle]).ok();
    assert!(keeper.run(["archive", "allow", &bo.handle]).ok().contains(&admin.handle));
    keeper.run(["archive", "deny", &admin.handle]).fails_with("give the DID");
    keeper.run(["archive", "deny", &bo.handle]).ok();
    instance.wait_to_hold(&[&hers]);
    keeper.run(["archive", "unbind", &instance.gateway.address]).ok();
    assert_eq!(keeper.run(["archive", "roster"]).ok().lines().count(), 2);
}

#[test]
fn tokens_are_sealed_and_refreshed_and_signing_out_revokes_them() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    scene.instance.start();
    let Scene { ada, instance, .. } = &scene;
    let user = instance.terminal(&browser, ada);
    ada.fail("putRecord", 401);
    upload(&user, "first").ok();
    instance.wait_until("it is recorded", |status| (status.held, status.outbox) == (1, 0));
    assert_eq!(instance.gateway.metric("archive_token_refreshes_total"), 1.0);

    let writes = ada.requests("putRecord");
    let mut secrets =
        Vec::from_iter(writes.iter().map(|it| it.split(' ').nth(1).unwrap().to_owned()));
    secrets.push(fs::read_to_string(user.path("token")).unwrap().trim().into());
    let read = |end| fs::read(instance.gateway.path(&format!("data/archive.sqlite{end}"))).unwrap();
    let stored = String::from_utf8_lossy(&["", "-wal"].map(read).concat()).into_owned();
    let log = instance.gateway.process.as_ref().unwrap().log();
    assert!(stored.contains(&ada.did) && secrets.len() > 3);
    assert!(!secrets.iter().any(|it| stored.contains(it) || log.contains(it)));

    // What was taken before the PDS ended the grant waits for the next sign-in.
    ada.end_grants();
    let waiting = upload(&user, "second");
    assert!(waiting.stderr.contains("will not see it yet"), "{}", waiting.stderr);
    waiting.ok();
    instance.wait_for_problem(Part::Outbox, "must sign in");
    instance.sign_in(&browser, ada);
    instance.wait_until("it is recorded", |status| (status.held, status.outbox) == (2, 0));
    activate(&browser, "Sign out");
    wait_until("the grant is revoked", || ada.grants() == 0);
}

#[test]
fn the_same_file_again_changes_only_the_text_that_is_given() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    let cid = scene.source.add(b"again", 1);
    let item = Item { cids: [cid.clone(), cid] };
    let mut record = item.record();
    record["gateway"] = json!("ab".repeat(16));
    scene.ada.put(ITEM, &item.key(), record.clone());
    scene.instance.start();
    let user = scene.instance.terminal(&browser, &scene.ada);
    fs::write(user.path("note.txt"), "again").unwrap();
    let url = scene.instance.url.replace("127.0.0.1", "localhost");
    user.run(["archive", "--url", &url, "upload", "note.txt", "--description", "Added"]).ok();
    let read = || scene.ada.records(ITEM)[0]["value"].take();
    wait_until("it is recorded", || read()["description"] == "Added");
    for field in ["title", "createdAt", "gateway"] {
        assert_eq!(read()[field], record[field]);
    }

    let upload =
        |flags: &[&str]| user.run(["archive", "upload", "note.txt"].iter().chain(flags)).ok();
    let description_with = |title: &str| {
        wait_until("it is recorded", || read()["title"] == title);
        read()["description"].as_str().unwrap_or_default().to_owned()
    };
    upload(&["--title", "By command", "--description", ""]);
    assert_eq!(description_with("By command"), "Added");

    browser.open(&format!("{}/upload", scene.instance.url));
    browser.tab_to("Title");
    browser.press("By form");
    browser.choose_file("[name=file]", &user.path("note.txt"));
    activate(&browser, "Publish");
    assert_eq!(description_with("By form"), "Added");

    // This instance gets no signal of the change.
    record["description"] = json!("Changed elsewhere");
    scene.ada.put(ITEM, &item.key(), record);
    upload(&["--title", "Later"]);
    assert_eq!(description_with("Later"), "Changed elsewhere");
    upload(&["--title", "Bare", "--no-description"]);
    assert_eq!(description_with("Bare"), "");
}

#[test]
fn an_empty_name_leaves_that_of_an_account_or_an_instance() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    scene.instance.start();
    let keeper = scene.instance.terminal(&browser, &scene.admin);
    for (verb, whom) in [("allow", &scene.ada.handle), ("bind", &scene.instance.gateway.address)] {
        for name in ["Hill", ""] {
            assert!(keeper.run(["archive", verb, whom, "--name", name]).ok().ends_with("Hill"));
        }
    }
}

#[test]
fn behind_https_it_is_a_confidential_client_and_takes_only_trusted_pds_domains() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    let Scene { ada, instance, .. } = &mut scene;
    instance.url = format!("https://{SITE}");
    instance.set("publicUrl", instance.url.clone());
    instance.set("listen", "127.0.0.1:3017");
    instance.set("trustedPdsDomains", json!(["example.org"]));
    instance.start();
    instance.name_account(&browser, &ada.handle);
    browser.wait_for("does not trust the PDS at http://localhost:2583");

    instance.set("trustedPdsDomains", json!(["example.org", "localhost"]));
    instance.start();
    instance.sign_in(&browser, ada);
    ada.fail("putRecord", 401);
    let user = User::new();
    fs::write(user.path("note.txt"), "by TLS").unwrap();
    super::page::publish(&browser, "A note", &user.path("note.txt"), None);
    instance.wait_until("it is recorded", |status| (status.held, status.outbox) == (1, 0));
    assert_eq!(instance.gateway.metric("archive_token_refreshes_total"), 1.0);
    assert!(ada.requests("putRecord")[0].contains(&format!("{SITE}/oauth-client-metadata.json")));
}
