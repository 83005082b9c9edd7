//! What `kubectl apply` refuses in a Gateway.

use lofleet_api::gateway::{Radio, Region};
use lofleet_tests::cluster::{Cluster, list};
use serde_json::{Value, json};

use super::super::{assert_names, overlay, with};
use super::gateway;

fn try_out(cluster: &Cluster, object: &Value) -> Result<String, String> {
    cluster.try_words(&["kubectl", "create", "--dry-run=server", "-f", "-"], &object.to_string())
}

/// At both edges of every band, and one step past them.
pub(super) fn the_api_server_refuses_the_channels_that_a_gateway_would(cluster: &Cluster) {
    let custom = json!({"lowHz": 433_050_000, "highHz": 434_790_000, "maxPowerDbm": 10, "dutyCyclePercent": 10});
    let mut radios = Vec::new();
    for region in Region::ALL {
        let own = (region == Region::Custom).then_some(&custom);
        let own_band = own.map(|it| serde_json::from_value(it.clone()).unwrap());
        for band in region.bands().iter().chain(&own_band) {
            let (low, high, power) =
                (band.low_hz + 62_500, band.high_hz - 62_500, band.max_power_dbm);
            for (middle, power) in
                [(low, power), (low - 1, power), (high, power), (high + 1, power), (low, power + 1)]
            {
                radios.push(json!({
                    "region": region, "frequencyHz": middle, "txPowerDbm": power, "custom": own,
                    "spreadingFactor": 7,
                }));
            }
        }
    }
    let all = radios.iter().enumerate();
    let gateways = all.clone().map(|(n, it)| gateway(&format!("g{n}"), json!({"radio": it})));
    let refusals = try_out(cluster, &list(gateways)).unwrap_err();
    for (n, radio) in all {
        let verdict = serde_json::from_value::<Radio>(radio.clone()).unwrap().hourly_airtime();
        let is_refused = refusals.contains(&format!("\"g{n}\" is invalid"));
        assert_eq!(is_refused, verdict.is_err(), "{radio}: {refusals}");
    }
    assert_names(&refusals, "869400000 to 869650000 Hz at up to 27 dBm");
}

pub(super) fn other_mistakes_are_refused_with_their_cure(cluster: &Cluster) {
    let sound = json!({"region": "EU868", "frequencyHz": 869_525_000, "txPowerDbm": 14});
    let radio = |change: Value| json!({"radio": with(&sound, &change)});
    for (spec, cure) in [
        (radio(json!({"region": "EU"})), r#""EU868", "US915""#),
        (radio(json!({"region": "Custom"})), "needs custom"),
        (radio(json!({"bandwidthHz": 125})), "125000"),
        (radio(json!({"dutyCyclePercent": 0})), "above 0"),
        (radio(json!({"ifac": {}})), "give networkName"),
        (radio(json!({"resource": "rnode"})), "such as lofleet.io/rnode"),
        (json!({"announceInterval": "5s"}), "from 10s to 24h"),
        (json!({"announceInterval": "soon"}), "from 10s to 24h"),
        (json!({"peers": [{"name": "valley", "address": "abc"}]}), "32 hex digits"),
    ] {
        assert_names(&try_out(cluster, &gateway("roof", spec)).unwrap_err(), cure);
    }
    let fine =
        with(&radio(json!({"dutyCyclePercent": 0.5})), &json!({"announceInterval": "1h30m"}));
    try_out(cluster, &gateway("roof", fine)).unwrap();
    let keyless = json!([{"via": {"gateway": "roof", "peer": "valley"}}]);
    let keyless = overlay("notes", json!({"secretFrom": {"name": "notes"}, "peers": keyless}));
    assert_names(&try_out(cluster, &keyless).unwrap_err(), "both key and via");
}
