//! Suite `overlay`: real brokers of different communities, linked to one another.

mod communities;
mod discovery;
mod fleet;
mod governed;
mod links;
mod members;
mod mesh;
mod passes;
mod probe;
mod radio;
mod storage;
mod strangers;
mod tunnel;
mod upgrade;

use std::time::{Duration, Instant};

use lofleet_tests::{Broker, Overlay, User, samples, wait_until};
use lofleet_wire::{Block, Cursor, Digest, Event, OverlayToken, PubKey, Raw};

use crate::notes::names;

/// Most checks start a process, and should leave the brokers some time.
const PAUSE: Duration = Duration::from_millis(200);
/// Longer than a status is old, and than a link takes to do what it must not.
const WATCH: Duration = Duration::from_secs(3);
const LEAF_BYTES: usize = 256 * 1024;

#[track_caller]
fn eventually(what: &str, mut check: impl FnMut() -> bool) {
    wait_until(what, || {
        let holds = check();
        if !holds {
            std::thread::sleep(PAUSE);
        }
        holds
    });
}

/// For what must not happen, where nothing else shows that its moment has passed.
#[track_caller]
fn throughout(what: &str, mut check: impl FnMut() -> bool) {
    let start = Instant::now();
    while start.elapsed() < WATCH {
        std::thread::sleep(PAUSE);
        assert!(check(), "it is no longer so that {what}");
    }
}

/// Waits until `broker` says why it has no link to `peer`.
#[track_caller]
fn problem(broker: &Broker, peer: PubKey) -> String {
    let mut problem = None;
    eventually("a problem is shown", || {
        problem = broker.peer_status(peer).filter(|it| !it.linked).and_then(|it| it.problem);
        problem.is_some()
    });
    problem.unwrap()
}

/// Two brokers that host an overlay. The second has been told of the first, which dials nobody.
fn linked_pair(overlay: &Overlay) -> (Broker, Broker) {
    let [a, b] = [(); 2].map(|()| overlay.setup().listening().start());
    link(overlay, &b, &a);
    (a, b)
}

fn link(overlay: &Overlay, dialler: &Broker, listener: &Broker) {
    listener.host(&overlay.token, &[]);
    dialler.host(&overlay.token, &["--peer", &listener.peer_address()]);
}

async fn publish(overlay: &Overlay, broker: &Broker) -> Raw<Event> {
    let event = samples::event(&overlay.topic);
    overlay.session(broker).await.publish(&event).await.unwrap();
    event
}

/// Publishes an event that lists a new object, and gives its blocks with the root last.
async fn publish_object(overlay: &Overlay, broker: &Broker, leaves: usize) -> Vec<Raw<Block>> {
    let (mut session, tree) = (overlay.session(broker).await, samples::tree(leaves, LEAF_BYTES));
    session.put_all(&tree).await.unwrap();
    let event = samples::event_with(&overlay.topic, samples::commit(&[]), &[&tree[leaves]]);
    session.publish(&event).await.unwrap();
    tree
}

async fn assert_serves(overlay: &Overlay, broker: &Broker, blocks: &[Raw<Block>]) {
    let mut session = overlay.session(broker).await;
    for block in blocks {
        assert!(session.get(block.id()).await.unwrap() == *block);
    }
}

/// The hashes of the events in the topic's log, once it has at least `count`.
async fn log(overlay: &Overlay, broker: &Broker, count: usize) -> Vec<Digest> {
    let mut session = overlay.session(broker).await;
    let head = session.follow(overlay.topic.public(), Cursor::START).await.unwrap();
    let end = Cursor { position: head.position.max(count as u64), ..head };
    if end.position == 0 {
        return Vec::new();
    }
    session.events_until(end).await.unwrap().iter().map(|event| Digest::of(event)).collect()
}

/// Publishes an event at one broker, and waits for it at another.
async fn assert_crosses(overlay: &Overlay, from: &Broker, to: &Broker) {
    let (event, mut session) = (publish(overlay, from).await, overlay.session(to).await);
    session.follow(overlay.topic.public(), Cursor::START).await.unwrap();
    while !session.delivery().await.unwrap().events.contains(event.bytes()) {}
}

/// A new member of the community, who has made `notes`.
fn owner(broker: &Broker) -> (User, OverlayToken) {
    let owner = User::member_of(broker);
    owner.run(["repo", "create", "notes"]).ok();
    let token = owner.run(["repo", "token", "notes"]).ok().parse().unwrap();
    (owner, token)
}

/// Waits until these are the files of `notes` for this user.
#[track_caller]
fn sees(user: &User, files: &[&str]) {
    eventually(&format!("the files are {files:?}"), || names(user) == files);
}
