//! A signal is only a hint. These send ones that are forged, replayed, early or many.

use std::time::Duration;

use lofleet_api::gateway::archive::Part;
use lofleet_tests::gateway::Air;
use lofleet_tests::{Browser, wait_until};

use super::pds::{Account, ITEM};
use super::signaller::{Signaller, hint};
use super::{Scene, upload};

#[test]
fn a_forged_signal_changes_nothing_whether_or_not_its_gateway_is_bound() {
    let Some((mut scene, signaller)) = Scene::with_signaller() else { return };
    let (bo, held) = (Account::new("bo"), scene.publish());
    scene.admin.allow(&bo);
    scene.instance.start();
    let Scene { ada, instance, .. } = &scene;
    signaller.pin(&bo, &scene.files().publish(&bo));
    instance.wait_for_signals("unbound", 1);

    // Her repository changes, so that these are not dropped as stale.
    ada.put("org.example.other", "a", serde_json::json!({}));
    signaller.unpin(ada, &held);
    instance.wait_for_signals("followed", 1);
    signaller.pin(ada, &scene.files());
    signaller.send(b"no hint");
    instance.wait_for_signals("followed", 2);
    instance.wait_for_signals("malformed", 1);
    let last = scene.publish();
    signaller.pin(ada, &last);
    instance.wait_to_hold(&[&held, &last]);
    assert_eq!([instance.count("pins", "made"), instance.count("pins", "removed")], [4, 0]);
}

#[test]
fn reordered_and_replayed_signals_leave_what_the_repository_says() {
    let Some((mut scene, signaller)) = Scene::with_signaller() else { return };
    let (item, Scene { ada, instance, .. }) = (scene.publish(), &scene);
    let published = hint(ada, &item, true, ada.revision());
    item.withdraw(ada);
    let withdrawn = hint(ada, &item, false, ada.revision());
    let judged = |count: f64| {
        wait_until("it is judged", || instance.gateway.metric("archive_signals_total") == count);
    };
    for (body, count) in [(&withdrawn, 1.0), (&published, 2.0)] {
        signaller.send(body);
        judged(count);
    }
    let item = item.publish(ada);
    signaller.pin(ada, &item);
    instance.wait_to_hold(&[&item]);
    signaller.send(&withdrawn);
    judged(4.0);
    instance.wait_to_hold(&[&item]);
    assert_eq!([instance.count("pins", "made"), instance.count("pins", "removed")], [2, 0]);

    // Once the repository has been read whole, an older signal costs no reading of a record.
    scene.instance.start();
    let readings = scene.ada.requests("getRecord").len();
    signaller.send(&withdrawn);
    scene.instance.wait_for_signals("stale", 1);
    scene.instance.wait_to_hold(&[&item]);
    assert_eq!(scene.ada.requests("getRecord").len(), readings);
}

#[test]
fn a_signal_that_is_ahead_of_its_record_is_tried_again() {
    let Some((scene, signaller)) = Scene::with_signaller() else { return };
    let (item, Scene { ada, instance, .. }) = (scene.files(), &scene);
    signaller.send(&hint(ada, &item, true, ada.revision() + 1));
    wait_until("it is looked into", || !ada.requests("getRecord").is_empty());
    assert_eq!(instance.count("signals", "followed"), 0);
    instance.wait_to_hold(&[&item.publish(ada)]);
}

#[test]
fn no_signal_goes_before_its_record_and_the_outbox_outlives_a_kill() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    scene.instance.start();
    let (user, sent) =
        (scene.instance.terminal(&browser, &scene.ada), "signals_total{direction=\"sent\"}");
    scene.ada.fail("putRecord", 503);
    upload(&user, "patient").ok();
    scene.instance.wait_for_problem(Part::Outbox, "503");
    assert!(user.run(["archive", "list"]).ok().contains("being published"));
    assert_eq!((scene.ada.records(ITEM).len(), scene.instance.gateway.metric(sent)), (0, 0.0));
    scene.instance.stop();
    scene.ada.heal();
    scene.instance.start();
    scene.instance.wait_until("it has gone", |status| (status.outbox, status.held) == (0, 1));
    assert_eq!((scene.ada.records(ITEM).len(), scene.instance.gateway.metric(sent)), (1, 1.0));
}

#[test]
fn the_key_follows_from_the_cids_and_a_record_under_another_is_found_too() {
    let Some((scene, signaller)) = Scene::with_signaller() else { return };
    let (usual, Scene { ada, instance, .. }) = (scene.publish(), &scene);
    let listings = ada.requests("listRecords").len();
    signaller.pin(ada, &usual);
    instance.wait_to_hold(&[&usual]);
    assert_eq!(ada.requests("listRecords").len(), listings);

    let other = scene.files();
    ada.put(ITEM, "chosen", other.record());
    signaller.pin(ada, &other);
    instance.wait_to_hold(&[&usual, &other]);
    ada.delete(ITEM, "chosen");
    signaller.unpin(ada, &other);
    instance.wait_to_hold(&[&usual]);
}

#[test]
fn each_signal_of_a_burst_arrives_and_takes_one_lora_frame() {
    let Some(mut scene) = Scene::new() else { return };
    let air = Air::start(2, &[]);
    let signaller = Signaller::start(&scene.admin, &mut scene.instance, |near, far| {
        near.plug(&air, 0);
        far.plug(&air, 1);
    });
    signaller.bind(&scene.ada);
    scene.instance.start();
    let (first, Scene { ada, instance, .. }) = (scene.publish(), &scene);
    signaller.pin(ada, &first);
    instance.wait_to_hold(&[&first]);
    air.wait_for_quiet(Duration::from_secs(3));

    let (before, items) = (air.packets().len(), [(); 3].map(|()| scene.publish()));
    items.iter().for_each(|item| signaller.pin(ada, item));
    instance.wait_for_signals("followed", 4);
    instance.wait_to_hold(&[&first, &items[0], &items[1], &items[2]]);
    let sizes =
        Vec::from_iter(air.packets()[before..].iter().map(|it| it["bytes"].as_u64().unwrap()));
    // An RNode splits what is longer than 254 bytes.
    assert!(sizes.iter().all(|size| *size <= 254), "{sizes:?}");
    assert!(sizes.iter().filter(|size| **size > 88 + 64).count() >= 3, "{sizes:?}");
}
