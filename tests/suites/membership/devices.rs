//! The commands for a user's devices, and for logging in.

use std::path::PathBuf;

use lofleet_client::{Client, Device, DeviceError};

use super::history::Act;
use super::network::{BROKER_NAMES, BROKERS, url};
use super::world::{NAMES, World};

const PASSWORD: &str = "a long enough password";
/// For one user, over a whole run.
const MAX_HOMES: usize = 5;

impl World<'_> {
    /// Whoever has a device that its user has tried to remove does not know the password.
    pub(super) fn is_stolen(&self, home: usize) -> bool {
        let actor = self.actor(home);
        actor.device.is_some() && self.history.device_removals(actor).next().is_some()
    }

    /// A client for one command that asks for the password.
    pub(super) async fn unlocked(&mut self, home: usize) -> Option<Client> {
        if self.is_stolen(home) {
            return None;
        }
        let client = self.client(home).await;
        if self.homes[home].memory.device.is_some() {
            self.homes[home].client = None;
            client.unlock(PASSWORD).await.unwrap();
        }
        Some(client)
    }

    pub(super) async fn login(&mut self, home: usize) -> Option<()> {
        let broker = self.choose(0..BROKERS)?;
        self.login_at(home, broker).await
    }

    pub(super) async fn login_at(&mut self, home: usize, broker: usize) -> Option<()> {
        let client = self.unlocked(home).await?;
        let outcome = client.login(&url(broker), None, None).await;
        self.say_outcome(home, &format!("logs in to {}", BROKER_NAMES[broker]), &outcome);
        let _ = client.sync_devices().await;
        Some(())
    }

    pub(super) async fn set_up_devices(&mut self, home: usize) -> Option<()> {
        if self.homes[home].memory.device.is_some() {
            return None;
        }
        let client = self.client(home).await;
        self.homes[home].client = None;
        let outcome =
            client.set_up_devices(&self.homes[home].name.replace('/', "-"), PASSWORD).await;
        self.say_outcome(home, "sets up devices", &outcome);
        if let Ok(phrase) = outcome {
            self.users[self.homes[home].user].phrase = Some(phrase);
            self.homes[home].memory.device = Some(this_device(&client).await?.key);
            self.note_overlays(&client).await;
            let _ = client.sync_devices().await;
            self.refresh(home).await;
        }
        Some(())
    }

    fn next_device_name(&self, user: usize) -> String {
        let homes = self.homes.iter().filter(|it| it.user == user).count();
        format!("{}-{}", NAMES[user], homes + 1)
    }

    fn has_room_for_a_home(&self, user: usize) -> bool {
        self.homes.iter().filter(|it| it.user == user).count() < MAX_HOMES
    }

    pub(super) async fn pair(&mut self, home: usize) -> Option<()> {
        let user = self.homes[home].user;
        self.homes[home].memory.device?;
        if self.is_stolen(home) || !self.has_room_for_a_home(user) {
            return None;
        }
        let code = self.client(home).await.pairing_code().await;
        self.say_outcome(home, "makes a pairing code", &code);
        self.note_contacts(home);
        if let Ok(code) = code {
            let (folder, name) = (self.new_folder(), self.next_device_name(user));
            let outcome = Client::pair(&folder, &code, &name, PASSWORD).await;
            self.arrive(user, folder, "pairs", outcome).await;
        }
        Some(())
    }

    /// Gives the new home, if it worked.
    pub(super) async fn recover(
        &mut self,
        user: usize,
        removes_others: bool,
    ) -> Option<Option<usize>> {
        let phrase = self.users[user].phrase.clone()?;
        if removes_others && !self.has_room_for_a_home(user) {
            return None;
        }
        let (folder, name) = (self.new_folder(), self.next_device_name(user));
        let broker = url(self.choose(0..BROKERS)?);
        let outcome = Client::recover(&folder, &phrase, &broker, None, &name, PASSWORD).await;
        let Some(home) = self.arrive(user, folder, "recovers", outcome).await else {
            return Some(None);
        };
        if removes_others {
            let mut others = self.client(home).await.devices().await.unwrap();
            others.retain(|it| !it.is_this);
            self.remove_devices(home, &others).await;
        }
        Some(Some(home))
    }

    /// A home whose pairing or recovery failed is thrown away.
    async fn arrive(
        &mut self,
        user: usize,
        folder: PathBuf,
        verb: &str,
        outcome: Result<Client, DeviceError>,
    ) -> Option<usize> {
        let home = self.add_home(user, folder);
        self.say_outcome(home, verb, &outcome);
        self.note_contacts(home);
        let device = match outcome {
            Ok(client) => this_device(&client).await,
            Err(_) => None,
        };
        self.homes[home].is_gone = device.is_none();
        self.homes[home].memory.device = Some(device?.key);
        Some(home)
    }

    pub(super) async fn remove_device(&mut self, home: usize) -> Option<()> {
        self.homes[home].memory.device.filter(|_| !self.is_stolen(home))?;
        let client = self.client(home).await;
        let outcome = client.sync_devices().await;
        self.say_outcome(home, "lists devices", &outcome);
        let device =
            self.choose(client.devices().await.unwrap().into_iter().filter(|it| !it.is_this))?;
        drop(client);
        self.remove_devices(home, &[device]).await
    }

    async fn remove_devices(&mut self, home: usize, devices: &[Device]) -> Option<()> {
        self.refresh(home).await;
        let keys = Vec::from_iter(devices.iter().map(|it| it.key));
        let outcome = self.unlocked(home).await?.remove_devices(&keys).await;
        let names = Vec::from_iter(devices.iter().map(|it| it.name.replace('-', "/")));
        let what = format!("removes [{}] (#{})", names.join(" "), self.history.facts.len());
        self.say_outcome(home, &what, &outcome);
        if outcome.is_ok() {
            self.keep_old_copies(|it| it.memory.device.is_some_and(|key| keys.contains(&key)));
            keys.iter().for_each(|&key| _ = self.record(home, Act::RemoveDevice(key)));
            self.refresh(home).await;
        }
        self.note_contacts(home);
        Some(())
    }
}

async fn this_device(client: &Client) -> Option<Device> {
    client.devices().await.unwrap().into_iter().find(|it| it.is_this)
}
