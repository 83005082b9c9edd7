//! Suite `archive`: real gateways, Kubo nodes, a PDS, a PLC directory and Chromium, in a network
//! namespace that has only loopback.

mod accounts;
mod catching_up;
mod failure_modes;
mod instance;
mod kubo;
mod page;
pub(crate) mod pds;
mod pins;
mod signaller;
mod signals;
mod stored;

use data_encoding::BASE32_NOPAD;
use lofleet_tests::keys::ENTER;
use lofleet_tests::{Browser, Outcome, User, http_client, samples};
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use self::instance::Instance;
use self::kubo::Kubo;
use self::pds::{Account, ITEM};
use self::signaller::Signaller;

struct Answer {
    status: u16,
    headers: reqwest::header::HeaderMap,
    text: String,
}

impl Answer {
    #[track_caller]
    fn json(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        serde_json::from_str(&self.text).unwrap_or_default()
    }
}

fn send(build: impl FnOnce(reqwest::Client) -> reqwest::RequestBuilder) -> Answer {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let answer = build(http_client()).send().await.unwrap();
        let (status, headers) = (answer.status().as_u16(), answer.headers().clone());
        Answer { status, headers, text: answer.text().await.unwrap() }
    })
}

#[track_caller]
fn activate(browser: &Browser, label: &str) {
    browser.tab_to(label);
    browser.press(ENTER);
}

/// Uploads a file of that content.
fn upload(user: &User, content: &str) -> Outcome {
    std::fs::write(user.path("note.txt"), content).unwrap();
    user.run(["archive", "upload", "note.txt"])
}

fn cid_bytes(cid: &str) -> Vec<u8> {
    BASE32_NOPAD.decode(cid[1..].to_uppercase().as_bytes()).unwrap()
}

#[derive(Clone)]
struct Item {
    cids: [String; 2],
}

impl Item {
    fn of(record: &Value) -> Self {
        Self { cids: ["cid1", "cid2"].map(|it| record["value"][it].as_str().unwrap().into()) }
    }

    /// As the manual derives it.
    fn key(&self) -> String {
        let hash = digest(&SHA256, &self.cids.each_ref().map(|it| cid_bytes(it)).concat());
        BASE32_NOPAD.encode(&hash.as_ref()[..15]).to_lowercase()
    }

    fn record(&self) -> Value {
        let [cid1, cid2] = &self.cids;
        json!({"cid1": cid1, "cid2": cid2, "title": "A note", "createdAt": "2025-01-01T00:00:00Z"})
    }

    fn publish(self, by: &Account) -> Self {
        by.put(ITEM, &self.key(), self.record());
        self
    }

    fn withdraw(&self, by: &Account) {
        by.delete(ITEM, &self.key());
    }
}

/// An instance that is not running yet, and a publisher on its allowlist who has her own Kubo.
struct Scene {
    admin: Account,
    ada: Account,
    source: Kubo,
    instance: Instance,
}

impl Scene {
    fn new() -> Option<Self> {
        pds::join()?;
        let [admin, ada] = ["keeper", "ada"].map(Account::new);
        admin.allow(&ada);
        let (source, instance) = (Kubo::new()?, Instance::new(&admin)?);
        instance.kubo.connect(&source);
        Some(Self { admin, ada, source, instance })
    }

    /// One that runs, and another gateway that may send signals about the publisher, by TCP.
    fn with_signaller() -> Option<(Self, Signaller)> {
        let mut scene = Self::new()?;
        let wire =
            |near: &mut _, far: &mut _| _ = lofleet_tests::gateway::Gateway::wire_to(near, far);
        let signaller = Signaller::start(&scene.admin, &mut scene.instance, wire);
        signaller.bind(&scene.ada);
        scene.instance.start();
        Some((scene, signaller))
    }

    /// Two new files that the publisher's Kubo has, with no record.
    fn files(&self) -> Item {
        Item { cids: [(); 2].map(|()| self.source.add(&samples::bytes(100), 1)) }
    }

    fn publish(&self) -> Item {
        self.files().publish(&self.ada)
    }
}
