//! A fleet as one peer, whose link outlives the replica that holds it.

use std::time::Duration;

use lofleet_tests::{Broker, ObjectStore, Overlay, Postgres, samples};
use lofleet_wire::{Cursor, Digest};

use super::{LEAF_BYTES, assert_crosses, assert_serves, eventually, log};

const ROUNDS: usize = 100;

fn sorted(mut hashes: Vec<Digest>) -> Vec<Digest> {
    hashes.sort();
    hashes
}

/// Kills the replica with the link while both communities write. A follower in each must be given
/// every event once, and so must a later reader of each log.
async fn kill_the_link_holder(overlay: &Overlay, mut replicas: [Broker; 2], mut remote: Broker) {
    assert_crosses(overlay, &remote, &replicas[0]).await;
    let links = |replica: &Broker| replica.metric("lofleet_peer_links");
    eventually("one replica has the link", || replicas.iter().map(links).sum::<f64>() == 1.0);
    replicas.sort_by_cached_key(|replica| links(replica) == 0.0);
    let [mut holder, survivor] = replicas;

    let (mut written, mut writers, mut followers) =
        (log(overlay, &remote, 1).await, vec![], vec![]);
    for broker in [&survivor, &remote] {
        let mut follower = overlay.session(broker).await;
        follower.follow(overlay.topic.public(), Cursor::START).await.unwrap();
        followers.push(follower);
        writers.push(overlay.session(broker).await);
    }
    let object = samples::tree(16, LEAF_BYTES);
    writers[1].put_all(&object).await.unwrap();
    for round in 0..ROUNDS {
        // The kill comes as the fleet starts to fetch this object.
        let needs = Vec::from_iter(object.last().filter(|_| round == ROUNDS / 2));
        for (writer, needs) in writers.iter_mut().zip([&[][..], &needs]) {
            let event = samples::event_with(&overlay.topic, samples::commit(&[]), needs);
            writer.publish(&event).await.unwrap();
            written.push(event.id());
        }
        if round == ROUNDS / 2 + 2 {
            holder.kill();
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }

    let (end, written) =
        (Cursor { position: written.len() as u64, ..Cursor::START }, sorted(written));
    for follower in &mut followers {
        let delivered = follower.events_until(end).await.unwrap();
        assert_eq!(sorted(delivered.iter().map(|event| Digest::of(event)).collect()), written);
    }
    eventually("the fleet has the object", || {
        survivor.has_fetched(overlay.token.id, 16 * LEAF_BYTES)
    });
    eventually("the survivor has the link", || {
        links(&survivor) == 1.0 && remote.is_linked_to(&survivor)
    });
    for broker in [&survivor, &remote] {
        assert_eq!(sorted(log(overlay, broker, 0).await), written);
    }
    remote.kill();
    assert_serves(overlay, &survivor, &object).await;
}

#[tokio::test]
async fn a_replica_that_dialled_is_killed_and_nothing_is_lost_or_delivered_twice() {
    let Some((postgres, minio)) = Postgres::start().zip(ObjectStore::minio()) else { return };
    let overlay = Overlay::new();
    let fleet = overlay.setup().database(postgres.database()).s3(&minio, &minio.bucket());
    let replicas = [(); 2].map(|()| fleet.replica().start());
    let remote = overlay.setup().listening().start();
    super::link(&overlay, &replicas[0], &remote);
    kill_the_link_holder(&overlay, replicas, remote).await;
}

#[tokio::test]
async fn a_replica_that_was_dialled_is_killed_and_nothing_is_lost_or_delivered_twice() {
    let Some((postgres, minio)) = Postgres::start().zip(ObjectStore::minio()) else { return };
    let overlay = Overlay::new();
    let fleet = overlay.setup().database(postgres.database()).s3(&minio, &minio.bucket());
    let ports = [(); 2].map(|()| lofleet_tests::free_port());
    let replicas = ports
        .map(|port| fleet.replica().args(["--peer-listen", &format!("127.0.0.1:{port}")]).start());
    let [first, second] = ports.map(|port| format!("{}@127.0.0.1:{port}", replicas[0].key()));
    let remote = overlay.setup().start();
    replicas[1].host(&overlay.token, &[]);
    remote.host(&overlay.token, &["--peer", &first, "--peer", &second]);
    kill_the_link_holder(&overlay, replicas, remote).await;
}
