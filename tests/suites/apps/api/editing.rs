//! Three members edit one document at random, on and off line. Every character that an edit writes is
//! used once, and must end up shown, in a conflict, or replaced by someone who could read it.

use std::collections::BTreeSet;

use lofleet_tests::Weather;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::documents::{STEPS, exchange, replay};
use super::*;
use crate::apps::Line;
use crate::notes::invited;

const EDITS: usize = 70;
/// Letters outside the Basic Multilingual Plane, so that a wrong unit of position shows.
const FIRST_LETTER: u32 = 0x2_0000;

struct Author {
    rng: StdRng,
    used: u32,
}

fn letters(value: &Value) -> BTreeSet<char> {
    value.to_string().chars().filter(|it| u32::from(*it) >= FIRST_LETTER).collect()
}

/// Whether a merge patch can reach it.
fn is_of_keys(path: &str) -> bool {
    !path.contains(|it: char| it.is_ascii_digit())
}

/// The operation `merge` stands for a merge patch that sends the value whole.
fn request(step: &Value) -> (&'static [(&'static str, &'static str)], Value) {
    if step["op"] != "merge" {
        return (STEPS, json!([step]));
    }
    let keys = step["path"].as_str().unwrap()[1..].rsplit('/');
    (
        &[("content-type", "application/json")],
        keys.fold(step["value"].clone(), |value, key| json!({key: value})),
    )
}

impl Author {
    fn word(&mut self) -> String {
        self.used += 2;
        (self.used - 2..self.used).filter_map(|it| char::from_u32(FIRST_LETTER + it)).collect()
    }

    fn value(&mut self) -> Value {
        match self.rng.random_range(0..6) {
            0 => json!(self.word()),
            1 | 2 => json!([(); 4].map(|()| self.word()).join(" ")),
            3 => json!([self.word(), {"a": self.word()}]),
            _ => json!({self.key(): self.value()}),
        }
    }

    fn key(&mut self) -> String {
        ["a", "b", "c"].choose(&mut self.rng).unwrap().to_string()
    }

    /// One operation, and what it replaces.
    fn edit(&mut self, path: &str, value: &Value) -> (Value, Value) {
        let (key, old) = match value {
            Value::String(text) => return self.edit_text(path, text),
            Value::Array(items) => {
                let at = self.rng.random_range(0..=items.len());
                if self.rng.random_bool(0.2) {
                    let mut items = items.clone();
                    items.insert(at, self.value());
                    if is_of_keys(path) {
                        return (json!({"op": "merge", "path": path, "value": items}), Value::Null);
                    }
                    // Every item is written again, so only the conflicts in the old list go.
                    return (json!({"op": "replace", "path": path, "value": items}), json!([]));
                }
                (at.to_string(), items.get(at))
            }
            _ => {
                let key = self.key();
                (key.clone(), value.get(key))
            }
        };
        let path = format!("{path}/{key}");
        match (old, self.rng.random_range(0..12)) {
            (None, _) => (json!({"op": "add", "path": path, "value": self.value()}), Value::Null),
            (Some(old), 0) => (json!({"op": "remove", "path": path}), old.clone()),
            (Some(old), 1) => {
                (json!({"op": "replace", "path": path, "value": self.value()}), old.clone())
            }
            (Some(old), _) => self.edit(&path, old),
        }
    }

    fn edit_text(&mut self, path: &str, text: &str) -> (Value, Value) {
        if self.rng.random() {
            let mut words = Vec::from_iter(text.split(' ').map(String::from));
            let at = self.rng.random_range(0..words.len());
            let old = std::mem::replace(&mut words[at], self.word());
            let op = if is_of_keys(path) { "merge" } else { "replace" };
            return (json!({"op": op, "path": path, "value": words.join(" ")}), json!(old));
        }
        let at = self.rng.random_range(0..=text.chars().count());
        let old = String::from_iter(text.chars().skip(at).take(self.rng.random_range(0..3)));
        let (delete, insert) = (old.chars().count(), self.word());
        (
            json!({"op": "splice", "path": path, "at": at, "delete": delete, "insert": insert}),
            json!(old),
        )
    }
}

fn run(seeds: std::ops::Range<u64>) {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let cy = invited(&broker, &ada);
    let lines = [&ada, &bo, &cy].map(|user| Line::of(user, &broker));
    let servers = [&ada, &bo, &cy].map(Server::start);
    let mut conflicts_met = 0;
    for seed in seeds {
        let [doc, conflicts] = ["docs", "conflicts"].map(|it| format!("{NOTES}/{it}/{seed}"));
        let mut author = Author { rng: StdRng::seed_from_u64(seed), used: 0 };
        let (mut written, mut replaced) = (BTreeSet::new(), BTreeSet::new());
        lines.iter().for_each(|line| line.proxy.set(Weather::Cut));
        for _ in 0..EDITS {
            let who = author.rng.random_range(0..servers.len());
            let server = &servers[who];
            if author.rng.random_bool(0.25) {
                lines[who].proxy.set(Weather::Clear);
                exchange(&[server]);
                if who == 0 && author.rng.random_bool(0.2) {
                    ada.run(["repo", "compact", "notes"]).ok();
                }
                lines[who].proxy.set(if author.rng.random_bool(0.8) {
                    Weather::Cut
                } else {
                    Weather::Clear
                });
            }
            let (base, lost, shown) = loop {
                let all = (server.version(&doc), server.read(&conflicts), server.read(&doc));
                if server.version(&doc) == all.0 {
                    break all;
                }
            };
            let (step, old) = author.edit("", &shown);
            let (headers, body) = request(&step);
            let (status, why) = server.call(
                "PATCH",
                &format!("{doc}?base={base}"),
                headers,
                body.to_string().into(),
            );
            if status == 410 {
                continue;
            }
            assert_eq!(status, 200, "seed {seed}: {step} gave {why:?}");
            written.extend(letters(&step));
            replaced.extend(letters(&old));
            let is_within = |it: &&Value| {
                it["path"].as_str().unwrap().starts_with(step["path"].as_str().unwrap())
            };
            if !old.is_null() {
                let within =
                    Value::from_iter(lost.as_array().unwrap().iter().filter(is_within).cloned());
                replaced.extend(letters(&within).difference(&letters(&shown)));
            }
        }
        lines.iter().for_each(|line| line.proxy.set(Weather::Clear));
        exchange(&servers.each_ref());
        let ends = || servers.each_ref().map(|it| json!([it.read(&doc), it.read(&conflicts)]));
        let [end, second, third] = ends();
        assert_eq!([&second, &third], [&end; 2], "seed {seed}");
        let vanished = &(&written - &replaced) - &letters(&end);
        assert!(vanished.is_empty(), "seed {seed}: {vanished:?} vanished from {end}");
        assert_eq!(replay(&servers[1], &seed.to_string()), end[0], "seed {seed}");
        conflicts_met += end[1].as_array().unwrap().len();
        ada.run(["repo", "compact", "notes"]).ok();
        exchange(&servers.each_ref());
        assert_eq!(ends().each_ref(), [&end; 3], "seed {seed}, once compacted");
    }
    assert!(conflicts_met > 0);
}

#[test]
fn no_acknowledged_edit_vanishes() {
    run(0..2);
}

#[test]
#[ignore = "slow"]
fn no_acknowledged_edit_vanishes_in_many_seeds() {
    (0..10).for_each(|round| run(2 + 5 * round..7 + 5 * round));
}
