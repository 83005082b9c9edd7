//! FFmpeg plays films from brokers.

use std::fs;

use lofleet_tests::{Broker, Process, User, program, wait_until};
use serde_json::{Value, json};

use super::peers::{Place, Relay, ask, authorization, frames, get, make_film, now, sign};
use super::{json_of, nostr_key, run, seeding, sha256, wait_for_seeds, web_url, with_flags};

pub(super) fn places(broker: &Broker) -> String {
    format!("--server {} --ffmpeg {}", web_url(broker), program("ffmpeg").unwrap().display())
}

pub(super) fn publish(author: &User, broker: &Broker, flags: &str) -> Value {
    json_of(author, &format!("video publish film.mp4 {} {flags}", places(broker)))
}

/// The process of `video play`, and its address.
fn play(viewer: &User, film: &str, broker: &Broker) -> (Process, String) {
    let mut command = viewer.command(["video", "play", film, "--server", &web_url(broker)]);
    let mut process = Process::spawn(&mut command);
    wait_until("the player has an address", || {
        assert!(process.exit_status().is_none(), "{}", process.log());
        process.log().contains(".m3u8\n")
    });
    let url = process.log().lines().last().unwrap().to_owned();
    (process, url)
}

pub(super) fn flags_for(author: &User) -> String {
    format!("--blossom-uploader {0} --video-publisher {0}", nostr_key(author))
}

#[test]
fn a_film_plays_and_seeks_from_a_broker_that_never_held_it_and_only_for_viewers() {
    let [author, viewer, stranger] = [(); 3].map(|()| User::new());
    let Some(()) = make_film(&author.path("film.mp4")) else { return };
    let Some(relay) = Relay::start(Place::Loopback) else { return };
    let home = seeding(&relay, &flags_for(&author)).start();
    let far = seeding(&relay, &format!("--video-publisher {}", nostr_key(&author))).start();
    let report = publish(&author, &home, &format!("--copy --viewer {}", nostr_key(&viewer)));
    let (film, blobs) = (report["film"].as_str().unwrap(), home.admin(["blob", "list"]).ok());
    assert_eq!((&report["segments"], blobs.lines().count()), (&json!(4), 5));
    blobs.lines().for_each(|line| wait_for_seeds(&relay, &line[..64], 1));
    let base = format!("{}/v0/videos/{film}", web_url(&far));
    wait_until("the film is announced", || get(&base).status == 200);
    assert_eq!(far.admin(["blob", "list"]).ok(), "");

    let decode = |input: &str| frames(Place::Loopback, input);
    let original = decode(&format!("-i {}", author.path("film.mp4").display())).unwrap();
    let (_player, url) = play(&viewer, film, &far);
    let end = decode(&format!("-ss 13 -i {url}")).unwrap();
    assert!((25..=36).contains(&end.len()) && original.ends_with(&end), "{}", end.len());
    assert_eq!((decode(&format!("-i {url}")).unwrap(), original.len()), (original, 100));
    assert!(far.metric("lofleet_public_fetched_bytes_total{way=\"swarm\"") > 0.0);
    assert_eq!(far.metric("lofleet_public_fetched_bytes_total{way=\"origin\""), 0.0);

    assert!(decode(&format!("-i {base}/index.m3u8")).is_err());
    run(&stranger, &format!("video play {film} --server {}", web_url(&far)))
        .fails_with("not a viewer");
    let key = get(&url.replace("index.m3u8", "film.key")).body;
    assert_eq!(key.len(), 16);
    for line in blobs.lines() {
        let blob = get(&format!("{}/{}", web_url(&far), &line[..64])).body;
        assert_eq!(sha256(&blob), line[..64]);
        assert!(!blob.windows(16).any(|it| it == key) && !blob.starts_with(b"\x47\x40"));
    }
}

#[test]
fn a_key_needs_a_fresh_token_of_a_present_viewer_for_its_own_url() {
    let [author, viewer] = [(); 2].map(|()| User::new());
    let Some(()) = make_film(&author.path("film.mp4")) else { return };
    let broker = with_flags(&flags_for(&author)).start();
    let report = publish(&author, &broker, &format!("--viewer {}", nostr_key(&viewer)));
    let address = report["playlists"][0].as_str().unwrap();
    let playlist = String::from_utf8(get(address).body).unwrap();
    let url = &address.replace("index.m3u8", playlist.split('"').nth(1).unwrap());
    let token = |kind: u16, at: u64, url: &str, method: &str| json!({"kind": kind, "created_at": at, "content": "", "tags": [["u", url], ["method", method]]});
    let send = |template: Value| {
        let token = authorization(&sign(&viewer, &[template])?[0]);
        Some(ask("GET", url, &[("authorization", &token)], b""))
    };
    let good = || send(token(27235, now(), url, "GET"));
    let Some(answer) = good() else { return };
    assert_eq!((answer.status, answer.body.len()), (200, 16));
    get(url).is_refusal(401, "needs a signed");
    for (template, cause) in [
        (token(24242, now(), url, "GET"), "kind 27235"),
        (token(27235, now() - 120, url, "GET"), "expired"),
        (token(27235, now() + 600, url, "GET"), "future"),
        (token(27235, now(), url, "PUT"), "not for the action"),
        (token(27235, now(), &url.replace("/film/", "/other/"), "GET"), "another URL"),
        (token(27235, now(), &url.replace("127.0.0.1", "example.org"), "GET"), "another server"),
    ] {
        send(template).unwrap().is_refusal(401, cause);
    }
    let list = address.replace("index.m3u8", "viewers.json");
    let own = authorization(&sign(&viewer, &[token(27235, now(), &list, "GET")]).unwrap()[0]);
    ask("GET", &list, &[("authorization", &own)], b"").is_refusal(403, "only a film's publisher");
    get(&list).is_refusal(401, "needs a signed");
    let (_player, local) = play(&viewer, report["film"].as_str().unwrap(), &broker);
    assert_eq!(frames(Place::Loopback, &format!("-i {local}")).unwrap().len(), 100);

    let server = format!("--server {}", web_url(&broker));
    run(&author, &format!("video viewers film nobody {server}")).ok();
    good().unwrap().is_refusal(403, "not a viewer");
    let remove = format!("video remove {} {server}", report["film"].as_str().unwrap());
    run(&viewer, &remove).fails_with("another publisher's");
    run(&author, &remove).ok();
    assert_eq!((good().unwrap().status, broker.admin(["blob", "list"]).ok()), (404, String::new()));

    fs::write(author.path("film.mp4"), "no film").unwrap();
    run(&author, &format!("video publish film.mp4 {server}")).fails_with("FFmpeg");
}

#[test]
fn a_film_that_breaks_off_or_that_no_player_would_take_is_not_published() {
    let author = User::new();
    let Some(()) = make_film(&author.path("film.mp4")) else { return };
    let broker = with_flags(&flags_for(&author)).start();
    let attempt = |options: &str, share: usize, flags: &str| {
        let [from, to] = ["film.mp4", "copy.mkv"].map(|name| author.path(name));
        let line = format!("ffmpeg -y -v error -i {} {options} {}", from.display(), to.display());
        Place::Loopback.run(&line).unwrap();
        let bytes = fs::read(&to).unwrap();
        fs::write(&to, &bytes[..bytes.len() / share]).unwrap();
        run(&author, &format!("video publish copy.mkv {}{flags}", places(&broker)))
    };
    attempt("-c copy", 2, "").fails_with("it is damaged");
    attempt("-c copy", 2, " --copy").fails_with("it is damaged");
    attempt("-c:v mpeg4 -c:a copy", 1, " --copy").fails_with("no mpeg4 from HLS");
    attempt("-c:v copy -c:a flac", 1, " --copy").fails_with("no flac from HLS");
    assert_eq!(broker.admin(["blob", "list"]).ok(), "");
    attempt("-c:v mpeg4 -c:a flac", 1, "").ok();
}
