//! Three members change one folder at random, on and off line.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use lofleet_tests::{Broker, User, Weather};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{Line, contents, contents_at, settle, state, sync};
use crate::notes::{invited, pair};

const STEPS: usize = 220;
/// So few that members collide, and that a name is a file for one and a folder for another.
const PARTS: [&str; 4] = ["a", "A", "b.txt", "é"];

#[derive(Default)]
struct Oracle {
    written: BTreeSet<String>,
    /// What a member had in their folder, and replaced or deleted.
    released: BTreeSet<String>,
}

impl Oracle {
    fn write(&mut self, path: &Path, text: String) {
        if fs::create_dir_all(path.parent().unwrap()).is_ok() && !path.is_dir() {
            self.release(path);
            fs::write(path, &text).unwrap();
            self.written.insert(text);
        }
    }

    fn release(&mut self, path: &Path) {
        match path.is_dir() {
            true => self.released.extend(contents_at(path).into_values()),
            false => self.released.extend(fs::read_to_string(path)),
        }
    }

    fn change(&mut self, user: &User, text: String, rng: &mut StdRng) {
        let top = user.path("f");
        let new = top.join(PathBuf::from_iter(
            (0..rng.random_range(1..4)).map(|_| PARTS.choose(rng).unwrap()),
        ));
        let all = Vec::from_iter(contents(user).into_keys());
        let Some(old) = all.choose(rng).map(|name| top.join(name)) else {
            return self.write(&new, text);
        };
        let outer = old.parent().filter(|it| *it != top && rng.random_bool(0.25)).unwrap_or(&old);
        match rng.random_range(0..12) {
            0..3 => self.write(&new, text),
            3..6 => self.write(&old, text),
            6 if old.is_file() => {
                self.write(&top.join("saving"), text);
                self.release(&old);
                fs::rename(top.join("saving"), &old).unwrap();
            }
            7 => {
                self.release(outer);
                fs::remove_dir_all(outer).or_else(|_| fs::remove_file(outer)).unwrap();
            }
            8 | 9 if !new.exists() => drop(
                fs::create_dir_all(new.parent().unwrap()).and_then(|()| fs::rename(outer, new)),
            ),
            10 if old.is_file() => {
                fs::set_permissions(
                    &old,
                    Permissions::from_mode(*[0o644, 0o755].choose(rng).unwrap()),
                )
                .unwrap();
                let time = UNIX_EPOCH + Duration::from_secs(rng.random_range(0..2_000_000_000));
                File::open(&old).unwrap().set_modified(time).unwrap();
            }
            _ => drop(fs::create_dir_all(new)),
        }
    }
}

/// Gives how many conflicts, and how many runs off line, there were.
fn simulate(seed: u64) -> [usize; 2] {
    let (broker, mut rng, mut oracle) =
        (Broker::start(), StdRng::seed_from_u64(seed), Oracle::default());
    let (ada, bo) = pair(&broker);
    let users = [&ada, &bo, &invited(&broker, &ada)];
    let (lines, [mut conflicts, mut offline]) = (users.map(|user| Line::of(user, &broker)), [0; 2]);
    settle(&users);
    for step in 0..STEPS {
        let who = rng.random_range(0..users.len());
        match rng.random_range(0..100) {
            0..72 => oracle.change(users[who], format!("step {step}"), &mut rng),
            72 => drop(fs::remove_dir_all(users[who].home().join("folders"))),
            73 => drop(ada.run(["repo", "compact", "notes"]).ok()),
            turn => {
                let is_offline = turn >= 94;
                lines[who].proxy.set(if is_offline { Weather::Cut } else { Weather::Clear });
                conflicts += sync(users[who])["conflicts"].as_array().unwrap().len();
                offline += usize::from(is_offline);
                lines[who].proxy.set(Weather::Clear);
            }
        }
    }
    settle(&users);
    for user in users {
        assert_eq!(state(user), state(&ada), "seed {seed}");
        let idle = sync(user);
        assert!(
            ["committed", "written"]
                .iter()
                .all(|side| idle[side]["files"] == 0 && idle[side]["removed"] == 0),
            "seed {seed}: {idle}"
        );
    }
    let kept = BTreeSet::from_iter(contents(&ada).into_values());
    let lost = Vec::from_iter(
        oracle.written.difference(&oracle.released).filter(|it| !kept.contains(*it)),
    );
    assert!(lost.is_empty(), "seed {seed} lost {lost:?}");
    [conflicts, offline]
}

fn simulate_all(seeds: std::ops::Range<u64>) {
    for seeds in Vec::from_iter(seeds).chunks(4) {
        let counts = std::thread::scope(|scope| {
            let threads =
                Vec::from_iter(seeds.iter().map(|&seed| scope.spawn(move || simulate(seed))));
            Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
        });
        println!("seeds {seeds:?} had these conflicts and runs off line: {counts:?}");
        assert!((0..2).all(|kind| counts.iter().any(|it| it[kind] > 0)), "{counts:?}");
    }
}

#[test]
fn three_members_end_equal_and_lose_only_what_someone_saw_and_replaced() {
    simulate_all(0..4);
}

#[test]
#[ignore = "slow"]
fn so_they_do_with_many_seeds() {
    simulate_all(4..40);
}
