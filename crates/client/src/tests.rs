//! Replicas with no broker between them: events are carried over by hand.

use std::os::unix::fs::PermissionsExt;
use std::time::UNIX_EPOCH;

use lofleet_repo::CommitDraft;
use lofleet_wire::{Block, CommitBody, Event, Keypair, Raw, Transaction, Wire};
use tempfile::TempDir;

use crate::replica::ingest::Ingest;
use crate::replica::{blocks, brokers, commits, events, repos};
use crate::*;

async fn user() -> (TempDir, Client) {
    let home = TempDir::new().unwrap();
    let client = Client::open(&home).await.unwrap();
    let broker = Broker {
        key: client.key(),
        url: "127.0.0.1:1".parse().unwrap(),
        trust: Default::default(),
    };
    brokers::record_login(&mut client.0.replica.read().await.unwrap(), &broker).await.unwrap();
    (home, client)
}

async fn outbox(of: &Repository) -> Vec<Raw<Event>> {
    let page = events::outbox(&mut of.replica().read().await.unwrap(), of.stored.row, 0).await;
    page.unwrap().into_iter().map(|(_, event)| event).collect()
}

/// Delivers each branch's events in the order given, the root branch's first.
async fn deliver(to: &Repository, events: &[Raw<Event>]) {
    for index in 0..2 {
        let Some(&branch) = to.branches().await.unwrap().get(index) else { return };
        let mut write = to.replica().write().await.unwrap();
        let mut ingest = Ingest::new(write.db(), &to.client.0.user, &to.stored, &branch);
        for event in events.iter().filter(|event| *event.topic() == branch.keys.topic) {
            ingest.handle_event(event, true).await.unwrap();
        }
        write.commit().await.unwrap();
    }
}

async fn copy_blocks(from: &Repository, to: &Repository) {
    let mut db = from.replica().read().await.unwrap();
    let all =
        sqlx::query_scalar::<_, Vec<u8>>("SELECT bytes FROM blocks").fetch_all(&mut *db).await;
    let all: Vec<_> =
        all.unwrap().into_iter().map(|b| Raw::<Block>::from_bytes(b).unwrap()).collect();
    blocks::insert(&mut to.replica().read().await.unwrap(), to.stored.row, &all).await.unwrap();
}

async fn ops(of: &Repository) -> Vec<Bytes> {
    of.changes(Position::START).await.unwrap().into_iter().map(|change| change.ops).collect()
}

/// An owner's repository and a writer's copy, to which nothing has been delivered.
async fn pair() -> ([TempDir; 2], Repository, Repository) {
    let ((first_home, ada), (second_home, bo)) = (user().await, user().await);
    let owned = ada.create_repository("notes").await.unwrap();
    let joined = bo.join(&owned.invite(bo.key()).await.unwrap(), None).await.unwrap();
    copy_blocks(&owned, &joined).await;
    ([first_home, second_home], owned, joined)
}

#[tokio::test]
async fn commits_that_arrive_backwards_and_twice_apply_once_in_causal_order() {
    let (_homes, ada, bo) = pair().await;
    assert!(matches!(bo.writer().commit("early", &[]).await, Err(WriteError::NotArrived)));
    for text in ["one", "two", "three"] {
        ada.writer().commit(text, &[]).await.unwrap();
    }
    let mut events = outbox(&ada).await;
    events.reverse();
    deliver(&bo, &[&events[..], &events[..]].concat()).await;
    assert_eq!(ops(&bo).await, ["one", "two", "three"]);
    assert_eq!(bo.queued().await.unwrap(), 0);
}

#[tokio::test]
async fn a_commit_follows_both_of_two_concurrent_ones_and_a_writer_cannot_invite() {
    let (_homes, ada, bo) = pair().await;
    deliver(&bo, &outbox(&ada).await).await;
    let left = ada.writer().commit("left", &[]).await.unwrap();
    let right = bo.writer().commit("right", &[]).await.unwrap();
    deliver(&ada, &outbox(&bo).await).await;
    ada.writer().commit("both", &[]).await.unwrap();
    assert_eq!(ada.changes(Position::START).await.unwrap()[2].parents, [right, left]);
    assert!(matches!(bo.invite(ada.client().key()).await, Err(WriteError::NotOwner)));
}

#[tokio::test]
async fn a_stranger_with_the_topic_key_commits_nothing() {
    let (_homes, ada, _) = pair().await;
    let main = ada.main_branch().await.unwrap().unwrap();
    let mut db = ada.replica().read().await.unwrap();
    let topic =
        repos::signing_key(&mut db, ada.stored.row, &main.keys.topic).await.unwrap().unwrap();
    let deps = commits::tip(&mut db, &main).await.unwrap().heads;
    let body = CommitBody::Transaction(Transaction { ops: "hello".into() });
    let draft = CommitDraft { seq: 0, deps, refs: vec![], body, time: UNIX_EPOCH };
    for (author, applied) in
        [(Keypair::generate(&mut rand::rng()), 0), (ada.client.0.user.clone(), 1)]
    {
        let sealed = draft.clone().seal(&main.keys, &author, &topic, &mut rand::rng()).unwrap();
        deliver(&ada, &[sealed.event]).await;
        assert_eq!(ops(&ada).await.len(), applied);
    }
}

#[tokio::test]
async fn large_changes_come_in_bounded_pages() {
    let (_homes, ada, _) = pair().await;
    for byte in 0..3 {
        ada.writer().commit(vec![byte; 3_000_000], &[]).await.unwrap();
    }
    let first = ada.changes(Position::START).await.unwrap();
    let rest = ada.changes(first.last().unwrap().position).await.unwrap();
    assert_eq!((first.len(), rest.len(), rest[0].ops[0]), (2, 1, 2));
    assert_eq!(ada.position().await.unwrap(), rest[0].position);
}

#[tokio::test]
async fn a_file_is_committed_only_whole_and_read_only_undamaged() {
    let (_homes, ada, _) = pair().await;
    let mut writer = ada.writer();
    assert!(matches!(writer.add_file(&b"abc"[..], 2).await, Err(WriteError::LengthChanged)));
    let file = writer.add_file(&b"abc"[..], 3).await.unwrap();
    assert!(matches!(ada.writer().commit("", &[file]).await, Err(WriteError::MissingBlock(_))));
    writer.commit(file.encode(), &[file]).await.unwrap();
    let file = FileRef::parse(&ops(&ada).await[0]).unwrap();
    assert_eq!(ada.read_file(&file).next().await.unwrap().unwrap(), "abc");

    let damage = sqlx::query("UPDATE blocks SET bytes = zeroblob(length(bytes))");
    damage.execute(&mut *ada.replica().read().await.unwrap()).await.unwrap();
    assert!(matches!(ada.read_file(&file).next().await, Err(ReadError::NotDownloaded)));
}

#[tokio::test]
async fn a_home_is_private_and_is_refused_when_newer_or_without_its_key() {
    let (home, client) = user().await;
    let files = std::fs::read_dir(&home).unwrap().map(|entry| entry.unwrap().path());
    for path in files.chain([home.path().into()]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
    assert_eq!(Client::open(&home).await.unwrap().key(), client.key());

    let upgrade = sqlx::query("PRAGMA user_version = 99");
    upgrade.execute(&mut *client.0.replica.read().await.unwrap()).await.unwrap();
    assert!(matches!(Client::open(&home).await, Err(StorageError::NewerFormat(99))));
    std::fs::remove_file(home.path().join("key")).unwrap();
    assert!(matches!(Client::open(&home).await, Err(StorageError::File { .. })));
}
