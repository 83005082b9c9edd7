//! The Blossom server, with other people's clients and with ours.

use std::fs;

use base64::Engine;
use lofleet_tests::{Broker, Browser, User};
use serde_json::{Value, json};

use super::peers::{Origin, Place, Relay, ask, authorization, get, node, now, sign};
use super::{json_of, nostr_key, put_random, run, sha256, web_url, with_flags};

fn server_for(user: &User, flags: &str) -> Broker {
    with_flags(&format!("--blossom-uploader {} {flags}", nostr_key(user))).start()
}

/// A good token, in which `changes` replace the tags of their names. One with no value is left out.
fn token(action: &str, blob: &str, changes: &[[&str; 2]]) -> Value {
    let expiry = (now() + 600).to_string();
    let tags = [["t", action], ["expiration", &expiry], ["x", blob], ["server", "127.0.0.1"]];
    let tags = tags.iter().map(|tag| changes.iter().find(|it| it[0] == tag[0]).unwrap_or(tag));
    let tags = Vec::from_iter(tags.filter(|tag| !tag[1].is_empty()));
    json!({"kind": 24242, "created_at": now(), "content": "", "tags": tags})
}

fn changed(mut event: Value, field: &str, value: impl Into<Value>) -> Value {
    event[field] = value.into();
    event
}

#[test]
fn the_sdk_uploads_lists_mirrors_reads_a_range_and_deletes() {
    let user = User::new();
    let brokers = ["", "--fetch-allow 127.0.0.1"].map(|flags| server_for(&user, flags));
    let [first, second] = brokers.each_ref().map(web_url);
    let servers = [("FIRST", &*first), ("SECOND", &second)];
    let Some(output) = node(include_str!("sdk.mjs"), &user, &servers) else { return };
    assert_eq!(output, "all done");
}

#[test]
fn each_bad_token_is_refused_on_each_route() {
    let (user, stranger) = (User::new(), User::new());
    let broker = server_for(&user, "--fetch-allow 127.0.0.1");
    let (url, (hash, bytes)) = (web_url(&broker), put_random(&user, &broker, 100));
    let (past, other) = ((now() - 1).to_string(), sha256(b"other"));
    let mirror = json!({"url": format!("{url}/{hash}")}).to_string();
    for (method, path, action, body, success) in [
        ("HEAD", "upload", "upload", &[][..], 200),
        ("PUT", "upload", "upload", &bytes, 200),
        ("PUT", "mirror", "upload", mirror.as_bytes(), 200),
        ("DELETE", &hash, "delete", &[], 204),
    ] {
        let with = |changes: &[[&str; 2]]| token(action, &hash, changes);
        let cases = [
            (with(&[]), ""),
            (changed(with(&[]), "kind", 27235), "kind 24242"),
            (changed(with(&[]), "created_at", now() + 3600), "future"),
            (with(&[["expiration", ""]]), "no expiration"),
            (with(&[["expiration", &past]]), "expired"),
            (with(&[["t", "get"]]), "not for the action"),
            (with(&[["t", ""]]), "not for the action"),
            (with(&[["server", "example.org"]]), "another server"),
            (with(&[["x", &other]]), "no x tag"),
            (with(&[["x", ""]]), "no x tag"),
        ];
        let Some(events) = sign(&user, &cases.clone().map(|case| case.0)) else { return };
        let send = |token: &str| {
            let headers =
                [("authorization", token), ("x-sha-256", &hash), ("x-content-length", "100")];
            ask(method, &format!("{url}/{path}"), &headers, body)
        };
        for (event, (_, cause)) in events.iter().zip(&cases).skip(1) {
            send(&authorization(event)).is_refusal(401, cause);
        }
        for field in ["id", "sig", "content", "pubkey"] {
            let value = if field == "pubkey" {
                json!(nostr_key(&stranger))
            } else {
                events[1][field].clone()
            };
            let value = if field == "content" { json!("changed") } else { value };
            send(&authorization(&changed(events[0].clone(), field, value)))
                .is_refusal(401, "wrong");
        }
        send("").is_refusal(401, "needs a signed");
        send("Nostr ???").is_refusal(401, "base64");
        send(&authorization(&sign(&stranger, &[with(&[])]).unwrap()[0])).is_refusal(403, "upload");
        assert_eq!(get(&format!("{url}/{hash}")).body, bytes);
        assert_eq!(send(&authorization(&events[0])).status, success);
    }
    assert_eq!(get(&format!("{url}/{hash}")).status, 404);
}

#[test]
fn an_upload_is_judged_by_its_bytes_in_either_dialect() {
    let user = User::new();
    let (broker, hash) = (server_for(&user, ""), sha256(b"right"));
    let url = web_url(&broker);
    let Some(events) = sign(&user, &[token("upload", &hash, &[["server", &url]])]) else { return };
    let padded = base64::engine::general_purpose::STANDARD.encode(events[0].to_string());
    let (padded, upload) = (format!("Nostr {padded}"), format!("{url}/upload"));
    let signed = ("authorization", &*padded);
    ask("PUT", &upload, &[signed, ("x-sha-256", &hash)], b"wrong").is_refusal(409, "SHA-256");
    ask("PUT", &upload, &[signed], b"wrong").is_refusal(401, "no x tag");
    ask("PUT", &upload, &[signed, ("content-type", "?")], b"right").is_refusal(415, "type");
    let asked = [signed, ("x-sha-256", &hash), ("x-content-length", "99000000000")];
    ask("HEAD", &upload, &asked, b"").is_refusal(413, "more than");
    ask("HEAD", &upload, &asked[..2], b"").is_refusal(411, "length");
    assert_eq!(get(&format!("{url}/{}", sha256(b"wrong"))).status, 404);
    assert_eq!([(); 2].map(|()| ask("PUT", &upload, &[signed], b"right").status), [201, 200]);

    for answer in [ask("OPTIONS", &upload, &[], b""), get(&format!("{url}/nothing"))] {
        assert_eq!(answer.headers["access-control-allow-origin"], "*");
    }
}

#[test]
fn mirroring_goes_only_where_it_is_allowed_and_keeps_only_the_signed_blob() {
    let (user, hash) = (User::new(), sha256(b"right"));
    let Some(origin) = Origin::start(Place::Loopback, &user.path("")) else { return };
    ["right", "wrong"].iter().for_each(|name| fs::write(user.path(name), name).unwrap());
    let Some(events) = sign(&user, &[token("upload", &hash, &[])]) else { return };
    let mirror = |broker: &Broker, url: String| {
        let (token, body) = (authorization(&events[0]), json!({"url": url}).to_string());
        ask(
            "PUT",
            &format!("{}/mirror", web_url(broker)),
            &[("authorization", &token)],
            body.as_bytes(),
        )
    };
    for closed in ["", "--fetch-allow 127.0.0.2"].map(|flags| server_for(&user, flags)) {
        for host in ["127.0.0.1", "localhost", "2130706433", "[::ffff:127.0.0.1]"] {
            mirror(&closed, format!("http://{host}:{}/right", origin.port))
                .is_refusal(403, "--fetch-allow");
        }
    }
    let open = server_for(&user, "--fetch-allow 127.0.0.1");
    mirror(&open, format!("{}/wrong", origin.url)).is_refusal(409, "changed bytes");
    mirror(&open, format!("{}/absent", origin.url)).is_refusal(502, "404");
    assert_eq!(mirror(&open, format!("{}/right", origin.url)).status, 201);
}

#[test]
fn our_commands_find_a_users_servers_on_a_relay() {
    let Some(relay) = Relay::start(Place::Loopback) else { return };
    let (author, reader) = (User::new(), User::new());
    let mut brokers = [(); 2].map(|()| server_for(&author, ""));
    let ([first, second], relay) =
        (brokers.each_ref().map(web_url), format!("--nostr-relay {}", relay.url));
    fs::write(author.path("notes.txt"), "public").unwrap();
    run(&author, &format!("blob put notes.txt {relay}")).fails_with("no server is named");
    run(&reader, &format!("blob put {} --server {first}", author.path("notes.txt").display()))
        .fails_with("--blossom-uploader");
    run(&author, &format!("blob servers {first}/ {second} {relay}")).ok();
    let hash = sha256(b"public");
    let urls = run(&author, &format!("blob put notes.txt {relay}")).ok();
    assert_eq!(urls, format!("{first}/{hash}.txt\n{second}/{hash}.txt"));
    assert_eq!(json_of(&author, &format!("blob list {relay}")).as_array().unwrap().len(), 2);

    brokers[0].kill();
    let line =
        format!("blob get {first}/{hash}.txt -o got --author {} {relay}", nostr_key(&author));
    run(&reader, &line).ok();
    assert_eq!(fs::read(reader.path("got")).unwrap(), b"public");
}

#[test]
fn an_uploaded_page_or_picture_runs_no_script() {
    let (Some(browser), user) = (Browser::start(), User::new()) else { return };
    let Some(plain) = Origin::start(Place::Loopback, &user.path("")) else { return };
    let script = "<script>document.documentElement.setAttribute('ran', 'yes')</script>";
    let broker = server_for(&user, "");
    let has_run = |url: &str| {
        browser.open(url);
        browser.eval("document.documentElement.getAttribute('ran')") == "yes"
    };
    fs::write(user.path("page.html"), format!("<p>Hello</p>{script}")).unwrap();
    let picture = format!("<svg xmlns='http://www.w3.org/2000/svg'>{script}</svg>");
    fs::write(user.path("picture.svg"), picture).unwrap();
    assert!(has_run(&format!("{}/page.html", plain.url)));
    for name in ["page.html", "picture.svg"] {
        let url = run(&user, &format!("blob put {name} --server {}", web_url(&broker))).ok();
        assert!(!has_run(&url), "{name}");
        assert_eq!(
            browser.eval("[location.href, origin, document.querySelectorAll('script').length]"),
            json!([url, "null", 1])
        );
    }
}

#[test]
fn nothing_is_served_until_it_is_turned_on() {
    let (user, hash) = (User::new(), sha256(b""));
    let (off, blossom) = (with_flags("").start(), server_for(&user, ""));
    for path in [&hash, "v2/", "upload"] {
        get(&format!("{}/{path}", web_url(&off))).is_refusal(404, "serves no public data");
    }
    let url = web_url(&blossom);
    get(&format!("{url}/v2/")).is_refusal(404, "--mirror-registry");
    get(&format!("{url}/v0/releases/{hash}/app/stable")).is_refusal(404, "--follow-release");
    get(&format!("{url}/v0/videos/{}/film", nostr_key(&user))).is_refusal(403, "--video-publisher");
}
