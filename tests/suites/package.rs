//! Lofleet as it is handed out: by Cargo, as an archive, as a chart and as a library.
//!
//! Cargo builds without optimisation, and shares the tests' build folder. It has no network.

use std::env;
use std::path::Path;

use lofleet_tests::binary;
use lofleet_tests::cluster::{Cluster, repository};
use lofleet_tests::manual::{Mode, Shell};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// One that finds no `lofleet` until something installs it in `~/installed`.
fn shell() -> Option<Shell> {
    let mut shell = Shell::offline(Path::new("/nonexistent"))?;
    shell.set("checkout", repository().canonicalize().unwrap());
    for (variable, folder) in [("CARGO_HOME", ".cargo"), ("RUSTUP_HOME", ".rustup")] {
        let default = || env::home_dir().unwrap().join(folder).into();
        shell.set(variable, env::var_os(variable).unwrap_or_else(default));
    }
    shell.set("CARGO_BUILD_BUILD_DIR", binary().ancestors().nth(2).unwrap());
    // Other flags would have SQLite compiled again, for this and then for the next suite.
    shell.set("LIBSQLITE3_FLAGS", env!("LIBSQLITE3_FLAGS"));
    shell.run(
        r#"export CARGO_INSTALL_ROOT=~/installed CARGO_TARGET_DIR=~/target CARGO_NET_OFFLINE=true
        export CARGO_PROFILE_DEV_DEBUG=false PATH=~/installed/bin:$PATH
        cargo() { if [[ $1 == install ]]; then command cargo "$@" --debug; else command cargo "$@"; fi; }"#,
    );
    Some(shell)
}

fn assert_does_its_job(shell: &mut Shell) {
    let installed = shell.home().join("installed/bin/lofleet");
    assert_eq!(shell.run("command -v lofleet").trim_end(), installed.to_str().unwrap());
    assert_eq!(shell.run("lofleet --version"), format!("lofleet {VERSION}\n"));
    shell.follow("docs/guides/member.md", &[]);
}

#[test]
fn the_readme_installs_a_broker() {
    let Some(mut shell) = shell() else { return };
    shell.run("cd \"$checkout\"");
    shell.follow("README.md", &[Mode::Cargo]);
    shell.run("~/installed/bin/lofleet admin status");
}

#[test]
fn installed_from_git_it_shares_a_folder() {
    let Some(mut shell) = shell() else { return };
    // Cargo would take what was built from the checkout for what is in the clone, unless a wrapper tells
    // them apart.
    shell.run(
        r#"export CARGO_INCREMENTAL=0 RUSTC_WORKSPACE_WRAPPER=~/wrapper
        printf '#!/bin/sh\nexec "$@"\n' >~/wrapper && chmod +x ~/wrapper"#,
    );
    // Offline, Cargo does not even clone a folder, and online it asks the registry. Looking for a
    // package that is not there makes it clone and stop.
    let install = "cargo install --locked --git \"file://$checkout\"";
    let log =
        shell.run(&format!("CARGO_NET_OFFLINE=false {install} absent || true; {install} lofleet"));
    assert!(log.contains("Compiling lofleet-wire"), "{log}");
    assert_does_its_job(&mut shell);
}

#[test]
fn unpacked_from_the_archive_it_shares_a_folder() {
    let Some(mut shell) = shell() else { return };
    shell.set("binary", binary());
    shell.run(
        r#"archive=$("$checkout/tests/tools/package" archive "$binary" "$(rustc --print host-tuple)" out)
        mkdir -p installed/bin && tar -xf "$archive" -C installed/bin --strip-components 1
        ls installed/bin/{LICENSE-MIT,LICENSE-APACHE,docs/guides/member.md}
        grep -q "^==== tokio v1" installed/bin/THIRD-PARTY-LICENSES
        grep -q "Tokio Contributors" installed/bin/THIRD-PARTY-LICENSES"#,
    );
    assert_does_its_job(&mut shell);
}

#[test]
fn an_outside_crate_builds_against_the_library() {
    let Some(mut shell) = shell() else { return };
    shell.set("programs", binary().parent().unwrap());
    shell.run("PATH=$programs:$PATH");
    shell.follow("docs/guides/author.md", &[Mode::Cargo]);
}

#[test]
fn the_packaged_chart_installs() {
    let Some(cluster) = Cluster::start() else { return };
    let out = cluster.state().join("out");
    let chart = cluster.run(&format!("tests/tools/package chart {}", out.display()));
    cluster.run(&format!("helm install lofleet {} -n lofleet-system --wait", chart.trim_end()));
    cluster.run("helm test lofleet -n lofleet-system");
    cluster.run("kubectl apply -f manifests/examples/minimal.yaml");
    cluster.wait_for("makers", "Serving");
}
