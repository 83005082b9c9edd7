//! The dashboards and the alerts.

use std::fs;
use std::process::Command;

use lofleet_tests::cluster::repository;
use lofleet_tests::{Outcome, program};
use serde_json::Value;

use crate::cluster::member::Member;
use crate::cluster::prometheus::Prometheus;

/// What must run for a query to have data.
#[derive(Clone, Copy, PartialEq)]
enum Subject {
    Communities,
    Gateways,
    Archive,
    Radicle,
}

fn subject_of(query: &str) -> Subject {
    match query {
        _ if query.contains("lofleet_gateway_archive_") => Subject::Archive,
        _ if query.contains("lofleet_gateway_radicle_") => Subject::Radicle,
        _ if query.contains("lofleet_gateway_") => Subject::Gateways,
        _ => Subject::Communities,
    }
}

fn read(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

/// There are a fleet with backups, a lone broker, and an Overlay between them.
pub(super) fn every_dashboard_query_has_data(prometheus: &Prometheus, writer: &Member) {
    writer.put_random("notes", "load");
    for name in ["fleet", "storage", "overlays", "operator"] {
        dashboard_has_data(prometheus, name, Subject::Communities);
    }
    alerts_have_data(prometheus, Subject::Communities);
}

/// There are two Gateways that have heard each other.
pub(super) fn the_radio_dashboard_has_data(prometheus: &Prometheus) {
    dashboard_has_data(prometheus, "radio", Subject::Gateways);
    alerts_have_data(prometheus, Subject::Gateways);
    assert_eq!(prometheus.value(r#"up{job="lofleet", component="gateway", gateway="roof"}"#), 1.0);
}

pub(super) fn the_archives_row_has_data(prometheus: &Prometheus) {
    dashboard_has_data(prometheus, "radio", Subject::Archive);
    alerts_have_data(prometheus, Subject::Archive);
}

pub(super) fn the_radicle_row_has_data(prometheus: &Prometheus) {
    dashboard_has_data(prometheus, "radio", Subject::Radicle);
    alerts_have_data(prometheus, Subject::Radicle);
}

fn dashboard_has_data(prometheus: &Prometheus, name: &str, subject: Subject) {
    let dashboard: Value = serde_json::from_str(&read(&format!("dashboards/{name}.json"))).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|it| it["type"] != "row");
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap());
    let queries = Vec::from_iter(queries.filter(|it| subject_of(it) == subject));
    assert!(queries.len() > 4);
    for query in queries {
        let query =
            query.replace("$__rate_interval", "5m").replace("$gateway", "roof|library|forge");
        let query = query.replace("$namespace", "town|valley").replace("$community", ".*");
        assert!(prometheus.value(&query).is_finite(), "{query}");
    }
}

/// The alerts' own tests cannot tell a misspelt metric.
fn alerts_have_data(prometheus: &Prometheus, subject: Subject) {
    let alerts = read("dashboards/alerts.yaml");
    let words = alerts.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let metrics = words.filter(|word| word.starts_with("lofleet_"));
    for metric in metrics.filter(|it| subject_of(it) == subject) {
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
