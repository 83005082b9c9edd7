//! Two communities that have never had IP between them, at SF7 and 125 kHz with 10 % of frames lost.

use lofleet_tests::gateway::{Gateway, Villages, patiently};
use lofleet_tests::samples;

use crate::notes::json;

const LOSS: [&str; 2] = ["--loss", "10"];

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
    let received =
        |it: &Villages| it.gateways[1].metric("tunnel_bytes_total{direction=\"received\"");
    let (long, before) = (hex::encode(samples::bytes(3000)), received(&villages));
    villages.members[0].run(["doc", "set", "notes", "plan", "long", &long]).ok();
    patiently("it is under way", || received(&villages) > before + 400.0);
    villages.gateways[0].process = None;
    assert!(!villages.members[1].run(["doc", "get", "notes", "plan", "long"]).success);
    villages.gateways[0].start();
    edit_at_both_ends(&villages);
    villages.wait_for(1, "long", &long);
}
