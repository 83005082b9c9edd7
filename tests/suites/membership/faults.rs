//! What befalls homes and brokers: loss, backups, quotas and the passing of time.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use lofleet_api::Secret;
use lofleet_broker::simulation::Simulated;
use lofleet_store::{Clock, Payer, Store};
use rand::RngExt;

use super::history::{FOUNDER, Fact};
use super::network::{BROKER_NAMES, BROKERS, true_time, url};
use super::plan::Fault;
use super::world::{Backup, Home, Memory, NEWCOMER, World};

const HOUR: Duration = Duration::from_secs(60 * 60);
/// So that commands can still be given.
const MIN_HOMES_LEFT: usize = 3;
const MAX_FORGERS: usize = 2;

pub(super) fn copy_folder(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { copy_folder(&from, &to) } else { _ = fs::copy(from, to).unwrap() }
    }
}

impl World<'_> {
    /// `None` if there was nothing to apply it to.
    pub(super) async fn fault(&mut self, fault: Fault, home: usize) -> Option<()> {
        let broker = self.choose(0..BROKERS)?;
        match fault {
            Fault::Vanish => self.vanish(home)?,
            Fault::BackUpHome => {
                self.say(home, "is backed up");
                self.homes[home].backup = Some(self.copy_home(home));
            }
            Fault::RestoreHome => self.restore_any_home(|it| it.backup.clone(), "its backup")?,
            Fault::Relapse => {
                self.restore_any_home(|it| it.old_copy.clone(), "before its removal")?
            }
            Fault::BackUpBroker => self.back_up_broker(broker).await,
            Fault::RestoreBroker => self.restore_broker(broker).await?,
            Fault::FillQuota => self.fill_quota(broker, home).await,
            Fault::RaiseQuota => self.raise_quotas(broker).await?,
            Fault::TimePasses => self.pass_time().await,
            Fault::RevokeSenior => self.revoke(home, true).await?,
            Fault::Forge => {
                let (user, forgers) = (self.homes[home].user, &self.history.forgers);
                let may = forgers.contains(&user) || forgers.len() < MAX_FORGERS && user != FOUNDER;
                may.then_some(())?;
                self.forge(home, broker).await?;
            }
        }
        Some(())
    }

    fn vanish(&mut self, home: usize) -> Option<()> {
        let left = self.homes.iter().filter(|it| !it.is_gone && it.user != NEWCOMER).count();
        (left > MIN_HOMES_LEFT).then(|| {
            self.say(home, "vanishes for good");
            (self.homes[home].is_gone, self.homes[home].client) = (true, None);
        })
    }

    pub(super) fn copy_home(&mut self, home: usize) -> Backup<Memory> {
        let (folder, home) = (self.new_folder(), &mut self.homes[home]);
        home.client = None;
        copy_folder(&home.folder, &folder);
        Backup { folder, state: home.memory.clone() }
    }

    pub(super) fn keep_old_copies(&mut self, is_removed: impl Fn(&Home) -> bool) {
        for home in 0..self.homes.len() {
            if is_removed(&self.homes[home]) && !self.homes[home].is_gone {
                self.homes[home].old_copy = Some(self.copy_home(home));
            }
        }
    }

    fn restore_any_home(
        &mut self,
        backup: fn(&Home) -> Option<Backup<Memory>>,
        from: &str,
    ) -> Option<()> {
        let homes = self.homes.iter().enumerate().filter(|(_, it)| !it.is_gone);
        let all = Vec::from_iter(homes.filter_map(|(home, it)| Some((home, backup(it)?))));
        let (home, Backup { folder, state: mut memory }) = self.choose(all)?;
        self.say(home, format!("is restored from {from}"));
        // A decision that was queued then is now made a second time.
        for id in memory.queued.clone() {
            if self.history[id].change().is_none() {
                let again = self.history.facts.len();
                self.history.facts.push(Fact { sent: None, ..self.history[id].clone() });
                self.report.note(format_args!("#{id} is queued again, as #{again}"));
                memory.queued.remove(&id);
                memory.queued.insert(again);
                memory.knows.maybe.insert(again);
            }
        }
        let home = &mut self.homes[home];
        (home.client, home.memory) = (None, memory);
        copy_folder(&folder, &home.folder);
        Some(())
    }

    pub(super) fn data(&self, broker: usize) -> PathBuf {
        self.root.path().join(BROKER_NAMES[broker])
    }

    pub(super) fn store(&self, broker: usize) -> Store {
        self.network.brokers.borrow()[broker].as_ref().unwrap().store().clone()
    }

    pub(super) async fn found_community(&mut self, broker: usize) {
        let (data, secret) = (self.data(broker), hex::encode(self.rng.random::<[u8; 32]>()));
        lofleet_store::write_durably(&data.join(Secret::FILE_NAME), secret.as_bytes()).unwrap();
        self.start_broker(broker).await;
    }

    async fn start_broker(&mut self, broker: usize) {
        let started = Simulated::start(&self.data(broker), url(broker), Clock(true_time)).await;
        self.network.brokers.borrow_mut()[broker] = Some(started.unwrap());
    }

    pub(super) async fn stop_broker(&mut self, broker: usize) {
        self.hoard.close(broker);
        let running = self.network.brokers.borrow_mut()[broker].take();
        running.unwrap().stop().await.unwrap();
        // Its last tasks hold the folder's lock until they have noticed.
        tokio::time::sleep(Duration::from_secs(1)).await;
    }

    async fn back_up_broker(&mut self, broker: usize) {
        self.report.note(format_args!("{} is backed up", BROKER_NAMES[broker]));
        self.stop_broker(broker).await;
        let (folder, state) = (self.new_folder(), self.communities[broker].knows.clone());
        copy_folder(&self.data(broker), &folder);
        self.communities[broker].backup = Some(Backup { folder, state });
        self.start_broker(broker).await;
    }

    async fn restore_broker(&mut self, broker: usize) -> Option<()> {
        let Backup { folder, state } = self.communities[broker].backup.clone()?;
        self.report.note(format_args!("{} is restored", BROKER_NAMES[broker]));
        self.stop_broker(broker).await;
        copy_folder(&folder, &self.data(broker));
        self.communities[broker].knows = state;
        self.start_broker(broker).await;
        Some(())
    }

    /// Leaves little or no room, for one member or else in every overlay.
    async fn fill_quota(&mut self, broker: usize, home: usize) {
        let (store, room) = (self.store(broker), self.choose([0, 2000, 8000]).unwrap());
        let member = Some(self.users[self.homes[home].user].key).filter(|_| self.rng.random());
        for (payer, used, _) in store.usage().await.unwrap().payers {
            if member.map_or(matches!(payer, Payer::Overlay(_)), |it| payer == Payer::Member(it)) {
                store.set_quota(payer, Some(used + room)).await.unwrap();
            }
        }
        let whom = member.map_or("everyone", |_| &self.homes[home].name);
        self.report.note(format_args!("{} has {room} bytes left for {whom}", BROKER_NAMES[broker]));
    }

    pub(super) async fn raise_quotas(&mut self, broker: usize) -> Option<()> {
        let store = self.store(broker);
        let payers = store.usage().await.unwrap().payers.into_iter();
        let limited = Vec::from_iter(payers.filter(|it| it.2.is_some()).map(|it| it.0));
        for &payer in &limited {
            store.set_quota(payer, None).await.unwrap();
        }
        limited.first()?;
        self.report.note(format_args!("{} has room again", BROKER_NAMES[broker]));
        Some(())
    }

    async fn pass_time(&mut self) {
        let hours = self.choose([2, 2, 48, 40 * 24]).unwrap();
        self.report.note(format_args!("{hours} hours pass"));
        tokio::time::advance(HOUR * hours).await;
        for broker in 0..BROKERS {
            self.store(broker).collect().await.unwrap();
        }
    }
}
