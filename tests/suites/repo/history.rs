//! Compaction and expiry.

use std::time::{Duration, SystemTime};

use lofleet_client::Client;
use lofleet_tests::{Broker, COLLECT_AT_ONCE, User, samples, wait_until};

use super::{guest, offline};
use crate::notes::{get, json, names, pair, put, tree, write};

fn home_bytes(user: &User) -> usize {
    tree(&user.home()).into_values().flatten().map(|content| content.len()).sum()
}

async fn used(broker: &Broker) -> u64 {
    broker.admin_client().usage().await.unwrap().members.iter().map(|row| row.bytes).sum()
}

#[tokio::test]
async fn compacting_shrinks_the_broker_and_keeps_current_data_and_offline_work() {
    let mut broker = Broker::setup().args(COLLECT_AT_ONCE).start();
    let (ada, bo) = pair(&broker);
    let versions = [(); 5].map(|()| samples::bytes(1_000_000));
    for (number, version) in versions.iter().enumerate() {
        put(&bo, "large", version);
        bo.run(["doc", "set", "notes", "plan", "step", &format!("step {number}")]).ok();
    }
    let library = Client::open(bo.home()).await.unwrap().repository("notes").await.unwrap();
    library.main().writer().commit("another application's", &[]).await.unwrap();
    let dee = guest(&broker, &ada, &[]);
    ada.run(["repo", "revoke", "notes", &dee.key()]).ok();
    bo.run(["sync", "notes"]).ok();
    offline(&mut broker, || {
        put(&bo, "offline", "work");
        bo.run(["doc", "set", "notes", "plan", "who", "bo"]).ok();
    });

    let shelf = broker.setup.shelf();
    assert!(shelf.bytes() > 5_000_000 && used(&broker).await > 5_000_000);
    for _ in 0..2 {
        assert!(ada.run(["repo", "compact", "notes"]).ok().ends_with("on the broker"));
    }
    assert!(used(&broker).await < 1_100_000);
    wait_until("the packs have shrunk", || shelf.bytes() < 1_500_000);

    bo.run(["sync", "notes"]).ok();
    let newcomer = guest(&broker, &ada, &[]);
    for user in [&ada, &bo, &newcomer] {
        assert!(get(user, "large") == versions[4] && get(user, "offline") == b"work");
        assert_eq!(
            json(user, &["doc", "get", "notes", "plan"]),
            serde_json::json!({"step": "step 4", "who": "bo"})
        );
    }
    let theirs = Client::open(newcomer.home()).await.unwrap().repository("notes").await.unwrap();
    let all = theirs.main().former_changes().await.unwrap();
    let count =
        |text: &[u8]| all.iter().filter(|it| it.ops.windows(text.len()).any(|w| w == text)).count();
    assert_eq!([&b"another application's"[..], b"large", b"step 3"].map(count), [1, 1, 0]);
    broker.admin(["scrub"]).ok();
}

#[tokio::test]
async fn what_expires_leaves_the_broker_and_every_replica_and_later_files_stay() {
    let broker = Broker::setup().args(COLLECT_AT_ONCE).start();
    let (ada, bo) = pair(&broker);
    let (content, start) = (samples::bytes(3_000_000), SystemTime::now());
    write(&ada, "brief", &content);
    ada.run(["put", "notes", "brief", "--expire", "40s"]).ok();
    let main = Client::open(ada.home()).await.unwrap().repository("notes").await.unwrap().main();
    main.writer()
        .expire_changes(start + Duration::from_secs(40))
        .commit("a brief word", &[])
        .await
        .unwrap();
    put(&ada, "lasting", "stays");
    assert!(get(&bo, "brief") == content);
    let has_word = |user: &User| {
        tree(&user.home())
            .into_values()
            .flatten()
            .any(|it| it.windows(12).any(|w| w == b"a brief word"))
    };
    assert!(
        has_word(&bo) && home_bytes(&bo) > 3_000_000 && broker.setup.shelf().bytes() > 3_000_000
    );

    let end = humantime::parse_rfc3339(json(&bo, &["ls", "notes"])[0]["expires"].as_str().unwrap());
    tokio::time::sleep(end.unwrap().duration_since(SystemTime::now()).unwrap_or_default()).await;
    wait_until("the broker has let go", || broker.setup.shelf().bytes() < 100_000);
    let newcomer = guest(&broker, &ada, &[]);
    for user in [&ada, &bo, &newcomer] {
        user.run(["sync", "notes"]).ok();
        user.run(["get", "notes", "brief"]).fails_with("nothing named");
        assert_eq!((names(user), get(user, "lasting")), (vec!["lasting".into()], b"stays".into()));
        assert!(home_bytes(user) < 2_500_000 && !has_word(user), "{} bytes", home_bytes(user));
    }
}
