//! Five replicas, of which the last is dishonest, under partitions, loss, duplicates and reordering.
//!
//! A seed fixes every key and choice. `LOFLEET_SEED` replays one.

mod dishonest;

use std::collections::{BTreeMap, BTreeSet};

use lofleet_apps::docs::{self, Document};
use lofleet_client::simulation::{self, Bundle};
use lofleet_client::{Digest, PubKey, Repository, Role, WriteError};
use lofleet_wire::{Block, Event, Raw};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

const REPLICAS: usize = 5;
const DISHONEST: usize = REPLICAS - 1;
const STEPS: usize = 120;
const MAX_HEALING_ROUNDS: usize = 20;

/// What a broker on one side of a partition has been sent.
#[derive(Clone, Default)]
struct Side {
    /// In the order of arrival. Their hashes vary between runs, with documents' random actors.
    events: Vec<Raw<Event>>,
    hashes: BTreeSet<Digest>,
    blocks: BTreeMap<Digest, Raw<Block>>,
}

struct Written {
    author: usize,
    label: String,
    is_key: bool,
    /// The others whom its author knew to be revoked.
    kept_from: BTreeSet<usize>,
}

struct World {
    rng: StdRng,
    replicas: Vec<Repository>,
    side_of: [usize; REPLICAS],
    sides: [Side; 2],
    written: Vec<Written>,
    /// Who revoked whom, and who was invited again.
    revocations: Vec<(usize, usize)>,
    returned: BTreeSet<usize>,
    compactions: usize,
    _homes: TempDir,
}

impl Side {
    fn add(&mut self, bundle: Bundle) {
        self.events
            .extend(bundle.events.into_iter().filter(|event| self.hashes.insert(event.id())));
        self.blocks.extend(bundle.blocks.into_iter().map(|block| (block.id(), block)));
    }

    fn bundle(&self) -> Bundle {
        let mut events = self.events.clone();
        events.sort_by_key(|event| *event.topic());
        Bundle { events, blocks: self.blocks.values().cloned().collect() }
    }
}

/// Refusals are part of the game, and a failure of storage is not.
fn went<T>(outcome: Result<T, WriteError>) -> Option<T> {
    assert!(!matches!(outcome, Err(WriteError::Storage(_))), "{:?}", outcome.err());
    outcome.ok()
}

impl World {
    async fn new(seed: u64) -> Self {
        let (mut rng, homes, mut replicas) =
            (StdRng::seed_from_u64(seed), TempDir::new().unwrap(), Vec::<Repository>::new());
        for index in 0..REPLICAS {
            let client = simulation::open(&homes.path().join(index.to_string()), rng.random())
                .await
                .unwrap();
            let role = if index == 1 || (index < DISHONEST && rng.random()) {
                Role::Owner
            } else {
                Role::Writer
            };
            replicas.push(match replicas.first() {
                Some(first) => client
                    .join(&first.invite(client.key(), role).await.unwrap(), None)
                    .await
                    .unwrap(),
                None => client.create_repository("notes").await.unwrap(),
            });
        }
        let (side_of, sides, written, revocations, returned, compactions) = Default::default();
        let mut world = Self {
            rng,
            replicas,
            side_of,
            sides,
            written,
            revocations,
            returned,
            compactions,
            _homes: homes,
        };
        world.heal().await;
        world
    }

    fn key(&self, index: usize) -> PubKey {
        self.replicas[index].client().key()
    }

    async fn members(&self, index: usize) -> BTreeSet<usize> {
        let members = self.replicas[index].members().await.unwrap();
        (0..REPLICAS).filter(|&other| members.iter().any(|it| it.key == self.key(other))).collect()
    }

    async fn step(&mut self, number: usize) {
        let (index, other) =
            (self.rng.random_range(0..REPLICAS), self.rng.random_range(0..REPLICAS));
        let (replica, key) = (self.replicas[index].clone(), self.key(other));
        match self.rng.random_range(0..100) {
            0..30 => self.write(index, format!("change {number}"), number.is_multiple_of(3)).await,
            30..70 => self.exchange(index).await,
            70..80 => {
                let forged =
                    dishonest::act(&self.replicas[DISHONEST], self.key(0), &mut self.rng).await;
                self.sides[self.side_of[DISHONEST]].add(forged);
            }
            80..87 => self.side_of = self.rng.random::<[bool; REPLICAS]>().map(usize::from),
            87..93 => {
                self.revocations.extend(went(replica.revoke(key).await).map(|()| (index, other)))
            }
            93..96 if !self.members(index).await.contains(&other) => {
                if let Some(link) = went(replica.invite(key, Role::Writer).await) {
                    self.replicas[other].client().join(&link, None).await.unwrap();
                    self.returned.insert(other);
                }
            }
            96.. => {
                self.compactions +=
                    usize::from(went(lofleet_apps::compact(&replica).await).is_some())
            }
            _ => {}
        }
    }

    async fn write(&mut self, author: usize, label: String, is_key: bool) {
        let main = self.replicas[author].main();
        let is_written = match is_key {
            true => Document::open(&main, "doc").await.unwrap().set(&label, "set").await.is_ok(),
            false => went(main.writer().commit(label.clone(), &[]).await).is_some(),
        };
        let others = BTreeSet::from_iter((0..REPLICAS).filter(|&other| other != author));
        let kept_from = &others - &self.members(author).await;
        self.written.extend(is_written.then_some(Written { author, label, is_key, kept_from }));
    }

    /// Reads most of a side's events, some twice and in any order, and then sends most of its own.
    async fn exchange(&mut self, index: usize) {
        let (rng, side) = (&mut self.rng, &mut self.sides[self.side_of[index]]);
        let mut bundle = side.bundle();
        bundle.events.extend(bundle.events.clone().into_iter().filter(|_| rng.random_bool(0.1)));
        let loss = if rng.random() { 0.0 } else { 0.2 };
        bundle.events.retain(|_| !rng.random_bool(loss));
        bundle.events.shuffle(rng);
        for _ in 0..rng.random_range(1..4) {
            simulation::import(&self.replicas[index], bundle.clone()).await.unwrap();
            bundle.events.sort_by_key(|event| *event.topic());
        }
        side.add(simulation::export(&self.replicas[index]).await.unwrap());
    }

    /// All replicas read, and then all send, which makes owners act at the same time.
    async fn heal(&mut self) {
        let mut all = std::mem::take(&mut self.sides[0]);
        all.add(self.sides[1].bundle());
        for _ in 0..MAX_HEALING_ROUNDS {
            let (before, bundle) = (all.events.len(), all.bundle());
            for replica in &self.replicas {
                while simulation::import(replica, bundle.clone()).await.unwrap() > 0 {}
                docs::rework_all(&replica.main()).await.unwrap();
                all.add(simulation::export(replica).await.unwrap());
            }
            if all.events.len() == before {
                self.sides = [all.clone(), all];
                return;
            }
        }
        panic!("the replicas never come to rest");
    }

    /// Someone who was revoked may not know: the fork that settled it can lie in an epoch that they
    /// cannot read. Those whom they take for members then know better.
    async fn remaining(&self) -> BTreeSet<usize> {
        let mut views = Vec::new();
        for index in 0..REPLICAS {
            views.push(self.members(index).await);
        }
        let is_misled = |index: usize| {
            self.revocations.iter().any(|&(_, gone)| gone == index)
                && views[index].iter().any(|&other| !views[other].contains(&index))
        };
        (0..REPLICAS).filter(|&index| views[index].contains(&index) && !is_misled(index)).collect()
    }

    async fn check(&self) {
        let remaining = self.remaining().await;
        let mut states = Vec::new();
        for &index in remaining.iter().filter(|&&index| index != DISHONEST) {
            let (replica, main) = (&self.replicas[index], self.replicas[index].main());
            let status = replica.status().await.unwrap();
            assert!(!status.awaits_owner && status.queued == 0, "replica {index}: {status:?}");
            assert_eq!(self.members(index).await, remaining, "replica {index}");
            let mut changes = Vec::from_iter(
                main.history().await.unwrap().list.into_iter().map(|it| (it.id, it.author, it.ops)),
            );
            changes.sort();
            states.push((
                changes,
                Document::open(&main, "doc").await.unwrap().to_json(None).unwrap().unwrap(),
            ));
        }
        assert!(states.iter().all(|state| *state == states[0]), "the replicas differ");
        let (changes, document) = &states[0];
        assert!(changes.iter().all(|(.., ops)| !ops.starts_with(dishonest::INVALID.as_bytes())));
        for Written { author, label, is_key, .. } in &self.written {
            let copies = changes
                .iter()
                .filter(|(_, by, ops)| (*by, &ops[..]) == (self.key(*author), label.as_bytes()));
            let count = if *is_key { document.get(label).iter().len() } else { copies.count() };
            assert!(
                count == 1 || (count == 0 && !remaining.contains(author)),
                "{label} is there {count} times"
            );
        }
        self.check_secrecy().await;
    }

    /// A revocation by someone who was revoked too may not have stood, and so promises nothing.
    async fn check_secrecy(&self) {
        let was_revoked = |index| self.revocations.iter().any(|&(_, gone)| gone == index);
        for gone in (0..REPLICAS).filter(|&it| was_revoked(it) && !self.returned.contains(&it)) {
            if self.revocations.iter().all(|&(by, whom)| whom != gone || !was_revoked(by)) {
                let seen = self.replicas[gone].main().former_changes().await.unwrap();
                for Written { label, .. } in
                    self.written.iter().filter(|it| it.kept_from.contains(&gone))
                {
                    assert!(
                        seen.iter().all(|change| change.ops != label),
                        "replica {gone} read {label}"
                    );
                }
            }
        }
    }
}

async fn run(seeds: std::ops::Range<u64>) {
    let chosen = std::env::var("LOFLEET_SEED").ok().map(|seed| seed.parse().unwrap());
    let mut totals = [0; 4];
    for seed in chosen.map_or(seeds, |seed| seed..seed + 1) {
        println!("seed {seed}");
        let mut world = World::new(seed).await;
        for number in 0..STEPS {
            world.step(number).await;
        }
        world.heal().await;
        world.check().await;
        let counts =
            [world.written.len(), world.revocations.len(), world.returned.len(), world.compactions];
        totals = std::array::from_fn(|index| totals[index] + counts[index]);
    }
    println!("changes, revocations, returns and compactions: {totals:?}");
    assert!(chosen.is_some() || !totals.contains(&0));
}

#[tokio::test]
async fn honest_replicas_end_equal_with_all_their_work_in_place() {
    run(0..12).await;
}

#[tokio::test]
#[ignore = "slow"]
async fn honest_replicas_end_equal_for_many_seeds() {
    run(12..300).await;
}
