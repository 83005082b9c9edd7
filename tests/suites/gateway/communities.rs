//! Two communities that have never had IP between them, at SF7 and 125 kHz.

use lofleet_tests::gateway::{Gateway, Villages, patiently};
use lofleet_tests::{Process, samples};

use crate::notes::{json, put};

const LOSS: [&str; 2] = ["--loss", "10"];

/// The bytes that the second broker has got through its tunnel.
fn received(villages: &Villages) -> f64 {
    villages.gateways[1].metric("tunnel_bytes_total{direction=\"received\"")
}

fn edit_at_both_ends(villages: &Villages) {
    for (side, key) in ["beans", "peas"].into_iter().enumerate() {
        villages.members[side].run(["doc", "set", "notes", "plan", key, "in May"]).ok();
    }
    villages.wait_for(0, "peas", "in May");
    villages.wait_for(1, "beans", "in May");
    let [ada, bo] =
        villages.members.each_ref().map(|it| json(it, &["doc", "get", "notes", "plan"]));
    assert_eq!(ada, bo);
    let packets = villages.air.packets();
    let fates = packets.iter().flat_map(|packet| packet["fates"].as_array().unwrap());
    assert!(fates.into_iter().any(|it| it["fate"] == "lost"));
}

#[test]
fn an_invitation_becomes_a_document_edited_at_both_ends() {
    let Some(villages) = Villages::start(2, &LOSS) else { return };
    villages.share();
    edit_at_both_ends(&villages);
}

#[test]
fn so_it_does_through_a_relay_that_neither_trusts() {
    let Some(villages) = Villages::start(3, &[LOSS[0], LOSS[1], "--chain"]) else { return };
    let mut relay = Gateway::new().unwrap();
    relay.plug(&villages.air, 1);
    relay.start();
    villages.share();
    edit_at_both_ends(&villages);
    assert!(villages.gateways.iter().all(|it| it.status().peers[0].hops == Some(2)));
}

#[test]
fn so_it_does_after_a_gateway_is_killed_in_mid_transfer() {
    let Some(mut villages) = Villages::start(2, &LOSS) else { return };
    villages.share();
    let (long, before) = (hex::encode(samples::bytes(3000)), received(&villages));
    villages.members[0].run(["doc", "set", "notes", "plan", "long", &long]).ok();
    patiently("it is under way", || received(&villages) > before + 400.0);
    villages.gateways[0].process = None;
    assert!(!villages.members[1].run(["doc", "get", "notes", "plan", "long"]).success);
    villages.gateways[0].start();
    edit_at_both_ends(&villages);
    villages.wait_for(1, "long", &long);
}

#[test]
fn a_large_file_waits_until_it_is_asked_for_and_resumes_after_a_gateway_is_killed() {
    let Some(mut villages) = Villages::start(2, &[]) else { return };
    villages.share();
    let content = samples::bytes(12_000);
    put(&villages.members[0], "map", &content);
    let waits_for = || json(&villages.members[1], &["ls", "notes"])[0]["waitsFor"].clone();
    patiently("ls marks it", || waits_for() == "fastPath");
    let (before, args) = (received(&villages), ["get", "notes", "map", "--over-radio"]);
    let mut get = Process::spawn(&mut villages.members[1].command(args));
    patiently("most of it has crossed", || received(&villages) > before + 8000.0);
    villages.gateways[0].process = None;
    assert!(get.exit_status().is_none() && get.log().contains("to go"), "{}", get.log());
    villages.gateways[0].start();
    patiently("it is there", || get.exit_status().is_some());
    assert!(std::fs::read(villages.members[1].path("map")).unwrap() == content);
    // To start again would take 8,000 bytes more than the file.
    assert!(received(&villages) - before < 19_500.0, "{}", received(&villages) - before);
}
