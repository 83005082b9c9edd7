//! `share` and `fetch`.

use std::fs;
use std::time::{Duration, SystemTime};

use lofleet_client::Client;
use lofleet_repo::FileLink;
use lofleet_tests::{Broker, Session, User, samples, wait_until};
use lofleet_wire::*;

use super::contents_at;
use crate::notes::{json, pair, put, write};

/// All that a link holds, since decoding leaves no byte over.
fn open(link: &str) -> FileLink {
    text::decode("file", link).unwrap()
}

/// What the broker answers first.
#[tokio::main(flavor = "current_thread")]
async fn ask(broker: &Broker, grant: &Grant, query: GrantedQuery) -> ResultCode {
    let mut session = Session::open(&broker.url()).await.unwrap();
    session
        .send(&StartProtocol::Granted(GrantedRequest { id: 1, grant: grant.clone(), query }))
        .await
        .unwrap();
    session.receive::<ExtResponse>().await.unwrap().result
}

fn whole(id: Digest) -> GrantedQuery {
    GrantedQuery::Rest(Rest { id, skipped_blocks: 0 })
}

#[test]
fn a_link_gives_its_file_and_nothing_else() {
    let (broker, stranger) = (Broker::start(), User::new());
    let (ada, bo) = pair(&broker);
    // Its chunks repeat.
    let content = [&vec![0; 5_000_000][..], &samples::bytes(1_000_000)].concat();
    write(&ada, "d/large.bin", &content);
    write(&ada, "d/empty", "");
    ada.run(["put", "notes", "d"]).ok();
    let [link, other] =
        ["d/large.bin", "d/empty"].map(|name| bo.run(["share", "notes", name]).ok());
    bo.run(["share", "notes", "d"]).fails_with("a link gives one file");
    write(&ada, "d/large.bin", "a later version");
    ada.run(["put", "notes", "d"]).ok();

    let mailed = format!("> <{}\r\n> {}>", &link[..70], &link[70..]);
    assert_eq!(stranger.run(["fetch", &mailed]).ok(), "Fetched large.bin (5.7 MiB)");
    stranger.run(["fetch", &link]).fails_with("large.bin exists");
    stranger.run(["fetch", &link[..link.len() - 1]]).fails_with("cut short");
    stranger.run(["fetch", &other, "-o", "sub/"]).ok();
    let expected = [
        ("large.bin".into(), blake3::hash(&content).to_string()),
        ("sub/empty".into(), String::new()),
    ];
    assert_eq!(contents_at(&stranger.path("")), expected.into());

    let (own, other) = (open(&link), open(&other));
    assert_eq!(ask(&broker, &own.grant, whole(own.object.root.id)), ResultCode::STREAM_ITEM);
    let mut widened = own.grant.clone();
    widened.terms.scope = other.grant.terms.scope;
    let heads = BranchHeadsReq { topic: own.grant.terms.overlay_key, known_heads: Vec::new() };
    for query in [
        whole(other.object.root.id),
        GrantedQuery::Objects(IdList { ids: vec![other.object.root.id] }),
        GrantedQuery::BranchHeads(heads),
    ] {
        for grant in [&own.grant, &widened] {
            assert_eq!(ask(&broker, grant, query.clone()), ResultCode::ACCESS_DENIED);
        }
    }
    for name in ["../up", "/tmp/absolute", ".profile", "a\x1b[2J", ""] {
        let link = text::encode("file", &FileLink { name: name.into(), ..own.clone() });
        stranger.run(["fetch", &link]).fails_with("choose one with -o");
    }
}

#[test]
fn a_link_gives_nothing_once_it_has_expired() {
    let (broker, stranger) = (Broker::start(), User::new());
    let (ada, _) = pair(&broker);
    put(&ada, "plan", "dig");
    let link = ada.run(["share", "notes", "plan", "--expire", "10s"]).ok();
    stranger.run(["fetch", &link]).ok();
    fs::remove_file(stranger.path("plan")).unwrap();
    let mut opened = open(&link);
    wait_until("it has expired", || SystemTime::now() > opened.grant.terms.expiry.to_time());
    stranger.run(["fetch", &link]).fails_with("has expired");
    assert_eq!(
        ask(&broker, &opened.grant, whole(opened.object.root.id)),
        ResultCode::ACCESS_DENIED
    );
    opened.grant.terms.expiry = Timestamp::at(SystemTime::now() + Duration::from_secs(3600));
    stranger.run(["fetch", &text::encode("file", &opened)]).fails_with("has expired");
    assert!(contents_at(&stranger.path("")).is_empty());
}

#[test]
fn an_owner_stops_sharing_through_a_compaction_and_a_link_ends_with_its_senders_account() {
    let (broker, stranger) = (Broker::start(), User::new());
    let (ada, bo) = pair(&broker);
    put(&bo, "plan", "dig");
    write(&bo, "password", "correct horse");
    bo.run(["device", "setup", "--password-file", "password"]).ok();
    bo.run(["repo", "sharing", "notes", "off"]).fails_with("only an owner");
    ada.run(["repo", "sharing", "notes", "off"]).ok();
    bo.run(["share", "notes", "plan"]).fails_with("does not allow sharing");
    ada.run(["repo", "compact", "notes"]).ok();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let repository = Client::open(ada.home()).await.unwrap().repository("notes").await.unwrap();
        repository.main().fork(Default::default()).await.unwrap();
    });
    ada.run(["share", "notes", "plan"]).fails_with("does not allow sharing");
    ada.run(["repo", "sharing", "notes", "on"]).ok();
    let link = json(&bo, &["share", "notes", "plan"])["link"].as_str().unwrap().to_owned();
    stranger.run(["fetch", &link]).ok();
    broker.admin(["remove", &bo.key()]).ok();
    stranger.run(["fetch", &link, "-o", "again"]).fails_with("its sender is out");
}
