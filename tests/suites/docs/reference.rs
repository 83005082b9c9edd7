//! The pages of `docs/reference` are made here. With `LOFLEET_REGENERATE=1` they are rewritten.

use std::fs;

use lofleet_tests::cluster::repository;
use lofleet_tests::gateway::{Air, Gateway};
use lofleet_tests::{Broker, Outcome, User, assert_generated, http_client, lofleet, tracked};
use regex::Regex;
use serde_json::Value;

fn assert_fresh(name: &str, source: &str, text: &str) {
    let text = format!("<!-- Generated from {source}; do not edit. -->\n{text}");
    assert_generated(&format!("docs/reference/{name}.md"), &text);
}

/// Text that stays text in a table's cell.
fn cell(text: &str) -> String {
    Vec::from_iter(text.split_whitespace()).join(" ").replace('|', "\\|").replace('<', "&lt;")
}

fn add_help(page: &mut String, words: &[&str]) {
    let help = Outcome::of(lofleet().args(words).arg("-h")).ok();
    let is_shown = |part: &&str| words.is_empty() || !part.starts_with("Global options:");
    let shown = Vec::from_iter(help.split("\n\n").filter(is_shown)).join("\n\n");
    let shown = Regex::new(r"\n +-h, --help\s+Print help.*").unwrap().replace(&shown, "");
    let lines = shown.lines().map(str::trim_end);
    let shown = Vec::from_iter(lines).join("\n").replace("Options:\n\n", "");
    let shown = shown.trim_end_matches("\n\nOptions:");
    let (level, name) = ("#".repeat(words.len().max(1) + 1), [&["lofleet"], words].concat());
    *page += &format!("\n{level} {}\n\n```\n{shown}\n```\n", name.join(" "));

    let list = help.split("\n\n").find(|part| part.starts_with("Commands:")).unwrap_or_default();
    for found in Regex::new(r"(?m)^  (\S+)").unwrap().captures_iter(list) {
        if &found[1] != "help" {
            add_help(page, &[words, &[&found[1]]].concat());
        }
    }
}

#[test]
fn commands() {
    let mut page = "# Commands\n\nData goes to stdout, and progress and logs to stderr. Every \
                    command takes the global options.\n"
        .to_owned();
    add_help(&mut page, &[]);
    assert_fresh("commands", "the program's help", &page);
}

/// Fields whose types are Kubernetes' own.
const NOT_OURS: &str = "affinity archiveFrom backboneFrom clientsFrom conditions metricsFrom \
                        peersFrom resources securityContext tolerations volumeMounts";

fn add_fields(page: &mut String, path: &str, schema: &Value) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let (mut path, mut inner) = (format!("{path}{name}"), field);
        if field["type"] == "array" {
            (path, inner) = (path + "[]", &field["items"]);
        }
        let choices = inner["enum"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let choices = Vec::from_iter(choices.map(|choice| format!("`{choice}`"))).join(", ");
        let type_ = inner["type"].as_str().unwrap_or("integer or string");
        let is_required =
            schema["required"].as_array().is_some_and(|it| it.contains(&(&**name).into()));
        let default = match &field["default"] {
            Value::Null if is_required => "required".into(),
            Value::Null | Value::Object(_) | Value::Array(_) => String::new(),
            default => format!("`{}`", default.as_str().map_or(default.to_string(), Into::into)),
        };
        let meaning = field["description"].as_str();
        let meaning = cell(meaning.unwrap_or_else(|| panic!("{path} has no description")));
        let type_ = if choices.is_empty() { type_ } else { &choices };
        *page += &format!("| `{path}` | {type_} | {default} | {meaning} |\n");
        if !NOT_OURS.split(' ').any(|it| it == name) {
            add_fields(page, &format!("{path}."), inner);
        }
    }
}

#[test]
fn resources() {
    let mut page = "# Resources\n\n`kubectl explain` gives the same. The chart's values are \
                    described in [its own file](../../charts/lofleet/values.yaml).\n"
        .to_owned();
    for file in tracked("crds") {
        let text = fs::read_to_string(repository().join(file)).unwrap();
        let spec = serde_saphyr::from_str::<Value>(&text).unwrap()["spec"].take();
        let (version, text) = (&spec["versions"][0], |it: &Value| cell(it.as_str().unwrap()));
        let schema = &version["schema"]["openAPIV3Schema"];
        let [kind, group, name, about] =
            [&spec["names"]["kind"], &spec["group"], &version["name"], &schema["description"]]
                .map(text);
        page += &format!("\n## {kind}\n\n`{group}/{name}`. {about}\n");
        for part in ["spec", "status"] {
            page += &format!("\n| `{part}` | Type | Default | Meaning |\n|---|---|---|---|\n");
            add_fields(&mut page, "", &schema["properties"][part]);
        }
    }
    assert_fresh("resources", "crds/", &page);
}

/// Each program's title, the prefix of its registry, and its folders.
const REGISTRIES: [(&str, &str, &[&str]); 3] = [
    ("Broker", "", &["broker", "crates"]),
    ("Gateway", "lofleet_gateway_", &["gateway"]),
    ("Operator", "lofleet_operator_", &["operator"]),
];

/// It reads the source, since a running program leaves out the metrics that have no sample yet.
fn metrics_page() -> String {
    let mut page = "# Metrics\n\nEach program serves these at `/metrics` on its admin port, with \
                    the usual `process_*` ones under its own prefix.\n\
                    [The runbooks](../runbooks.md) explain the alerts.\n"
        .to_owned();
    let start = r"\b(counter|sum|gauge|histogram)s?!\(";
    let definition = format!(r#"{start}\s*"(\w+)",\s*"([^"]+)",\s*(?:&\[([^\]]*)\])?"#);
    let [start, definition] = [start, &definition].map(|it| Regex::new(it).unwrap());
    for (title, prefix, folders) in REGISTRIES {
        let mut rows = Vec::new();
        for file in folders.iter().flat_map(|folder| tracked(&format!("{folder}/*.rs"))) {
            let text = fs::read_to_string(repository().join(&file)).unwrap();
            let found = Vec::from_iter(definition.captures_iter(&text));
            assert_eq!(found.len(), start.find_iter(&text).count(), "{file}");
            rows.extend(found.iter().map(|it| {
                let labels = it.get(4).map_or("", |it| it.as_str()).replace('"', "`");
                let (kind, name, help) = (it[1].replace("sum", "counter"), &it[2], cell(&it[3]));
                assert_eq!(kind == "counter", name.ends_with("_total"), "{name}");
                format!("| `{prefix}{name}` | {kind} | {labels} | {help} |\n")
            }));
        }
        rows.sort();
        page += &format!("\n## {title}\n\n| Name | Type | Labels | Meaning |\n|---|---|---|---|\n");
        page += &rows.concat();
    }
    page
}

#[test]
fn metrics() {
    assert_fresh("metrics", "the metrics' definitions", &metrics_page());
}

fn assert_listed(scraped: &str) {
    let (page, mut seen) = (metrics_page(), 0);
    let types = scraped.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' '));
    for (name, kind) in types.filter(|(name, _)| !name.contains("_process_")) {
        assert!(page.contains(&format!("| `{name}` | {kind} |")), "{name} is not listed");
        seen += 1;
    }
    assert!(seen > 10, "{scraped}");
}

#[tokio::test]
async fn a_running_broker_and_gateway_have_only_listed_metrics() {
    let broker = Broker::start();
    User::member_of(&broker).run(["repo", "create", "notes"]).ok();
    let scraped = http_client().get(broker.admin_url() + "/metrics").send().await.unwrap();
    assert_listed(&scraped.text().await.unwrap());

    let (Some(mut gateway), air) = (Gateway::new(), Air::start(2, &[])) else { return };
    gateway.plug(&air, 0);
    gateway.start();
    assert_listed(&gateway.admin_page("/metrics").unwrap());
}
