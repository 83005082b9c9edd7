//! Syncing as the command line does it, and what each party knows afterwards.

use lofleet_apps::docs;
use lofleet_client::{Notice, Repository, Role, SyncError, Synced};

use super::history::{Act, Facts};
use super::network::{BROKER_NAMES, Reach, broker_at};
use super::view;
use super::world::World;

/// The brokers that one sync dealt with.
#[derive(Default)]
struct Reached {
    /// Those that it read to the end.
    read: Vec<usize>,
    /// Those of them that had no room for what it sent.
    full: Vec<usize>,
}

impl Reached {
    fn of(brokers: &[usize], outcome: &Result<Synced, SyncError>) -> Self {
        match outcome {
            Ok(Synced { unreached, .. }) => {
                let error =
                    |broker| unreached.iter().find(|it| broker_at(&it.broker.url) == broker);
                let those = |test: fn(Option<bool>) -> bool| {
                    let is_full = |broker| error(broker).map(|it| it.error.is_full());
                    brokers.iter().copied().filter(|&broker| test(is_full(broker))).collect()
                };
                Self { read: those(|it| it != Some(false)), full: those(|it| it == Some(true)) }
            }
            Err(error) if error.is_full() && brokers.len() == 1 => {
                Self { read: brokers.into(), full: brokers.into() }
            }
            Err(_) => Self::default(),
        }
    }
}

async fn sync_and_rework(repository: &Repository) -> Result<Synced, SyncError> {
    let main = repository.main();
    let before = main.position().await?;
    let outcome = repository.sync().await;
    if !main.changes(before).await?.starts_over {
        return outcome;
    }
    // An edit that cannot be repeated shows up as lost.
    let _ = docs::rework_all(&main).await;
    outcome?;
    repository.sync().await
}

impl World<'_> {
    /// Finds the repository and syncs it, as each command does first.
    pub(super) async fn refresh(&mut self, home: usize) -> Option<Repository> {
        let repository = self.find(home).await?;
        self.exchange(home, &repository).await;
        Some(repository)
    }

    pub(super) async fn exchange(&mut self, home: usize, repository: &Repository) {
        let before = view::brokers(repository).await;
        let mut outcome = sync_and_rework(repository).await;
        if repository.notices().await.unwrap().contains(&Notice::NeedsPassword)
            && let Some(client) = self.unlocked(home).await
        {
            self.say(home, "is asked for the password");
            self.report.count("notice: a sync needs the password");
            outcome = sync_and_rework(&self.repository_in(&client).await.unwrap()).await;
            self.check_password_helped(home, outcome.is_ok(), &repository.notices().await.unwrap());
        }
        let (status, after) = (repository.status().await.unwrap(), view::brokers(repository).await);
        self.note_contacts(home);
        let mut reached = Reached::of(&before, &outcome);
        let names = Vec::from_iter(reached.read.iter().map(|&broker| BROKER_NAMES[broker]));
        let what = format!("syncs with [{}], {} queued", names.join(" "), status.queued);
        self.say_outcome(home, &what, &outcome);
        for notice in repository.notices().await.unwrap() {
            self.say(home, format!("is told: {notice}"));
        }
        self.check_sync(home, &before, &outcome, status);
        self.homes[home].memory.last_read.clear();
        if status.role.is_none() {
            return;
        }
        if outcome.is_ok() && self.is_entitled(home, Role::Reader) {
            self.check_time(home, repository);
        }
        self.forget_unreached_additions(home, &reached.read);
        for &broker in reached.read.iter().filter(|it| after.contains(it)) {
            if reached.full.contains(&broker) {
                self.note_removals_sent(home, broker);
            } else if status.queued == 0 {
                self.note_all_sent(home, broker);
            }
        }
        for broker in &reached.read {
            // Of a broker that it has just been told to leave, it need read no more than that.
            let is_read =
                |id: &usize| after.contains(broker) || self.history[*id].change().is_none();
            let news = self.communities[*broker].knows.surely.iter().copied().filter(is_read);
            self.homes[home].memory.knows.surely.extend(news);
        }
        reached.read.retain(|it| after.contains(it));
        self.homes[home].memory.last_read = reached.read;
    }

    /// Any connection may have carried anything, either way.
    pub(super) fn note_contacts(&mut self, home: usize) {
        let (contacts, memory) = (self.network.take_contacts(), &mut self.homes[home].memory);
        for &broker in &contacts {
            let knows = &self.communities[broker].knows;
            memory.knows.maybe.extend(&knows.maybe);
            let known = &(&memory.knows.surely | &memory.queued) | &knows.surely;
            for &id in &memory.queued {
                let despite = &mut self.history.facts[id].sent_despite;
                *despite = Some(despite.as_ref().map_or(known.clone(), |earlier| earlier & &known));
            }
        }
        for broker in contacts {
            self.communities[broker].knows.maybe.extend(&memory.knows.maybe);
        }
    }

    /// The others are told of a new broker only once it has been reached, which may be never.
    fn forget_unreached_additions(&mut self, home: usize, read: &[usize]) {
        self.homes[home].memory.queued.retain(|&id| {
            !matches!(self.history[id].act, Act::Broker { broker, is_added: true } if !read.contains(&broker))
        });
    }

    /// The device says that nothing is queued, so the broker has all that the device can give it.
    fn note_all_sent(&mut self, home: usize, broker: usize) {
        let queued = std::mem::take(&mut self.homes[home].memory.queued);
        self.note_sent(home, &queued);
        let (decisions, memory) = (self.decisions_known(home), &self.homes[home].memory);
        let changes = &memory.knows.surely & &memory.whole;
        self.communities[broker].knows.surely.extend(&decisions | &changes);
        // A move is announced on the old broker, if that is in reach and asks for no new login.
        for id in queued {
            if let Act::Broker { broker: old, is_added: false } = self.history[id].act
                && self.network.reach() == Reach::Online
                && memory.device.is_none()
            {
                let knows = &mut self.communities[old].knows;
                knows.surely.extend(&decisions);
                knows.maybe.extend(&memory.knows.maybe);
            }
        }
    }

    /// A full quota does not stop a removal.
    fn note_removals_sent(&mut self, home: usize, broker: usize) {
        let mut decisions = self.homes[home].memory.queued.clone();
        decisions.retain(|&id| self.history[id].change().is_none());
        if !decisions.is_empty() && decisions.iter().all(|&id| self.history[id].act.is_removal()) {
            self.note_sent(home, &decisions);
            self.homes[home].memory.queued.retain(|id| !decisions.contains(id));
            let known = self.decisions_known(home);
            self.communities[broker].knows.surely.extend(known);
        }
    }

    fn note_sent(&mut self, home: usize, facts: &Facts) {
        let knows = &mut self.homes[home].memory.knows;
        for &id in facts {
            self.history.facts[id].sent.get_or_insert_with(|| knows.maybe.clone());
        }
        knows.surely.extend(facts);
    }

    fn decisions_known(&self, home: usize) -> Facts {
        let known = self.homes[home].memory.knows.surely.iter().copied();
        known.filter(|&id| self.history[id].change().is_none()).collect()
    }
}
