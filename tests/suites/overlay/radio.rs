//! Two communities with nothing but a radio between them, as their members use it.

use std::process::Stdio;

use lofleet_tests::{Broker, BrokerSetup, COLLECT_AT_ONCE, ObjectStore, Postgres, User, samples};
use lofleet_wire::Digest;
use serde_json::{Value, json};

use super::mesh::settled;
use super::tunnel::{BACK, Kind, OUT, RADIO, Tunnel, radio};
use super::{eventually, owner, sees, throughout};
use crate::notes::{get, invited, json, names, put, write};

/// Ada is at A. Bo's broker B may dial no address, and has a tunnel to A.
struct Valley {
    a: Broker,
    b: Broker,
    tunnel: Tunnel,
    ada: User,
    bo: User,
    id: Digest,
}

impl Valley {
    fn new(kind: Kind) -> Self {
        Self::with(kind, Broker::setup())
    }

    fn with(kind: Kind, b: BrokerSetup) -> Self {
        let a = Broker::setup().listening().start();
        let (tunnel, (ada, token)) = (Tunnel::to(&a, kind), owner(&a));
        let peer = tunnel.peer().replace("mesh://", "");
        let b = b.args(["--mesh-peer", &peer]).args(COLLECT_AT_ONCE).start();
        ada.run(["repo", "federate", "notes"]).ok();
        let bo = invited(&b, &ada);
        Self { a, b, tunnel, ada, bo, id: token.id }
    }

    /// Gives the bytes that an edit puts through the tunnel.
    fn edit(&self, from: &User, to: &User, key: &str, value: &str) -> [usize; 2] {
        settled(&self.a, &self.b, true);
        let before = self.tunnel.bytes();
        from.run(["doc", "set", "notes", "plan", key, value]).ok();
        eventually("the edit has crossed", || {
            to.run(["doc", "get", "notes", "plan", key]).stdout.trim_end() == value
        });
        eventually("it is acknowledged", || !self.tunnel.bytes_since(before).contains(&0));
        settled(&self.a, &self.b, true);
        self.tunnel.bytes_since(before)
    }

    /// Waits until `ls` says this of Bo's files.
    #[track_caller]
    fn marks(&self, expected: Value) {
        eventually(&format!("the marks are {expected}"), || {
            let listed = json(&self.bo, &["ls", "notes"]);
            let mark =
                |it: &Value| (it["name"].as_str().unwrap().to_owned(), it["waitsFor"].clone());
            Value::from_iter(listed.as_array().unwrap().iter().map(mark)) == expected
        });
    }

    /// Asks for a file, and stops the command once the broker has the request.
    fn ask_for(&self, name: &str) {
        let mut command = self.bo.command(["get", "notes", name, "--over-radio", "-o", "got"]);
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut notes =
            std::io::BufRead::lines(std::io::BufReader::new(child.stderr.take().unwrap()));
        let first = notes.next();
        child.kill().and(child.wait()).unwrap();
        let first = first.unwrap().unwrap();
        assert!(first.contains("by radio") && first.contains("to go"), "{first}");
    }
}

#[test]
fn an_invitation_leads_to_shared_edits_that_are_small_and_then_to_silence() {
    let valley @ Valley { a, b, tunnel, ada, bo, .. } = &Valley::new(RADIO);
    assert_eq!(json(bo, &["repo", "list"])[0]["brokers"].as_array().unwrap().len(), 1);
    assert!(bo.run(["repo", "list"]).ok().contains(&format!(":{}", b.port())));
    settled(a, b, true);
    println!("joining: {:?}", tunnel.bytes());
    for (round, letter) in ["a", "b", "c"].into_iter().enumerate() {
        let out = valley.edit(bo, ada, &format!("bo{round}"), &letter.repeat(100));
        let back = valley.edit(ada, bo, &format!("ada{round}"), &letter.repeat(100));
        println!("100-byte edits: {out:?} {back:?}");
        // Two packets, and a short one back. The first also starts the log of commits at both ends.
        let (most, most_back) = if round == 0 { (1150, 500) } else { (830, 100) };
        assert!(out[OUT].max(back[BACK]) <= most && out[BACK].max(back[OUT]) <= most_back);
    }

    // Longer than the silence that ends any other link.
    let before = tunnel.bytes();
    for _ in 0..6 {
        throughout("nothing is sent", || tunnel.bytes() == before && tunnel.open_streams() == 1);
    }

    tunnel.cut();
    eventually("the link is lost", || !b.is_linked_to(a));
    tunnel.mend();
    eventually("it is made again", || tunnel.bytes_since(before)[BACK] > 800);
    settled(a, b, true);
    let again = tunnel.bytes_since(before);
    println!("linking again: {again:?}");
    assert!(again[OUT].max(again[BACK]) < 1400);
    valley.edit(ada, bo, "after", "the cut");
}

#[test]
fn a_large_file_waits_until_it_is_asked_for_and_resumes_after_a_cut_and_a_restart() {
    let (mut valley, large) = (Valley::new(RADIO), samples::bytes(100_000));
    put(&valley.ada, "large", &large);
    put(&valley.ada, "larger", samples::bytes(1_000_000));
    put(&valley.ada, "small", [7; 3000]);
    valley.marks(json!({"large": "fastPath", "larger": "fastPath", "small": null}));
    let (bo, tunnel) = (&valley.bo, &valley.tunnel);
    assert_eq!(get(bo, "small"), [7; 3000]);
    let before = tunnel.bytes();
    assert!(bo.run(["ls", "notes"]).ok().contains("large  (waits for a fast path)"));
    bo.run(["get", "notes", "large"]).fails_with("--over-radio");
    let synced = json(bo, &["sync", "notes"]);
    assert_eq!((&synced["waitingFiles"], &synced["missingBlocks"]), (&json!(2), &json!(0)));
    assert_eq!(tunnel.bytes_since(before), [0, 0]);

    let has_come =
        |bytes| eventually("more has come", || tunnel.bytes_since(before)[BACK] >= bytes);
    tunnel.stall_after(Some(before[BACK] + 30_000));
    valley.ask_for("large");
    has_come(30_000);
    valley.marks(json!({"large": "radio", "larger": "fastPath", "small": null}));
    tunnel.cut();
    tunnel.stall_after(Some(before[BACK] + 60_000));
    tunnel.mend();
    has_come(60_000);
    valley.b.restart();
    tunnel.cut();
    tunnel.stall_after(None);
    tunnel.mend();
    bo.run(["get", "notes", "large", "--over-radio", "-o", "got"]).ok();
    assert!(std::fs::read(bo.path("got")).unwrap() == large);
    let spent = tunnel.bytes_since(before);
    println!("100,000 bytes, with two new links: {spent:?}");
    assert!(spent[BACK] < 115_000);
    valley.marks(json!({"large": null, "larger": "fastPath", "small": null}));
}

#[test]
fn a_transfer_takes_only_its_share_of_the_hour_and_edits_pass_it() {
    let valley @ Valley { ada, bo, tunnel, .. } = &Valley::new(radio(80_000));
    put(ada, "large", samples::bytes(300_000));
    valley.marks(json!({"large": "fastPath"}));
    let before = tunnel.bytes();
    valley.ask_for("large");
    eventually("the burst has come", || tunnel.bytes_since(before)[BACK] > 16_000);
    ada.run(["doc", "set", "notes", "plan", "task", "dig"]).ok();
    eventually("Bo reads it", || bo.run(["doc", "get", "notes", "plan", "task"]).stdout == "dig\n");
    // A quarter of an hour's bytes, and 11 more each second.
    throughout("the rest waits", || tunnel.bytes_since(before)[BACK] < 30_000);
}

#[test]
fn a_file_that_the_quota_has_no_room_for_costs_no_more_than_a_range() {
    let valley @ Valley { b, ada, bo, tunnel, id, .. } = &Valley::new(RADIO);
    let content = samples::bytes(120_000);
    put(ada, "large", &content);
    valley.marks(json!({"large": "fastPath"}));
    let quota =
        |bytes: u64| b.admin(["quota", "overlay", &id.to_string(), &bytes.to_string()]).ok();
    quota(b.overlay_bytes(*id) + 50_000);
    let before = tunnel.bytes();
    valley.ask_for("large");
    throughout("little is sent", || tunnel.bytes_since(before)[BACK] < 15_000);
    quota(10_000_000);
    bo.run(["get", "notes", "large", "--over-radio", "-o", "got"]).ok();
    assert!(std::fs::read(bo.path("got")).unwrap() == content);
}

#[test]
fn a_large_snapshot_crosses_unasked_and_history_goes_though_a_file_still_waits() {
    let valley @ Valley { b, ada, bo, id, .. } = &Valley::new(RADIO);
    let text = hex::encode(samples::bytes(45_000));
    put(ada, "large", samples::bytes(200_000));
    for version in [0, 100] {
        (0..20).for_each(|file| write(ada, &format!("small/{file}"), [version + file; 3000]));
        ada.run(["put", "notes", "small"]).ok();
    }
    valley.edit(ada, bo, "long", &text);
    eventually("B has every small version", || b.hosted()[0].wanted_objects == 1);
    let with_history = b.overlay_bytes(*id);

    ada.run(["repo", "compact", "notes"]).ok();
    eventually("B has let the history go", || b.overlay_bytes(*id) < with_history - 40_000);
    let newcomer = invited(b, ada);
    eventually("the snapshot opens", || names(&newcomer).len() == 21);
    assert!(newcomer.run(["doc", "get", "notes", "plan", "long"]).ok() == text);
    assert_eq!(get(&newcomer, "small/19"), [119; 3000]);
    newcomer.run(["get", "notes", "large"]).fails_with("--over-radio");
}

#[test]
fn a_member_at_one_replica_gets_a_file_over_the_radio_link_of_another() {
    let (Some(postgres), Some(s3)) = (Postgres::start(), ObjectStore::minio()) else { return };
    let setup = Broker::setup().database(postgres.database()).s3(&s3, &s3.bucket());
    let valley @ Valley { b, ada, tunnel, .. } = &Valley::with(RADIO, setup);
    let other = b.setup.replica().start();
    let (cy, content) = (invited(&other, ada), samples::bytes(20_000));
    put(ada, "large", &content);
    valley.marks(json!({"large": "fastPath"}));
    sees(&cy, &["large"]);
    cy.run(["get", "notes", "large"]).fails_with("--over-radio");
    cy.run(["get", "notes", "large", "--over-radio", "-o", "got"]).ok();
    assert!(std::fs::read(cy.path("got")).unwrap() == content);
    assert_eq!((tunnel.open_streams(), other.metric("lofleet_peer_links")), (1, 0.0));
}
