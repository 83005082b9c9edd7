//! What members do with no admin's help: joining from a link, changing keys, and working on laptops.

use lofleet_tests::{Broker, COLLECT_AT_ONCE, User, samples};

use super::{eventually, owner, problem, sees};
use crate::notes::{get, invited, names, put};

#[test]
fn a_link_brings_a_repository_through_the_guests_own_broker_until_they_stop_it() {
    let [a, b] = [(); 2].map(|()| Broker::setup().peering().start());
    let ((ada, token), content) = (owner(&a), samples::bytes(2_000_000));
    put(&ada, "first", &content);
    ada.run(["repo", "federate", "notes"]).ok();
    let bo = invited(&b, &ada);
    sees(&bo, &["first"]);
    assert!(get(&bo, "first") == content);
    assert!(put(&bo, "second", "from B").ends_with("on the broker"));
    sees(&ada, &["first", "second"]);
    assert_eq!(get(&ada, "second"), b"from B");
    for (broker, user) in [(&a, &ada), (&b, &bo)] {
        let hosted = Vec::from_iter(broker.hosted().iter().map(|it| (it.id, it.asked_by)));
        assert_eq!(hosted, [(token.id, user.key().parse().ok())]);
    }

    eventually("A shows the link", || a.is_linked_to(&b));
    bo.run(["repo", "federate", "notes", "--stop"]).ok();
    eventually("the link has ended", || b.hosted().is_empty() && !a.is_linked_to(&b));
}

#[test]
fn a_link_without_peers_uses_the_guests_own_broker_if_they_have_no_other_account() {
    let [a, b] = [(); 2].map(|()| Broker::setup().listening().start());
    let ((ada, token), bo) = (owner(&a), User::member_of(&b));
    put(&ada, "plan", "dig");
    let link = ada.run(["repo", "invite", "notes", &bo.key()]).ok();
    a.host(&token, &[]);
    b.host(&token, &["--peer", &a.peer_address()]);
    bo.run(["repo", "join", &link]).ok();
    sees(&bo, &["plan"]);
    assert_eq!(get(&bo, "plan"), b"dig");
}

#[test]
fn a_broker_with_no_peer_flags_refuses_a_member_and_names_them() {
    let broker = Broker::start();
    let (ada, _) = owner(&broker);
    for flag in ["--peer-listen", "--peer-allow", "--upstream"] {
        ada.run(["repo", "federate", "notes"]).fails_with(flag);
    }
    assert!(broker.hosted().is_empty());
}

#[test]
fn federation_goes_on_after_a_revocation_and_a_compaction_which_shrinks_the_remote_broker() {
    let [a, b] = [(); 2].map(|()| Broker::setup().peering().args(COLLECT_AT_ONCE).start());
    let (ada, token) = owner(&a);
    ada.run(["repo", "federate", "notes"]).ok();
    let [bo, eve] = [(); 2].map(|()| invited(&b, &ada));
    let versions = [(); 4].map(|()| samples::bytes(1_000_000));
    versions.iter().for_each(|version| _ = put(&ada, "large", version));
    eventually("B has every version", || b.has_fetched(token.id, 4_000_000));
    sees(&eve, &["large"]);

    ada.run(["repo", "revoke", "notes", &eve.key()]).ok();
    put(&ada, "revoked-a", "new keys");
    sees(&bo, &["large", "revoked-a"]);
    put(&bo, "revoked-b", "new keys");
    sees(&ada, &["large", "revoked-a", "revoked-b"]);
    eve.run(["sync", "notes"]).fails_with("revoked you");
    assert_eq!(names(&eve), ["large"]);

    ada.run(["repo", "compact", "notes"]).ok();
    eventually("B has let the old versions go", || b.overlay_bytes(token.id) < 1_500_000);
    put(&ada, "then-a", "compacted");
    put(&bo, "then-b", "compacted");
    let (newcomer, all) =
        (invited(&b, &ada), ["large", "revoked-a", "revoked-b", "then-a", "then-b"]);
    for user in [&ada, &bo, &newcomer] {
        sees(user, &all);
    }
    eventually("B lacks nothing", || b.has_fetched(token.id, 1_000_000));
    drop(a);
    assert!(get(&newcomer, "large") == versions[3]);
    assert_eq!(get(&newcomer, "revoked-b"), b"new keys");
}

#[test]
fn two_laptops_converge_without_their_upstream_which_catches_up_when_it_starts() {
    let upstream = Broker::setup().listening().start();
    let (address, upstream) = (upstream.peer_address(), upstream.into_setup());
    let laptops =
        [(); 2].map(|()| Broker::setup().peering().args(["--upstream", &address]).start());
    let (ada, token) = owner(&laptops[0]);
    ada.run(["repo", "federate", "notes"]).ok();
    let (bo, cy) = (invited(&laptops[1], &ada), User::new());
    let link = ada.run(["repo", "invite", "notes", &cy.key()]).ok();
    let contents = [(); 2].map(|()| samples::bytes(1_000_000));
    put(&ada, "adas", &contents[0]);
    put(&bo, "bos", &contents[1]);
    let reads_both = |user: &User| {
        sees(user, &["adas", "bos"]);
        assert!([get(user, "adas"), get(user, "bos")] == contents);
    };
    reads_both(&ada);
    reads_both(&bo);

    let upstream = upstream.member(laptops[0].key()).member(laptops[1].key()).start();
    eventually("the upstream has both files", || upstream.has_fetched(token.id, 2_000_000));
    drop(laptops);
    cy.run(["login", &upstream.admin(["invite", "cy"]).ok()]).ok();
    cy.run(["repo", "join", &link]).ok();
    reads_both(&cy);
}

#[test]
fn an_upstream_hosts_nothing_for_an_edge_broker_until_that_is_a_member() {
    let upstream = Broker::setup().listening().start();
    let edge = Broker::setup().args(["--upstream", &upstream.peer_address()]).start();
    let (ada, token) = owner(&edge);
    put(&ada, "plan", samples::bytes(100_000));
    problem(&edge, upstream.key());
    assert!(upstream.hosted().is_empty() && upstream.overlay_bytes(token.id) == 0);

    upstream.admin(["add", "laptop", &edge.key().to_string()]).ok();
    eventually("the upstream has the file", || upstream.has_fetched(token.id, 100_000));
    assert_eq!(upstream.hosted()[0].asked_by, Some(edge.key()));
}
