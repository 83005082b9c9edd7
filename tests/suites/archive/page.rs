//! The page, in a real browser and by keyboard.
//!
//! `LOFLEET_REGENERATE=1` writes the manual's screenshot.

use std::fs;
use std::path::Path;

use lofleet_tests::gateway::{Air, patiently};
use lofleet_tests::keys::TAB;
use lofleet_tests::{Browser, User, samples, wait_until};
use serde_json::json;

use super::instance::Instance;
use super::pds::{self, Account, ITEM};
use super::{Item, Scene, activate, send};

const DOCS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs");
const DESCRIPTION: &str = "How the seed library is run, with last spring's list of varieties.";

pub(super) fn publish(browser: &Browser, title: &str, file: &Path, preview: Option<&Path>) {
    activate(browser, "Upload");
    browser.wait_for("What you publish is public");
    browser.tab_to("Title");
    browser.press(&format!("{title}{TAB}{DESCRIPTION}"));
    browser.choose_file("[name=file]", file);
    preview.inspect(|preview| browser.choose_file("[name=preview]", preview));
    activate(browser, "Publish");
    browser.wait_for("File on IPFS");
}

/// A PNG of rows of seeds.
fn draw_cover(browser: &Browser) -> Vec<u8> {
    let url = browser.eval(
        "(() => {
            const canvas = document.createElement('canvas'), pen = canvas.getContext('2d');
            for (let n = 0; n < 32; n++) {
                pen.fillStyle = `hsl(${20 + n * 37 % 110} 45% 45%)`;
                pen.beginPath();
                pen.ellipse(20 + n % 8 * 37, 20 + (n >> 3) * 37, 15, 9, n, 0, 7);
                pen.fill();
            }
            return canvas.toDataURL();
        })()",
    );
    data_encoding::BASE64
        .decode(url.as_str().unwrap().split_once(',').unwrap().1.as_bytes())
        .unwrap()
}

fn reload_until(browser: &Browser, text: &str) {
    wait_until(text, || {
        browser.call("/refresh", Some(json!({})));
        browser.text().contains(text)
    });
}

#[test]
fn an_upload_is_signalled_by_radio_then_pinned_and_mirrored_and_withdrawal_undoes_both() {
    let Some(browser) = pds::join().and_then(|()| Browser::start()) else { return };
    let ([admin, ada, mirror], air) =
        (["keeper", "ada", "mirror"].map(Account::new), Air::start(2, &[]));
    let (Some(mut hill), Some(mut valley)) = (Instance::new(&admin), Instance::new(&admin)) else {
        return;
    };
    valley.kubo.connect(&hill.kubo);
    valley.set("mirrorAccount", &*mirror.did);
    hill.gateway.plug(&air, 0);
    valley.gateway.plug(&air, 1);
    hill.start();
    let keeper = hill.terminal(&browser, &admin);
    keeper.run(["archive", "allow", &ada.handle]).ok();
    keeper.run(["archive", "bind", &hill.gateway.address, "--name", "Hill"]).ok();
    keeper
        .run(["archive", "bind", &valley.gateway.address, &mirror.handle, "--name", "Valley"])
        .ok();
    valley.start();
    valley.sign_in(&browser, &mirror);

    hill.sign_in(&browser, &ada);
    let (file, content) = (keeper.path("handbook.pdf"), samples::bytes(700_000));
    fs::write(&file, &content).unwrap();
    let picture = keeper.path("cover.png");
    fs::write(&picture, draw_cover(&browser)).unwrap();
    publish(&browser, "The seed library's handbook", &file, Some(&picture));
    patiently("the signal has crossed", || valley.count("signals", "followed") == 1);
    let original = ada.records(ITEM).remove(0);
    let item = Item::of(&original);
    assert_ne!(item.cids[0], item.cids[1]);
    [&hill, &valley].iter().for_each(|instance| instance.wait_to_hold(&[&item]));
    reload_until(&browser, "Valley holds it");
    let copy = mirror.records(ITEM).remove(0);
    assert_eq!(copy["value"]["mirrorOf"], json!({"uri": original["uri"], "cid": original["cid"]}));
    assert_eq!(
        (Item::of(&copy).cids, &copy["value"]["description"]),
        (item.cids, &DESCRIPTION.into())
    );
    wait_until("the preview shows", || browser.eval("document.images[0].naturalWidth") != 0);
    if lofleet_tests::is_regenerating() {
        fs::write(Path::new(DOCS).join("archive.png"), browser.screenshot()).unwrap();
    }
    let (reader, uri) = (User::new(), original["uri"].as_str().unwrap());
    reader.run(["archive", "--url", &valley.url, "get", uri]).ok();
    assert!(fs::read(reader.path("handbook.pdf")).unwrap() == content);

    activate(&browser, "Withdraw");
    browser.wait_for("Withdrawal is a request to others, not deletion.");
    activate(&browser, "Ask for withdrawal");
    patiently("the signal has crossed", || valley.count("signals", "followed") == 2);
    [&hill, &valley].iter().for_each(|instance| instance.wait_to_hold(&[]));
    wait_until("the mirror has gone", || mirror.records(ITEM).is_empty());
    assert_eq!(
        (ada.records(ITEM).len(), valley.gateway.metric("archive_catch_ups_total")),
        (0, 1.0)
    );
}

#[test]
fn markup_stays_text_other_sites_cannot_send_forms_and_every_page_fits_a_phone() {
    let Some(mut scene) = Scene::new() else { return };
    let Some(browser) = Browser::start() else { return };
    scene.instance.start();
    let (Scene { ada, instance, .. }, user) = (&scene, User::new());
    instance.sign_in(&browser, ada);
    let phone = json!({"width": 320, "height": 640, "deviceScaleFactor": 1, "mobile": true});
    browser.devtools("Emulation.setDeviceMetricsOverride", phone);
    let title = format!("</title><script>alert(1)</script><img src=x>\"&amp;{}", "w".repeat(100));
    fs::write(user.path("page.html"), "<script>alert(1)</script>").unwrap();
    publish(&browser, &title, &user.path("page.html"), None);
    instance.wait_until("it is recorded", |status| (status.held, status.outbox) == (1, 0));
    let (item, home) = (browser.eval("location.href"), instance.url.clone());
    let item = item.as_str().unwrap().to_owned();
    let [withdraw, form] = [format!("{item}/withdraw"), format!("{home}/upload")];
    for (url, text) in [(&home, &*title), (&item, &title), (&withdraw, &title), (&form, "Title")] {
        browser.open(url);
        assert!(browser.text().contains(text), "{url}");
        assert_eq!(browser.eval("document.querySelectorAll('script, img').length"), 0, "{url}");
        assert_eq!(browser.eval("document.documentElement.scrollWidth"), 320, "{url}");
    }
    let file = send(|client| client.get(format!("{item}/file")));
    assert_eq!(file.headers["content-type"], "application/octet-stream");
    assert_eq!(send(|client| client.get(format!("{item}/preview"))).status, 404);

    // Another port of the same host is the same site, so the browser sends the cookie.
    let other =
        format!("http://{}/healthz", instance.gateway.config["adminListen"].as_str().unwrap());
    for path in [withdraw, form, format!("{home}/logout"), format!("{home}/terminal")] {
        browser.open(&other);
        browser.eval(&format!(
            "document.body.appendChild(Object.assign(document.createElement('form'), \
             {{method: 'post', action: '{path}'}})).submit()"
        ));
        browser.wait_for("forms are taken only from pages of");
    }
    browser.open(&home);
    let api = item.replace("/items/", "/api/v0/items/");
    assert_eq!(browser.eval("document.cookie"), "");
    let cookie = browser.call("/cookie", None)[0].take();
    let cookie =
        format!("{}={}", cookie["name"].as_str().unwrap(), cookie["value"].as_str().unwrap());
    assert_eq!(send(|client| client.delete(api).header("cookie", cookie)).status, 401);
    browser.open(&format!("{home}/callback?state=a&code=b&iss=c"));
    browser.wait_for("was begun in another browser");
    browser.wait_for("Sign out");
    assert_eq!((ada.records(ITEM).len(), instance.status().outbox), (1, 0));
}
