//! Readers, owners and revocations, through a real broker.

use lofleet_client::{Client, Role, SyncError};
use lofleet_tests::{Broker, COLLECT_AT_ONCE, Process, User, wait_until};

use super::thief::{Loot, Thief, assert_unforged};
use super::{copy_of, guest, members, offline};
use crate::notes::{get, json, names, pair, put, write};

#[tokio::test]
async fn a_revoked_owner_reads_nothing_new_and_neither_writes_nor_destroys() {
    let mut broker = Broker::setup().args(COLLECT_AT_ONCE).start();
    let (ada, bo) = pair(&broker);
    let eve = guest(&broker, &ada, &["--owner"]);
    put(&ada, "name-before", "content before");
    put(&eve, "eves", "stays");
    bo.run(["sync", "notes"]).ok();
    eve.run(["sync", "notes"]).ok();
    let (stolen, unaware) = (copy_of(&eve), copy_of(&eve));
    assert!(offline(&mut broker, || put(&bo, "name-queued", "content queued")).ends_with("queued"));

    assert!(ada.run(["repo", "revoke", "notes", &eve.key()]).ok().ends_with("on the broker"));
    put(&ada, "name-after", "content after");
    bo.run(["doc", "set", "notes", "plan", "when", "value after"]).ok();
    write(&eve, "late", "no");
    eve.run(["put", "notes", "late"]).fails_with("revoked you");
    assert_eq!(names(&eve), ["eves", "name-before"]);
    offline(&mut broker, || {
        unaware.run(["repo", "compact", "notes"]).fails_with("--offline");
        unaware.run(["sync", "notes"]).fails_with("cannot reach");
        unaware.run(["repo", "compact", "notes", "--offline"]).ok()
    });
    unaware.run(["sync", "notes"]).fails_with("revoked you");

    let thief = Thief::new(&broker, &stolen).await;
    assert!(thief.reads("name-before") && thief.confirms("content before"));
    assert!(["name-after", "name-queued", "value after"].iter().all(|text| !thief.reads(text)));
    assert!(!thief.confirms("content after"));
    assert_eq!(thief.rampage().await, Loot::default());
    thief.slip_to(&bo).await;

    let newcomer = guest(&broker, &ada, &["--read-only"]);
    for user in [&ada, &bo, &newcomer] {
        assert_unforged(user).await;
        assert_eq!(names(user), ["eves", "name-after", "name-before", "name-queued"]);
        assert_eq!(
            Vec::from_iter(members(user).into_iter().map(|it| it.1)),
            ["owner", "writer", "reader"]
        );
    }
    assert_eq!(
        [get(&newcomer, "name-before"), get(&newcomer, "eves")],
        [&b"content before"[..], b"stays"]
    );
}

#[tokio::test]
async fn a_reader_reads_and_neither_writes_nor_destroys() {
    let broker = Broker::setup().args(COLLECT_AT_ONCE).start();
    let (ada, bo) = pair(&broker);
    let reader = guest(&broker, &ada, &["--read-only"]);
    put(&ada, "plan", "dig");
    assert_eq!(get(&reader, "plan"), b"dig");
    reader.run(["put", "notes", "got"]).fails_with("may not write");
    reader.run(["doc", "set", "notes", "d", "k", "v"]).fails_with("may not write");
    reader.run(["repo", "compact", "notes"]).fails_with("only an owner");

    let thief = Thief::new(&broker, &reader).await;
    assert!(matches!(thief.rampage().await, Loot { entries: 1, blocks: 1.., .. }));
    thief.slip_to(&bo).await;
    assert_unforged(&bo).await;
    assert_eq!((get(&bo, "plan"), members(&bo).len()), (b"dig".into(), 3));

    ada.run(["repo", "invite", "notes", &reader.key()]).ok();
    put(&reader, "promoted", "yes");
    assert_eq!(get(&bo, "promoted"), b"yes");
    ada.run(["repo", "invite", "notes", &reader.key(), "--read-only"]).ok();
    reader.run(["put", "notes", "got"]).fails_with("may not write");
    assert_eq!(names(&bo), ["plan", "promoted"]);
}

#[test]
fn a_second_owner_invites_and_revokes_after_the_creator_is_gone() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "first", "by the creator");
    let (cy, creator) = (guest(&broker, &ada, &["--owner"]), ada.key());
    drop(ada);
    cy.run(["repo", "revoke", "notes", &bo.key()]).ok();
    cy.run(["repo", "revoke", "notes", &creator]).fails_with("longer");
    cy.run(["repo", "revoke", "notes", &bo.key()]).fails_with("not a member");
    let dee = guest(&broker, &cy, &[]);
    put(&dee, "second", "new");
    assert_eq!((get(&dee, "first"), get(&cy, "second")), (b"by the creator".into(), b"new".into()));
    assert_eq!(
        members(&dee),
        [(creator, "owner".into()), (cy.key(), "owner".into()), (dee.key(), "writer".into())]
    );

    bo.run(["sync", "notes"]).fails_with("revoked you");
    bo.run(["repo", "join", &cy.run(["repo", "invite", "notes", &bo.key()]).ok()]).ok();
    assert_eq!(get(&bo, "second"), b"new");
}

#[test]
fn concurrent_revocations_both_hold_and_a_watch_follows_them() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let [cy, dee, eve] = [&["--owner"][..], &[], &[]].map(|flags| guest(&broker, &ada, flags));
    cy.run(["sync", "notes"]).ok();
    let watch = Process::spawn(&mut bo.command(["watch", "notes"]));
    offline(&mut broker, || {
        for (owner, gone, name) in [(&ada, &dee, "adas"), (&cy, &eve, "cys")] {
            assert!(owner.run(["repo", "revoke", "notes", &gone.key()]).ok().ends_with("queued"));
            put(owner, name, name);
        }
    });
    for owner in [&ada, &cy, &ada] {
        owner.run(["sync", "notes"]).ok();
    }
    put(&ada, "last", "x");
    wait_until("the watch has followed", || watch.log().contains("last"));
    for user in [&ada, &bo, &cy] {
        assert_eq!(
            (names(user), members(user).len()),
            (vec!["adas".into(), "cys".into(), "last".into()], 3)
        );
    }
    assert!(names(&dee).is_empty() && !names(&eve).contains(&"cys".into()));
}

#[test]
fn one_command_revokes_a_person_from_every_repository_that_is_mine() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    for (owner, guest, name) in [(&ada, &bo, "photos"), (&bo, &ada, "theirs")] {
        owner.run(["repo", "create", name]).ok();
        guest.run(["repo", "join", &owner.run(["repo", "invite", name, &guest.key()]).ok()]).ok();
    }
    ada.run(["repo", "create", "alone"]).ok();
    let revoked = json(&ada, &["repo", "revoke", "--everywhere", &bo.key()]);
    assert_eq!(
        Vec::from_iter(revoked.as_array().unwrap().iter().map(|it| &it["name"])),
        ["notes", "photos"]
    );
    for name in ["notes", "photos"] {
        bo.run(["sync", name]).fails_with("revoked you");
    }
    bo.run(["sync", "theirs"]).ok();
    offline(&mut broker, || ada.run(["repo", "revoke", "--everywhere", &bo.key()]))
        .fails_with("cannot sync it");
}

#[tokio::test]
async fn a_private_branch_is_hidden_from_other_members_and_follows_revocations() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let cy = guest(&broker, &ada, &[]);
    let open = async |user: &User| Client::open(user.home()).await.unwrap();
    let (notes, theirs) = (open(&bo).await.repository("notes").await.unwrap(), open(&cy).await);
    notes.sync().await.unwrap();
    let private = notes.create_private_branch("drafts").await.unwrap();
    private.main().writer().commit("between us", &[]).await.unwrap();
    assert!(private.invite(User::new().key().parse().unwrap(), Role::Reader).await.is_err());
    let link = private.invite(theirs.key(), Role::Writer).await.unwrap();
    notes.sync().await.unwrap();
    let joined = theirs.join(&link, None).await.unwrap();
    joined.sync().await.unwrap();
    assert_eq!(
        (joined.name(), joined.main().history().await.unwrap().list.len()),
        ("notes/drafts", 1)
    );
    assert!(!Thief::new(&broker, &copy_of(&ada)).await.reads("between us"));

    let dee = guest(&broker, &ada, &[]);
    notes.sync().await.unwrap();
    let link = private.invite(dee.key().parse().unwrap(), Role::Writer).await.unwrap();
    notes.sync().await.unwrap();
    dee.run(["repo", "join", &link]).ok();
    ada.run(["repo", "revoke", "notes", &cy.key()]).ok();
    assert!(dee.run(["doc", "set", "notes/drafts", "d", "k", "v"]).ok().ends_with("on the broker"));
    private.main().writer().commit("not for them", &[]).await.unwrap();
    private.sync().await.unwrap();
    assert_eq!(private.members().await.unwrap().len(), 2);
    assert!(matches!(joined.sync().await, Err(SyncError::Revoked)));
}

#[test]
fn a_full_quota_stops_neither_reading_nor_a_revocation() {
    let broker = Broker::setup().args(["--overlay-quota", "300kB"]).start();
    let (ada, bo) = pair(&broker);
    put(&ada, "small", "fits");
    write(&bo, "large", lofleet_tests::samples::bytes(400_000));
    bo.run(["put", "notes", "large"]).fails_with("quota");
    assert_eq!(get(&bo, "small"), b"fits");
    assert!(bo.run(["status"]).ok().contains("wait for room"));
    let overlay =
        serde_json::from_str::<serde_json::Value>(&broker.admin(["usage", "--json"]).ok()).unwrap()
            ["overlays"][0]["id"]
            .take();
    broker.admin(["quota", "overlay", overlay.as_str().unwrap(), "1"]).ok();
    assert!(ada.run(["repo", "revoke", "notes", &bo.key()]).ok().ends_with("on the broker"));
    bo.run(["sync", "notes"]).fails_with("revoked you");
}
