//! What each release stored opens whole, and what a later one stored is refused untouched.
//!
//! A [`Fixture`] is a folder that real commands have filled. Its script in `formats/` has a function
//! `make_NAME`, and those that read it back. Each test reads a new one, and then every release's.

mod newer;

use std::fs;
use std::path::PathBuf;

use lofleet_tests::cluster::{Cluster, repository};
use lofleet_tests::gateway::python;
use lofleet_tests::manual::Shell;
use lofleet_tests::{Postgres, binary, is_regenerating, program, tracked};

pub(crate) struct Fixture {
    pub(crate) shell: Shell,
    name: &'static str,
    _postgres: Option<Postgres>,
}

impl Fixture {
    /// The calling thread moves into its network.
    pub(crate) fn new(name: &'static str) -> Option<Self> {
        program("faketime").and(program("xz")).and(program("jq"))?;
        let mut shell = Shell::offline(binary().parent()?)?;
        shell.network()?.move_in();
        let mut postgres = None;
        if name == "community" {
            program("ffmpeg")?;
            let server = postgres.insert(Postgres::start()?);
            shell.set("postgres", server.url());
        } else {
            shell.set("LOFLEET_PYTHON", python()?);
        }
        if name == "gateway" {
            program("radicle-node")?;
        }
        Some(Self::with(shell, name, postgres))
    }

    fn with(mut shell: Shell, name: &'static str, _postgres: Option<Postgres>) -> Self {
        shell.set("repository", repository());
        for script in ["common", name] {
            shell.run(&format!("source \"$repository/tests/suites/formats/{script}.sh\""));
        }
        Self { shell, name, _postgres }
    }

    fn released(&self) -> Vec<PathBuf> {
        let files = tracked(&format!("tests/fixtures/*/{}.tar.xz", self.name));
        files.iter().map(|file| repository().join(file)).collect()
    }

    /// A release's fixture is written once, and never again.
    pub(crate) fn make_and_read(mut self, readers: &[&str]) {
        self.shell.run(&format!("begin; make_{}; pack ~/new.tar.xz", self.name));
        let kept = format!("tests/fixtures/{}/{}.tar.xz", env!("CARGO_PKG_VERSION"), self.name);
        let (new, kept) = (self.shell.home().join("new.tar.xz"), repository().join(kept));
        if is_regenerating() && !kept.exists() {
            fs::create_dir_all(kept.parent().unwrap()).unwrap();
            fs::copy(&new, &kept).unwrap();
        }
        assert!(kept.exists(), "{kept:?} is missing; run this test with LOFLEET_REGENERATE=1");
        for file in [vec![new], self.released()].concat() {
            self.shell.set("fixture", &file);
            for reader in readers {
                self.shell.run(&format!("# {file:?}\nunpack; read_{reader}; stop_all"));
            }
        }
    }
}

#[test]
fn a_communitys_data_dump_backup_homes_links_and_releases_are_read_whole() {
    let Some(fixture) = Fixture::new("community") else { return };
    fixture.make_and_read(&[
        "broker",
        "postgres",
        "backup",
        "homes",
        "membership",
        "rivals",
        "links",
        "releases",
    ]);
}

#[test]
fn a_gateways_identity_signals_airtime_and_bridges_are_read_whole() {
    let Some(fixture) = Fixture::new("gateway") else { return };
    fixture.make_and_read(&["gateway"]);
}

#[test]
fn resources_and_the_operators_records_outlive_an_upgrade() {
    let Some(cluster) = program("xz").and(program("jq")).and_then(|_| Cluster::start()) else {
        return;
    };
    cluster.forbid_pods("town");
    let shell = Shell::beside(&cluster, binary().parent().unwrap());
    Fixture::with(shell, "cluster", None).make_and_read(&["cluster"]);
}

#[test]
fn the_clock_is_set_whatever_killed_processes_have_left_behind() {
    let Some(Fixture { mut shell, .. }) = Fixture::new("archive") else { return };
    shell.run("mount -t tmpfs tmpfs /dev/shm");
    for (time, year) in [(1_000_000_000, "2001"), (1_500_000_000, "2017")] {
        shell.run(&format!("touch /dev/shm/sem.faketime_sem_{{1..500}}; set_clock {time}"));
        assert_eq!(shell.run("date +%Y").trim(), year);
    }
}
