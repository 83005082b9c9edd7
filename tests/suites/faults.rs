//! Suite `faults`: three replicas under load, while a seed picks what goes wrong.
//!
//! `LOFLEET_FAULT_SEED` and `LOFLEET_FAULT_COUNT` override a test's own. The seed fixes the faults
//! and their order; the timing of real processes is not repeatable.
//!
//! To see the suite fail, make the store's commit task answer first and commit 20 ms later. The short
//! run then finds an acknowledged block missing after a database crash.

mod disks;
mod nemesis;
mod workload;

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use self::nemesis::{FAULTS, Fleet};
use self::workload::Workload;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

async fn run(seed: u64, count: u64) {
    let (seed, count) =
        (setting("LOFLEET_FAULT_SEED", seed), setting("LOFLEET_FAULT_COUNT", count));
    let Some(mut fleet) = Fleet::start().await else { return };
    let workload = Workload::start(fleet.access.clone());
    let (mut rng, mut deck, mut counts) =
        (StdRng::seed_from_u64(seed), Vec::new(), BTreeMap::<_, u32>::new());
    workload.makes_progress("the start").await;
    for number in 0..count {
        // Drawing from a deck puts every kind into a short run.
        if deck.is_empty() {
            deck = FAULTS.to_vec();
            deck.shuffle(&mut rng);
        }
        let fault = deck.pop().unwrap();
        let label = format!("fault {number} of seed {seed}, {fault:?}");
        fleet.suffer(fault, &mut rng, workload.makes_progress(&label)).await;
        *counts.entry(fault).or_default() += 1;
        if number % 100 == 99 {
            println!("{} faults so far", number + 1);
        }
    }
    let checked = workload.stop_and_check().await;
    let collected = fleet.check();
    println!("seed {seed}: {counts:?}\n{checked}; {collected}");
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_acknowledged_is_lost_in_a_short_run() {
    run(1, 2 * FAULTS.len() as u64).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn nothing_acknowledged_is_lost_in_a_thousand_faults() {
    run(2, 1000).await;
}
