//! Signals between two gateways that are joined by TCP.

use lofleet_tests::gateway::{Gateway, patiently};
use serde_json::json;

fn send(gateway: &Gateway, notes: &[String]) {
    notes.iter().for_each(|note| drop(gateway.run(["signal", note]).ok()));
}

#[test]
fn a_peer_that_was_away_gets_each_signal_once_and_in_order_even_after_a_log_is_lost() {
    let Some([mut a, mut b]) = Gateway::pair() else { return };
    a.wire_to(&mut b);
    a.start();
    let mut notes = Vec::from_iter((0..30).map(|number| format!("note {number}")));
    send(&a, &notes);
    a.start();
    b.start();
    patiently("they arrive", || b.notes() == notes);

    // The sender starts again from its exported identity alone, so its numbers start again too.
    std::fs::write(a.path("kept"), a.run(["export-identity"]).ok()).unwrap();
    (a.config["identityFile"], a.config["dataDir"]) = (json!("kept"), json!("new"));
    a.start();
    assert_eq!(a.status().address.to_string(), a.address);
    let later = ["ü".repeat(160), "\u{1b}[2J".into()];
    send(&a, &later);
    notes.extend(later.clone());
    patiently("the later ones arrive", || b.notes() == notes);
    assert!(b.run(["signals"]).ok().ends_with("other  #2  \\u{1b}[2J"));
    a.run(["signal", &"x".repeat(321)]).fails_with("a signal holds 320 bytes");

    // The receiver loses its log, and only an announce tells it that there is something to fetch.
    b.process = None;
    for end in ["", "-wal", "-shm"] {
        std::fs::remove_file(b.path(&format!("data/signals.sqlite{end}"))).unwrap();
    }
    b.start();
    patiently("they come again", || b.notes() == later);
}

#[test]
fn signals_need_the_identity_and_commands_say_when_they_reach_the_wrong_gateway() {
    let Some([mut a, mut b]) = Gateway::pair() else { return };
    a.run(["status"]).fails_with("is it running?");
    a.start();
    assert!(a.admin_page("/readyz").is_some() && a.admin_page("/admin/v0/signals").is_none());
    b.config["adminListen"] = a.config["adminListen"].clone();
    for args in [&["signal", "hello"][..], &["signals"], &["status"]] {
        b.run(args).fails_with("another gateway answers");
    }
    assert_eq!(a.run(["signals"]).ok(), "");
}
