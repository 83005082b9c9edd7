//! Nodes whose bridges reach each other through a Reticulum relay, by TCP.

use std::io::Read;
use std::net::TcpStream;

use lofleet_api::gateway::radicle::BridgeState;
use lofleet_tests::gateway::patiently;
use lofleet_tests::radicle::{Site, hub};
use lofleet_tests::{Outcome, wait_until};
use rustix::process::Signal;
use serde_json::json;

use super::{on_backbone, wait_for_output};

fn port(site: &Site) -> u16 {
    site.status().unwrap().bridges[0].port.unwrap()
}

/// Bo's checkout of a new repository of Ada's.
fn clone(ada: &Site, bo: &Site) -> String {
    let repo = ada.init("public");
    wait_for_output(bo, "rad node routing --json", &repo);
    bo.run(&format!("rad clone {repo} ."));
    repo
}

#[test]
fn a_clone_works_and_a_push_an_issue_and_a_patch_arrive_by_themselves() {
    let Some((_hub, [ada, bo])) = on_backbone() else { return };
    let repo = clone(&ada, &bo);
    assert_eq!(bo.run("git rev-parse HEAD"), ada.run("git rev-parse HEAD"));
    bo.wait_for_commit(&repo, &ada.push(2_000_000));
    bo.run("rad issue open --title Blight --description Spots");
    wait_for_output(&ada, "rad issue list", "Blight");
    bo.commit(100);
    bo.run("git push rad HEAD:refs/patches -o patch.message=Mulch");
    wait_for_output(&ada, "rad patch list", "Mulch");
    assert_eq!([&ada, &bo].map(|it| it.metric("bundle_bytes_total")), [0.0; 2]);

    // The node is told nothing of this one, so only the bridge's signal can bring it.
    let commit = ada.commit(100);
    ada.run("git push rad main -o no-sync");
    bo.wait_for_commit(&repo, &commit);
}

#[test]
fn a_restart_of_either_node_or_bridge_heals_and_what_was_pushed_meanwhile_arrives() {
    let Some((_hub, mut sites)) = on_backbone() else { return };
    let repo = clone(&sites[0], &sites[1]);
    let ports = sites.each_ref().map(port);
    for (side, is_node) in [(0, true), (1, true), (0, false), (1, false)] {
        match is_node {
            true => sites[side].node = None,
            false => sites[side].gateway.process = None,
        }
        let commit = sites[0].push(1000);
        assert!(!sites[1].refs(&repo).contains(&commit) || (side, is_node) == (0, true));
        if is_node {
            sites[side].start_node()
        } else {
            sites[side].start_bridge()
        }
        sites[1].wait_for_commit(&repo, &commit);
        for side in [0, 1] {
            sites[side].wait_for_bridge(&sites[1 - side], BridgeState::Connected);
        }
        patiently("the nodes have a session", || {
            let sync = format!("rad sync {repo} --fetch --seed {}", sites[0].id);
            Outcome::of(&mut sites[1].command(&sync)).stdout.contains("Fetched")
        });
    }
    assert_eq!(sites.each_ref().map(port), ports);
}

#[test]
fn streams_share_one_link_up_to_the_limit_and_a_guest_gets_no_note() {
    let Some((_hub, [ada, bo])) = on_backbone() else { return };
    let links = || ada.log().matches(" linked ").count();
    let (before, port) = (links(), port(&ada));
    let dial = || TcpStream::connect(("127.0.0.1", port)).unwrap();
    let streams =
        |count| wait_until("they are open", || bo.gateway.status().peers[0].streams == count);
    streams(1);
    let thread = std::thread::scope(|scope| {
        let inside = scope.spawn(|| {
            ada.network.move_in();
            let open = [(); 3].map(|()| dial());
            streams(4);
            assert_eq!(dial().read(&mut [0]).unwrap(), 0);
            drop(open);
        });
        inside.join()
    });
    thread.unwrap();
    assert_eq!((links(), ada.metric("refusals_total{reason=\"limit\"}")), (before, 1.0));

    ada.gateway.run(["signal", "for operators"]).ok();
    ada.init("public");
    wait_until("a later signal has come", || {
        bo.gateway.metric("signals_total{direction=\"received") > 0.0
    });
    let signals = bo.gateway.run(["signals"]).ok();
    assert!(signals.contains("#2  kind 2") && !signals.contains("#1"), "{signals}");
}

#[test]
fn a_seed_takes_what_is_listed_passes_it_on_and_keeps_its_node_running() {
    let Some((hub, mut ada)) = hub().zip(Site::new(1)) else { return };
    let [mut bo, mut seed] = [Site::new(2), Site::empty(3)].map(Option::unwrap);
    let (unlisted, repo) = (ada.init("public"), ada.init("public"));
    let (blocked, invited) = (bo.init("public"), bo.init("public"));
    seed.home = seed.gateway.path("data/radicle/home");
    seed.wire_to(&hub);
    seed.gateway
        .start_as(seed.lofleet(&format!("seed --seed {repo} --seed-from did:key:{}", bo.id)));
    seed.id = seed.run("rad self --did").replace("did:key:", "");
    seed.run(&format!("rad block {blocked}"));
    for site in [&mut ada, &mut bo] {
        site.wire_to(&hub);
        site.configure(json!({"nodes": [seed.id]}));
        site.start_bridge();
    }
    seed.wait_for_commit(&repo, &ada.push(100));
    seed.wait_for_commit(&invited, &bo.run("git rev-parse HEAD"));
    bo.run(&format!("rad seed {repo} --no-fetch"));
    bo.wait_for_commit(&repo, &ada.push(100));
    assert_eq!([&ada, &bo].map(|it| it.status().unwrap().bridges.len()), [1, 1]);

    seed.run("rad node stop");
    bo.wait_for_commit(&repo, &ada.push(100));
    assert_eq!(seed.metric("node_restarts_total"), 1.0);
    assert_eq!([unlisted, blocked].map(|it| seed.storage(&it).exists()), [false; 2]);
    let config = std::fs::read_to_string(seed.home.join("config.json")).unwrap();
    assert!(!config.contains("radicle.network"), "{config}");

    // A node that outlives a killed gateway is replaced by the next one.
    seed.gateway.start_as(seed.lofleet("seed"));
    bo.wait_for_commit(&repo, &ada.push(100));
    let process = seed.gateway.process.as_mut().unwrap();
    process.signal(Signal::TERM);
    assert!(process.wait().success() && seed.control().is_none());
}

#[test]
fn nodes_that_do_not_listen_get_bundles_which_outlast_a_fault_and_a_block() {
    let Some(hub) = hub() else { return };
    let [Some(mut ada), Some(mut bo)] = [1, 2].map(Site::empty) else { return };
    for site in [&mut ada, &mut bo] {
        site.make_home("", &[]);
        site.start_node();
        site.wire_to(&hub);
        site.gateway.config["announceInterval"] = json!("20s");
        site.start_bridge();
    }
    let repo = ada.init("public");
    bo.run(&format!("rad seed {repo} --no-fetch"));
    patiently("it has come", || bo.metric("fetches_total{result=\"done\",way=\"bundle") == 1.0);

    // Nothing can be unpacked while a file stands in this folder's place.
    let obstacle = bo.gateway.path("data/radicle/staging/draft");
    std::fs::write(&obstacle, "").unwrap();
    let commit = ada.push(1000);
    bo.wait_for_reason("staging/draft");
    let bytes = bo.metric("bundle_bytes_total{stage=\"received");
    std::fs::remove_file(obstacle).unwrap();
    bo.wait_for_commit(&repo, &commit);
    assert_eq!(bo.metric("bundle_bytes_total{stage=\"received"), bytes);

    bo.run(&format!("rad block {}", ada.id));
    wait_until("it is forgotten", || bo.status().unwrap().bridges.is_empty());
    let commit = ada.push(1000);
    patiently("it is refused", || bo.metric("refusals_total{reason=\"unlisted") > 0.0);
    bo.run(&format!("rad unblock {}", ada.id));
    bo.wait_for_commit(&repo, &commit);
}

#[test]
fn a_bridge_that_has_missed_many_signals_is_sent_none_of_them_and_catches_up() {
    let Some((hub, [ada, bo])) = on_backbone() else { return };
    let repo = clone(&ada, &bo);
    let signals =
        |site: &Site, way: &str| site.gateway.metric(&format!("signals_total{{direction=\"{way}"));
    wait_until("the first has come", || signals(&bo, "received") == 1.0);
    let cable = |is_in| bo.network.plug(hub.namespace.as_ref().unwrap(), is_in);
    cable(false);
    patiently("the link has ended", || !ada.gateway.status().peers[0].linked);
    let commits = [2.0, 3.0, 4.0, 5.0].map(|count| {
        let commit = ada.push(100);
        wait_until("it is signalled", || signals(&ada, "sent") >= count);
        commit
    });
    cable(true);
    bo.wait_for_commit(&repo, &commits[3]);
    assert_eq!(signals(&bo, "received"), 1.0);
}
