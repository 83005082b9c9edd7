//! A publisher's commands take nothing from a film that they were not told to.

use std::fs;

use lofleet_tests::{Broker, User};
use serde_json::{Value, json};

use super::peers::{Place, frames, get, make_film};
use super::video::{flags_for, places, publish};
use super::{json_of, nostr_key, run, web_url, with_flags};

/// An author who has `film.mp4`, and brokers that take it.
fn studio<const N: usize>() -> Option<(User, [Broker; N])> {
    let author = User::new();
    make_film(&author.path("film.mp4"))?;
    let brokers = [(); N].map(|()| with_flags(&flags_for(&author)).start());
    Some((author, brokers))
}

fn at(broker: &Broker) -> String {
    format!("--server {}", web_url(broker))
}

fn address(author: &User, broker: &Broker) -> String {
    format!("{}/v0/videos/{}/film", web_url(broker), nostr_key(author))
}

/// Whether FFmpeg, which signs nothing, gets every picture from the broker's own playlist.
fn plays(author: &User, broker: &Broker) -> bool {
    let decode = |input: String| frames(Place::Loopback, &format!("-i {input}"));
    let original = decode(author.path("film.mp4").display().to_string()).unwrap();
    decode(format!("{}/index.m3u8", address(author, broker))).is_ok_and(|it| it == original)
}

#[test]
fn any_player_plays_a_film_for_anyone_from_each_of_its_servers_alone() {
    let Some((author, [mut first, second])) = studio() else { return };
    publish(&author, &first, &format!("--copy --viewer anyone {}", at(&second)));
    assert!(plays(&author, &first));
    first.kill();
    assert!(plays(&author, &second));
}

#[test]
fn viewers_with_no_names_shows_the_list_and_only_nobody_empties_it() {
    let Some((author, [broker])) = studio() else { return };
    let (viewer, line) = (nostr_key(&User::new()), format!("video viewers film {}", at(&broker)));
    publish(&author, &broker, &format!("--copy --viewer {viewer},anyone"));
    assert_eq!(run(&author, &line).ok(), format!("{viewer}\nanyone"));
    run(&author, &format!("{line} nobody anyone")).fails_with("no other viewer");
    assert_eq!(json_of(&author, &line), json!([viewer, "anyone"]));
    assert!(plays(&author, &broker));
    run(&author, &format!("{line} nobody")).ok();
    assert_eq!((json_of(&author, &line), plays(&author, &broker)), (json!([]), false));
}

#[test]
fn a_film_is_replaced_only_by_name_and_keeps_its_title_and_viewers() {
    let Some((author, [broker])) = studio() else { return };
    publish(&author, &broker, "--copy --viewer anyone --title Harvest");
    let blobs = || broker.admin(["blob", "list"]).ok();
    let before = blobs();
    run(&author, &format!("video publish film.mp4 {}", places(&broker))).fails_with("--name film");
    assert_eq!(blobs(), before);

    publish(&author, &broker, "--copy --name film");
    assert!(blobs().lines().count() == 5 && blobs().lines().all(|it| !before.contains(&it[..64])));
    let event: Value = serde_json::from_slice(&get(&address(&author, &broker)).body).unwrap();
    assert!(event["tags"].as_array().unwrap().contains(&json!(["title", "Harvest"])));
    assert!(plays(&author, &broker));
    publish(&author, &broker, "--copy --name film --viewer nobody");
    assert!(!plays(&author, &broker));
}

#[test]
fn a_change_through_one_server_reaches_all_of_a_films_servers() {
    let Some((author, [first, second])) = studio() else { return };
    let to_both = format!("--copy --name film --viewer anyone {}", at(&second));
    let is_empty = |broker: &Broker| broker.admin(["blob", "list"]).ok().is_empty();
    publish(&author, &first, &to_both);
    run(&author, &format!("video viewers film nobody {}", at(&first))).ok();
    assert!(!plays(&author, &second));

    publish(&author, &first, "--copy --name film --viewer anyone");
    assert!(plays(&author, &first) && is_empty(&second));

    publish(&author, &first, &to_both);
    let by_name = at(&first).replace("127.0.0.1", "localhost");
    run(&author, &format!("video remove film {by_name}")).ok();
    assert!(is_empty(&first) && is_empty(&second));
}

#[test]
fn a_films_blobs_are_labelled_and_cannot_be_removed_from_under_it() {
    let Some((author, [broker])) = studio() else { return };
    publish(&author, &broker, "--copy --viewer anyone");
    let list = format!("blob list {}", at(&broker));
    let parts = json_of(&author, &list);
    let parts = parts.as_array().unwrap();
    assert_eq!(parts.len(), 5);
    for part in parts {
        let blob = part["sha256"].as_str().unwrap();
        run(&author, &format!("blob remove {blob} {}", at(&broker))).fails_with("of film film");
        broker.admin(["blob", "remove", blob]).fails_with("--force");
    }
    for listed in [run(&author, &list).ok(), broker.admin(["blob", "list"]).ok()] {
        assert!(listed.contains("film film: segment 4") && listed.contains("film film: catalogue"));
    }
    let public = get(&format!("{}/list/{}", web_url(&broker), nostr_key(&author))).body;
    assert!(!String::from_utf8(public).unwrap().contains("film"));
    assert!(plays(&author, &broker));

    fs::write(author.path("poster"), "in no film").unwrap();
    let url = run(&author, &format!("blob put poster {}", at(&broker))).ok();
    run(&author, &format!("blob remove {url}")).ok();
    let segment = parts.iter().find(|it| it["partOf"] == "film film: segment 1").unwrap();
    broker.admin(["blob", "remove", segment["sha256"].as_str().unwrap(), "--force"]).ok();
    assert_eq!(run(&author, &list).ok().lines().count(), 4);
}
