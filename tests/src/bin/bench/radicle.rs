//! The airtime of a Radicle commit, of both radios, beside that of its bundle's bits alone.

use std::time::Duration;

use lofleet_api::gateway::Radio;
use lofleet_tests::gateway::Air;
use lofleet_tests::radicle::Site;

use crate::row::Row;

/// Longer than any timeout of the link and than the wait for a burst, so the answering signal counts.
const QUIET: Duration = Duration::from_secs(12);

pub(crate) fn radicle() -> Option<Vec<Row>> {
    let air = Air::start(2, &[]);
    let [ada, bo] = Site::on_radio(&air)?;
    let radio: Radio = serde_json::from_value(ada.gateway.config["radio"].clone()).unwrap();
    let (repo, rate) =
        (ada.init("public"), f64::from(radio.modulation().unwrap().bits_per_second()));
    bo.run(&format!("rad seed {repo} --no-fetch"));
    bo.wait_for_commit(&repo, &ada.run("git rev-parse HEAD"));
    air.wait_for_quiet(QUIET * 3);
    let rows = [5, 50].map(|kilobytes| {
        let sums = || (air.seconds(), ada.metric("bundle_bytes_total"));
        let before = sums();
        bo.wait_for_commit(&repo, &ada.push(kilobytes * 1000));
        air.wait_for_quiet(QUIET);
        let (seconds, bytes) = (sums().0 - before.0, sums().1 - before.1);
        eprintln!("the bundle of {kilobytes} KB had {bytes} bytes, and the rate is {rate} bit/s");
        Row::cost(&format!("radicle-{kilobytes}k"), "s", [seconds, bytes * 8.0 / rate])
    });
    Some(rows.into())
}
