//! The page of `lofleet serve`, in Chromium, by keyboard alone.
//!
//! `LOFLEET_REGENERATE=1` writes the manual's screenshot.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;

use lofleet_tests::keys::{DOWN, ENTER, ESCAPE};
use lofleet_tests::{Broker, Browser, User, samples, wait_until};
use serde_json::json;

use super::api::Server;
use super::wait_for_file;
use crate::notes::{get, json, names, pair, put, put_unchecked, write};

fn activate(browser: &Browser, label: &str) {
    browser.tab_to(label);
    browser.press(ENTER);
}

/// Reads the link in the dialogue, and closes that.
fn take_link(browser: &Browser) -> String {
    wait_until("a link is shown", || browser.eval("dialog.open") == true);
    let link = browser.eval("document.activeElement.value").as_str().unwrap().into();
    browser.press(ESCAPE);
    link
}

fn open(browser: &Browser, server: &Server) {
    browser.open(&format!("http://{}/#token={}", server.address, server.token));
    browser.wait_for("Up to date.");
}

#[test]
fn a_member_browses_uploads_downloads_invites_and_sees_the_sync_state() {
    let (Some(browser), mut broker) = (Browser::start(), Broker::start()) else { return };
    let ((ada, bo), cy) = (pair(&broker), User::member_of(&broker));
    for (name, bytes) in [
        ("Budget 2027.ods", 48_000),
        ("Photos/spring.jpg", 9),
        ("Site map.pdf", 2_400_000),
        ("Watering rota.txt", 640),
    ] {
        write(&bo, &format!("Garden/{name}"), samples::bytes(bytes));
    }
    bo.run(["put", "notes", "Garden"]).ok();
    let server = Server::start(&ada);
    browser.open(&format!("http://{}", server.address));
    browser.wait_for("Enter your token");
    browser.press(&format!("{}{ENTER}", server.token));
    browser.wait_for("Garden/");
    activate(&browser, "Open Garden");
    browser.wait_for("2.3 MiB");
    activate(&browser, "Download Site map.pdf");
    let (saved, expected) =
        (browser.downloads().join("Site map.pdf"), fs::read(bo.path("Garden/Site map.pdf")).ok());
    wait_until("it is saved", || fs::read(&saved).ok() == expected);

    browser.eval(
        "picker.addEventListener('click', (it) => { it.preventDefault(); window.asked = true })",
    );
    activate(&browser, "Upload files");
    assert_eq!(browser.eval("window.asked"), true);
    write(&ada, "Seed order #2.md", "beans");
    browser.choose_file("#picker", &ada.path("Seed order #2.md"));
    browser.wait_for("Seed order #2.md\t5 B");
    wait_until("it is sent", || names(&bo).len() == 5);
    assert_eq!(get(&bo, "Garden/Seed order #2.md"), b"beans");
    activate(&browser, "Share Seed order");
    cy.run(["fetch", &take_link(&browser)]).ok();

    browser.tab_to("Key of someone");
    browser.press(&cy.key());
    browser.tab_to("They may");
    browser.press(DOWN);
    activate(&browser, "Invite");
    cy.run(["repo", "join", &take_link(&browser)]).ok();
    wait_until("the invitation has arrived", || {
        json(&cy, &["sync", "notes"])["queued"] == 0
            && json(&cy, &["repo", "list"])[0]["role"] == "reader"
    });
    browser.wait_for(" reader");
    browser.wait_for("has your changes");
    if lofleet_tests::is_regenerating() {
        fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/page.png"), browser.screenshot())
            .unwrap();
    }

    broker.kill();
    browser.wait_for("Offline: ");
    activate(&browser, "Remove Budget");
    browser.call("/alert/accept", Some(json!({})));
    browser.wait_for("Queued: Garden/Budget 2027.ods (removed)");
    broker.restart();
    wait_until("the queue is sent", || {
        !browser.text().contains("Budget") && browser.text().contains("has your changes")
    });
    activate(&browser, "Up to notes");
    put(&bo, "news", "1");
    browser.wait_for("news\t1 B");
    browser.call("/window/rect", Some(json!({"width": 360, "height": 700})));
    assert_eq!(browser.eval("document.documentElement.scrollWidth <= innerWidth"), true);
    browser.tab_to("A new repository");
    browser.press(&format!("second{ENTER}"));
    browser.wait_for("There is nothing here yet");
    assert_eq!(json(&ada, &["repo", "list"])[1]["name"], "second");
}

#[test]
fn no_name_and_no_content_of_another_member_runs_in_the_page() {
    let (Some(browser), broker) = (Browser::start(), Broker::start()) else { return };
    let (ada, bo) = pair(&broker);
    let (markup, script) =
        ("<img src=x onerror=\"window.ran=1\">", "<script>localStorage.ran=1</script>");
    put_unchecked(
        &bo,
        &[markup, &format!("'{markup}/a\u{202e}lmth.txt"), "evil.html"],
        script.as_bytes(),
        0,
    );
    let server = Server::start(&ada);
    open(&browser, &server);
    assert_eq!(browser.eval("location.hash"), "");
    browser.wait_for(&format!("'{markup}/"));
    activate(&browser, "Download evil.html");
    wait_for_file(&browser.downloads().join("evil.html"), Some(script));
    activate(&browser, "Share <img");
    take_link(&browser);
    activate(&browser, "Open '<img");
    browser.wait_for("a\\u{202e}lmth.txt");
    assert_eq!(
        browser.eval("[window.ran, localStorage.ran, document.images.length]"),
        json!([null, null, 0])
    );
    assert_eq!(browser.call("/se/log", Some(json!({"type": "browser"}))), json!([]));
}

#[test]
fn another_site_in_the_same_browser_reaches_nothing_even_with_the_token() {
    let (Some(browser), broker) = (Browser::start(), Broker::start()) else { return };
    let (ada, _) = pair(&broker);
    let (server, site) = (Server::start(&ada), TcpListener::bind("127.0.0.1:0").unwrap());
    let (port, ours) = (site.local_addr().unwrap().port(), format!("http://{}", server.address));
    std::thread::spawn(move || {
        for mut visitor in site.incoming().flatten() {
            let _ = visitor
                .read(&mut [0; 4096])
                .and_then(|_| visitor.write_all(b"HTTP/1.0 200 OK\r\n\r\n<!doctype html>site"));
        }
    });
    open(&browser, &server);
    let attempts = |base: &str| {
        let headers = json!({"Authorization": format!("Bearer {}", server.token), "Content-Type": "application/json"});
        browser.eval(&format!(
            "Promise.all([
                fetch('{base}/v0/me', {{headers: {headers}}}).then((it) => it.ok, () => false),
                new Promise((end) => document.head.append(Object.assign(document.createElement('link'),
                    {{rel: 'stylesheet', href: '{base}/page.css', onload: () => end(true), onerror: () => end(false)}}))),
                fetch('{base}/v0/repos', {{method: 'POST', mode: 'no-cors', body: '{{\"name\": \"x\"}}'}})
                    .then((it) => it.ok, () => false),
            ])"
        ))
    };
    assert_eq!(attempts(&ours), json!([true, true, false]));
    for host in ["127.0.0.1", "other.test"] {
        browser.open(&format!("http://{host}:{port}"));
        assert_eq!(attempts(&ours), json!([false, false, false]), "{host}");
        browser.eval(&format!("new Promise((onload) => document.body.append(Object.assign(document.createElement('iframe'), {{src: '{ours}', onload}}))).then(() => 0)"));
        browser.call("/frame", Some(json!({"id": 0})));
        assert!(!browser.text().contains("Lofleet"), "{}", browser.text());
    }
    browser.open(&ours.replace("127.0.0.1", "rebound.test"));
    assert!(browser.text().contains("127.0.0.1 or localhost"));
    assert_eq!(json(&ada, &["repo", "list"]).as_array().unwrap().len(), 1);
}
