//! Suite `trace`: real people's concurrent typing, through a real broker.

use lofleet_tests::{Broker, Replay, Trace};

#[tokio::test(flavor = "multi_thread")]
async fn every_agent_and_a_late_joiner_end_with_the_final_text() {
    let (Some(trace), broker) = (Trace::load(), Broker::start()) else { return };
    let mut replay = trace.replay(&broker).await;
    for (repository, document) in replay.finish().await {
        assert!(Replay::text(document) == trace.end_content);
        assert_eq!(repository.main().history().await.unwrap().list.len(), trace.commit_count());
    }
    let (client, link) = replay.invited().await;
    assert!(Replay::text(&Replay::join(&client, &link).await) == trace.end_content);
}
