//! What a device's own machine does to it: a clock that is wrong, and a disk that fills up.
//!
//! These have a generator of their own, and come on top of a plan's steps.

use std::time::Duration;

use lofleet_client::Repository;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::network::true_time;
use super::plan::{Command, Event};
use super::world::World;

const SKEW_NOTICED: &str = "Truthful: a device that has reached a broker goes by the right time";

/// The share of seeds that have each kind of trouble, and of their steps at which it comes.
const SEEDS_WITH_TROUBLE: f64 = 0.3;
const CLOCK_CHANCE: f64 = 0.08;
const DISK_CHANCE: f64 = 0.2;
const SKEW_HOURS: [i64; 8] = [0, 0, 2, -2, 48, -48, 400 * 24, -400 * 24];

impl World<'_> {
    /// Before a step of this home.
    pub(super) fn trouble_machine(&mut self, home: usize, number: usize, event: Event) {
        let (mut seed, mut rng) =
            (self.plan.rng("machines"), self.plan.rng(&format!("machine {number}")));
        if seed.random_bool(SEEDS_WITH_TROUBLE) && rng.random_bool(CLOCK_CHANCE) {
            let hours = *SKEW_HOURS.choose(&mut rng).unwrap();
            self.homes[home].skew.0 = hours * 60 * 60;
            self.say(home, format!("has a clock that is {hours} hours ahead"));
            self.report.count("fault: a clock moves");
        }
        use Command::*;
        // These make a new home, or a password is typed more than once.
        let is_fit = matches!(event, Event::Command(command)
            if !matches!(command, SetUpDevices | Pair | Recover | RemoveDevice | Leave));
        if seed.random_bool(SEEDS_WITH_TROUBLE) && rng.random_bool(DISK_CHANCE) && is_fit {
            self.network.set_disk(Some(rng.random_range(0..8)));
        }
    }

    /// After it, somebody frees some room.
    pub(super) fn free_disk(&mut self, home: usize) {
        if self.network.is_disk_full() {
            self.say(home, "has had a full disk");
            self.report.count("fault: a disk fills");
        }
        self.network.set_disk(None);
    }

    pub(super) fn set_clocks_right(&mut self) {
        self.homes.iter_mut().for_each(|home| home.skew.0 = 0);
    }

    /// After a sync that read a broker.
    pub(super) fn check_time(&mut self, home: usize, repository: &Repository) {
        let error = repository.client().now().duration_since(true_time());
        let error = error.unwrap_or_else(|behind| behind.duration());
        if error > Duration::from_secs(5 * 60) {
            self.broken(home, SKEW_NOTICED, format!("is {error:?} off"));
        }
    }
}
