//! Routers on a simulated network, under churn and partitions. `LOFLEET_SEED` replays one seed.

mod log;
mod network;

use std::time::Duration;

use lofleet_wire::{Block, Event, EventV1, Guard, Keypair, ObjectDeps, Raw, Wire};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use self::network::{Network, OVERLAY};

const SECOND: Duration = Duration::from_secs(1);
const MAX_HEALING: Duration = Duration::from_secs(900);

fn event(topic: &Keypair, number: usize) -> Raw<Event> {
    let ciphertext = (number as u64).to_bytes();
    let block = Block { children: vec![], deps: ObjectDeps::default(), expiry: None, ciphertext };
    let (blocks, needs) = (vec![block.into()], vec![]);
    EventV1 { topic: topic.public(), blocks, needs, sealed_key: [0; 72] }.sign(topic).into()
}

/// Brokers in a row, each of which knows the one before it and tells nobody its address.
fn row(wants: &[bool]) -> (Network, Keypair) {
    let mut network = Network::new(0, false);
    for (index, &wants_all) in wants.iter().enumerate() {
        network.join(wants_all, index.checked_sub(1));
    }
    network.run(5 * SECOND);
    let topic = Keypair::generate(&mut network.rng);
    (network, topic)
}

struct World {
    network: Network,
    topic: Keypair,
    /// Subscribers that never leave for good.
    publishers: Vec<usize>,
    published: usize,
}

impl World {
    /// Seven in ten subscribe. Each joins by a link that names one earlier broker.
    fn join(&mut self) {
        let (known, wants_all) = (self.network.running(), self.network.rng.random_bool(0.7));
        let contact = known.choose(&mut self.network.rng).copied();
        self.network.join(wants_all || known.is_empty(), contact);
    }

    fn publish(&mut self, count: usize) {
        for _ in 0..count {
            let at = *self.publishers.choose(&mut self.network.rng).unwrap();
            self.network.publish(at, event(&self.topic, self.published));
            self.published += 1;
            self.network.run(2 * SECOND);
        }
    }

    /// Gives how long it took until every running subscriber had every event.
    fn converge(&mut self) -> Duration {
        let mut waited = Duration::ZERO;
        let lacks = |world: &Self, index: &usize| {
            let node = &world.network.nodes[*index];
            node.wants_all && node.log.len() != world.published
        };
        while let Some(index) = self.network.running().iter().find(|it| lacks(self, it)) {
            assert!(waited < MAX_HEALING, "broker {index} still lacks events");
            self.network.run(SECOND);
            waited += SECOND;
        }
        waited
    }
}

fn simulate(brokers: usize, seed: u64) {
    let mut network = Network::new(seed, true);
    let topic = Keypair::generate(&mut network.rng);
    let mut world = World { network, topic, publishers: Vec::new(), published: 0 };
    for _ in 0..brokers {
        world.join();
        world.network.run(30 * SECOND / brokers as u32);
    }
    world.network.run(30 * SECOND);

    // A tenth stop, one after another. Half of them come back, and new brokers replace the rest.
    let mut leavers = Vec::from_iter(1..brokers);
    leavers.shuffle(&mut world.network.rng);
    leavers.truncate(brokers / 10);
    let (returning, gone) = leavers.split_at(leavers.len() / 2);
    let publishes = |index: &usize| world.network.nodes[*index].wants_all && !gone.contains(index);
    world.publishers = (0..brokers).filter(publishes).collect();
    world.publish(20);
    for round in 0..10 {
        leavers.iter().skip(round).step_by(10).for_each(|&index| world.network.stop(index));
        match round {
            2 => world.network.partition(0.5),
            6 => world.network.partition(0.2),
            _ => {}
        }
        world.publish(4);
    }
    world.network.partition(0.0);
    returning.iter().for_each(|&index| world.network.start(index));
    gone.iter().for_each(|_| world.join());
    let healing = world.converge();
    world.publish(40);
    world.converge();

    let hops = world.network.hops();
    let copies = world.network.copies as f64 / hops.len() as f64;
    let (mean, most) =
        (hops.iter().sum::<usize>() as f64 / hops.len() as f64, hops.iter().max().unwrap());
    println!(
        "{brokers} brokers, seed {seed}: {copies:.2} copies a delivery, {mean:.1} hops (at most {most}), healed in {healing:?}"
    );
    assert!((1.0..3.0).contains(&copies));
}

fn simulate_seeds(brokers: usize, seeds: u64) {
    let chosen = std::env::var("LOFLEET_SEED").ok().map(|seed| seed.parse().unwrap());
    chosen.map_or(0..seeds, |seed| seed..seed + 1).for_each(|seed| simulate(brokers, seed));
}

#[test]
fn every_subscriber_gets_every_event_after_churn_and_partitions() {
    simulate_seeds(10, 20);
    simulate_seeds(100, 2);
}

#[test]
#[ignore = "slow"]
fn a_thousand_brokers_do_too() {
    simulate_seeds(1000, 1);
}

#[test]
fn a_topic_is_relayed_only_while_someone_further_on_wants_it() {
    let (mut network, topic) = row(&[true, false, true, false]);
    network.publish(0, event(&topic, 0));
    network.run(5 * SECOND);
    network.stop(2);
    network.run(5 * SECOND);
    network.publish(0, event(&topic, 1));
    network.run(5 * SECOND);
    assert_eq!(network.lengths(), [2, 1, 1, 0]);
}

#[test]
fn a_forged_event_stops_at_the_first_hop() {
    let (mut network, topic) = row(&[true; 3]);
    network.publish(0, event(&topic, 0));
    network.run(5 * SECOND);
    let Event::V1(mut forged) = (*event(&topic, 1)).clone() else { unreachable!() };
    forged.content.sealed_key = [1; 72];
    network.publish(0, Event::V1(forged).into());
    network.run(5 * SECOND);
    assert_eq!(network.lengths(), [2, 1, 1]);
    assert!(network.closures.contains("it sent a forged event"));
}

#[test]
fn a_broker_that_lost_its_log_gets_back_just_what_it_lacks() {
    let (mut network, topic) = row(&[true; 2]);
    (0..50).for_each(|number| network.publish(number % 2, event(&topic, number)));
    network.run(20 * SECOND);
    network.stop(1);
    network.run(5 * SECOND);
    network.nodes[1].log.truncate(30);
    let before = network.copies;
    network.start(1);
    network.publish(1, event(&topic, 50));
    network.run(20 * SECOND);
    assert_eq!((network.lengths(), network.copies - before), (vec![51, 51], 21));
}

#[test]
fn a_full_broker_catches_up_once_it_has_room() {
    let (mut network, topic) = row(&[true; 3]);
    network.nodes[1].log.is_full = true;
    (0..3).for_each(|number| network.publish(0, event(&topic, number)));
    network.run(30 * SECOND);
    assert_eq!(network.lengths(), [3, 0, 0]);
    network.nodes[1].log.is_full = false;
    network.run(30 * SECOND);
    assert_eq!(network.lengths(), [3; 3]);
}

#[test]
fn guards_that_find_no_room_wait_for_it_on_a_link_that_stays() {
    let (mut network, topic) = row(&[true; 2]);
    let key = Keypair::generate(&mut network.rng);
    network.nodes[1].log.is_full = true;
    network.guard(0, Guard::standing(topic.public(), key.public()));
    network.publish(0, event(&topic, 0));
    network.run(30 * SECOND);
    network.nodes[1].log.is_full = false;
    network.run(30 * SECOND);
    assert_eq!((network.lengths(), network.closures.len()), (vec![1, 1], 0));
    network.guard(0, Guard::retired(&OVERLAY, topic.public(), &key));
    network.run(10 * SECOND);
    assert_eq!(network.lengths(), [0, 0]);
}

#[test]
fn a_retired_topic_goes_only_after_its_successor_has_arrived_and_does_not_come_back() {
    let (mut network, old) = row(&[true; 3]);
    let [new, key] = [(); 2].map(|()| Keypair::generate(&mut network.rng));
    network.guard(0, Guard::standing(old.public(), key.public()));
    (0..5).for_each(|number| network.publish(0, event(&old, number)));
    network.run(10 * SECOND);
    network.stop(2);
    network.publish(0, event(&new, 5));
    network.guard(0, Guard::retired(&OVERLAY, old.public(), &key));
    network.nodes[2].log.is_fetching = true;
    network.run(10 * SECOND);
    network.start(2);
    network.run(20 * SECOND);
    assert_eq!(network.lengths(), [1, 1, 6]);
    network.nodes[2].log.is_fetching = false;
    network.run(10 * SECOND);
    assert_eq!(network.lengths(), [1; 3]);
}
