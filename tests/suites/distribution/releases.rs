//! What `release verify` and `release fetch` take, and what they refuse.

use std::fs;
use std::path::Path;

use lofleet_tests::{User, wait_until};
use serde_json::json;

use super::peers::{Origin, Place, get, now};
use super::publisher::{MANIFEST, Publisher, assert_same, edit, read_json};
use super::{json_of, nostr_key, run, web_url, with_flags};

struct Scene {
    publisher: Publisher,
    origin: Origin,
}

impl Scene {
    fn start() -> Option<Self> {
        let publisher = Publisher::new();
        Some(Self { origin: Origin::start(Place::Loopback, &publisher.user.path(""))?, publisher })
    }

    /// `verify` of one of the publisher's folders, and `fetch` of it into `got`.
    fn commands(&self, folder: &Path) -> [String; 2] {
        let (channel, name) = (&self.publisher.channel, folder.file_name().unwrap().display());
        [
            format!("release verify {channel} {}", folder.display()),
            format!("release fetch {channel} got --url {}/{name}/", self.origin.url),
        ]
    }

    #[track_caller]
    fn takes(&self, user: &User, folder: &Path) {
        self.commands(folder).iter().for_each(|line| _ = run(user, line).ok());
    }

    #[track_caller]
    fn refuses(&self, user: &User, folder: &Path, cause: &str) {
        let had = fs::read(user.path("got").join(MANIFEST)).ok();
        self.commands(folder).iter().for_each(|line| run(user, line).fails_with(cause));
        assert_eq!(fs::read(user.path("got").join(MANIFEST)).ok(), had);
    }
}

#[test]
fn a_changed_byte_is_refused_and_gets_no_name() {
    let Some(scene) = Scene::start() else { return };
    let (folder, user) = (scene.publisher.release(1), User::new());
    let mut data = fs::read(folder.join("data")).unwrap();
    data[4_000_000] ^= 1;
    fs::write(folder.join("data"), &data).unwrap();
    scene.refuses(&user, &folder, "changed bytes");
    assert!(!user.path("got/data").exists());

    data[4_000_000] ^= 1;
    fs::write(folder.join("data"), &data).unwrap();
    scene.takes(&user, &folder);
    assert_same(&user.path("got"), &folder);
}

#[test]
fn each_flaw_of_a_manifest_is_refused_by_name() {
    let Some(scene) = Scene::start() else { return };
    let (publisher, folder) = (&scene.publisher, scene.publisher.release(1));
    let good = fs::read_to_string(folder.join(MANIFEST)).unwrap();
    let save = |text: &str| fs::write(folder.join(MANIFEST), text).unwrap();
    let refused = |cause: &str| {
        let user = User::new();
        scene.refuses(&user, &folder, cause);
        assert!(!user.path("got").exists() && !user.path("outside").exists());
        save(&good);
    };
    publisher.forge(&folder, |it| it["later"] = json!("a field of a later version"));
    scene.takes(&User::new(), &folder);

    edit(&folder, |it| _ = it.as_object_mut().unwrap().remove("signature"));
    refused("unsigned");
    edit(&folder, |it| it["release"]["mirrors"] = json!(["http://127.0.0.1:1"]));
    refused("changed after it was signed");
    edit(&folder, |it| it["keys"]["list"]["expires"] = json!(now() + 1_000_000_000));
    refused("not signed by the root key");
    edit(&folder, |it| it["format"] = json!(2));
    refused("needs a newer version");
    save(&good.replace(r#""product":"#, r#""product":"other","pr\u006fduct":"#));
    refused(r#"duplicate JSON key "product""#);
    publisher.forge(&folder, |it| it["expires"] = json!(now() - 1));
    refused("it expired at");
    publisher.forge(&folder, |it| it["product"] = json!("other"));
    refused("another product, other");
    publisher.forge(&folder, |it| it["channel"] = json!("beta"));
    refused("another channel, beta");
    for name in ["../outside", "bin/../../outside", "/outside", "..\\outside"] {
        publisher.forge(&folder, |it| it["files"][0]["name"] = json!(name));
        refused("leaves the target folder");
    }
    publisher.forge(&folder, |it| it["files"][0]["name"] = json!("DATA"));
    refused("collides");
    save(&fs::read_to_string(Publisher::new().release(1).join(MANIFEST)).unwrap());
    refused("another root key");
}

#[test]
fn an_older_manifest_is_refused_once_a_newer_one_was_seen() {
    let Some(scene) = Scene::start() else { return };
    let ([old, new], user) = ([1, 2].map(|it| scene.publisher.release(it)), User::new());
    scene.takes(&user, &old);
    scene.takes(&user, &new);
    scene.refuses(&user, &old, "older than one that was seen before");
    let twin = scene.publisher.release_as("twin", 2, "--key-file key --product app");
    scene.refuses(&user, &twin, "a different manifest with its sequence");
    assert_same(&user.path("got"), &new);
}

#[test]
fn a_revoked_key_is_refused_and_its_sequences_no_longer_count() {
    let Some(scene) = Scene::start() else { return };
    let (publisher, user) = (&scene.publisher, User::new());
    let stolen = publisher.release(9_000);
    scene.takes(&user, &stolen);
    let key = read_json(&stolen.join(MANIFEST))["key"].as_str().unwrap().to_owned();
    let list =
        json_of(&publisher.user, &format!("release keygen root --revoke {key} --output new"));
    assert_eq!(list["revoked"], json!([key]));

    scene.takes(&user, &publisher.release_as("2", 2, "--key-file new --product app"));
    scene.refuses(&user, &publisher.release(9_001), &format!("revoked key {key}"));
    let keys = publisher.user.path("root/keys.json");
    for line in scene.commands(&stolen) {
        run(&User::new(), &format!("{line} --keys-file {}", keys.display()))
            .fails_with("revoked key");
    }
}

#[test]
fn the_seed_alone_gives_the_same_root() {
    let Publisher { user, channel } = Publisher::new();
    let seed = fs::read_to_string(user.path("root/seed")).unwrap();
    fs::create_dir(user.path("again")).unwrap();
    fs::write(user.path("again/seed"), format!("\u{feff}{}", seed.replace('\n', "\r\n"))).unwrap();
    run(&user, "release keygen again").fails_with("would drop every release key");
    assert!(!user.path("again/keys.json").exists());
    run(&user, "release keygen again --start-over").ok();
    assert_eq!(json_of(&user, "release keygen again")["root"], channel[..64]);
}

#[test]
fn a_manifest_that_an_editor_saved_again_still_holds() {
    let Some(scene) = Scene::start() else { return };
    let folder = scene.publisher.release(1);
    let pretty = format!("\u{feff}{:#}\n", read_json(&folder.join(MANIFEST)));
    fs::write(folder.join(MANIFEST), pretty.replace('\n', "\r\n")).unwrap();
    scene.takes(&User::new(), &folder);
}

#[test]
fn a_link_in_the_target_leads_no_file_outside() {
    let Some(scene) = Scene::start() else { return };
    let (folder, user) = (scene.publisher.release(1), User::new());
    ["got", "outside"].iter().for_each(|name| fs::create_dir(user.path(name)).unwrap());
    std::os::unix::fs::symlink("../outside", user.path("got/bin")).unwrap();
    run(&user, &scene.commands(&folder)[1]).fails_with("is a file or a link");
    fs::remove_file(user.path("got/bin")).unwrap();
    std::os::unix::fs::symlink("../outside/data", user.path("got/data")).unwrap();
    scene.takes(&user, &folder);
    assert_eq!(fs::read_dir(user.path("outside")).unwrap().count(), 0);
}

#[test]
fn no_secret_of_ours_is_signed_into_a_release() {
    let publisher = Publisher::new();
    let (folder, user) = (publisher.release(1), &publisher.user);
    nostr_key(user);
    run(user, "release keygen root --output other").ok();
    for (secret, kind) in [
        (user.path("root/seed"), "a root's seed"),
        (user.path("key"), "a release key"),
        (user.path("other"), "a release key"),
        (user.home().join("nostr-key"), "a Nostr secret key"),
    ] {
        let text = fs::read_to_string(secret).unwrap().replace('\n', "\r\n");
        fs::write(folder.join("bin/notes"), format!("\u{feff}{text}")).unwrap();
        run(user, "release sign 1 --key-file key --product app --version 2")
            .fails_with(&format!("bin/notes is {kind}"));
    }
}

#[test]
fn a_file_becomes_a_folder_and_back_unless_the_users_own_is_in_the_way() {
    let Some(scene) = Scene::start() else { return };
    let (publisher, user) = (&scene.publisher, User::new());
    let release = |version: u64, name: &str| {
        let path = publisher.user.path(&format!("{version}/{name}"));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, name).unwrap();
        publisher.release(version)
    };
    for (version, name) in (1..).zip(["lib", "lib/a/b", "lib", "lib/a"]) {
        scene.takes(&user, &release(version, name));
        assert_eq!(fs::read_to_string(user.path("got").join(name)).unwrap(), name);
    }
    fs::write(user.path("got/lib/own"), "").unwrap();
    run(&user, &scene.commands(&release(5, "lib"))[1]).fails_with("got/lib is a folder");
    assert!(user.path("got/lib/own").exists());
}

#[test]
fn a_broker_with_room_for_one_release_says_so_and_drops_one_whose_key_is_revoked() {
    let Some(Scene { publisher, origin }) = Scene::start() else { return };
    let (channel, first) =
        (&publisher.channel, publisher.release_as("now", 1, "--key-file key --product app"));
    let follow = format!("--follow-release {channel}@{}/now/ --follow-interval 1s", origin.url);
    let broker = with_flags(&format!("{follow} --public-quota 10MB")).start();
    let url = format!("{}/v0/releases/{channel}", web_url(&broker));
    let serves_it = || get(&url).body == fs::read(first.join(MANIFEST)).unwrap();
    wait_until("it has the first", serves_it);
    publisher.release_as("now", 2, "--key-file key --product app");
    wait_until("it says why it stays", || broker.process.log().contains("beside the one before"));
    assert_eq!(get(&url).status, 200);

    let key = read_json(&first.join(MANIFEST))["key"].as_str().unwrap().to_owned();
    run(&publisher.user, &format!("release keygen root --revoke {key} --output new")).ok();
    publisher.release_as("now", 3, "--key-file new --product app");
    wait_until("it has the third", serves_it);
}
