//! An instance that has missed much, or has lost all that it knew.

use std::collections::BTreeSet;

use lofleet_api::gateway::archive::Part;
use lofleet_tests::{Browser, wait_until};
use serde_json::json;

use super::pds::{Account, ITEM};
use super::{Item, Scene, upload};

#[test]
fn after_120_publications_and_20_withdrawals_pins_and_mirrors_are_right_even_with_no_database() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    let mirror = Account::new("mirror");
    let wait_for_all = |scene: &Scene, items: &[Item]| {
        scene.instance.wait_to_hold(&Vec::from_iter(items));
        let wanted = BTreeSet::from_iter(items.iter().map(|it| it.cids.clone()));
        wait_until("the mirrors are right", || {
            let records = mirror.records(ITEM);
            records.len() == items.len()
                && wanted == records.iter().map(|it| Item::of(it).cids).collect()
        });
    };
    let mut items = Vec::from_iter((0..15).map(|_| scene.publish()));
    scene.instance.set("mirrorAccount", &*mirror.did);
    scene.instance.start();
    scene.instance.sign_in(&browser, &mirror);
    wait_for_all(&scene, &items);

    scene.instance.stop();
    items.extend((0..120).map(|_| scene.publish()));
    items.drain(5..25).for_each(|item| item.withdraw(&scene.ada));
    scene.instance.start();
    wait_for_all(&scene, &items);

    scene.instance.stop();
    for end in ["", "-wal", "-shm"] {
        std::fs::remove_file(scene.instance.gateway.path(&format!("data/archive.sqlite{end}")))
            .unwrap();
    }
    items.drain(..7).for_each(|item| item.withdraw(&scene.ada));
    items.extend((0..3).map(|_| scene.publish()));
    scene.instance.start();
    scene.instance.wait_for_problem(Part::Mirror, "must sign in");
    scene.instance.sign_in(&browser, &mirror);
    wait_for_all(&scene, &items);
    let changes = ["made", "removed"].map(|outcome| scene.instance.count("pins", outcome));
    assert_eq!(changes, [6, 14]);
}

#[test]
fn long_lists_are_read_to_their_end_and_one_that_breaks_off_removes_nothing() {
    let Some(mut scene) = Scene::new() else { return };
    let (filler, last) = (scene.files(), scene.files());
    // A PDS lists the highest keys first.
    for key in (0..105).map(|number| format!("z{number}")) {
        scene.admin.put("net.dmrg.auth.allowlist", &key, json!({"did": scene.admin.did}));
        scene.ada.put(ITEM, &key, filler.record());
    }
    scene.ada.put(ITEM, "a", last.record());
    let mut items = [vec![&filler; 105], vec![&last]].concat();
    scene.instance.start();
    scene.instance.wait_to_hold(&items);

    let newest = scene.files();
    scene.ada.put(ITEM, "zz", newest.record());
    scene.ada.fail("cursor=", 500);
    scene.instance.gateway.start();
    scene.instance.wait_for_problem(Part::Publishers, "500");
    items.push(&newest);
    scene.instance.wait_to_hold(&items);

    scene.admin.put("org.example.other", "a", json!({}));
    scene.admin.fail("cursor=", 500);
    scene.instance.gateway.start();
    scene.instance.wait_for_problem(Part::Allowlist, "500");
    scene.instance.wait_to_hold(&items);
}

#[test]
fn a_removal_from_the_allowlist_is_caught_up_with_and_stops_one_who_is_signed_in() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    let bo = Account::new("bo");
    scene.admin.allow(&bo);
    let [hers, his] = [scene.publish(), scene.files().publish(&bo)];
    scene.instance.start();
    scene.instance.wait_to_hold(&[&hers, &his]);
    let user = scene.instance.terminal(&browser, &scene.ada);
    scene.instance.stop();
    scene.admin.deny(&scene.ada);
    scene.instance.start();
    scene.instance.wait_to_hold(&[&his]);
    upload(&user, "too late").fails_with("is not on the allowlist");
    assert_eq!(scene.ada.records(ITEM).len(), 1);
}
