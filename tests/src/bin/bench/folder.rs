//! A full folder reaches an empty one, through a broker and between two Syncthing nodes.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use lofleet_tests::{Broker, Outcome, Process, User, program, samples};
use tempfile::TempDir;

use crate::row::{Row, median};
use crate::syncthing::Pair;

const RUNS: usize = 3;
const FILES: usize = 10_000;
const FILES_IN_A_FOLDER: usize = 100;
const SMALL_BYTES: usize = 4096;
const LARGE_MIB: usize = 1024;
const GROWTH_GOAL: f64 = 12.0;
const POLL: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(900);

/// A folder to sync, and the names of its files.
struct Source(TempDir, Vec<String>);

impl Source {
    fn new(small: usize, large_mib: usize) -> Self {
        let folder = TempDir::new().unwrap();
        let mut names =
            Vec::from_iter((0..small).map(|n| format!("{}/{n}", n / FILES_IN_A_FOLDER)));
        for path in names.iter().map(|name| folder.path().join(name)) {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, samples::bytes(SMALL_BYTES)).unwrap();
        }
        if large_mib > 0 {
            let mut file = File::create(folder.path().join("large")).unwrap();
            (0..large_mib).for_each(|_| file.write_all(&samples::bytes(1 << 20)).unwrap());
            names.push("large".into());
        }
        Self(folder, names)
    }

    /// The seconds from `start` until every file is in `target`, under its name.
    fn time<T>(&self, target: &Path, start: impl FnOnce() -> T) -> f64 {
        Outcome::of(Command::new("sync").arg("-f").arg(target)).ok();
        let (began, running) = (Instant::now(), start());
        for name in &self.1 {
            while !target.join(name).exists() {
                assert!(began.elapsed() < PATIENCE, "{name} does not arrive");
                std::thread::sleep(POLL);
            }
        }
        let seconds = began.elapsed().as_secs_f64();
        drop(running);
        let hash = |top: &Path, name| {
            blake3::Hasher::new()
                .update_reader(File::open(top.join(name)).unwrap())
                .unwrap()
                .finalize()
        };
        assert!(self.1.iter().all(|name| hash(target, name) == hash(self.0.path(), name)));
        for state in [".lofleet", ".stfolder"] {
            let _ = fs::remove_dir_all(self.0.path().join(state));
        }
        seconds
    }

    fn by_lofleet(&self) -> f64 {
        let (broker, target) = (Broker::start(), TempDir::new().unwrap());
        let [ada, bo] = [(); 2].map(|()| User::member_of(&broker));
        ada.run(["repo", "create", "notes"]).ok();
        bo.run(["repo", "join", &ada.run(["repo", "invite", "notes", &bo.key()]).ok()]).ok();
        let watch = |user: &User, path| {
            Process::spawn(user.command(["folder", "notes", "--watch"]).arg(path))
        };
        self.time(target.path(), || [watch(&bo, target.path()), watch(&ada, self.0.path())])
    }

    fn by_syncthing(&self, program: &Path) -> f64 {
        let (pair, target) = (Pair::connect(program), TempDir::new().unwrap());
        self.time(target.path(), || pair.share([target.path(), self.0.path()]))
    }
}

pub(crate) fn folder() -> Option<Vec<Row>> {
    let (syncthing, source) = (program("syncthing")?, Source::new(FILES, LARGE_MIB));
    let [mut ours, mut theirs, mut all, mut tenth] = [(); 4].map(|()| Vec::new());
    let small = [FILES, FILES / 10].map(|count| Source::new(count, 0));
    for _ in 0..RUNS {
        ours.push(source.by_lofleet());
        theirs.push(source.by_syncthing(&syncthing));
        all.push(small[0].by_lofleet());
        tenth.push(small[1].by_lofleet());
        eprintln!(
            "ours {ours:.2?}, Syncthing's {theirs:.2?}, small files {all:.2?}, a tenth {tenth:.2?}"
        );
    }
    Some(vec![
        Row::cost("folder", "s", [median(ours), median(theirs)]),
        Row::cost("folder-growth", "times", [median(all) / median(tenth), GROWTH_GOAL]),
    ])
}
