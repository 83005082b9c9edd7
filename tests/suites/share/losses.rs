//! Links and copies, once a file's content has gone.

use lofleet_tests::{Broker, COLLECT_AT_ONCE, User, wait_until};

use super::{get, invited, json, names, pair, put};

#[test]
fn a_link_whose_version_was_compacted_away_is_not_listed() {
    let (broker, stranger) = (Broker::setup().args(COLLECT_AT_ONCE).start(), User::new());
    let (ada, bo) = pair(&broker);
    let [old, new] = ["first", "second"].map(|content| {
        put(&ada, "plan", content);
        json(&bo, &["share", "notes", "plan"])
    });
    let listed = |user| json(user, &["repo", "links", "notes"]).as_array().unwrap().clone();
    assert_eq!(listed(&ada).len(), 2);
    let told = ada.run(["repo", "compact", "notes"]).stderr;
    assert!(
        told.contains(&format!("Link {:.12} has ended", old["id"].as_str().unwrap())),
        "{told}"
    );
    for user in [&ada, &bo] {
        assert_eq!(Vec::from_iter(listed(user).iter().map(|it| &it["id"])), [&new["id"]]);
    }
    let works = |link: &str| stranger.run(["fetch", link, "-o", "got"]).success;
    wait_until("the old link ends", || !works(old["link"].as_str().unwrap()));
    assert!(works(new["link"].as_str().unwrap()));
}

#[test]
fn a_copy_has_all_but_the_missing_file_and_names_it() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "kept", "here");
    put(&ada, "plan", "old");
    bo.run(["sync", "notes"]).ok();
    put(&ada, "plan", vec![7; 300_000]);
    assert_eq!(names(&bo), ["kept", "plan"]);
    broker.kill();
    let copied = bo.run(["repo", "copy", "notes", "copy"]);
    assert!(copied.stderr.contains("Not copied: plan, version"), "{copied:?}");
    copied.fails_with("lacks 1 version");

    broker.restart();
    bo.run(["repo", "rename", "notes", "original"]).ok();
    bo.run(["repo", "rename", "copy", "notes"]).ok();
    let cy = invited(&broker, &bo);
    cy.run(["sync", "notes"]).ok();
    assert_eq!((names(&cy), get(&cy, "kept")), (vec!["kept".to_owned()], b"here".to_vec()));
    assert_eq!(json(&cy, &["log", "notes", "plan"]).as_array().unwrap().len(), 2);
}
