//! Rows `late-join` and `worn-join`: a new member reads a document with a long history, and a repository
//! after 2,000 revocations and compactions.

use lofleet_apps::docs::automerge::{Automerge, Change};
use lofleet_tests::{Broker, Replay, Trace, Worn, samples};
use lofleet_wire::SignatureBatch;

use crate::row::{Row, alternate, micros};

const BATCH: usize = 512;

/// The peer applies the same changes from memory, and checks two signatures for each, as a client
/// does: the author's and the topic's.
pub(crate) async fn late_join() -> Option<Row> {
    let (trace, broker) = (Trace::load()?, Broker::start());
    let mut replay = trace.replay(&broker).await;
    let changes: Vec<Change> = replay.finish().await[0].1.automerge().get_changes(&[]);
    let keys = [samples::keypair(), samples::keypair()];
    let signed = changes.iter().flat_map(|it| {
        keys.each_ref().map(|key| (key.public(), it.raw_bytes(), key.sign(it.raw_bytes())))
    });
    let signed: Vec<_> = signed.collect();

    let ours = async || {
        let ((client, link), mut document) = (replay.invited().await, None);
        let time = micros(async { document = Some(Replay::join(&client, &link).await) }).await;
        assert!(Replay::text(&document.unwrap()) == trace.end_content);
        time / 1000.0
    };
    let peer = async || {
        let (changes, mut doc) = (changes.clone(), Automerge::new());
        let work = async {
            for some in signed.chunks(BATCH) {
                let mut batch = SignatureBatch::default();
                some.iter().for_each(|(key, message, sig)| batch.push(key, message, sig));
                assert!(!batch.verify(&mut rand::rng()).contains(&false));
            }
            doc.apply_changes(changes).unwrap();
        };
        micros(work).await / 1000.0
    };
    Some(Row::cost("late-join", "ms", alternate(ours, peer).await))
}

/// The peer is a repository with a tenth of the past, and its time counts ten times.
pub(crate) async fn worn_join() -> Row {
    let (mut old, mut young) = (Worn::new().await, Worn::new().await);
    old.wear(2000).await;
    young.wear(200).await;
    let join = async |worn: &Worn| {
        let (guest, link) = worn.invited().await;
        micros(worn.join(&guest, &link)).await / 1000.0
    };
    let times = alternate(async || join(&old).await, async || 10.0 * join(&young).await);
    Row::cost("worn-join", "ms", times.await)
}
