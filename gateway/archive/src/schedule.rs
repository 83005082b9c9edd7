//! What is to be done for each publisher, and when: the [`Schedule`]. No I/O.
//!
//! A publisher has one [`Job`] at a time, so what is read of a repository never races with what is
//! written to it. One whose PDS fails holds up no other.

use std::collections::HashMap;

use lofleet_api::gateway::{Address, Did};
use tokio::time::Instant;

use crate::hint::Hint;
use crate::retry::Backoff;

/// For one publisher. With more, the repository is read whole.
const MAX_HINTS: usize = 32;
const BACKOFF: Backoff = Backoff::new(2, 600);

pub(crate) struct Signalled {
    pub(crate) from: Address,
    pub(crate) hint: Hint,
    pub(crate) tries: u32,
}

/// Beside these, a job sends what its publisher has in the outbox.
#[derive(Default)]
pub(crate) struct Job {
    pub(crate) hints: Vec<Signalled>,
    pub(crate) reads_whole: bool,
}

struct Slot {
    job: Job,
    /// None while a job runs, and nothing new has come.
    due: Option<Instant>,
    is_running: bool,
    failures: u32,
    problem: Option<String>,
}

#[derive(Default)]
pub(crate) struct Schedule {
    slots: HashMap<Did, Slot>,
}

impl Job {
    fn add(&mut self, other: Self) {
        self.hints.extend(other.hints);
        self.reads_whole |= other.reads_whole || self.hints.len() > MAX_HINTS;
        self.hints.truncate(MAX_HINTS);
    }
}

impl Schedule {
    pub(crate) fn add(&mut self, now: Instant, did: Did, job: Job) {
        let slot = self.slots.entry(did).or_insert_with(|| {
            let (job, due, is_running, failures, problem) = Default::default();
            Slot { job, due, is_running, failures, problem }
        });
        slot.job.add(job);
        slot.due = Some(slot.due.map_or(now, |due| due.min(now)));
    }

    /// Those that have not failed come first, so that dead servers cannot take every turn.
    pub(crate) fn poll_job(&mut self, now: Instant) -> Option<(Did, Job)> {
        let is_due = |slot: &Slot| !slot.is_running && slot.due.is_some_and(|due| due <= now);
        let due = self.slots.iter_mut().filter(|(_, slot)| is_due(slot));
        let (did, slot) = due.min_by_key(|(_, slot)| (slot.failures > 0, slot.due))?;
        (slot.is_running, slot.due) = (true, None);
        Some((did.clone(), std::mem::take(&mut slot.job)))
    }

    /// `rest` is what is to be tried again, and `problem` why the repository could not be read.
    pub(crate) fn handle_end(
        &mut self,
        now: Instant,
        did: &Did,
        rest: Option<Job>,
        problem: Option<String>,
    ) {
        let Some(slot) = self.slots.get_mut(did) else { return };
        (slot.is_running, slot.problem) = (false, problem);
        match rest {
            Some(rest) => {
                slot.job.add(rest);
                slot.due.get_or_insert(now + BACKOFF.after(slot.failures));
                slot.failures = slot.failures.saturating_add(1);
            }
            None if slot.due.is_some() => slot.failures = 0,
            None => drop(self.slots.remove(did)),
        }
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.slots.values().filter(|slot| !slot.is_running).filter_map(|slot| slot.due).min()
    }

    /// Whether no repository is being read or waits to be read whole.
    pub(crate) fn is_caught_up(&self) -> bool {
        self.slots.values().all(|slot| !slot.is_running && !slot.job.reads_whole)
    }

    pub(crate) fn problem(&self) -> Option<String> {
        let all = self.slots.iter().filter_map(|(did, slot)| Some((did, slot.problem.as_ref()?)));
        let (count, (did, problem)) = (all.clone().count(), all.min()?);
        let others = (count > 1).then(|| format!(" (and {} more)", count - 1));
        Some(format!("{did} cannot be read{}: {problem}", others.unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::hint::tests::ordinary;

    fn hinted() -> Job {
        let hints = vec![Signalled { from: Address([0; 16]), hint: ordinary(1), tries: 0 }];
        Job { hints, reads_whole: false }
    }

    #[test]
    fn a_flood_of_hints_becomes_one_reading_after_the_job_that_runs() {
        let (mut schedule, now, did) = (Schedule::default(), Instant::now(), ordinary(1).did);
        schedule.add(now, did.clone(), hinted());
        assert!(!schedule.poll_job(now).unwrap().1.reads_whole);
        (0..1000).for_each(|_| schedule.add(now, did.clone(), hinted()));
        assert!(schedule.poll_job(now).is_none());
        schedule.handle_end(now, &did, None, None);
        let (_, job) = schedule.poll_job(now).unwrap();
        assert!(job.reads_whole && job.hints.len() == MAX_HINTS);
        schedule.handle_end(now, &did, None, None);
        assert!(schedule.slots.is_empty());
    }

    #[test]
    fn a_failing_publisher_is_tried_ever_more_seldom_and_after_the_others() {
        let (mut schedule, mut now) = (Schedule::default(), Instant::now());
        let [dead, well] = [1, 2].map(|it| Did::from_plc_bytes([it; 15]));
        schedule.add(now, dead.clone(), Job { reads_whole: true, ..Job::default() });
        let pauses = [(); 11].map(|()| {
            let (did, job) = schedule.poll_job(now).unwrap();
            schedule.handle_end(now, &did, Some(job), Some("down".into()));
            let last = std::mem::replace(&mut now, schedule.next_due().unwrap());
            (now - last).as_secs()
        });
        assert_eq!(pauses, [2, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600]);
        assert!(!schedule.is_caught_up() && schedule.problem().unwrap().ends_with("down"));
        now += Duration::from_secs(1);
        schedule.add(now, well.clone(), hinted());
        assert_eq!(schedule.poll_job(now).unwrap().0, well);
    }
}
