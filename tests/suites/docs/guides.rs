//! The README, the guides and the example manifests, used as they are written.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use lofleet_tests::cluster::{Cluster, OPERATOR_NAMESPACE, eventually, repository};
use lofleet_tests::gateway::python;
use lofleet_tests::manual::{Mode, Shell};
use lofleet_tests::{Outcome, binary, skip, tracked};

fn programs() -> PathBuf {
    binary().parent().unwrap().into()
}

#[test]
fn every_guide_has_a_test() {
    let guides = ["admin", "author", "member", "volunteer"];
    assert_eq!(tracked("docs/guides"), guides.map(|name| format!("docs/guides/{name}.md")));
}

#[test]
fn a_member_shares_a_folder() {
    let Some(mut shell) = Shell::offline(&programs()) else { return };
    shell.follow("docs/guides/member.md", &[]);
    shell.run("grep -q squash copy.txt");
}

#[test]
fn an_author_builds_an_application() {
    let Some(mut shell) = Shell::offline(&programs()) else { return };
    shell.follow("docs/guides/author.md", &[]);
}

#[test]
fn a_volunteer_links_two_communities_by_radio() {
    let Some((python, mut shell)) = python().zip(Shell::offline(&programs())) else { return };
    let (guide, pinned) = (
        include_str!("../../../docs/guides/volunteer.md"),
        include_str!("../../../gateway/requirements.txt"),
    );
    let pinned = pinned.lines().find(|line| line.starts_with("rns==")).unwrap();
    assert!(guide.contains(&format!("pip install {pinned}\n")), "the guide must install {pinned}");
    shell.set("LOFLEET_PYTHON", &python);
    shell.follow("docs/guides/volunteer.md", &[]);
}

#[test]
fn an_admin_follows_the_readme_and_the_guide_and_applies_every_example() {
    let Some(cluster) = Cluster::start() else { return };
    Shell::beside(&cluster, &programs()).follow("README.md", &[Mode::Cluster]);
    cluster.wait_for("makers", "Serving");
    cluster.run("kubectl delete community makers");
    cluster.run(&format!("helm uninstall lofleet --namespace {OPERATOR_NAMESPACE} --wait"));

    let mut shell = Shell::beside(&cluster, &programs());
    shell.follow("docs/guides/admin.md", &[]);
    let key = cluster.get("community farmers")["status"]["brokerKey"].clone();
    shell.run(&format!("test $(lofleet broker key --secret-file farmers-kit.txt) = {key}"));

    let examples = tracked("manifests/examples");
    let examples = examples.iter().filter(|file| !file.ends_with("/kustomization.yaml"));
    let unknown = examples.enumerate().filter(|(at, file)| !apply(&cluster, *at, file));
    assert_eq!(Vec::from_iter(unknown.map(|it| it.1)), ["manifests/examples/fleet/database.yaml"]);
}

/// Says whether the cluster knows its kinds. The operator must then find its resources valid.
fn apply(cluster: &Cluster, number: usize, file: &str) -> bool {
    let namespace = format!("example-{number}");
    cluster.make_namespace(&namespace);
    cluster.forbid_pods(&namespace);
    if let Err(error) = cluster.try_run(&format!("kubectl apply -n {namespace} -f {file}")) {
        assert!(error.contains("no matches for kind"), "{file}: {error}");
        return false;
    }
    let text = fs::read_to_string(repository().join(file)).unwrap();
    let conditions = eventually(file, || {
        let all = cluster.get(&format!("communities,overlays,gateways -n {namespace}"));
        let all = all["items"].as_array().unwrap();
        assert_eq!(all.len(), text.matches("apiVersion: lofleet.io/").count());
        let status =
            |it: &serde_json::Value| it["status"].get("conditions").map(|it| it.to_string());
        all.iter().map(|it| status(it).ok_or(it.to_string())).collect::<Result<String, _>>()
    });
    assert!(!conditions.contains("InvalidSpec"), "{file}: {conditions}");
    true
}

#[test]
fn a_client_that_was_written_from_the_manual_reads_and_writes() {
    let Some(python) = std::env::var_os("LOFLEET_TEST_CLIENT_PYTHON") else {
        return skip("the Python client's packages are not installed; tests/run installs them");
    };
    let client = repository().join("tests/suites/docs/client.py");
    Outcome::of(Command::new(python).arg("-B").arg(client).arg(binary())).ok();
}
