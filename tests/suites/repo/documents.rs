//! Shared documents.

use lofleet_apps::docs::Document;
use lofleet_apps::docs::automerge::transaction::Transactable;
use lofleet_apps::docs::automerge::{ObjType, ROOT, ReadDoc};
use lofleet_client::{Client, Repository};
use lofleet_tests::{Broker, User};
use serde_json::json;

use super::{guest, offline};
use crate::notes::{json, pair};

async fn notes(user: &User) -> Repository {
    let repository = Client::open(user.home()).await.unwrap().repository("notes").await.unwrap();
    repository.sync().await.unwrap();
    repository
}

/// Types into the text and adds to the list, without syncing.
async fn add(to: &Repository, at: usize, words: &str) {
    let mut document = Document::open(&to.main(), "plan").await.unwrap();
    let [text, list] =
        ["text", "list"].map(|key| document.automerge().get(ROOT, key).unwrap().unwrap().1);
    let edit = document.edit(None, |edit| {
        edit.splice_text(&text, at, 0, words)?;
        edit.insert(&list, edit.length(&list), words)?;
        edit.put(ROOT, words, true)
    });
    edit.await.unwrap();
}

#[test]
fn offline_edits_merge_and_values_cannot_control_the_terminal() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    ada.run(["doc", "set", "notes", "plan", "gone", "soon"]).ok();
    offline(&mut broker, || {
        for (user, key) in [(&ada, "a"), (&bo, "b")] {
            assert!(user.run(["doc", "set", "notes", "plan", key, "-1"]).ok().ends_with("queued"));
            user.run(["doc", "set", "notes", "plan", "both", key]).ok();
        }
        assert_eq!(bo.run(["doc", "get", "notes", "plan", "b"]).ok(), "-1");
    });
    ada.run(["doc", "unset", "notes", "plan", "gone"]).ok();
    bo.run(["doc", "set", "notes", "other", "k", "two\nlines\x1b[2J"]).ok();
    let [ours, theirs] = [&ada, &bo].map(|user| json(user, &["doc", "get", "notes", "plan"]));
    assert_eq!(
        (Vec::from_iter(ours.as_object().unwrap().keys()), &ours),
        (vec![&"a".into(), &"b".into(), &"both".into()], &theirs)
    );
    assert_eq!(ada.run(["doc", "get", "notes", "other", "k"]).ok(), "two\nlines\\u{1b}[2J");
    assert_eq!(ada.run(["doc", "list", "notes"]).ok(), "other\nplan");
    ada.run(["doc", "get", "notes", "plan", "gone"]).fails_with("has no key");
}

#[tokio::test]
async fn an_edit_that_built_on_a_revoked_members_stays_and_so_does_theirs() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let eve = guest(&broker, &ada, &[]);
    let owned = notes(&ada).await;
    let mut document = Document::open(&owned.main(), "plan").await.unwrap();
    let start = document.edit(None, |edit| {
        let text = edit.put_object(ROOT, "text", ObjType::Text)?;
        edit.splice_text(&text, 0, 0, "beans, peas")?;
        edit.put_object(ROOT, "list", ObjType::List).map(drop)
    });
    start.await.unwrap();
    owned.sync().await.unwrap();

    owned.revoke(eve.key().parse().unwrap()).await.unwrap();
    let theirs = notes(&eve).await;
    add(&theirs, 0, "WEEDS ").await;
    theirs.sync().await.unwrap();
    let remaining = notes(&bo).await;
    add(&remaining, "WEEDS beans".len(), " and kale").await;
    remaining.sync().await.unwrap();
    owned.sync().await.unwrap();

    bo.run(["sync", "notes"]).ok();
    let expected = json!({
        "text": "WEEDS beans and kale, peas", "list": ["WEEDS ", " and kale"], "WEEDS ": true, " and kale": true,
    });
    for user in [&ada, &bo] {
        assert_eq!(json(user, &["doc", "get", "notes", "plan"]), expected);
    }
}

#[tokio::test]
async fn edits_that_are_damaged_or_in_anothers_name_change_nothing() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    ada.run(["doc", "set", "notes", "plan", "k", "v"]).ok();
    let main = notes(&bo).await.main();
    let honest = main.history().await.unwrap().list.remove(0).ops;
    for index in (0..honest.len()).step_by(3) {
        let mut damaged = honest.to_vec();
        damaged[index] ^= 0x41;
        main.writer().commit(damaged, &[]).await.unwrap();
    }
    let mut deep = Document::open(&main, "deep").await.unwrap();
    let nest = deep.edit(None, |edit| {
        (0..200).try_fold(ROOT, |at, _| edit.put_object(&at, "in", ObjType::Map)).map(drop)
    });
    nest.await.unwrap();
    main.repository().sync().await.unwrap();
    ada.run(["repo", "compact", "notes"]).ok();
    assert_eq!(json(&ada, &["doc", "get", "notes", "plan"]), json!({"k": "v"}));
    ada.run(["doc", "get", "notes", "deep"]).fails_with("levels deep");
}

#[test]
fn a_value_that_was_replaced_stays_replaced_whoever_reworks_first() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let cy = guest(&broker, &ada, &[]);
    ada.run(["doc", "set", "notes", "plan", "first", "x"]).ok();
    offline(&mut broker, || ada.run(["repo", "compact", "notes", "--offline"]).ok());
    for key in ["set", "unset", "kept"] {
        bo.run(["doc", "set", "notes", "plan", key, "old"]).ok();
    }
    cy.run(["doc", "set", "notes", "plan", "set", "new"]).ok();
    cy.run(["doc", "unset", "notes", "plan", "unset"]).ok();
    for user in [&ada, &cy, &bo] {
        user.run(["sync", "notes"]).ok();
    }
    assert_eq!(
        json(&ada, &["doc", "get", "notes", "plan"]),
        json!({"first": "x", "set": "new", "kept": "old"})
    );
}
