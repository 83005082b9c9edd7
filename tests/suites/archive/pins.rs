//! What keeps a pin, what removes one, and what limits them.

use lofleet_api::gateway::archive::Part;
use lofleet_tests::{User, samples};
use serde_json::{Value, json};

use super::pds::{Account, ITEM};
use super::{Item, Scene};

#[test]
fn only_a_record_that_is_confirmed_absent_unpins_and_an_outage_never_does() {
    let Some((mut scene, signaller)) = Scene::with_signaller() else { return };
    let (item, Scene { ada, instance, .. }) = (scene.publish(), &scene);
    signaller.pin(ada, &item);
    instance.wait_to_hold(&[&item]);
    ada.fail(ITEM, 404);
    signaller.unpin(ada, &item);
    instance.wait_for_problem(Part::Publishers, "404");
    assert_eq!(instance.count("pins", "removed"), 0);

    let mut restart_to = |problem| {
        scene.instance.gateway.start();
        scene.instance.wait_for_problem(Part::Publishers, problem);
        scene.instance.wait_to_hold(&[&item]);
    };
    scene.ada.fail("", 503);
    restart_to("503");
    scene.ada.heal();
    scene.ada.call("server.deactivateAccount", json!({}));
    restart_to("Deactivated");
    scene.ada.call("server.activateAccount", Value::Null);
    item.withdraw(&scene.ada);
    assert_eq!(scene.instance.count("pins", "removed"), 0);
    scene.instance.wait_to_hold(&[]);
}

#[test]
fn a_cid_stays_until_its_last_claim_goes_and_the_operators_own_pin_stays_for_good() {
    let Some(mut scene) = Scene::new() else { return };
    let (bo, old) = (Account::new("bo"), scene.source.add(b"shared", 0));
    scene.admin.allow(&bo);
    let new = scene.source.call(&format!("cid/base32?arg={old}"))["Formatted"].take();
    let (new, own) = (new.as_str().unwrap().to_owned(), scene.instance.kubo.add(b"own", 1));
    let item = Item { cids: [new, own.clone()] }.publish(&scene.ada);
    bo.put(ITEM, "copy", Item { cids: [old, own.clone()] }.record());
    bo.put(ITEM, "again", item.record());
    scene.instance.set("catchUpInterval", "1s");
    scene.instance.start();
    let Scene { ada, instance, .. } = &scene;
    instance.wait_to_hold(&[&item; 3]);
    bo.delete(ITEM, "again");
    instance.wait_to_hold(&[&item; 2]);
    item.withdraw(ada);
    instance.wait_to_hold(&[&item]);
    assert_eq!(instance.count("pins", "removed"), 0);
    bo.delete(ITEM, "copy");
    instance.wait_until("only the operator's is left", |status| {
        status.items == 0 && instance.kubo.pins() == [own.clone()].into()
    });
    assert_eq!([instance.count("pins", "made"), instance.count("pins", "removed")], [1, 1]);
}

#[test]
fn a_mirror_keeps_nothing_alive_even_in_an_allowed_account() {
    let Some(mut scene) = Scene::new() else { return };
    let (bo, item) = (Account::new("bo"), scene.publish());
    scene.admin.allow(&bo);
    let (original, mut mirror) = (scene.ada.records(ITEM).remove(0), item.record());
    mirror["mirrorOf"] = json!({"uri": original["uri"], "cid": original["cid"]});
    bo.put(ITEM, "mirror", mirror);
    scene.instance.start();
    scene.instance.wait_to_hold(&[&item]);
    item.withdraw(&scene.ada);
    scene.instance.start();
    scene.instance.wait_to_hold(&[]);
}

#[test]
fn size_quota_timeout_and_retention_limit_what_is_pinned_and_each_says_so() {
    let Some(mut scene) = Scene::new() else { return };
    let file =
        |length| Item { cids: [(); 2].map(|()| scene.source.add(&samples::bytes(length), 1)) };
    let [large, over] = [600_000, 300_000].map(|length| file(length).publish(&scene.ada));
    let lost = scene.instance.kubo.add(b"lost", 1);
    scene.instance.kubo.call(&format!("pin/rm?arg={lost}"));
    scene.instance.kubo.call(&format!("block/rm?arg={lost}"));
    let (lost, small) = (Item { cids: [lost.clone(), lost] }.publish(&scene.ada), scene.publish());
    for (field, value) in [("maxFileSize", "500KB"), ("quota", "250KB"), ("pinTimeout", "2s")] {
        scene.instance.set(field, value);
    }
    scene.instance.start();
    let (reader, url) = (User::new(), scene.instance.url.clone());
    for (item, problem) in [(&large, "larger than"), (&over, "quota"), (&lost, "no IPFS peer")] {
        let id = format!("{}/{}", scene.ada.did, item.key());
        scene.instance.wait_until(problem, |_| {
            reader.run(["archive", "--url", &url, "show", &id]).ok().contains(problem)
        });
    }
    scene.instance.wait_until("the small one is held", |it| (it.held, it.waiting) == (1, 3));
    assert_eq!(scene.instance.kubo.pins(), small.cids.into());

    scene.instance.set("retention", "30d");
    scene.instance.start();
    scene.instance.wait_until("all have expired", |it| {
        (it.items, it.held, it.waiting) == (4, 0, 0) && scene.instance.kubo.pins().is_empty()
    });
}

#[test]
fn a_pds_at_a_private_address_is_not_asked_unless_that_is_allowed() {
    let Some(mut scene) = Scene::new() else { return };
    scene.instance.set("allow", json!([]));
    let before = scene.admin.requests("");
    scene.instance.gateway.start();
    scene.instance.wait_for_problem(Part::Allowlist, "localhost is not within archive.allow");
    assert_eq!(scene.admin.requests(""), before);
}

#[test]
fn a_record_that_another_program_has_spoilt_keeps_its_pins_and_so_does_its_account() {
    let Some(mut scene) = Scene::new() else { return };
    let empty = scene.source.add(b"", 1);
    let item = Item { cids: [empty, scene.source.add(b"a", 1)] }.publish(&scene.ada);
    scene.instance.start();
    scene.instance.wait_to_hold(&[&item]);
    let (Scene { admin, ada, .. }, mut record) = (&scene, item.record());
    (record["title"], record["createdAt"]) = (json!("long ".repeat(99)), json!("May"));
    ada.put(ITEM, &item.key(), record);
    let entry = json!({"did": ada.did, "name": "long ".repeat(99)});
    admin.put("net.dmrg.auth.allowlist", &ada.handle, entry);
    scene.instance.start();
    scene.instance.wait_to_hold(&[&item]);
    assert!(
        User::new().run(["archive", "--url", &scene.instance.url, "list"]).ok().contains("long")
    );
    assert_eq!(scene.instance.count("pins", "removed"), 0);
}

#[test]
fn a_pin_that_the_operator_takes_away_is_made_again_and_a_direct_one_holds_nothing() {
    let Some(mut scene) = Scene::new() else { return };
    let (own, lost) = (scene.instance.kubo.add(b"own", 1), scene.publish());
    let borrowed = Item { cids: [own.clone(), own.clone()] }.publish(&scene.ada);
    scene.instance.start();
    let Scene { ada, instance, .. } = &scene;
    instance.wait_to_hold(&[&borrowed, &lost]);
    let kubo = |call: &str, cid: &str| drop(instance.kubo.call(&format!("{call}arg={cid}")));
    kubo("pin/rm?", &own);
    kubo("pin/rm?", &lost.cids[0]);
    kubo("block/rm?", &lost.cids[0]);
    let id = format!("{}/{}", ada.did, lost.key());
    User::new().run(["archive", "--url", &instance.url, "get", &id]).fails_with("has lost it");
    instance.wait_to_hold(&[&borrowed, &lost]);

    kubo("pin/rm?", &own);
    kubo("pin/add?recursive=false&", &own);
    scene.instance.start();
    scene.instance.wait_for_problem(Part::Pins, "direct pin");
    assert_eq!(scene.instance.status().held, 1);
}
