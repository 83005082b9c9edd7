//! The airtime of an edit and of an idle hour, of both radios, as the emulator counts it.

use std::time::Duration;

use lofleet_tests::gateway::Villages;
use lofleet_tests::samples;

use crate::row::{Row, median};

const EDIT_GOAL_MS: f64 = 3000.0;
const IDLE_GOAL_MS: f64 = 5000.0;
const EDITS: usize = 6;
/// Longer than any timeout of the link, so that what follows an edit is counted with it.
const QUIET: Duration = Duration::from_secs(12);

pub(crate) fn radio() -> Option<Vec<Row>> {
    let villages = Villages::start(2, &[])?;
    let (air, links) =
        (&villages.air, || villages.gateways.each_ref().map(|it| it.status().peers[0].streams));
    villages.share();
    villages.edit(1, "first", "edit");
    air.wait_for_quiet(QUIET * 3);
    let costs = Vec::from_iter((0..EDITS).map(|turn| {
        let before = air.seconds();
        villages.edit(turn % 2, &format!("key{turn}"), &hex::encode(samples::bytes(50)));
        air.wait_for_quiet(QUIET);
        (air.seconds() - before) * 1000.0
    }));
    eprintln!("the edits took {costs:.0?} ms");
    let before = air.seconds();
    let minutes = std::env::var("LOFLEET_BENCH_IDLE_MINUTES").map_or(60, |it| it.parse().unwrap());
    std::thread::sleep(Duration::from_secs(minutes * 60));
    let idle = (air.seconds() - before) * 1000.0;
    assert_eq!(links(), [1, 1], "the brokers' stream must still be open");
    Some(vec![
        Row::cost("radio-edit", "ms", [median(costs), EDIT_GOAL_MS]),
        Row::cost(
            "radio-idle",
            &*format!("ms in {minutes} min").leak(),
            [idle, IDLE_GOAL_MS * minutes as f64 / 60.0],
        ),
    ])
}
