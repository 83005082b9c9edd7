//! A result, and how runs become one.

use std::fmt;
use std::time::Instant;

const RUNS: usize = 5;

pub(crate) struct Row {
    pub(crate) name: String,
    ours: f64,
    peer: f64,
    unit: &'static str,
    /// Above 1, we are better.
    pub(crate) ratio: f64,
}

impl Row {
    pub(crate) fn rate(name: &str, unit: &'static str, [ours, peer]: [f64; 2]) -> Self {
        Self { name: name.into(), ours, peer, unit, ratio: ours / peer }
    }

    pub(crate) fn cost(name: &str, unit: &'static str, [ours, peer]: [f64; 2]) -> Self {
        Self { name: name.into(), ours, peer, unit, ratio: peer / ours }
    }

    pub(crate) fn renamed(&self, name: &str) -> Self {
        Self { name: name.into(), ..*self }
    }

    pub(crate) fn to_json(&self) -> String {
        let Self { name, ours, peer, unit, ratio } = self;
        serde_json::json!({"name": name, "ours": ours, "peer": peer, "unit": unit, "ratio": ratio})
            .to_string()
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, ours, peer, unit, ratio } = self;
        write!(f, "{name:16} ours {ours:>11.1}  peer {peer:>11.1}  {unit:13} ratio {ratio:.2}")
    }
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The medians of runs that take turns.
pub(crate) async fn alternate(
    mut ours: impl AsyncFnMut() -> f64,
    mut peer: impl AsyncFnMut() -> f64,
) -> [f64; 2] {
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..RUNS {
        runs[0].push(ours().await);
        runs[1].push(peer().await);
    }
    runs.map(median)
}

pub(crate) async fn per_second(count: usize, work: impl Future) -> f64 {
    count as f64 * 1e6 / micros(work).await
}

pub(crate) async fn micros(work: impl Future) -> f64 {
    let start = Instant::now();
    work.await;
    start.elapsed().as_secs_f64() * 1e6
}
