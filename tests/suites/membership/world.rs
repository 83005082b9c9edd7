//! The [`World`]: its users, their homes and the brokers, and the loop that runs a plan in it.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use lofleet_client::{Client, PubKey, Repository, Role, SharedFile, Skew, platform, simulation};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::forgery::Hoard;
use super::history::{Act, Actor, FOUNDER, Fact, Facts, History, Knowledge};
use super::network::{BROKER_NAMES, BROKERS, Network, Reach, url};
use super::plan::{COMMANDS, Command, Event, Fault, Plan, Scope};
use super::report::Report;

const REPOSITORY: &str = "notes";
pub(super) const NAMES: [&str; 7] = ["Ada", "Bo", "Cy", "Dee", "Eve", "Fay", "Newcomer"];
/// Is invited only when all is healed.
pub(super) const NEWCOMER: usize = NAMES.len() - 1;
/// Ends a run in which hardly any command is possible.
const MAX_STEPS: usize = 20 * COMMANDS;

pub(super) struct User {
    pub(super) key: PubKey,
    pub(super) phrase: Option<String>,
    /// Each invitation that they were sent, with its link.
    pub(super) links: Vec<(usize, String)>,
    /// Those that they took, on any device.
    pub(super) joined: Facts,
}

/// What is known about the content of a home, and so goes into its backups.
#[derive(Clone, Default)]
pub(super) struct Memory {
    pub(super) device: Option<PubKey>,
    pub(super) knows: Knowledge,
    /// What it did and has not yet reported to be on a broker.
    pub(super) queued: Facts,
    /// The changes that it has with all their content, and so can give to a broker.
    pub(super) whole: Facts,
    /// The changes that it has shown while its user could write.
    pub(super) shown: Facts,
    pub(super) joined: Facts,
    /// The brokers that it has stopped using for itself alone, as anyone may who is no owner.
    pub(super) shunned: BTreeSet<usize>,
    /// The brokers that its last sync read as a member.
    pub(super) last_read: Vec<usize>,
}

#[derive(Clone)]
pub(super) struct Backup<T> {
    pub(super) folder: PathBuf,
    pub(super) state: T,
}

pub(super) struct Home {
    pub(super) name: String,
    pub(super) user: usize,
    pub(super) folder: PathBuf,
    /// Closed after a password was given, and before the folder is copied.
    pub(super) client: Option<Client>,
    pub(super) memory: Memory,
    pub(super) is_gone: bool,
    pub(super) skew: Skew,
    pub(super) backup: Option<Backup<Memory>>,
    /// Made just before it was removed.
    pub(super) old_copy: Option<Backup<Memory>>,
}

#[derive(Default)]
pub(super) struct Community {
    pub(super) knows: Knowledge,
    pub(super) backup: Option<Backup<Knowledge>>,
}

pub(super) struct FileLink {
    pub(super) link: SharedFile,
    pub(super) by: Actor,
    pub(super) file: usize,
}

pub(super) struct World<'a> {
    pub(super) plan: &'a Plan,
    pub(super) report: &'a mut Report,
    pub(super) network: Rc<Network>,
    pub(super) rng: StdRng,
    pub(super) users: Vec<User>,
    pub(super) homes: Vec<Home>,
    pub(super) communities: [Community; BROKERS],
    pub(super) file_links: Vec<FileLink>,
    pub(super) history: History,
    pub(super) hoard: Hoard,
    /// The id of the repository, which each user may name as they like.
    repository: Option<PubKey>,
    folders: usize,
    pub(super) root: TempDir,
}

impl<'a> World<'a> {
    pub(super) async fn run(plan: &'a Plan, scope: Scope<'_>, report: &'a mut Report) {
        let network = Rc::new(Network::new(plan.rng("keys")));
        let _entered = simulation::enter(network.clone());
        // A flush costs nothing in memory.
        let root = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let (users, homes, communities, file_links, history, hoard, folders) = Default::default();
        let rng = plan.rng("set-up");
        let mut world = Self {
            plan,
            report,
            network,
            rng,
            users,
            homes,
            communities,
            file_links,
            history,
            hoard,
            repository: None,
            folders,
            root,
        };
        world.set_up().await;
        let mut commands = 0;
        for number in scope.steps.map_or_else(|| (0..MAX_STEPS).collect(), <[_]>::to_vec) {
            commands += usize::from(world.step(number).await);
            if commands == COMMANDS || scope.is_reached(world.report) {
                break;
            }
        }
        if !scope.is_reached(world.report) {
            world.heal().await;
        }
        for broker in 0..BROKERS {
            world.stop_broker(broker).await;
        }
    }

    async fn set_up(&mut self) {
        self.report.trace.push("Set-up".into());
        for broker in 0..BROKERS {
            self.found_community(broker).await;
        }
        for (user, name) in NAMES.into_iter().enumerate() {
            let home = self.add_home(user, self.root.path().join(name));
            let client = self.client(home).await;
            let (phrase, links, joined) = Default::default();
            self.users.push(User { key: client.key(), phrase, links, joined });
            // The last login is where a new repository goes.
            for broker in (0..BROKERS).rev() {
                let role = lofleet_store::Role::Member;
                self.store(broker).enrol(client.key(), name, role).await.unwrap();
                client.login(&url(broker), None, None).await.unwrap();
            }
        }
        let founder = self.client(FOUNDER).await;
        self.repository = Some(founder.create_repository(REPOSITORY).await.unwrap().id());
        self.note_overlays(&founder).await;
        if self.plan.starts_on_both_brokers {
            self.add_broker(FOUNDER).await.unwrap();
        }
        for (user, &role) in (1..).zip(&self.plan.roles) {
            self.invite_as(FOUNDER, user, role).await.unwrap();
            self.join(user).await.unwrap();
        }
        for user in 0..NEWCOMER {
            if self.plan.has(Command::Pair) && self.rng.random_bool(0.4) {
                self.set_up_devices(user).await.unwrap();
                self.pair(user).await.unwrap();
            }
        }
    }

    /// Says whether it was a command, and anyone could give it.
    async fn step(&mut self, number: usize) -> bool {
        self.flip_bytes(number);
        let mut step = self.plan.step(number);
        self.network.begin(step.reach, StdRng::from_rng(&mut step.rng));
        self.rng = step.rng;
        let Some(home) = self.choose_home(step.event) else { return false };
        let (reach, label) = match step.reach {
            Reach::Online => ("online", String::new()),
            Reach::Offline => ("offline", ", offline".into()),
            Reach::Only(at) => ("one broker", format!(", reaching only {}", BROKER_NAMES[at])),
            Reach::Cut { writes, .. } => ("unsteady", format!(", cut at write {writes}")),
        };
        let (kind, name) = match step.event {
            Event::Command(command) => ("command", format!("{command:?}")),
            Event::Fault(fault) => ("fault", format!("{fault:?}")),
        };
        let start = self.report.trace.len();
        self.report.trace.push(format!("{number:>5}  {name}{label}"));
        self.trouble_machine(home, number, step.event);
        let outcome = match step.event {
            Event::Command(command) => self.command(command, home).await,
            Event::Fault(fault) => self.fault(fault, home).await,
        };
        self.free_disk(home);
        self.finish(home).await;
        // It may have synced before it found nothing to do.
        if outcome.is_none() && self.report.trace.len() == start + 1 {
            self.report.trace.pop();
            return false;
        }
        self.report.steps.push(number);
        if outcome.is_some() {
            self.report.count(format!("{kind}: {name}"));
            self.report.count(format!("reach: {reach}"));
        }
        if self.network.was_cut() {
            self.report.count("fault: connection cut");
        }
        outcome.is_some() && matches!(step.event, Event::Command(_))
    }

    /// `None` if there was nothing to apply it to.
    async fn command(&mut self, command: Command, home: usize) -> Option<()> {
        match command {
            Command::Put => self.put(home, None).await,
            Command::PutExpiring => self.put(home, Some(Duration::from_secs(3600))).await,
            Command::Remove => self.remove(home).await,
            Command::SetValue => self.edit(home, false).await,
            Command::UnsetValue => self.edit(home, true).await,
            Command::Read => self.read(home).await,
            Command::Sync => self.sync(home).await,
            Command::Share => self.share(home).await,
            Command::FetchLink => self.fetch_link().await,
            Command::WithdrawLink => self.withdraw_link(home).await,
            Command::Leave => self.leave(home).await,
            Command::Rename => self.rename(home).await,
            Command::Copy => self.copy(home).await,
            Command::Invite => self.invite(home).await,
            Command::Join => self.join(home).await,
            Command::ChangeRole => self.change_role(home).await,
            Command::Revoke => self.revoke(home, false).await,
            Command::Compact => self.compact(home).await,
            Command::Sharing => self.switch_sharing(home).await,
            Command::AddBroker => self.add_broker(home).await,
            Command::RemoveBroker => self.remove_broker(home).await,
            Command::Login => self.login(home).await,
            Command::SetUpDevices => self.set_up_devices(home).await,
            Command::Pair => self.pair(home).await,
            Command::RemoveDevice => self.remove_device(home).await,
            Command::Recover => self.recover(self.homes[home].user, true).await.map(drop),
        }
    }

    /// Mostly a user who once had the role for it. They may have been removed since.
    fn choose_home(&mut self, event: Event) -> Option<usize> {
        use Command::*;
        let needs = match event {
            Event::Command(Invite | ChangeRole | Revoke | Compact | Sharing | RemoveBroker)
            | Event::Fault(Fault::RevokeSenior) => Role::Owner,
            Event::Command(Put | PutExpiring | Remove | SetValue | UnsetValue) => Role::Writer,
            _ => Role::Reader,
        };
        let needs = Some(needs).filter(|_| self.rng.random_bool(0.95));
        let is_fit = |home: &Home| {
            (!home.is_gone || event == Event::Command(Recover))
                && home.user != NEWCOMER
                && self.history.highest_role(home.user) >= needs
        };
        // Each home draws its lot, so that one more or less seldom changes the choice.
        let lots = self.homes.iter().enumerate().map(|(id, it)| (self.rng.random::<u32>(), id, it));
        let home = lots.filter(|it| is_fit(it.2)).max_by_key(|it| it.0)?.1;
        self.rng = platform::rng();
        Some(home)
    }

    /// Lets the brokers finish what was cut off, and takes note of all that they now hold.
    pub(super) async fn finish(&mut self, home: usize) {
        tokio::time::sleep(Duration::from_secs(1)).await;
        self.note_contacts(home);
        self.gather().await;
    }

    pub(super) fn choose<T: Clone>(&mut self, among: impl IntoIterator<Item = T>) -> Option<T> {
        Vec::from_iter(among).choose(&mut self.rng).cloned()
    }

    pub(super) fn new_folder(&mut self) -> PathBuf {
        self.folders += 1;
        self.root.path().join(self.folders.to_string())
    }

    pub(super) fn add_home(&mut self, user: usize, folder: PathBuf) -> usize {
        let number = self.homes.iter().filter(|it| it.user == user).count() + 1;
        let name = format!("{}/{number}", NAMES[user]);
        let (client, memory, is_gone, skew, backup, old_copy) = Default::default();
        self.homes.push(Home {
            name,
            user,
            folder,
            client,
            memory,
            is_gone,
            skew,
            backup,
            old_copy,
        });
        self.homes.len() - 1
    }

    pub(super) async fn client(&mut self, home: usize) -> Client {
        let home = &mut self.homes[home];
        self.network.skew.set(home.skew);
        if home.client.is_none() {
            home.client = Some(Client::open(&home.folder).await.unwrap());
        }
        home.client.clone().unwrap()
    }

    /// Another device may have joined it since this one last looked.
    pub(super) async fn find(&mut self, home: usize) -> Option<Repository> {
        let client = self.client(home).await;
        if let Some(repository) = self.repository_in(&client).await {
            return Some(repository);
        }
        self.homes[home].memory.device?;
        let outcome = client.sync_devices().await.map(drop);
        self.say_outcome(home, "looks for the repository", &outcome);
        self.repository_in(&client).await
    }

    pub(super) async fn repository_in(&self, client: &Client) -> Option<Repository> {
        client.repositories().await.unwrap().into_iter().find(|it| Some(it.id()) == self.repository)
    }

    pub(super) fn actor(&self, home: usize) -> Actor {
        Actor { user: self.homes[home].user, device: self.homes[home].memory.device }
    }

    pub(super) fn user_with(&self, key: PubKey) -> Option<usize> {
        self.users.iter().position(|user| user.key == key)
    }

    pub(super) fn say(&mut self, home: usize, what: impl Display) {
        self.report.note(format_args!("{} {what}", self.homes[home].name));
    }

    pub(super) fn say_outcome<T, E: std::error::Error + 'static>(
        &mut self,
        home: usize,
        what: &str,
        outcome: &Result<T, E>,
    ) {
        match outcome {
            Ok(_) => self.say(home, what),
            Err(error) => {
                self.say(home, format!("{what}, and fails: {}", lofleet_apps::describe(error)))
            }
        }
    }

    /// Adds what a home has just done to the history, and to its queue.
    pub(super) fn record(&mut self, home: usize, act: Act) -> usize {
        self.note_contacts(home);
        let (by, id) = (self.actor(home), self.history.facts.len());
        let memory = &mut self.homes[home].memory;
        let mut knew = memory.knows.clone();
        knew.surely.extend(&memory.queued);
        memory.queued.insert(id);
        memory.whole.insert(id);
        memory.knows.maybe.insert(id);
        self.history.facts.push(Fact { by, act, knew, sent: None, sent_despite: None });
        id
    }

    /// Records a command that worked, and holds one that did not against the promises.
    pub(super) fn attempt<T, E: std::error::Error + 'static>(
        &mut self,
        home: usize,
        what: &str,
        act: Act,
        outcome: Result<T, E>,
    ) -> Option<(usize, T)> {
        let number = if outcome.is_ok() {
            format!(" (#{})", self.history.facts.len())
        } else {
            String::new()
        };
        self.say_outcome(home, &format!("{what}{number}"), &outcome);
        match outcome {
            Ok(output) => Some((self.record(home, act), output)),
            Err(error) => {
                self.check_refusal(home, act.needs(), what, &lofleet_apps::describe(&error));
                None
            }
        }
    }
}
