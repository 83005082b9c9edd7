//! A real bridge and node, beside a gateway that lies to them or pries.

use std::collections::BTreeMap;

use lofleet_api::gateway::radicle::{BridgeState, NodeId, RepoId};
use lofleet_radicle::wire::{News, Proof, Reply, Request, Want};
use lofleet_tests::gateway::Gateway;
use lofleet_tests::radicle::{Site, hub};
use lofleet_tests::{Outcome, wait_until};
use lofleet_wire::Wire;

use super::stranger::{Stranger, with_stranger};

fn bridged(number: u8, hub: &Gateway) -> Option<Site> {
    let mut site = Site::new(number)?;
    site.wire_to(hub);
    site.start_bridge();
    wait_until("it is on the backbone", || site.gateway.status().backbone[0].connected);
    Some(site)
}

fn want(repo: &str) -> Request {
    let (repo, namespaces) = (repo.parse().unwrap(), BTreeMap::new());
    Request::Want(Want { repo, namespaces, others: true, most_bytes: u32::MAX, resume: None })
}

#[track_caller]
fn assert_refused(reply: Reply, words: &str) {
    assert!(matches!(&reply, Reply::Refused(why) if why.contains(words)), "{reply:?}");
}

#[test]
fn a_bridge_that_claims_anothers_node_is_ignored() {
    let Some(hub) = hub() else { return };
    let Some((mut ada, bo)) = bridged(1, &hub).zip(bridged(2, &hub)) else { return };
    bo.wait_for_bridge(&ada, BridgeState::Connected);
    ada.gateway.process = None;
    let (repo, adas) = (bo.init("public"), std::fs::read(ada.gateway.path("data/radicle/proof")));
    with_stranger(&hub, async |mut stranger| {
        let node = ada.id.parse::<NodeId>().unwrap().0;
        let claims =
            [Proof { node, ..stranger.proof.clone() }, Proof::from_bytes(adas.unwrap()).unwrap()];
        stranger.proof = claims[1].clone();
        stranger.be_met().await;
        wait_until("it says so", || {
            bo.log().contains(&format!("has not named the gateway {}", stranger.address))
        });
        for claim in claims {
            stranger.proof = claim;
            assert_refused(stranger.meet(&bo).await, "has not named");
        }
        for request in [Request::Tunnel, want(&repo)] {
            assert_eq!(stranger.ask(&bo, request).await, Reply::Unmet);
        }
        let bridges = bo.status().unwrap().bridges;
        assert_eq!(
            Vec::from_iter(bridges.iter().map(|it| it.address.to_string())),
            [&*ada.gateway.address]
        );
    });
    ada.start_bridge();
    ada.run(&format!("rad seed {repo} --no-fetch"));
    ada.wait_for_commit(&repo, &bo.push(100));
}

#[test]
fn nothing_about_a_private_repository_is_announced_sent_or_asked_for() {
    let Some(hub) = hub() else { return };
    let Some(ada) = bridged(1, &hub) else { return };
    let earlier = ada.init("private");
    // One that the user has been told of, and does not have yet.
    ada.run("rad seed rad:z3gqcJUoA1n9HaHKufZs5FCSGazv5 --no-fetch");
    with_stranger(&hub, async |mut stranger| {
        stranger.be_met().await;
        stranger.meet(&ada).await;
        // The next repository that a signal names.
        let next_news = async |stranger: &mut Stranger| loop {
            let body = stranger.signals.recv().await.unwrap().body;
            if let News::Changed(change) = News::from_bytes(body).unwrap() {
                break change.repo.to_string();
            }
        };
        let private = ada.init("private");
        ada.push(100);
        let turned = ada.init("public");
        assert_eq!(next_news(&mut stranger).await, turned);
        wait_until("it is counted", || ada.metric("repositories") == 1.0);
        assert!(matches!(stranger.ask(&ada, want(&turned)).await, Reply::Bundle(_)));
        ada.run("rad id update --visibility private --title Hide --description Hide --no-confirm");
        assert_eq!(stranger.ask(&ada, want(&turned)).await, Reply::Nothing);
        ada.push(100);
        wait_until("it is withdrawn", || ada.metric("repositories") == 0.0);
        let public = ada.init("public");
        assert_eq!(next_news(&mut stranger).await, public);

        let Reply::Met(met) = stranger.meet(&ada).await else { panic!() };
        assert_eq!(
            Vec::from_iter(met.catalogue.unwrap().keys().map(|it| it.to_string())),
            [&*public]
        );
        let signals = ada.gateway.run(["signals"]).ok();
        let count =
            |repo: &str| signals.matches(&hex::encode(repo.parse::<RepoId>().unwrap().0)).count();
        assert_eq!(
            [&earlier, &private, &turned, &public].map(|it| count(it)),
            [0, 0, 1, 1],
            "{signals}"
        );
        for repo in [&earlier, &private, &turned] {
            assert_eq!(stranger.ask(&ada, want(repo)).await, Reply::Nothing);
            stranger.announce(repo).await;
        }
        for _ in 0..2 {
            stranger.announce(&public).await;
            stranger.be_asked(&public).await.have_nothing().await;
        }
    });
}

/// A bundle of a copy of Ada's storage, after `script` has run in that.
fn bundle(ada: &Site, repo: &str, script: &str) -> Vec<u8> {
    let (copy, storage) = (tempfile::tempdir().unwrap(), ada.storage(repo));
    let script = format!(
        "cp -r {}/. .; own=refs/namespaces/{}/refs; {script}; git bundle create -q out --all",
        storage.display(),
        ada.id
    );
    Outcome::of(ada.command("sh -ec").arg(script).current_dir(&copy)).ok();
    std::fs::read(copy.path().join("out")).unwrap()
}

/// Puts a commit on Ada's branch and in her list of refs, beside the signature that she made before.
const FORGERY: &str = r#"
    old=$(git rev-parse $own/heads/main)
    new=$(git commit-tree -p $old -m Forged $old^{tree})
    git update-ref $own/heads/main $new
    list=$(git cat-file blob $own/rad/sigrefs:refs | sed s/$old/$new/ | git hash-object -w --stdin)
    tree=$(git ls-tree $own/rad/sigrefs | sed "/refs$/s/blob [0-9a-f]*/blob $list/" | git mktree)
    git update-ref $own/rad/sigrefs $(git commit-tree -p $own/rad/sigrefs -m Update $tree)"#;

#[test]
fn a_tampered_bundle_changes_nothing() {
    let Some(hub) = hub() else { return };
    let Some((ada, bo)) = Site::new(1).zip(bridged(2, &hub)) else { return };
    let (other, repo) = (ada.init("public"), ada.init("public"));
    bo.run(&format!("rad seed {repo} --no-fetch"));
    with_stranger(&hub, async |mut stranger| {
        stranger.be_met().await;
        wait_until("it is met", || bo.status().is_some_and(|it| !it.bridges.is_empty()));
        // First to a node that lacks the repository, and then to one that has it.
        for _ in 0..2 {
            let (before, commit) = (bo.refs(&repo), ada.push(5000));
            let honest = bundle(&ada, &repo, "true");
            let mut flipped = honest.clone();
            flipped[honest.len() - 2000] ^= 1;
            let (forged, foreign) = (bundle(&ada, &repo, FORGERY), bundle(&ada, &other, "true"));
            let by_radicle = ["threshold", "has not signed"];
            let by_git = ["corrupt", "inflate", "early EOF"];
            let cut = &honest[..honest.len() / 2];
            for (tampered, reasons) in [
                (&forged[..], &by_radicle[..]),
                (&flipped, &by_git),
                (&foreign, &[""]),
                (cut, &by_git),
            ] {
                stranger.announce(&repo).await;
                let rejections = || bo.log().matches("was not taken").count();
                let (asked, count) = (stranger.be_asked(&repo).await, rejections());
                asked.send(tampered, tampered).await;
                wait_until("it is rejected", || rejections() > count);
                assert_eq!(bo.refs(&repo), before);
                let log = bo.log();
                let why = log.rsplit("was not taken").next().unwrap();
                assert!(reasons.iter().any(|it| why.contains(it)), "{why}");
            }
            // It is tried again from the spool, since the fault might have been the node's.
            let count = bo.log().matches("was not taken").count();
            wait_until("it is tried again", || bo.log().matches("was not taken").count() > count);
            // One that was damaged on the way is asked for again.
            stranger.announce(&repo).await;
            stranger.be_asked(&repo).await.send(&flipped, &honest).await;
            stranger.be_asked(&repo).await.send(&honest, &honest).await;
            bo.wait_for_commit(&repo, &commit);
            wait_until("nothing waits", || bo.metric("waiting") == 0.0);
        }
    });
    assert_eq!(std::fs::read_dir(bo.home.join("storage")).unwrap().count(), 1);
}
