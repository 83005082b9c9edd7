//! The end of a run: every fault is lifted, and those who remain must agree and be able to work.
//!
//! What has vanished stays away. People do only what the program would tell them to: log in again,
//! take the links that they were sent, and sync.

use std::collections::BTreeSet;

use lofleet_client::Role;
use rand::RngExt;

use super::history::Act;
use super::network::{BROKERS, Reach};
use super::view::View;
use super::world::{NEWCOMER, World};

const AGREEMENT: &str = "Kept: those who remain end up agreeing";
const ALL_IS_SENT: &str = "Kept: a queued change reaches a broker if its device does";
const DEVICES_SHARE: &str =
    "Kept: each of a user's devices, and their phrase, finds the repository";
const DEVICE_STAYS_OUT: &str = "Final: a removed device is not listed";
const NEWCOMER_JOINS: &str = "Live: whoever is invited can join";

/// News may have to be carried from one broker to the other, answered, and carried back.
const MAX_ROUNDS: usize = 4;
const DELETION_CHANCE: f64 = 0.15;

impl World<'_> {
    pub(super) async fn heal(&mut self) {
        self.report.trace.push("Healing".into());
        self.network.begin(Reach::Online, self.plan.rng("healing keys"));
        self.rng = self.plan.rng("healing");
        self.set_clocks_right();
        for broker in 0..BROKERS {
            self.raise_quotas(broker).await;
        }
        let is_back = |home: &usize| {
            let (actor, it) = (self.actor(*home), &self.homes[*home]);
            !it.is_gone
                && it.user != NEWCOMER
                && !self.history.forgers.contains(&it.user)
                && self.history.device_removals(actor).next().is_none()
        };
        let mut homes = Vec::from_iter((0..self.homes.len()).filter(is_back));
        for &home in &homes {
            self.log_in_again(home).await;
        }
        self.check_devices_share(&homes).await;
        for &home in &homes {
            self.take_links(home).await;
            self.sync(home).await;
            self.finish(home).await;
        }
        self.report.trace.push("Work goes on".into());
        homes.extend(self.go_on(&homes).await);
        self.check_agreement(&homes).await;
        self.check_privacy().await;
        if self.rng.random_bool(DELETION_CHANCE) {
            self.delete(&homes).await;
        }
    }

    async fn log_in_again(&mut self, home: usize) {
        if self.homes[home].memory.device.is_some() {
            for broker in 0..BROKERS {
                self.login_at(home, broker).await;
            }
            self.finish(home).await;
        }
    }

    async fn take_links(&mut self, home: usize) {
        let links = self.users[self.homes[home].user].links.clone();
        let has_repository = self.find(home).await.is_some();
        for (invitation, link) in &links {
            let is_taken = self.homes[home].memory.joined.contains(invitation)
                || has_repository && links.len() == 1;
            if !is_taken {
                self.take_link(home, *invitation, link).await;
            }
        }
    }

    /// Syncs until nobody has missed anything that a broker took.
    async fn settle(&mut self, homes: &[usize]) {
        let mut seen = vec![None; homes.len()];
        for _ in 0..MAX_ROUNDS {
            for (&home, seen) in homes.iter().zip(&mut seen) {
                if *seen != Some(self.hoard.arrivals) {
                    *seen = Some(self.hoard.arrivals);
                    self.refresh(home).await;
                    self.finish(home).await;
                }
            }
        }
    }

    /// A writer writes, an owner invites a newcomer, and a user recovers. Gives the new homes.
    async fn go_on(&mut self, homes: &[usize]) -> Vec<usize> {
        let mut new = Vec::new();
        let [writers, owners, members] = [Role::Writer, Role::Owner, Role::Reader].map(|role| {
            Vec::from_iter(homes.iter().copied().filter(|&it| self.is_entitled(it, role)))
        });
        if let Some(writer) = self.choose(writers) {
            self.put(writer, None).await;
            self.finish(writer).await;
        }
        if let Some(owner) = self.choose(owners) {
            self.invite_as(owner, NEWCOMER, Role::Reader).await;
            self.finish(owner).await;
            self.join(NEWCOMER).await;
            self.finish(NEWCOMER).await;
            let is_sent =
                self.history.invitations(NEWCOMER).iter().any(|&it| self.history.is_firm(it));
            if is_sent && !self.is_entitled(NEWCOMER, Role::Reader) {
                self.broken(NEWCOMER, NEWCOMER_JOINS, "has no role after a sync");
            }
            new.push(NEWCOMER);
        }
        let devices = members.into_iter().filter(|&it| self.homes[it].memory.device.is_some());
        if let Some(device) = self.choose(Vec::from_iter(devices)) {
            let recovered = self.recover(self.homes[device].user, false).await.flatten();
            match recovered {
                Some(home) if self.find(home).await.is_some() => new.push(home),
                _ => self.broken(device, DEVICES_SHARE, "has it, and the phrase does not"),
            }
        }
        new
    }

    async fn check_devices_share(&mut self, homes: &[usize]) {
        let devices = homes.iter().copied().filter(|&it| self.homes[it].memory.device.is_some());
        let mut found = Vec::new();
        for home in Vec::from_iter(devices) {
            found.push((home, self.homes[home].user, self.find(home).await.is_some()));
            self.finish(home).await;
        }
        for &(home, user, has_it) in &found {
            if !has_it
                && found
                    .iter()
                    .any(|it| it.1 == user && it.2 && self.is_entitled(it.0, Role::Reader))
            {
                self.broken(home, DEVICES_SHARE, "does not, though another device has it");
            }
        }
    }

    async fn check_agreement(&mut self, homes: &[usize]) {
        self.settle(homes).await;
        let mut views: Vec<(usize, View)> = Vec::new();
        for &home in homes {
            let Some(repository) = self.find(home).await else { continue };
            if self.homes[home].memory.last_read.is_empty() {
                continue;
            }
            let view = self.download(home, &repository).await;
            self.finish(home).await;
            // Brokers can be removed in such a way that two members have none in common.
            let meets =
                |it: &&(usize, View)| it.1.brokers.iter().any(|at| view.brokers.contains(at));
            if let Some((other, theirs)) = views.iter().find(meets)
                && let Some(what) = difference(
                    &view,
                    theirs,
                    &(&self.homes[home].memory.shunned | &self.homes[*other].memory.shunned),
                )
            {
                self.broken(
                    home,
                    AGREEMENT,
                    format!("and {} differ in {what}", self.homes[*other].name),
                );
            }
            self.check_leftovers(home).await;
            views.push((home, view));
        }
        let state = views.iter().map(|(_, it)| (&it.content.shown, &it.members));
        let digest = blake3::hash(format!("{:?}", Vec::from_iter(state)).as_bytes());
        self.report.note(format_args!("{} homes end in state {:.8}", views.len(), digest.to_hex()));
    }

    async fn check_leftovers(&mut self, home: usize) {
        if !self.is_entitled(home, Role::Reader) {
            return;
        }
        let listed = self.client(home).await.devices().await.unwrap();
        let (history, memory) = (&self.history, &self.homes[home].memory);
        let is_undone = |id: &usize| {
            matches!(history[*id].act, Act::RemoveDevice(key) if listed.iter().any(|it| it.key == key))
                && history.removal_stands(*id)
        };
        let undone = memory.knows.surely.iter().copied().find(is_undone);
        let is_stuck = memory.queued.iter().all(|&id| history.is_rightful(id));
        if let Some(id) = memory.queued.first().filter(|_| is_stuck) {
            self.broken(home, ALL_IS_SENT, format!("still has #{id} queued"));
        }
        if let Some(id) = undone {
            self.broken(home, DEVICE_STAYS_OUT, format!("lists one despite #{id}"));
        }
    }
}

fn difference(one: &View, other: &View, shunned: &BTreeSet<usize>) -> Option<String> {
    let brokers = |view: &View| &BTreeSet::from_iter(view.brokers.iter().copied()) - shunned;
    let (ours, theirs) = (&one.content.shown, &other.content.shown);
    let mut places = ours.keys().chain(theirs.keys());
    if let Some(place) = places.find(|it| ours.get(it) != theirs.get(it)) {
        return Some(format!("{place:?}: {:?} and {:?}", ours.get(place), theirs.get(place)));
    }
    let settings = [
        (one.members != other.members, "the members"),
        (one.allows_sharing != other.allows_sharing, "sharing"),
        (brokers(one) != brokers(other), "the brokers"),
    ];
    settings.into_iter().find(|it| it.0).map(|it| it.1.into())
}
