//! Nodes with nothing between them but emulated radios that lose 5 % of the frames, in real time.

use lofleet_api::gateway::radicle::BridgeState;
use lofleet_tests::gateway::{Air, patiently};
use lofleet_tests::radicle::{Site, hub};
use serde_json::json;

use super::wait_for_output;

const LOSS: [&str; 2] = ["--loss", "5"];
const RECEIVED: &str = "bundle_bytes_total{stage=\"received";

/// A new repository of Ada's, which Bo seeds and has.
fn share(ada: &Site, bo: &Site) -> String {
    let repo = ada.init("public");
    bo.run(&format!("rad seed {repo} --no-fetch"));
    bo.wait_for_commit(&repo, &ada.run("git rev-parse HEAD"));
    repo
}

#[test]
fn a_commit_and_an_issue_cross_and_what_is_past_the_budget_waits_for_a_fast_link() {
    let air = Air::start(2, &LOSS);
    let Some([mut ada, mut bo]) = Site::on_radio(&air) else { return };
    assert!(!ada.network.has_route_to(&bo.network));
    let repo = share(&ada, &bo);
    let before = bo.metric(RECEIVED);
    bo.wait_for_commit(&repo, &ada.push(5000));
    let bytes = bo.metric(RECEIVED) - before;
    assert!((5000.0..7000.0).contains(&bytes), "the bundle had {bytes} bytes");
    ada.run(&format!("rad follow {}", bo.id));
    bo.run(&format!("rad issue open --repo {repo} --title Blight --description Spots"));
    wait_for_output(&ada, "rad issue list", "Blight");

    let (before, commit) = (bo.metric(RECEIVED), ada.push(200_000));
    bo.wait_for_reason("past the airtime budget of 5m; clone it over a fast link");
    assert_eq!((bo.metric(RECEIVED), bo.metric("waiting")), (before, 1.0));
    assert!(lofleet_tests::Outcome::of(&mut bo.lofleet("doctor")).ok().contains("fast link"));

    let hub = hub().unwrap();
    for site in [&mut ada, &mut bo] {
        site.wire_to(&hub);
        site.start_bridge();
    }
    bo.wait_for_commit(&repo, &commit);
    bo.wait_for_bridge(&ada, BridgeState::Connected);
    lofleet_tests::wait_until("nothing waits", || bo.status().unwrap().waiting.is_empty());
    assert_eq!(bo.metric(RECEIVED), 0.0);
}

#[test]
fn a_commit_that_takes_over_three_minutes_resumes_where_it_was_cut() {
    const BYTES: usize = 95_000;
    let air = Air::start(2, &LOSS);
    let Some([mut ada, mut bo]) = Site::on_radio(&air) else { return };
    let repo = share(&ada, &bo);
    let (start, commit) = (air.seconds(), ada.push(BYTES));
    patiently("half has come", || bo.metric(RECEIVED) > BYTES as f64 / 2.0);
    (ada.gateway.process, bo.gateway.process) = (None, None);
    assert!(!bo.refs(&repo).contains(&commit));
    // The rest fits this budget, and the whole does not.
    bo.configure(json!({"airtimeBudget": "3m"}));
    [&mut ada, &mut bo].into_iter().for_each(Site::start_bridge);
    bo.wait_for_commit(&repo, &commit);
    let (rest, seconds) = (bo.metric(RECEIVED), air.seconds() - start);
    assert!(rest < BYTES as f64 * 0.6 && seconds > 180.0, "{rest} bytes, {seconds} s on the air");
    assert_eq!(ada.metric("bundle_bytes_total"), 0.0);
}
