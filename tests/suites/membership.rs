//! A deterministic simulation of one repository, with the real client and two real brokers.
//!
//! A seed chooses the people, the commands and the faults ([`plan`]). The [`world`] runs them and
//! writes a [`history`] of who did what, knowing what. The [`oracle`] holds what each device shows
//! against the five promises, all along and again after [`healing`]. A run notes each broken promise
//! and goes on.
//!
//! | Variable | Effect |
//! |---|---|
//! | `LOFLEET_SEEDS=17` or `100..200` | Runs these seeds. One seed prints its trace |
//! | `LOFLEET_SHRINK=TEXT` | Leaves out every command that is not needed to break the rule with this text |

mod content;
mod damage;
mod decisions;
mod devices;
mod exchange;
mod faults;
mod forgery;
mod healing;
mod history;
mod lifecycle;
mod machine;
mod network;
mod oracle;
mod plan;
mod report;
mod view;
mod world;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use self::plan::{Plan, Scope};
use self::report::{Report, Summary};
use self::world::World;

fn run(seed: u64, scope: Scope) -> Report {
    let mut report = Report::default();
    let simulate = || {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(World::run(&Plan::new(seed), scope, &mut report));
    };
    // A thread of its own has no state left from another seed, and contains a panic.
    if std::thread::scope(|threads| threads.spawn(simulate).join()).is_err() {
        report.violation("nothing panics", "see the message above".into());
    }
    report
}

/// Drops ever shorter runs of steps, as long as the rule is still broken.
fn shrink(seed: u64, mut report: Report, rule: &str) -> Report {
    let mut length = report.steps.len().div_ceil(2);
    while length > 0 && report.breaks(rule) {
        let (before, mut end) = (report.steps.len(), report.steps.len());
        while end > 0 {
            let start = end.saturating_sub(length);
            let steps = [&report.steps[..start], &report.steps[end..]].concat();
            let shorter = run(seed, Scope { steps: Some(&steps), until: Some(rule) });
            if shorter.breaks(rule) {
                report = shorter;
            }
            end = start.min(report.steps.len());
        }
        if length > 1 || report.steps.len() == before {
            length = (length / 2).min(report.steps.len());
        }
    }
    report
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("LOFLEET_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("LOFLEET_SEEDS is 17, or 100..200");
    Some(match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

fn simulate(seeds: Range<u64>) {
    let (seeds, start) = (chosen_seeds().unwrap_or(seeds), Instant::now());
    let (next, rule) = (AtomicU64::new(seeds.start), std::env::var("LOFLEET_SHRINK").ok());
    let summary = std::sync::Mutex::new(Summary::default());
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
        {
            let mut report = run(seed, Scope { steps: None, until: rule.as_deref() });
            if let Some(rule) = &rule {
                report = shrink(seed, report, rule);
            }
            if seeds.end - seeds.start == 1 || rule.as_ref().is_some_and(|it| report.breaks(it)) {
                println!("Seed {seed}\n{}", report.trace.join("\n"));
            }
            summary.lock().unwrap().add(seed, report);
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    let summary = summary.into_inner().unwrap();
    println!("{summary}in {:.1?} on {cores} cores", start.elapsed());
    assert!(summary.is_clean(), "a promise was broken; LOFLEET_SEEDS=N shows how");
}

#[test]
fn the_promises_hold_in_100_seeds() {
    simulate(0..100);
}

#[test]
#[ignore = "it takes hours"]
fn the_promises_hold_in_10_000_seeds() {
    simulate(0..10_000);
}

#[test]
fn a_restored_broker_gets_a_file_whose_commit_another_member_brought_back() {
    simulate(105..106);
}

#[test]
fn a_broker_can_be_retired_after_two_owners_have_retired_each_others() {
    simulate(220..221);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in chosen_seeds().unwrap_or(0..3) {
        let [first, second] = [(); 2].map(|()| run(seed, Scope::default()).trace);
        first.iter().zip(&second).for_each(|(a, b)| assert_eq!(a, b, "in seed {seed}"));
        assert_eq!(first.len(), second.len(), "in seed {seed}");
    }
}
