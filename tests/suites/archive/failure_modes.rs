//! One test for each way in which a part can be missing, or a signal unwanted.

use lofleet_api::gateway::archive::Part;
use lofleet_tests::Browser;

use super::Scene;
use super::pds::Account;

#[test]
fn an_instance_that_was_offline_during_a_publication_pins_it_when_it_starts() {
    let Some(mut scene) = Scene::new() else { return };
    scene.instance.start();
    scene.instance.stop();
    let item = scene.publish();
    scene.instance.start();
    scene.instance.wait_to_hold(&[&item]);
}

#[test]
fn with_no_path_on_the_mesh_the_timer_finds_publications_and_withdrawals() {
    let Some(mut scene) = Scene::new() else { return };
    scene.instance.set("catchUpInterval", "2s");
    scene.instance.start();
    let item = scene.publish();
    scene.instance.wait_to_hold(&[&item]);
    item.withdraw(&scene.ada);
    scene.instance.wait_to_hold(&[]);
    assert_eq!(scene.instance.gateway.metric("archive_signals_total"), 0.0);
}

#[test]
fn a_pin_that_fails_while_kubo_is_down_is_made_when_it_is_back() {
    let Some((mut scene, signaller)) = Scene::with_signaller() else { return };
    scene.instance.kubo.process = None;
    let item = scene.publish();
    signaller.pin(&scene.ada, &item);
    scene.instance.wait_for_problem(Part::Kubo, "cannot be reached");
    scene.instance.wait_until("the item waits", |status| status.waiting == 1);
    scene.instance.kubo.start();
    scene.instance.kubo.connect(&scene.source);
    scene.instance.wait_to_hold(&[&item]);
    scene.instance.wait_until("all is well", |status| status.problems.is_empty());
}

#[test]
fn a_signal_that_comes_twice_pins_once_and_one_withdrawal_undoes_it() {
    let Some((scene, signaller)) = Scene::with_signaller() else { return };
    let (item, Scene { ada, instance, .. }) = (scene.publish(), &scene);
    for count in 1..=2 {
        signaller.pin(ada, &item);
        instance.wait_for_signals("followed", count);
        instance.wait_to_hold(&[&item]);
    }
    item.withdraw(ada);
    signaller.unpin(ada, &item);
    instance.wait_to_hold(&[]);
    assert_eq!(instance.count("pins", "made"), 2);
}

#[test]
fn a_signal_about_an_account_that_is_not_allowed_is_dropped_unread() {
    let Some((scene, signaller)) = Scene::with_signaller() else { return };
    let stranger = Account::new("stranger");
    signaller.bind(&stranger);
    signaller.pin(&stranger, &scene.files().publish(&stranger));
    scene.instance.wait_for_signals("unlisted", 1);
    let item = scene.publish();
    signaller.pin(&scene.ada, &item);
    scene.instance.wait_to_hold(&[&item]);
    assert_eq!(
        [stranger.requests("getRecord"), stranger.requests("listRecords")].concat(),
        [""; 0]
    );
}

#[test]
fn while_the_allowlist_cannot_be_read_a_sign_in_is_refused_and_its_token_revoked() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    let item = scene.publish();
    scene.instance.set("allowlistTtl", "1s");
    scene.instance.start();
    let Scene { admin, ada, instance, .. } = &scene;
    admin.fail("", 503);
    instance.wait_for_problem(Part::Allowlist, "503");
    instance.try_to_sign_in(&browser, &ada.did);
    browser.wait_for("the allowlist cannot be read");
    assert_eq!((ada.grants(), instance.count("logins", "refused")), (0, 1));
    admin.heal();
    instance.wait_until("it can be read", |status| status.problems.is_empty());
    instance.sign_in(&browser, ada);
    assert_eq!(ada.grants(), 1);
    instance.wait_to_hold(&[&item]);
    assert_eq!(instance.count("pins", "removed"), 0);
}
