//! Input past a limit, slow subscribers, and the drain.

use futures::SinkExt;
use lofleet_tests::{Broker, Session, samples, wait_until};
use lofleet_wire::limits::*;
use lofleet_wire::*;
use rustix::process::Signal;
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::tungstenite::Message;

use super::{Scene, code, root};

const MEMORY_CAP: u64 = 256 * 1024 * 1024;

fn capped() -> Scene {
    let scene = Scene::new();
    scene.broker.process.cap_memory(MEMORY_CAP);
    scene
}

/// Why the broker closes a connection that sends only the header of a message.
async fn announce(mut session: Session, length: u64) -> String {
    let header = [&[0x82, 0xff][..], &length.to_be_bytes(), &[0; 4]].concat();
    session.socket.get_mut().write_all(&header).await.unwrap();
    session.pushed().await.unwrap_err().detail
}

#[tokio::test]
async fn input_past_a_limit_is_refused_before_it_takes_memory() {
    let scene = capped();
    for length in [MAX_MESSAGE_BYTES as u64 + 1, 1 << 40] {
        assert!(announce(scene.member(0).await, length).await.contains("a message may have"));
    }
    let stranger = Session::open(&scene.broker.url()).await.unwrap();
    assert!(announce(stranger, 70_000).await.contains("a message may have 16384"));

    // A list that claims 2^60 ids.
    let ids = |count| OverlayOp::BlocksMissing(IdList { ids: vec![Digest([1; 32]); count] });
    let (mut member, empty) = (
        scene.member(0).await,
        BrokerMessage::overlay_request(scene.overlay, 1, ids(0)).to_bytes(),
    );
    let lie = [&empty[..empty.len() - 2], &[0x80; 8], &[0x10, 0]].concat();
    member.socket.send(Message::binary(lie)).await.unwrap();
    assert!(member.pushed().await.unwrap_err().detail.contains("bad message"));

    let (mut member, too_large) = (scene.member(0).await, samples::leaf(MAX_BLOCK_BYTES));
    let mut chain = vec![samples::leaf(1)];
    (0..MAX_TREE_DEPTH).for_each(|below| chain.push(samples::parent(&[&chain[below]])));
    member.put_all(&chain).await.unwrap();
    let event = |first, needs| samples::event_with(&scene.admin, first, needs);
    let deep = [&chain[MAX_TREE_DEPTH]];
    for refused in [
        code(member.put(&too_large).await),
        code(member.request(ids(MAX_IDS_PER_REQUEST + 1)).await),
        code(member.publish(&event(samples::leaf(MAX_EVENT_BYTES), &[])).await),
        code(member.publish(&event(samples::leaf(1), &deep)).await),
        code(member.get_tree(root(&chain)).await),
        code(member.delete(root(&chain)).await),
    ] {
        assert_eq!(refused, ResultCode::LIMIT_EXCEEDED);
    }
    let follow =
        |_| OverlayOp::Follow(Follow { topic: PubKey(samples::digest().0), after: Cursor::START });
    member.pipeline((0..MAX_TOPICS_PER_CONNECTION).map(follow)).await.unwrap();
    assert_eq!(code(member.request(follow(0)).await), ResultCode::LIMIT_EXCEEDED);
}

#[tokio::test]
async fn clients_that_do_not_read_cost_bounded_memory_delay_nobody_and_miss_nothing() {
    let (scene, topic, block) = (capped(), samples::keypair(), samples::leaf(2_000_000));
    let (mut writer, mut greedy) = (scene.member(0).await, scene.member(1).await);
    let in_log = samples::leaf(2_000_000);
    writer.put(&block).await.unwrap();
    writer.publish(&samples::event_v0(&scene.admin, in_log.clone())).await.unwrap();
    for id in [block.id(), in_log.id()].repeat(300) {
        let get = BlockGet { id, include_children: false, topic: None };
        greedy.start(OverlayOp::BlockGet(get)).await.unwrap();
    }
    // These wait for the same room, and together would fill the broker's budget for requests.
    let mut copiers = Vec::new();
    for _ in 0..9 {
        let mut copier = scene.member(1).await;
        for n in 0..600 {
            let get = OverlayOp::BlockGet(BlockGet {
                id: block.id(),
                include_children: false,
                topic: None,
            });
            let copy = OverlayOp::ObjectCopy(ObjectCopy { id: block.id(), expiry: None });
            copier.start(if n < 10 { get } else { copy }).await.unwrap();
        }
        copiers.push(copier);
    }
    let (mut slow, mut quick) = (scene.member(1).await, scene.member(0).await);
    for reader in [&mut slow, &mut quick] {
        reader.follow(topic.public(), Cursor::START).await.unwrap();
    }
    let mut head = Cursor::START;
    for _ in 0..150 {
        head = writer
            .publish(&samples::event_with(&topic, samples::leaf(200_000), &[]))
            .await
            .unwrap();
        assert_eq!(quick.events_until(head).await.unwrap().len(), 1);
    }
    assert_eq!(writer.get(block.id()).await.unwrap(), block);
    let before = scene.broker.metric("lofleet_catch_up_pages_total");
    let events = slow.events_until(head).await.unwrap();
    assert_eq!(events.iter().fold(Cursor::START, |at, event| at.after(&Digest::of(event))), head);
    assert!(scene.broker.metric("lofleet_catch_up_pages_total") > before, "it was all in memory");
}

#[tokio::test]
async fn idle_strangers_lock_nobody_out() {
    let scene = capped();
    let connect = |_| std::net::TcpStream::connect(("127.0.0.1", scene.broker.port())).unwrap();
    let _idle: Vec<_> = (0..600).map(connect).collect();
    scene.member(0).await.put(&samples::leaf(1)).await.unwrap();
}

#[tokio::test]
async fn connections_past_the_limit_are_closed_until_one_leaves() {
    let scene = Scene::with(Broker::setup().args(["--max-connections", "2"]));
    let (first, _second) = (scene.member(0).await, scene.member(1).await);
    assert_eq!(code(Session::open(&scene.broker.url()).await), ResultCode::CLOSING);
    drop(first);
    wait_until("it has left", || scene.broker.metric("lofleet_connections ") == 1.0);
    tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    scene.member(0).await;
}

#[tokio::test]
async fn sigterm_answers_what_was_read_and_exits_cleanly() {
    let (mut scene, blocks) = (Scene::new(), samples::tree(200, 30_000));
    let (mut member, mut stored) = (scene.member(0).await, Vec::new());
    let first = member.start(OverlayOp::OverlayStatus(Empty {})).await.unwrap() + 1;
    member.response().await.unwrap();
    for block in &blocks {
        member.start(OverlayOp::BlockPut(BlockPut { block: block.clone() })).await.unwrap();
    }
    let mut answer = member.response().await;
    scene.broker.process.signal(Signal::TERM);
    while let Ok(response) = answer {
        assert_eq!(response.result, ResultCode::OK);
        stored.push(blocks[(response.id - first) as usize].id());
        answer = member.response().await;
    }
    assert_eq!(answer.unwrap_err().detail, "the broker is restarting");
    drop(member);
    assert!(scene.broker.process.wait().success());

    scene.broker.restart();
    let ids: Vec<_> = blocks.iter().map(Raw::id).collect();
    let unanswered = ids.iter().copied().filter(|id| !stored.contains(id)).collect();
    let missing = scene.member(0).await.request(OverlayOp::BlocksMissing(IdList { ids })).await;
    assert_eq!(missing, Ok(Some(BrokerOverlayResult::Ids(unanswered))));
}
