//! Replicas with no broker between them: events are carried over by hand.

use std::cell::Cell;
use std::collections::BTreeSet;
#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use rand::SeedableRng;
use rand::rngs::StdRng;
use tempfile::TempDir;

use crate::replica::purge;
use crate::simulation::{self, export, import};
use crate::*;

/// A world with no network, whose time stands still until a test moves it.
struct Clock(Cell<SystemTime>);

impl platform::World for Clock {
    fn now(&self) -> SystemTime {
        self.0.get()
    }

    fn rng(&self) -> StdRng {
        StdRng::from_rng(&mut rand::rng())
    }

    fn may_write(&self) -> bool {
        true
    }

    fn dial(&self, _: &BrokerUrl) -> std::io::Result<Box<dyn platform::Transport>> {
        Err(std::io::ErrorKind::NetworkUnreachable.into())
    }
}

/// Gives a function that lets time pass.
fn stop_the_clock() -> impl Fn(Duration) {
    let clock = Rc::new(Clock(SystemTime::now().into()));
    let entered = simulation::enter(clock.clone());
    move |span| {
        let _while_it_lasts = &entered;
        clock.0.set(clock.0.get() + span);
    }
}

async fn user() -> (TempDir, Client) {
    let home = TempDir::new().unwrap();
    let client = Client::open(home.path()).await.unwrap();
    simulation::pretend_login(&client).await.unwrap();
    (home, client)
}

async fn deliver(from: &Repository, to: &Repository) {
    let bundle = export(from).await.unwrap();
    while import(to, bundle.clone()).await.unwrap() > 0 {}
}

async fn write(to: &Branch, ops: impl Into<Bytes>) -> Result<Digest, WriteError> {
    to.writer().commit(ops, &[]).await
}

async fn ops(of: &Branch) -> Vec<Bytes> {
    of.history().await.unwrap().list.into_iter().map(|change| change.ops).collect()
}

async fn sql(client: &Client, script: &'static str) {
    client.replica.write(move |tx| tx.db.script(script)).await.unwrap();
}

async fn guest(of: &Repository, role: Role) -> (TempDir, Repository) {
    let (home, client) = user().await;
    (home, client.join(&of.invite(client.key(), role).await.unwrap(), None).await.unwrap())
}

/// An owner's repository and a writer's copy, to which nothing has been delivered.
async fn pair() -> ([TempDir; 2], Repository, Repository) {
    let (first_home, ada) = user().await;
    let owned = ada.create_repository("notes").await.unwrap();
    let (second_home, joined) = guest(&owned, Role::Writer).await;
    ([first_home, second_home], owned, joined)
}

#[tokio::test]
async fn commits_that_arrive_backwards_and_twice_apply_once_in_causal_order() {
    let (_homes, ada, bo) = pair().await;
    assert!(matches!(write(&bo.main(), "early").await, Err(WriteError::NotArrived)));
    for text in ["one", "two", "three"] {
        write(&ada.main(), text).await.unwrap();
        export(&ada).await.unwrap();
    }
    let mut bundle = export(&ada).await.unwrap();
    let first_commit = bundle.events.len() - 3;
    bundle.events[first_commit..].reverse();
    bundle.events.extend(bundle.events.clone());
    import(&bo, bundle).await.unwrap();
    assert_eq!(ops(&bo.main()).await, ["one", "two", "three"]);
    assert_eq!(bo.status().await.unwrap().queued, 0);
}

#[tokio::test]
async fn a_commit_follows_both_of_two_concurrent_ones_and_a_writer_decides_nothing() {
    let (_homes, ada, bo) = pair().await;
    deliver(&ada, &bo).await;
    let (left, right) =
        (write(&ada.main(), "left").await.unwrap(), write(&bo.main(), "right").await.unwrap());
    deliver(&bo, &ada).await;
    write(&ada.main(), "both").await.unwrap();
    let parents = ada.main().history().await.unwrap().list.remove(2).parents;
    assert_eq!(BTreeSet::from_iter(parents), [left, right].into());
    let owner = ada.client().key();
    assert!(matches!(bo.invite(owner, Role::Reader).await, Err(WriteError::NotOwner)));
    assert!(matches!(bo.revoke(owner).await, Err(WriteError::NotOwner)));
    assert!(matches!(bo.compact(|_, _| Vec::new()).await, Err(WriteError::NotOwner)));
    assert!(matches!(bo.main().writer().snapshot("", &[]).await, Err(WriteError::NotWriter)));
    assert!(matches!(ada.revoke(owner).await, Err(WriteError::OwnRevocation)));
}

#[tokio::test]
async fn a_removed_members_late_change_stays_only_if_a_writer_had_shown_it() {
    for writer_saw_it in [false, true] {
        let (_homes, ada, bo) = pair().await;
        let ((_cy_home, reader), (_dee_home, dee)) =
            (guest(&ada, Role::Reader).await, guest(&ada, Role::Writer).await);
        write(&ada.main(), "first").await.unwrap();
        deliver(&ada, &dee).await;
        write(&dee.main(), "late").await.unwrap();
        deliver(&dee, &reader).await;
        deliver(if writer_saw_it { &dee } else { &ada }, &bo).await;
        let before = reader.main().position().await.unwrap();
        ada.revoke(dee.client().key()).await.unwrap();
        deliver(&ada, &bo).await;
        for other in [&reader, &ada] {
            deliver(&bo, other).await;
        }
        let page = reader.main().changes(before).await.unwrap();
        assert!(page.starts_over || writer_saw_it);
        for member in [&ada, &bo, &reader] {
            let expected = &["first", "late"][..1 + usize::from(writer_saw_it)];
            assert_eq!(ops(&member.main()).await, expected);
        }
    }
}

#[tokio::test]
async fn a_branch_has_its_own_rights_which_a_fork_narrows_and_a_revocation_leaves_alone() {
    let (_homes, ada, bo) = pair().await;
    let ((_home, cy), writer) = (guest(&ada, Role::Reader).await, bo.client().key());
    let options = || BranchOptions::default().restricted().metadata("schema 2");
    let minutes = ada.create_branch("minutes", options()).await.unwrap();
    deliver(&ada, &bo).await;
    let theirs = bo.branch("minutes").await.unwrap();
    assert!(matches!(write(&theirs, "no").await, Err(WriteError::NotWriter)));
    let to_reader = minutes.grant(cy.client().key(), &[CommitType::Transaction], "").await;
    assert!(matches!(to_reader, Err(WriteError::OnlyReads(_))));

    minutes.grant(writer, &[CommitType::Transaction], "clerk").await.unwrap();
    ada.revoke(cy.client().key()).await.unwrap();
    deliver(&ada, &bo).await;
    write(&theirs, "yes").await.unwrap();
    let member = theirs.members().await.unwrap().into_iter().find(|it| it.key == writer).unwrap();
    assert_eq!(
        (member.metadata, theirs.metadata().await.unwrap()),
        ("clerk".into(), "schema 2".into())
    );

    deliver(&bo, &ada).await;
    minutes.fork(options()).await.unwrap();
    deliver(&ada, &bo).await;
    assert!(matches!(write(&theirs, "no").await, Err(WriteError::NotWriter)));
    assert_eq!((ops(&theirs).await, ops(&bo.main()).await), (vec!["yes".into()], vec![]));

    minutes.remove().await.unwrap();
    deliver(&ada, &bo).await;
    assert!(matches!(write(&theirs, "no").await, Err(WriteError::BranchRemoved)));
    assert!(matches!(ada.main().remove().await, Err(WriteError::MainBranch)));
}

#[tokio::test]
async fn a_branch_and_an_invitation_made_beside_a_revocation_stay() {
    let (_homes, ada, bo) = pair().await;
    let (_cy_home, cy) = guest(&ada, Role::Owner).await;
    deliver(&ada, &cy).await;
    let late = cy.create_branch("late", BranchOptions::default()).await.unwrap();
    write(&late, "kept").await.unwrap();
    let (_dee_home, dee) = guest(&cy, Role::Writer).await;
    ada.revoke(bo.client().key()).await.unwrap();
    deliver(&ada, &cy).await;
    deliver(&cy, &dee).await;
    write(&dee.branch("late").await.unwrap(), "new").await.unwrap();
    deliver(&dee, &ada).await;
    assert_eq!(ops(&ada.branch("late").await.unwrap()).await, ["kept", "new"]);
}

#[tokio::test]
async fn a_quorum_is_reached_by_later_commits_or_explicitly_after_the_delay() {
    let wait = stop_the_clock();
    let (_homes, ada, bo) = pair().await;
    let (_home, cy) = guest(&ada, Role::Writer).await;
    ada.main().set_quorum(2, Duration::from_secs(20)).await.unwrap();
    write(&ada.main(), "one").await.unwrap();
    let change = ada.main().history().await.unwrap().list.remove(0);
    let acknowledged = async || ada.main().durability(&change).await.unwrap();
    for other in [&bo, &cy] {
        deliver(&ada, other).await;
    }
    write(&bo.main(), "two").await.unwrap();
    for other in [&bo, &cy] {
        deliver(other, &ada).await;
    }
    let early = acknowledged().await;
    assert_eq!((early.has_quorum(), early.acknowledged_by), (false, vec![bo.client().key()]));
    deliver(&cy, &ada).await;
    assert!(!acknowledged().await.has_quorum());
    wait(Duration::from_secs(21));
    deliver(&cy, &ada).await;
    assert!(acknowledged().await.has_quorum());
    assert_eq!(ops(&ada.main()).await, ["one", "two"]);
}

#[tokio::test]
async fn an_applications_rule_refuses_its_own_changes_and_hides_others() {
    let (_homes, ada, bo) = pair().await;
    let short =
        |change: &Change| if change.ops.len() < 4 { Ok(()) } else { Err("too long".into()) };
    let checked = ada.main().validated_by(short);
    assert!(matches!(write(&checked, "long").await, Err(WriteError::Rejected(_))));
    deliver(&ada, &bo).await;
    for text in ["longer", "ok"] {
        write(&bo.main(), text).await.unwrap();
    }
    deliver(&bo, &ada).await;
    assert_eq!((ops(&checked).await, ops(&ada.main()).await.len()), (vec!["ok".into()], 2));
}

#[tokio::test]
async fn a_snapshot_is_no_change_and_names_what_it_stands_for() {
    let (_homes, ada, bo) = pair().await;
    let id = write(&ada.main(), "one").await.unwrap();
    ada.main().writer().snapshot("state", &[]).await.unwrap();
    deliver(&ada, &bo).await;
    let snapshot = bo.main().latest_snapshot().await.unwrap().unwrap();
    assert_eq!((snapshot.ops, snapshot.parents), ("state".into(), vec![id]));
    assert_eq!(ops(&bo.main()).await, ["one"]);
}

#[tokio::test]
async fn what_a_compaction_dropped_long_ago_is_deleted_and_what_it_kept_is_not() {
    let wait = stop_the_clock();
    let (_homes, ada, _) = pair().await;
    let (mut writer, mut files) = (ada.main().writer(), Vec::new());
    for content in [b"old", b"new"] {
        files.push(writer.add_file(&content[..], 3).await.unwrap());
        writer.commit(&content[..], &files[files.len() - 1..]).await.unwrap();
    }
    ada.compact(|_, mut changes| changes.split_off(1)).await.unwrap();
    export(&ada).await.unwrap();
    purge::run(ada.replica()).await;
    assert_eq!(ada.read_file(&files[0]).next().await.unwrap().unwrap(), "old");
    wait(Duration::from_secs(31 * 24 * 60 * 60));
    purge::run(ada.replica()).await;
    assert!(ada.read_file(&files[0]).next().await.is_ok(), "no broker has confirmed the time");
    let confirm = |tx: &mut crate::replica::Tx| {
        tx.db.run("UPDATE hosts SET time = ?", [lofleet_wire::Timestamp::at(tx.now).0])
    };
    ada.replica().write(confirm).await.unwrap();
    purge::run(ada.replica()).await;
    assert!(matches!(ada.read_file(&files[0]).next().await, Err(ReadError::NotDownloaded)));
    assert_eq!(ada.read_file(&files[1]).next().await.unwrap().unwrap(), "new");
    assert_eq!(ada.main().former_changes().await.unwrap().len(), 1);
}

#[tokio::test]
async fn large_changes_come_in_bounded_pages() {
    let (_homes, ada, _) = pair().await;
    for byte in 0..3 {
        write(&ada.main(), vec![byte; 3_000_000]).await.unwrap();
    }
    let first = ada.main().changes(Position::START).await.unwrap();
    let rest = ada.main().changes(first.next).await.unwrap();
    assert_eq!(
        (first.list.len(), first.has_more, rest.list[0].ops[0], rest.has_more),
        (2, true, 2, false)
    );
    assert_eq!(ada.main().position().await.unwrap(), rest.next);
}

#[tokio::test]
async fn a_file_is_committed_only_whole_and_read_only_undamaged() {
    let (_homes, ada, _) = pair().await;
    let mut writer = ada.main().writer();
    assert!(matches!(writer.add_file(&b"abc"[..], 2).await, Err(WriteError::LengthChanged)));
    let file = writer.add_file(&b"abc"[..], 3).await.unwrap();
    assert!(matches!(
        ada.main().writer().commit("", &[file]).await,
        Err(WriteError::MissingBlock(_))
    ));
    writer.commit(file.encode(), &[file]).await.unwrap();
    let file = FileRef::decode(&ops(&ada.main()).await[0]).unwrap();
    assert_eq!(ada.read_file(&file).next().await.unwrap().unwrap(), "abc");

    sql(ada.client(), "UPDATE blocks SET bytes = zeroblob(length(bytes))").await;
    assert!(matches!(ada.read_file(&file).next().await, Err(ReadError::NotDownloaded)));
}

#[cfg(unix)]
#[tokio::test]
async fn a_home_is_private_and_is_refused_when_newer_or_without_its_key() {
    let (home, client) = user().await;
    let files = std::fs::read_dir(&home).unwrap().map(|entry| entry.unwrap().path());
    for path in files.chain([home.path().into()]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
    assert_eq!(Client::open(&home).await.unwrap().key(), client.key());

    for name in ["key", "key-copy"] {
        std::fs::remove_file(home.path().join(name)).unwrap();
    }
    assert!(matches!(Client::open(&home).await, Err(StorageError::File { .. })));
    sql(&client, "PRAGMA user_version = 99").await;
    assert!(matches!(Client::open(&home).await, Err(StorageError::NewerFormat(99))));
}
