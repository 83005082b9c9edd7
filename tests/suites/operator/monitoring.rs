//! The dashboards and the alerts.

use std::fs;
use std::process::Command;

use lofleet_tests::cluster::repository;
use lofleet_tests::{Outcome, program};
use serde_json::Value;

use crate::cluster::member::Member;
use crate::cluster::prometheus::Prometheus;

fn read(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

/// There are a fleet with backups, a lone broker, and an Overlay between them.
pub(super) fn every_dashboard_query_has_data(prometheus: &Prometheus, writer: &Member) {
    writer.put_random("notes", "load");
    for name in ["fleet", "storage", "overlays", "operator"] {
        dashboard_has_data(prometheus, name);
    }
    alerts_have_data(prometheus, false);
}

/// There are two Gateways that have heard each other.
pub(super) fn the_radio_dashboard_has_data(prometheus: &Prometheus) {
    dashboard_has_data(prometheus, "radio");
    alerts_have_data(prometheus, true);
    assert_eq!(prometheus.value(r#"up{job="lofleet", component="gateway", gateway="roof"}"#), 1.0);
}

fn dashboard_has_data(prometheus: &Prometheus, name: &str) {
    let dashboard: Value = serde_json::from_str(&read(&format!("dashboards/{name}.json"))).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    assert!(panels.len() > 4);
    for target in panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "5m");
        let query = query.replace("$namespace", "town|valley").replace("$community", ".*");
        assert!(prometheus.value(&query.replace("$gateway", "roof")).is_finite(), "{query}");
    }
}

/// The alerts' own tests cannot tell a misspelt metric.
fn alerts_have_data(prometheus: &Prometheus, of_gateways: bool) {
    let alerts = read("dashboards/alerts.yaml");
    let words = alerts.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let metrics = words.filter(|word| word.starts_with("lofleet_"));
    for metric in metrics.filter(|it| it.starts_with("lofleet_gateway_") == of_gateways) {
        prometheus.value(metric);
    }
}

#[test]
fn each_alert_fires_and_clears_and_has_a_runbook() {
    let Some(promtool) = program("promtool") else { return };
    let mut command = Command::new(promtool);
    Outcome::of(
        command.args(["test", "rules", "dashboards/alerts.test.yaml"]).current_dir(repository()),
    )
    .ok();
    let [alerts, tests, runbooks] =
        ["dashboards/alerts.yaml", "dashboards/alerts.test.yaml", "docs/runbooks.md"].map(read);
    assert!(
        read("charts/lofleet/alerts.yaml") == alerts,
        "copy dashboards/alerts.yaml into the chart"
    );
    let names =
        Vec::from_iter(alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")));
    assert_eq!(names.len(), tests.matches("exp_alerts").count());
    for name in names {
        assert_eq!(tests.matches(&format!("alertname: {name}")).count(), 3, "{name}");
        assert!(
            alerts.contains(&format!("runbook_url: docs/runbooks.md#{}\n", name.to_lowercase()))
        );
        assert!(runbooks.contains(&format!("\n## {name}\n")), "{name} has no runbook");
    }
}
