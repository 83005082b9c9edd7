//! Decisions made offline or on an old view, which must neither lose work nor leak it.

use lofleet_client::Client;
use lofleet_client::simulation::{self, Bundle};
use lofleet_repo::{Attachment, Body, Commit, Kind, seal_run};
use lofleet_tests::{Broker, COLLECT_AT_ONCE, User};
use lofleet_wire::{Digest, OverlayOp, Publish, Ref, SymKey, Timestamp};

use super::devices::{PASSWORD, paired, set_up, with_password};
use super::thief::Thief;
use super::{copy_of, guest, members, offline};
use crate::notes::{get, json, names, pair, put};

#[test]
fn an_offline_revocation_keeps_others_delivered_work_and_what_it_replaced_stays_replaced() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let eve = guest(&broker, &ada, &[]);
    ada.run(["doc", "set", "notes", "plan", "crop", "beans"]).ok();
    bo.run(["doc", "set", "notes", "plan", "crop", "peas"]).ok();
    put(&bo, "report", "Bo never returns");
    offline(&mut broker, || ada.run(["repo", "revoke", "notes", &eve.key()]).ok());
    for user in [&ada, &guest(&broker, &ada, &[])] {
        assert_eq!(user.run(["doc", "get", "notes", "plan", "crop"]).ok(), "peas");
        assert_eq!(get(user, "report"), b"Bo never returns");
    }
}

#[tokio::test]
async fn a_revoked_member_cannot_confirm_a_guess_of_a_file_that_was_put_after_a_queued_revocation()
{
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "first", "content before");
    offline(&mut broker, || {
        ada.run(["repo", "revoke", "notes", &bo.key()]).ok();
        put(&ada, "second", "content after");
    });
    ada.run(["sync", "notes"]).ok();
    let thief = Thief::new(&broker, &bo).await;
    assert!(thief.confirms("content before") && !thief.confirms("content after"));
}

#[test]
fn the_files_stay_readable_when_an_owner_compacts_while_being_revoked() {
    let mut broker = Broker::setup().args(COLLECT_AT_ONCE).start();
    let (ada, bo) = pair(&broker);
    let eve = guest(&broker, &ada, &["--owner"]);
    put(&bo, "report", "current");
    offline(&mut broker, || ada.run(["repo", "revoke", "notes", &eve.key()]).ok());
    eve.run(["repo", "compact", "notes"]).ok();
    ada.run(["sync", "notes"]).ok();
    put(&bo, "later", "too");
    let newcomer = guest(&broker, &ada, &[]);
    assert_eq!([get(&newcomer, "report"), get(&newcomer, "later")], [&b"current"[..], b"too"]);
}

#[tokio::test]
async fn a_file_queued_before_an_offline_compaction_goes_out_under_keys_that_follow_a_revocation() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let dan = guest(&broker, &ada, &["--owner"]);
    put(&ada, "known", "x");
    dan.run(["repo", "revoke", "notes", &bo.key()]).ok();
    offline(&mut broker, || {
        put(&ada, "secret", "after the revocation");
        ada.run(["repo", "compact", "notes", "--offline"]).ok();
    });
    let before = Thief::new(&broker, &copy_of(&bo)).await.reads("known");
    ada.run(["sync", "notes"]).ok();
    assert!(before && !Thief::new(&broker, &bo).await.reads("secret"));
    assert_eq!(get(&dan, "secret"), b"after the revocation");
}

#[tokio::test]
async fn a_readers_commit_whose_body_never_comes_hides_no_revocation() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let rita = guest(&broker, &ada, &["--read-only"]);
    let notes = async |user: &User| {
        Client::open(user.home()).await.unwrap().repository("notes").await.unwrap()
    };
    let secrets = simulation::secrets(&notes(&rita).await).await.unwrap();
    let signer = secrets.secret.unwrap().blind(&secrets.user).apply(&secrets.openers[0]);
    let mut session = super::thief::enter(&broker, &secrets, &secrets.device, &signer).await.0;
    for expiry in [None, Some(Timestamp(1)), Some(Timestamp(u32::MAX))] {
        let body = Body::Object(Attachment {
            root: Ref { id: Digest([1; 32]), key: SymKey([1; 32]) },
            expiry,
        });
        let commit = Commit { kind: Kind::Ack, body, ..super::thief::forged(Vec::new()) };
        let event = seal_run(vec![commit], Vec::new(), &secrets.keys[0], &signer.public(), &signer);
        let publish =
            Publish { event: event.clone(), known_decisions: u64::MAX, lacks_files: true };
        // A broker may refuse it, so Bo is also given it by hand.
        let _ = session.request(OverlayOp::Publish(publish)).await;
        bo.run(["sync", "notes"]).ok();
        simulation::import(&notes(&bo).await, Bundle { events: vec![event], blocks: Vec::new() })
            .await
            .unwrap();
    }
    ada.run(["repo", "revoke", "notes", &rita.key()]).ok();
    put(&bo, "secret", "after the revocation");
    assert!(members(&bo).len() == 2 && !Thief::new(&broker, &rita).await.reads("secret"));
    ada.run(["repo", "compact", "notes"]).ok();
    assert_eq!(names(&guest(&broker, &ada, &[])), ["secret"]);
}

#[tokio::test]
async fn what_a_phone_made_and_joined_is_kept_and_rekeyed_when_it_is_removed_offline() {
    let mut broker = Broker::start();
    let (ada, laptop) = (User::member_of(&broker), User::member_of(&broker));
    let phrase = set_up(&laptop);
    let phone = paired(&laptop, "phone");
    laptop.run(["device", "list"]).ok();
    let key = json(&laptop, &["device", "list"])[1]["key"].as_str().unwrap().to_owned();
    ada.run(["repo", "create", "notes"]).ok();
    let link = ada.run(["repo", "invite", "notes", &laptop.key()]).ok();
    with_password(&phone, PASSWORD, &["repo", "join", &link]).ok();
    put(&phone, "joined", "kept");
    phone.run(["repo", "create", "made"]).ok();
    phone.run(["doc", "set", "made", "d", "k", "kept"]).ok();

    let remove = || with_password(&laptop, PASSWORD, &["device", "remove", &key]);
    offline(&mut broker, remove).fails_with("still lets the device in");
    remove().ok();
    let new = User::new();
    crate::notes::write(&new, "phrase", phrase);
    with_password(
        &new,
        PASSWORD,
        &["device", "recover", &broker.url(), "--phrase-file", "phrase", "--keep-devices"],
    )
    .ok();
    for user in [&laptop, &new] {
        assert_eq!(user.run(["doc", "get", "made", "d", "k"]).ok(), "kept");
        assert_eq!(get(user, "joined"), b"kept");
    }
    put(&ada, "afterwards", "x");
    let thief = Thief::new(&broker, &phone).await;
    assert!(thief.reads("joined") && !thief.reads("afterwards"));
}

#[tokio::test]
async fn a_removal_reaches_the_members_broker_after_a_stolen_device_has_moved_the_repository() {
    let (old, new) = (Broker::start(), Broker::start());
    let (laptop, bo) = pair(&old);
    laptop.run(["login", &new.admin(["invite", "ada"]).ok()]).ok();
    set_up(&laptop);
    let phone = paired(&laptop, "phone");
    put(&phone, "before", "x");
    phone.run(["repo", "add-broker", "notes", &new.url()]).ok();
    phone.run(["repo", "remove-broker", "notes", &old.url()]).ok();
    laptop.run(["sync", "notes"]).ok();
    with_password(&laptop, PASSWORD, &["device", "remove", "phone"]).ok();

    // Bo has an account only on the old broker, which takes nothing more from him.
    crate::notes::write(&bo, "secret", "x");
    bo.run(["put", "notes", "secret"]).fails_with("moved");
    bo.run(["login", &new.admin(["invite", "bo"]).ok()]).ok();
    bo.run(["sync", "notes"]).ok();
    assert_eq!(names(&laptop), ["before", "secret"]);
    for broker in [&old, &new] {
        let thief = Thief::new(broker, &copy_of(&phone)).await;
        assert!(thief.reads("before") && !thief.reads("secret"));
        assert_eq!(thief.rampage().await, Default::default());
    }
}
