//! Links through a gateway: who may name one, when it is used, and what it leaves unsent.

use std::io::{Read, Write};
use std::net::TcpStream;

use lofleet_api::gateway::tunnel::{self, Notice, Speed};
use lofleet_tests::{Broker, Overlay, User};
use lofleet_wire::{Federate, OverlayOp, Peer};

use super::tunnel::{BACK, Kind, OUT, RADIO, Tunnel};
use super::{
    LEAF_BYTES, assert_crosses, assert_serves, eventually, log, owner, problem, publish,
    publish_object, throughout,
};
use crate::notes::json;

/// Waits until each broker has this kind of link to the other, and no backlog.
#[track_caller]
pub(super) fn settled(a: &Broker, b: &Broker, is_mesh: bool) {
    eventually("both sides are in step", || {
        [(a, b), (b, a)].iter().all(|(this, other)| {
            let status = this.peer_status(other.key());
            status.is_some_and(|it| (it.linked, it.mesh, it.backlog) == (true, is_mesh, 0))
        })
    });
}

#[tokio::test]
async fn an_overlay_moves_to_the_radio_when_ip_fails_and_back_whichever_side_dials() {
    let overlay = Overlay::new();
    let [a, b] = [(); 2].map(|()| overlay.setup().listening().start());
    let (ip, radio, id) = (Tunnel::to(&a, Kind::Ip), Tunnel::to(&a, RADIO), overlay.token.id);
    a.host(&overlay.token, &[]);
    b.host(&overlay.token, &["--peer", &ip.peer(), "--peer", &radio.peer()]);
    for _ in 0..20 {
        publish(&overlay, &b).await;
    }
    assert_crosses(&overlay, &a, &b).await;
    assert_crosses(&overlay, &b, &a).await;
    settled(&a, &b, false);
    assert_eq!(radio.dials(), 0);

    ip.cut();
    let object = publish_object(&overlay, &a, 1).await;
    assert_crosses(&overlay, &a, &b).await;
    assert_crosses(&overlay, &b, &a).await;
    settled(&a, &b, true);
    assert!(b.admin(["overlay", "list"]).ok().contains("linked by radio at 450 B/s"));
    // Neither the history nor the ids of its events have crossed again.
    assert!(radio.bytes()[OUT] < 2000 && radio.bytes()[BACK] < 3000, "{:?}", radio.bytes());

    ip.mend();
    eventually("the object has come", || b.has_fetched(id, LEAF_BYTES));
    assert_serves(&overlay, &b, &object).await;
    eventually("the radio link is closed", || radio.open_streams() == 0);
    settled(&a, &b, false);

    // Now only A knows a route by IP.
    let back = Tunnel::to(&b, Kind::Ip);
    b.host(&overlay.token, &["--peer", &radio.peer()]);
    ip.cut();
    settled(&a, &b, true);
    a.host(&overlay.token, &["--peer", &back.peer()]);
    settled(&a, &b, false);
    assert_crosses(&overlay, &a, &b).await;
    eventually("the radio link is closed again", || radio.open_streams() == 0);
    assert_eq!(log(&overlay, &a, 26).await.len(), 26);
    assert_eq!(log(&overlay, &b, 26).await.len(), 26);
}

#[tokio::test]
async fn when_both_sides_dial_one_link_is_left_and_an_event_crosses_once() {
    let overlay = Overlay::new();
    let [a, b] = [(); 2].map(|()| overlay.setup().listening().start());
    let tunnels = [Tunnel::to(&b, RADIO), Tunnel::to(&a, RADIO)];
    // Neither dial can end before both have begun.
    tunnels.iter().for_each(|tunnel| tunnel.stall_after(Some(0)));
    a.host(&overlay.token, &["--peer", &tunnels[0].peer()]);
    b.host(&overlay.token, &["--peer", &tunnels[1].peer()]);
    eventually("both are dialling", || tunnels.iter().all(|tunnel| tunnel.open_streams() == 1));
    tunnels.iter().for_each(|tunnel| tunnel.stall_after(None));
    assert_crosses(&overlay, &a, &b).await;
    assert_crosses(&overlay, &b, &a).await;
    settled(&a, &b, true);

    let total = || tunnels.iter().flat_map(Tunnel::bytes).sum::<usize>();
    let (before, size) = (total(), publish(&overlay, &a).await.bytes().len());
    log(&overlay, &b, 3).await;
    settled(&a, &b, true);
    assert!((size..size + 250).contains(&(total() - before)), "{size} {}", total() - before);
}

#[tokio::test]
async fn a_tunnel_over_a_backbone_carries_large_objects_like_any_link() {
    let overlay = Overlay::new();
    let (a, b) = (overlay.setup().listening().start(), overlay.setup().start());
    let tunnel = Tunnel::to(&a, Kind::Mesh(Speed { radio: None }));
    a.host(&overlay.token, &[]);
    b.host(&overlay.token, &["--peer", &tunnel.peer()]);
    let object = publish_object(&overlay, &a, 1).await;
    eventually("the object has come", || b.has_fetched(overlay.token.id, LEAF_BYTES));
    assert_serves(&overlay, &b, &object).await;
    assert!(b.peer_status(a.key()).is_some_and(|peer| peer.mesh && peer.radio.is_none()));
}

#[tokio::test]
async fn only_an_admin_names_a_tunnel_and_its_refusal_is_shown() {
    let overlay = Overlay::new();
    let (a, b) = (overlay.setup().listening().start(), overlay.setup().peering().start());
    let tunnel = Tunnel::to(&a, RADIO);
    let request = Federate { is_wanted: true, peers: vec![tunnel.peer().parse().unwrap()] };
    overlay.session(&b).await.request(OverlayOp::Federate(request)).await.unwrap();
    let (bo, token) = owner(&b);
    bo.run(["repo", "federate", "notes", "--peer", &tunnel.peer()]).fails_with("--mesh-peer");
    throughout("the tunnel is not dialled", || tunnel.dials() == 0);

    tunnel.cut();
    b.host(&token, &["--peer", &tunnel.peer()]);
    assert!(problem(&b, a.key()).contains("no path is known"));
    let told = json(&bo, &["repo", "federate", "notes"]);
    assert_eq!(told["peers"], serde_json::json!([b.peer_address()]));
}

#[test]
fn a_broker_with_no_address_gets_into_links_and_asks_again_on_the_same_stream() {
    let (a, b) = (Broker::start(), Broker::setup().listening().start());
    let ((ada, token), bo, tunnel) = (owner(&a), User::member_of(&b), Tunnel::to(&b, RADIO));
    a.host(&token, &["--peer", &tunnel.peer()]);
    assert!(problem(&a, b.key()).contains("does not host"));
    ada.run(["doc", "set", "notes", "plan", "task", "dig"]).ok();
    let link = ada.run(["repo", "invite", "notes", &bo.key()]).ok();
    drop(ada);
    // A would deny Bo, so only a link that names peers keeps this from being said.
    let joined = bo.run(["repo", "join", &link]);
    assert!(joined.success && !joined.stderr.contains("no account"), "{joined:?}");
    eventually("Bo reads it", || bo.run(["doc", "get", "notes", "plan", "task"]).stdout == "dig\n");
    assert_eq!(tunnel.dials(), 1);
}

#[tokio::test]
async fn strangers_who_claim_a_radio_are_bounded_apart_from_the_rest() {
    let overlay = Overlay::new();
    let (a, b) = (overlay.setup().listening().start(), overlay.setup().start());
    let (port, mut notice) = (a.peer_address().parse::<Peer>().unwrap().address.port, Vec::new());
    let Kind::Mesh(speed) = RADIO else { unreachable!() };
    tunnel::write(&mut notice, &Notice::Open(speed)).await.unwrap();
    let claim = |bytes: &[u8]| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.write_all(bytes).and(stream.set_nonblocking(true)).unwrap();
        stream
    };
    let mut streams = Vec::from_iter((0..40).map(|_| claim(&notice)));
    streams.push(claim(b"LFT1\xff\xff"));
    eventually("eight are left", || {
        streams.retain_mut(|stream| {
            stream.read(&mut [0]).is_err_and(|it| it.kind() == std::io::ErrorKind::WouldBlock)
        });
        streams.len() == 8
    });
    a.host(&overlay.token, &[]);
    b.host(&overlay.token, &["--peer", &format!("{}@tls://127.0.0.1:{port}", a.key())]);
    assert_crosses(&overlay, &a, &b).await;
}
