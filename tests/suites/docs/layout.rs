//! Crates depend on each other only in the directions that the architecture page gives.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use lofleet_tests::Outcome;
use lofleet_tests::cluster::repository;
use serde_json::Value;

/// Crates that do I/O, and those of ours that must do without them.
const IO: [&str; 5] = ["tokio", "rusqlite", "sqlx", "reqwest", "rustix"];
const FREE_OF_IO: [&str; 4] = ["crates/wire", "crates/membership", "crates/repo", "crates/overlay"];

/// The names of each crate's dependencies, by its path.
fn dependencies() -> BTreeMap<String, BTreeSet<String>> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repository()).args(["metadata", "--no-deps", "--format-version", "1"]);
    let metadata: Value = serde_json::from_str(&Outcome::of(&mut cargo).ok()).unwrap();
    let root = metadata["workspace_root"].as_str().unwrap();
    let of = |package: &Value| {
        let path = &package["manifest_path"].as_str().unwrap()[root.len() + 1..];
        let used = package["dependencies"].as_array().unwrap().iter();
        let used = used.filter(|it| it["kind"] != "dev");
        let names = used.map(|it| it["name"].as_str().unwrap().to_owned());
        (path.replace("/Cargo.toml", ""), names.collect())
    };
    metadata["packages"].as_array().unwrap().iter().map(of).collect()
}

#[test]
fn each_crate_uses_only_those_that_it_may() {
    let page = include_str!("../../../docs/architecture.md");
    let all = dependencies();
    for (path, used) in &all {
        let row = page.lines().find(|line| line.starts_with(&format!("| `{path}` |")));
        let row = row.unwrap_or_else(|| panic!("architecture.md does not list {path}"));
        let allowed = Vec::from_iter(row.split('|').nth(3).unwrap().split(',').map(str::trim));
        for name in used.iter().filter_map(|name| name.strip_prefix("lofleet-")) {
            let may = name == "wire" || allowed == ["all"] || allowed.contains(&name);
            assert!(may, "{path} may not use {name}");
        }
    }
    for (path, io) in FREE_OF_IO.iter().flat_map(|path| IO.map(|io| (*path, io))) {
        assert!(!all[path].contains(io), "{path} may not use {io}");
    }
}

#[test]
fn no_server_can_reach_the_code_that_reads_content() {
    for (path, used) in dependencies() {
        let holds_keys = ["crates/client", "crates/apps", "crates/cli", "tests"];
        let reads = ["repo", "client", "apps"].map(|it| used.contains(&format!("lofleet-{it}")));
        assert_eq!(reads.contains(&true), holds_keys.contains(&&*path), "{path}");
    }
}
