//! An [`Instance`] of the archive: a real gateway and its Kubo.

use std::collections::BTreeSet;
use std::fs::{self, File};

use lofleet_api::gateway::archive::{Part, Status};
use lofleet_tests::gateway::Gateway;
use lofleet_tests::keys::ENTER;
use lofleet_tests::{Browser, Outcome, User, free_port, wait_until};
use serde_json::{Value, json};

use super::kubo::Kubo;
use super::pds::{Account, PASSWORD};
use super::{Item, activate};

pub(super) struct Instance {
    pub(super) gateway: Gateway,
    pub(super) kubo: Kubo,
    pub(super) url: String,
}

impl Instance {
    /// Its gateway is not running yet.
    pub(super) fn new(admin: &Account) -> Option<Self> {
        let (mut gateway, kubo) = (Gateway::new()?, Kubo::new()?);
        let listen = format!("127.0.0.1:{}", free_port());
        gateway.config["archive"] = json!({
            "admin": admin.did,
            "kubo": kubo.url,
            "listen": listen,
            "plcDirectory": "http://127.0.0.1:2582",
            "allow": ["127.0.0.0/8"],
        });
        Some(Self { gateway, kubo, url: format!("http://{listen}") })
    }

    /// It counts from the next start.
    pub(super) fn set(&mut self, field: &str, value: impl Into<Value>) {
        self.gateway.config["archive"][field] = value.into();
    }

    /// Kills it first if it runs, and waits until it has read every publisher.
    pub(super) fn start(&mut self) {
        self.gateway.start();
        self.wait_until("it has caught up", |status| status.last_catch_up_time.is_some());
    }

    pub(super) fn stop(&mut self) {
        self.gateway.process = None;
    }

    pub(super) fn status(&self) -> Status {
        self.gateway.status().archive.unwrap_or_default()
    }

    #[track_caller]
    pub(super) fn wait_until(&self, what: &str, check: impl Fn(&Status) -> bool) {
        wait_until(what, || check(&self.status()));
    }

    #[track_caller]
    pub(super) fn wait_for_problem(&self, part: Part, text: &str) {
        self.wait_until(&format!("{part:?} has the problem {text:?}"), |status| {
            status.problems.iter().any(|it| it.part == part && it.message.contains(text))
        });
    }

    /// Until it knows these items and no other, and Kubo has their pins and no other.
    #[track_caller]
    pub(super) fn wait_to_hold(&self, items: &[&Item]) {
        let cids = BTreeSet::from_iter(items.iter().flat_map(|it| it.cids.clone()));
        let count = items.len() as u64;
        self.wait_until("the pins are right", |it| {
            (it.items, it.held) == (count, count) && self.kubo.pins() == cids
        });
    }

    /// A counter's value for one `outcome`.
    pub(super) fn count(&self, counter: &str, outcome: &str) -> u32 {
        self.gateway.metric(&format!("archive_{counter}_total{{result=\"{outcome}\"}}")) as u32
    }

    #[track_caller]
    pub(super) fn wait_for_signals(&self, outcome: &str, count: u32) {
        wait_until(&format!("{count} signals are {outcome}"), || {
            self.count("signals", outcome) == count
        });
    }

    /// Goes through the PDS's pages by keyboard, as a visitor with no cookies, until it is sent back.
    pub(super) fn try_to_sign_in(&self, browser: &Browser, typed: &str) {
        self.name_account(browser, typed);
        let has_field = "document.querySelector('input[type=password]') != null";
        wait_until("the PDS asks for a password", || browser.eval(has_field) == true);
        browser.eval("document.querySelector('input[type=password]').focus()");
        browser.press(&format!("{PASSWORD}{ENTER}"));
        let can_consent =
            "[...document.querySelectorAll('button')].some(it => it.innerText == 'Authorize')";
        wait_until("the PDS asks for consent", || browser.eval(can_consent) == true);
        activate(browser, "Authorize");
        wait_until("the browser is back", || {
            browser.call("/url", None).as_str().unwrap().starts_with(&self.url)
        });
    }

    pub(super) fn name_account(&self, browser: &Browser, typed: &str) {
        browser.devtools("Network.clearBrowserCookies", json!({}));
        browser.open(&self.url);
        activate(browser, "Sign in");
        browser.wait_for("Your ATProto handle");
        browser.tab_to("Your ATProto handle");
        browser.press(&format!("{typed}{ENTER}"));
    }

    pub(super) fn sign_in(&self, browser: &Browser, account: &Account) {
        self.try_to_sign_in(browser, &account.handle);
        browser.wait_for("Sign out");
    }

    /// Signs in, and gives a user whose commands act as that account.
    pub(super) fn terminal(&self, browser: &Browser, account: &Account) -> User {
        self.sign_in(browser, account);
        activate(browser, "Command line");
        browser.wait_for("Make a token");
        activate(browser, "Make a token");
        browser.wait_for("shown only once");
        let (user, token) = (User::new(), browser.eval("document.getElementById('token').value"));
        fs::write(user.path("token"), format!("{}\r\n", token.as_str().unwrap())).unwrap();
        let mut login = user.command(["archive", "login", &self.url]);
        Outcome::of(login.stdin(File::open(user.path("token")).unwrap())).ok();
        user
    }
}
