//! Damage to homes: a fault of the simulation, and trials that each damage a fresh copy of one home.

use std::collections::BTreeMap;
use std::error::Error;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use lofleet_api::Secret;
use lofleet_apps::docs::Document;
use lofleet_apps::files::{self, Listing};
use lofleet_broker::simulation::Simulated;
use lofleet_client::{Client, ReadError, Repository, platform, simulation};
use lofleet_store::{Clock, Role};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::faults::copy_folder;
use super::network::{Network, url};
use super::world::World;

const PAGE: u64 = 16384;
/// The simulation damages one home in so many steps.
const STEPS_BETWEEN: usize = 11;

fn size(file: &Path) -> u64 {
    fs::metadata(file).map_or(0, |it| it.len())
}

/// Says whether the file has a byte to flip.
fn flip(file: &Path, rng: &mut StdRng) -> bool {
    let (place, mask) = (rng.random::<u64>(), rng.random_range(1..=u8::MAX));
    let Some(offset) = place.checked_rem(size(file)) else { return false };
    let (file, mut byte) = (File::options().read(true).write(true).open(file).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ mask], offset).unwrap();
    true
}

impl World<'_> {
    /// Flips a byte in each of a home's files, whether or not it is open. Each home has one turn, so that no
    /// two flips can meet in one group of pages.
    pub(super) fn flip_bytes(&mut self, step: usize) {
        let (home, rng) = (step / STEPS_BETWEEN, &mut self.plan.rng(&format!("flip {step}")));
        if step % STEPS_BETWEEN == STEPS_BETWEEN - 1 && home < self.homes.len() {
            self.say(home, "has bytes flipped");
            for name in ["replica.db", "replica.db-log", "replica.db-index", "key"] {
                if flip(&self.homes[home].folder.join(name), rng) {
                    self.report.count("fault: byte flipped");
                }
            }
        }
    }
}

/// All that a member is shown, by what it is. Nothing is written twice, so any part of it is true.
type Shown = BTreeMap<String, String>;
type Tried<T> = Result<T, Box<dyn Error>>;

async fn shown(repository: &Repository) -> Tried<Shown> {
    let mut all = Shown::new();
    let document = Document::open(&repository.main(), "plan").await?.to_json(None)?;
    for (key, value) in document.iter().flat_map(|it| it.as_object()).flatten() {
        all.insert(format!("key {key}"), value.to_string());
    }
    for member in repository.members().await? {
        all.insert(format!("member {}", member.key), format!("{:?}", member.role));
    }
    for entry in Listing::read(repository).await?.entries() {
        let (mut content, mut hash) =
            (repository.read_file(&entry.content().unwrap()), blake3::Hasher::new());
        loop {
            match content.next().await {
                Ok(Some(bytes)) => _ = hash.update(&bytes),
                Ok(None) => {
                    all.insert(entry.name.to_string(), hash.finalize().to_string());
                    break;
                }
                Err(ReadError::NotDownloaded) => break,
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(all)
}

async fn notes(home: &Path) -> Tried<Repository> {
    Ok(Client::open(home).await?.repository("notes").await?)
}

async fn shown_after_sync(repository: &Repository) -> Tried<Shown> {
    repository.sync().await?;
    repository.download_all().await?;
    shown(repository).await
}

#[derive(Clone, Default)]
struct Warnings(Arc<Mutex<String>>);

impl std::io::Write for Warnings {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().push_str(&String::from_utf8_lossy(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Warnings {
    fn have(&self, text: &str) -> bool {
        self.0.lock().unwrap().contains(text)
    }
}

/// Ada owns a repository with a document and files, and has changes and an invitation queued. Bo is a member.
struct Scene {
    root: TempDir,
    network: Rc<Network>,
    warnings: Warnings,
    expected: Shown,
    queued: u64,
}

impl Scene {
    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    async fn start_broker(&self) {
        let broker = Simulated::start(&self.path("broker"), url(0), Clock(platform::now)).await;
        self.network.brokers.borrow_mut()[0] = Some(broker.unwrap());
    }

    async fn stop_broker(&self) {
        let running = self.network.brokers.borrow_mut()[0].take();
        if let Some(running) = running {
            running.stop().await.unwrap();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn write(&self, repository: &Repository, name: &str, rng: &mut StdRng) {
        let mut document = Document::open(&repository.main(), "plan").await.unwrap();
        for n in 0..6 {
            document.set(&format!("{name}-{n}"), &format!("sound {name} {n}")).await.unwrap();
        }
        for bytes in [100, 60_000] {
            let path = self.path(&format!("{name}-{bytes}"));
            fs::write(&path, Vec::from_iter((0..bytes).map(|_| rng.random::<u8>()))).unwrap();
            files::put(repository, &path, None, None).await.unwrap();
        }
    }

    /// Leaves Ada's home as `closed`, and as `killed` with its queue only in the log.
    async fn set_up(&mut self) {
        let (rng, secret) =
            (&mut StdRng::seed_from_u64(0), self.path("broker").join(Secret::FILE_NAME));
        lofleet_store::write_durably(&secret, hex::encode([1; 32]).as_bytes()).unwrap();
        self.start_broker().await;
        let store = self.network.brokers.borrow()[0].as_ref().unwrap().store().clone();
        let mut clients = Vec::new();
        for name in ["closed", "bo", "cy"] {
            let client = Client::open(self.path(name)).await.unwrap();
            store.enrol(client.key(), name, Role::Member).await.unwrap();
            client.login(&url(0), None, None).await.unwrap();
            clients.push(client);
        }
        let (ada, cy) = (clients[0].create_repository("notes").await.unwrap(), clients[2].key());
        let link = ada.invite(clients[1].key(), lofleet_client::Role::Writer).await.unwrap();
        self.write(&ada, "sent", rng).await;
        ada.sync().await.unwrap();
        let bo = clients[1].join(&link, None).await.unwrap();
        bo.sync().await.unwrap();
        self.write(&bo, "received", rng).await;
        bo.sync().await.unwrap();
        shown_after_sync(&ada).await.unwrap();
        drop((ada, bo, clients, store));
        self.stop_broker().await;

        let ada = notes(&self.path("closed")).await.unwrap();
        self.write(&ada, "queued", rng).await;
        ada.invite(cy, lofleet_client::Role::Reader).await.unwrap();
        (self.expected, self.queued) =
            (shown(&ada).await.unwrap(), ada.status().await.unwrap().queued);
        assert_eq!((self.expected.len(), self.queued), (18 + 6 + 3, 9));
        copy_folder(&self.path("closed"), &self.path("killed"));
        for name in ["broker", "bo"] {
            copy_folder(&self.path(name), &self.path(&format!("sound {name}")));
        }
    }

    #[track_caller]
    fn check(&self, shown: &Shown, may_lack: bool) {
        let wrong = Vec::from_iter(shown.iter().filter(|it| self.expected.get(it.0) != Some(it.1)));
        let lacks = Vec::from_iter(self.expected.keys().filter(|it| !shown.contains_key(*it)));
        let said = self.warnings.0.lock().unwrap().clone();
        assert!(wrong.is_empty() && (may_lack || lacks.is_empty()), "{wrong:?} {lacks:?} {said}");
    }

    /// Reads offline, and then syncs and compacts.
    async fn use_home(&self) -> Tried<()> {
        self.stop_broker().await;
        let ada = notes(&self.path("ada")).await?;
        let offline = shown(&ada).await?;
        let is_lossy = ["may lack", "lost"].iter().any(|it| self.warnings.have(it));
        self.check(&offline, is_lossy);
        assert!(
            is_lossy || self.warnings.have("rebuilt") || ada.status().await?.queued == self.queued
        );
        self.start_broker().await;
        if self.warnings.have("log in again") {
            ada.client().login(&url(0), None, None).await?;
        }
        let synced = shown_after_sync(&ada).await?;
        self.check(&synced, self.has_named_loss());
        if !self.has_named_loss() {
            lofleet_apps::compact(&ada).await?;
            self.check(&shown_after_sync(&ada).await?, false);
        }
        Ok(())
    }

    fn has_named_loss(&self) -> bool {
        self.warnings.have("has lost")
    }

    async fn trial(&self, from: &str, damage: impl FnOnce(&Path)) -> &'static str {
        for (from, to) in [(from, "ada"), ("sound bo", "bo"), ("sound broker", "broker")] {
            copy_folder(&self.path(from), &self.path(to));
        }
        damage(&self.path("ada"));
        self.warnings.0.lock().unwrap().clear();
        let mut outcome = self.use_home().await.map_err(|it| lofleet_apps::describe(&*it));
        if outcome.as_ref().is_err_and(|error| error.contains("run the command again")) {
            outcome = self.use_home().await.map_err(|it| lofleet_apps::describe(&*it));
        }
        let verdict = match outcome {
            Err(error) if error.contains("restore a backup") => "refused, with advice",
            Ok(()) if self.has_named_loss() => "named loss",
            Err(error) if error.contains("no repository") && self.warnings.have("join those") => {
                "named loss"
            }
            Err(error) => panic!("{error}; {}", self.warnings.0.lock().unwrap()),
            Ok(()) if self.warnings.have("rebuilt") => "rebuilt",
            Ok(()) if self.warnings.have("mended") => "mended",
            Ok(()) => "harmless",
        };
        self.stop_broker().await;
        self.start_broker().await;
        let bo = shown_after_sync(&notes(&self.path("bo")).await.unwrap()).await.unwrap();
        self.check(&bo, !["harmless", "mended", "rebuilt"].contains(&verdict));
        assert_eq!(
            bo.keys().filter(|it| it.contains("sent") || it.contains("received")).count(),
            16
        );
        self.stop_broker().await;
        verdict
    }
}

type Counts = BTreeMap<&'static str, u64>;

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn trials(run: impl AsyncFnOnce(&Scene) -> Vec<&'static str>) -> Counts {
    let (network, warnings) =
        (Rc::new(Network::new(StdRng::seed_from_u64(0))), Warnings::default());
    let (_entered, writer) = (simulation::enter(network.clone()), warnings.clone());
    let log = tracing_subscriber::fmt().with_ansi(false).with_max_level(tracing::Level::WARN);
    let _logging =
        tracing::subscriber::set_default(log.with_writer(move || writer.clone()).finish());
    let root = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
    let mut scene = Scene { root, network, warnings, expected: Shown::new(), queued: 0 };
    scene.set_up().await;
    let mut counts = Counts::new();
    run(&scene).await.into_iter().for_each(|verdict| *counts.entry(verdict).or_default() += 1);
    println!("{counts:?}");
    counts
}

/// Every other home was killed. Files are chosen by their sizes, except that the small ones get more.
fn flips(count: u64) {
    let counts = trials(async |scene| {
        let mut verdicts = Vec::new();
        for seed in 0..count {
            let rng = &mut StdRng::seed_from_u64(seed);
            let damage = |home: &Path| {
                let mut files =
                    Vec::from_iter(fs::read_dir(home).unwrap().map(|it| it.unwrap().path()));
                files.retain(|file| size(file) > 0);
                files.sort();
                let file = files.choose_weighted(rng, |file| size(file).max(4 * PAGE)).unwrap();
                assert!(flip(file, rng));
            };
            verdicts.push(scene.trial(["closed", "killed"][seed as usize % 2], damage).await);
        }
        verdicts
    });
    assert_eq!(Vec::from_iter(counts.into_keys()), ["harmless", "mended"]);
}

#[test]
fn none_of_40_flipped_bytes_is_shown_sent_or_loses_anything() {
    flips(40);
}

#[test]
#[ignore = "it takes minutes"]
fn none_of_1000_flipped_bytes_is_shown_sent_or_loses_anything() {
    flips(1000);
}

fn wipe(file: &Path, offset: u64, bytes: u64) {
    let file = File::options().write(true).open(file).unwrap();
    file.write_all_at(&vec![0; bytes as usize], offset).unwrap();
}

#[test]
fn with_its_parity_gone_too_each_lost_page_is_fetched_again_or_its_loss_is_named() {
    let counts = trials(async |scene| {
        let mut verdicts = Vec::new();
        for page in 0..size(&scene.path("closed/replica.db")) / PAGE {
            let damage = |home: &Path| {
                fs::remove_file(home.join("replica.db-parity")).unwrap();
                wipe(&home.join("replica.db"), page * PAGE, PAGE);
            };
            verdicts.push(scene.trial("closed", damage).await);
            println!("page {page}: {}", verdicts[page as usize]);
        }
        verdicts
    });
    assert!(counts["rebuilt"] > counts["named loss"] && counts["refused, with advice"] <= 2);
}

#[test]
fn a_killed_process_whose_log_has_a_hole_or_has_lost_its_start_or_end_is_a_named_loss() {
    let harms: [fn(&Path); 5] = [
        |log| wipe(log, size(log) / 2, 2 * PAGE),
        |log| wipe(log, 0, 2 * PAGE),
        |log| wipe(log, size(log) - 4 * PAGE, 4 * PAGE),
        |log| File::options().write(true).open(log).unwrap().set_len(size(log) / 2).unwrap(),
        |log| fs::remove_file(log).unwrap(),
    ];
    let counts = trials(async |scene| {
        let mut verdicts = Vec::new();
        for harm in harms {
            verdicts.push(scene.trial("killed", |home| harm(&home.join("replica.db-log"))).await);
        }
        verdicts
    });
    assert_eq!(counts, [("named loss", 5)].into());
}
