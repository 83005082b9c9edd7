//! Who dials whom, over which carrier, and how a link ends.

use std::net::{TcpListener, UdpSocket};

use lofleet_tests::{Broker, Overlay, Proxy, free_port, samples};
use lofleet_wire::Peer;
use tokio::task::JoinSet;

use super::{
    LEAF_BYTES, assert_crosses, assert_serves, eventually, linked_pair, log, owner, problem,
    publish, publish_object, throughout,
};

/// Events and objects must cross both ways, though the dialler does not listen.
async fn assert_links_at(overlay: &Overlay, listener: &Broker, address: &str) {
    let dialler = overlay.setup().start();
    listener.host(&overlay.token, &[]);
    dialler.host(&overlay.token, &["--peer", &format!("{}@{address}", listener.key())]);
    let there = publish_object(overlay, listener, 4).await;
    let back = publish_object(overlay, &dialler, 4).await;
    for (broker, object) in [(&dialler, there), (listener, back)] {
        eventually("both objects are there", || {
            broker.has_fetched(overlay.token.id, 8 * LEAF_BYTES)
        });
        assert_serves(overlay, broker, &object).await;
    }
}

fn peer_port(broker: &Broker) -> u16 {
    broker.peer_address().parse::<Peer>().unwrap().address.port
}

/// Passes one client's datagrams on to `port`, from a port where TCP is refused.
async fn udp_relay(port: u16) -> (u16, JoinSet<()>) {
    let (own_port, mut task) = (free_port(), JoinSet::new());
    let socket = tokio::net::UdpSocket::bind(("127.0.0.1", own_port)).await.unwrap();
    task.spawn(async move {
        let (server, mut buffer) = (([127, 0, 0, 1], port).into(), vec![0; 1 << 16]);
        let mut client = server;
        while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
            client = if from == server { client } else { from };
            _ = socket
                .send_to(&buffer[..length], if from == server { client } else { server })
                .await;
        }
    });
    (own_port, task)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn quic_alone_carries_both_ways_for_a_broker_that_does_not_listen() {
    let overlay = Overlay::new();
    let listener = overlay.setup().listening().start();
    let (port, _relay) = udp_relay(peer_port(&listener)).await;
    assert_links_at(&overlay, &listener, &format!("quic://127.0.0.1:{port}")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn tls_alone_carries_both_ways_whether_it_is_named_or_quic_gets_no_answer() {
    let first = Overlay::new();
    let listener = first.setup().listening().start();
    let proxy = Proxy::to(peer_port(&listener)).await;
    let deaf = UdpSocket::bind(("127.0.0.1", proxy.port)).unwrap();
    deaf.set_nonblocking(true).unwrap();
    for (overlay, scheme) in [(first.sibling(), "tls://"), (first, "")] {
        assert_links_at(&overlay, &listener, &format!("{scheme}127.0.0.1:{}", proxy.port)).await;
        assert_eq!(deaf.recv(&mut [0; 2048]).is_ok(), scheme.is_empty(), "whether QUIC was tried");
    }
}

#[test]
fn an_address_outside_peer_allow_is_dialled_for_an_admin_and_not_for_a_member() {
    let broker = Broker::setup().peering().start();
    let ((ada, token), key) = (owner(&broker), samples::keypair().public());
    let outside = ("127.0.0.2", free_port());
    let (tcp, udp) = (TcpListener::bind(outside).unwrap(), UdpSocket::bind(outside).unwrap());
    tcp.set_nonblocking(true).and(udp.set_nonblocking(true)).unwrap();
    let was_dialled = || tcp.accept().is_ok() || udp.recv(&mut [0; 2048]).is_ok();
    let peer = format!("{key}@{}", tcp.local_addr().unwrap());

    ada.run(["repo", "federate", "notes", "--peer", &peer]).ok();
    let problem = problem(&broker, key);
    assert!(problem.contains("--peer-allow"), "{problem}");
    throughout("it is not dialled", || !was_dialled());
    broker.host(&token, &["--peer", &peer]);
    eventually("it is dialled", was_dialled);
}

#[tokio::test]
async fn a_peer_with_another_key_than_the_pinned_one_is_a_problem_and_gets_nothing() {
    let overlay = Overlay::new();
    let [a, b] = [(); 2].map(|()| overlay.setup().listening().start());
    a.host(&overlay.token, &[]);
    publish(&overlay, &b).await;
    for scheme in ["quic", "tls"] {
        let pinned = samples::keypair().public();
        let peer = format!("{pinned}@{scheme}://127.0.0.1:{}", peer_port(&a));
        b.host(&overlay.token, &["--peer", &peer]);
        let problem = problem(&b, pinned);
        assert!(problem.contains("key"), "{scheme}: {problem}");
    }
    assert_eq!(log(&overlay, &a, 0).await, []);
    b.host(&overlay.token, &["--peer", &a.peer_address()]);
    assert_crosses(&overlay, &b, &a).await;
}

#[tokio::test]
async fn removing_an_overlay_ends_its_link_and_adding_it_again_catches_up() {
    let overlay = Overlay::new();
    let (a, b) = linked_pair(&overlay);
    assert_crosses(&overlay, &a, &b).await;
    let links = || a.metric("lofleet_peer_links") + b.metric("lofleet_peer_links");
    assert_eq!(links(), 2.0);

    b.admin(["overlay", "remove", &overlay.token.id.to_string()]).ok();
    eventually("the link has ended", || links() == 0.0 && b.hosted().is_empty());
    let missed = publish(&overlay, &a).await;
    throughout("there is no link", || links() == 0.0);
    assert!(!log(&overlay, &b, 0).await.contains(&missed.id()));
    b.host(&overlay.token, &["--peer", &a.peer_address()]);
    assert_eq!(log(&overlay, &b, 2).await[1..], [missed.id()]);
}
