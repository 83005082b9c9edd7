//! What happened in one run, as a [`Report`], and in many, as a [`Summary`].

use std::collections::BTreeMap;
use std::fmt;

const SEEDS_SHOWN: usize = 8;

#[derive(Default)]
pub(super) struct Report {
    pub(super) trace: Vec<String>,
    /// The numbers of the plan's steps that ran.
    pub(super) steps: Vec<usize>,
    counts: BTreeMap<String, u64>,
    /// The first breach of each rule.
    violations: BTreeMap<&'static str, String>,
}

impl Report {
    pub(super) fn count(&mut self, what: impl Into<String>) {
        *self.counts.entry(what.into()).or_default() += 1;
    }

    pub(super) fn note(&mut self, line: impl fmt::Display) {
        self.trace.push(format!("       {line}"));
    }

    pub(super) fn violation(&mut self, rule: &'static str, detail: String) {
        if !self.violations.contains_key(rule) {
            self.note(format_args!("BROKEN {rule}: {detail}"));
            self.violations.insert(rule, detail);
        }
    }

    pub(super) fn breaks(&self, text: &str) -> bool {
        self.violations.iter().any(|(rule, detail)| format!("{rule}: {detail}").contains(text))
    }
}

#[derive(Default)]
pub(super) struct Summary {
    seeds: u64,
    failed: u64,
    counts: BTreeMap<String, u64>,
    violations: BTreeMap<&'static str, BTreeMap<u64, String>>,
}

impl Summary {
    pub(super) fn add(&mut self, seed: u64, report: Report) {
        self.seeds += 1;
        self.failed += u64::from(!report.violations.is_empty());
        for (what, count) in report.counts {
            *self.counts.entry(what).or_default() += count;
        }
        for (rule, detail) in report.violations {
            self.violations.entry(rule).or_default().insert(seed, detail);
        }
    }

    pub(super) fn is_clean(&self) -> bool {
        self.failed == 0
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (what, count) in &self.counts {
            writeln!(f, "{count:>9}  {what}")?;
        }
        for (rule, seeds) in &self.violations {
            writeln!(f, "BROKEN in {} seeds: {rule}", seeds.len())?;
            for (seed, detail) in seeds.iter().take(SEEDS_SHOWN) {
                writeln!(f, "{seed:>9}  {detail}")?;
            }
        }
        write!(f, "{} of {} seeds failed ", self.failed, self.seeds)
    }
}
