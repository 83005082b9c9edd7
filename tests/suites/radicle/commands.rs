//! What a user meets on the way to a first bridge.

use lofleet_api::gateway::radicle::BridgeState;
use lofleet_tests::radicle::{HUB, Site, hub};
use lofleet_tests::{Outcome, wait_until};

#[track_caller]
fn assert_doctor_says(outcome: Outcome, is_well: bool, lines: &[(&str, &str)]) {
    for (level, words) in lines {
        let is_it = |line: &str| line.starts_with(level) && line.contains(words);
        assert!(outcome.stdout.lines().any(is_it), "{level} {words}: {outcome:#?}");
    }
    assert_eq!(outcome.success, is_well, "{outcome:#?}");
}

#[test]
fn the_doctor_and_the_bridge_say_what_to_fix_until_it_works() {
    let Some((hub, mut ada)) = hub().zip(Site::empty(1)) else { return };
    let run = |site: &Site, line: &str| Outcome::of(&mut site.lofleet(line));
    let bare = Outcome::of(ada.lofleet("doctor --python /none").env("PATH", "/none"));
    let missing = ["cannot run git", "cannot run radicle-node", "no Reticulum", "`rad auth`"];
    assert_doctor_says(bare, false, &missing.map(|words| ("fix", words)));
    let bridge = format!("bridge --backbone {HUB}");
    run(&ada, "bridge").fails_with("--backbone");
    run(&ada, &bridge).fails_with("`rad auth`");
    run(&ada, &format!("{bridge} --seed notes")).fails_with("rad:z");
    run(&ada, &format!("{bridge} --airtime-budget long")).fails_with("such as 90s");
    run(&ada, &format!("{bridge} --rad-home /{}", "a".repeat(100))).fails_with("too long");

    // A key with a passphrase, and a node that does not listen, as `rad auth` makes them.
    ada.make_home("open sesame", &[]);
    ada.network.connect(hub.namespace.as_ref().unwrap());
    run(&ada, &bridge).fails_with("RAD_PASSPHRASE");
    Outcome::of(ada.lofleet(&bridge).env("RAD_PASSPHRASE", "wrong")).fails_with("does not unlock");
    std::fs::write(ada.gateway.path("work/word"), "\u{feff}open sesame\r\n").unwrap();
    ada.gateway.start_as(ada.lofleet(&format!("{bridge} --password-file word")));
    assert!(!ada.log().contains("sesame"));
    // It is needed only once.
    ada.gateway.start_as(ada.lofleet(&bridge));
    wait_until("it has looked", || ada.status().is_some());
    assert_doctor_says(run(&ada, "doctor"), false, &[("fix", "`rad node start`"), ("ok", &ada.id)]);

    let mut node = ada.command("radicle-node");
    ada.node = Some(lofleet_tests::Process::spawn(node.env("RAD_PASSPHRASE", "open sesame")));
    let mut bo = Site::new(2).unwrap();
    bo.wire_to(&hub);
    bo.start_bridge();
    ada.wait_for_bridge(&bo, BridgeState::Connected);
    assert_doctor_says(
        run(&ada, "doctor"),
        true,
        &[("note", "node.listen"), ("ok", "is connected")],
    );
    assert!(ada.gateway.run(["status"]).ok().contains(&format!("{} is connected", bo.id)));

    let file = ada.gateway.path("data/radicle/bridges.json");
    ada.gateway.process = None;
    std::fs::write(&file, r#"{"version": 2, "bridges": []}"#).unwrap();
    run(&ada, &bridge).fails_with("needs a newer version of Lofleet");
    assert!(std::fs::read_to_string(file).unwrap().contains("2"));
}

#[test]
fn a_new_seeds_home_takes_no_folder_beside_it() {
    let Some(mut site) = Site::empty(1) else { return };
    let (own, made) =
        (site.gateway.path("work/node.new"), site.gateway.path("work/node/config.json"));
    std::fs::create_dir_all(&own).unwrap();
    std::fs::write(own.join("notes"), "mine").unwrap();
    site.gateway.start_as(site.lofleet(&format!("seed --backbone {HUB} --rad-home node")));
    wait_until("the home is made", || made.exists());
    assert!(own.join("notes").exists());
}
