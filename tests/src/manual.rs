//! Runs a page of the manual as its reader would, in a [`Shell`]. `CONTRIBUTING.md` has the comments
//! that change how a block runs.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::{env, fs};

use regex::Regex;
use tempfile::TempDir;

use crate::cluster::{Cluster, repository};
use crate::gateway::patiently;
use crate::{Namespace, wait_until};

/// Ends a page that hangs.
const DEADLINE: &str = "35m";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mode {
    Plain,
    Until(String),
    Repeat,
    Cluster,
    Cargo,
    Never,
}

pub struct Block {
    pub mode: Mode,
    code: String,
    expected: Vec<Regex>,
}

impl Block {
    /// The expected lines must come in their order, with any others between them.
    fn is_satisfied_by(&self, output: &str) -> bool {
        let mut lines = output.lines().map(str::trim);
        self.expected.iter().all(|pattern| lines.any(|line| pattern.is_match(line)))
    }
}

/// The `sh` blocks of a page, by its path in the repository.
pub fn blocks(page: &str) -> Vec<Block> {
    parse(&fs::read_to_string(repository().join(page)).unwrap())
}

fn parse(text: &str) -> Vec<Block> {
    let block = r"(?ms)(?:^<!-- test: ([^\n]*) -->\n)?^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```)?";
    let blocks = Vec::from_iter(Regex::new(block).unwrap().captures_iter(text).map(|found| {
        let part = |number| found.get(number).map_or("", |it| it.as_str());
        let mode = match part(1).split_once(' ').unwrap_or((part(1), "")) {
            ("", "") => Mode::Plain,
            ("until", command) => Mode::Until(command.into()),
            ("repeat", "") => Mode::Repeat,
            ("cluster", "") => Mode::Cluster,
            ("cargo", "") => Mode::Cargo,
            ("never,", reason) if reason.starts_with("since ") => Mode::Never,
            _ => panic!("`{}` is not a way to run a block", part(1)),
        };
        let pattern = |line: &str| {
            let pieces = Vec::from_iter(line.trim().split("...").map(regex::escape));
            Regex::new(&format!("^{}$", pieces.join(".*"))).unwrap()
        };
        Block { mode, code: part(2).into(), expected: part(3).lines().map(pattern).collect() }
    }));
    let count = |start: &str| text.lines().filter(|line| line.starts_with(start)).count();
    let marked = blocks.iter().filter(|block| block.mode != Mode::Plain).count();
    let checked = blocks.iter().filter(|block| !block.expected.is_empty()).count();
    assert_eq!((count("<!-- test"), count("```text")), (marked, checked), "one is misplaced");
    blocks
}

/// A Bash with an empty home, in a network where the default ports are free. All that it started ends
/// with it.
pub struct Shell {
    bash: Child,
    answers: BufReader<ChildStdout>,
    steps: usize,
    /// The output files of the blocks that keep running.
    servers: Vec<PathBuf>,
    folder: TempDir,
    network: Option<Namespace>,
}

impl Shell {
    /// It finds `lofleet` in `programs`. Skips the calling test where there can be no namespace.
    pub fn offline(programs: &Path) -> Option<Self> {
        let network = Namespace::new([10, 79, 0, 1])?;
        let launcher = network.enter(Command::new("env").env("PATH", env::var_os("PATH")?));
        Some(Self::start(launcher, programs, Some(network)))
    }

    pub fn beside(cluster: &Cluster, programs: &Path) -> Self {
        Self::start(cluster.command(&["env"]), programs, None)
    }

    fn start(mut launcher: Command, programs: &Path, network: Option<Namespace>) -> Self {
        let folder = TempDir::new().unwrap();
        let (home, password) = (folder.path().join("home"), folder.path().join("password"));
        fs::create_dir(&home).and_then(|()| fs::write(&password, "a long test password")).unwrap();
        for shared in ["charts", "manifests"] {
            symlink(repository().join(shared), home.join(shared)).unwrap();
        }
        launcher.args(["timeout", "--foreground", "--signal=KILL", DEADLINE]);
        launcher.args(["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "bash"]);
        let mut bash = launcher.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(bash.stdout.take().unwrap());
        let mut shell = Self { bash, answers, steps: 0, servers: Vec::new(), folder, network };
        shell.set("HOME", &home);
        shell.set("LOFLEET_PASSWORD_FILE", &password);
        shell.set("programs", programs);
        shell.run("set -euo pipefail; unset XDG_DATA_HOME; PATH=$programs:$PATH; cd");
        shell
    }

    pub fn home(&self) -> PathBuf {
        self.folder.path().join("home")
    }

    pub fn network(&self) -> Option<&Namespace> {
        self.network.as_ref()
    }

    pub fn set(&mut self, variable: &str, value: impl AsRef<OsStr>) {
        let quoted = value.as_ref().to_str().unwrap().replace('\'', r"'\''");
        self.run(&format!("export {variable}='{quoted}'"));
    }

    /// Asserts success, and gives stdout and stderr together.
    #[track_caller]
    pub fn run(&mut self, code: &str) -> String {
        let (status, output) = self.send(code, |step| step.into());
        assert_eq!(status, Some(0), "this failed:\n{code}\n{output}");
        output
    }

    /// In a subshell, so that it may fail.
    fn attempt(&mut self, code: &str) -> Option<String> {
        let (status, output) = self.send(code, |step| format!("set +e; (set -e; {step})"));
        (status.expect("the shell has ended") == 0).then_some(output)
    }

    fn send(&mut self, code: &str, wrap: fn(&str) -> String) -> (Option<u8>, String) {
        self.steps += 1;
        let (script, output) = (self.file("sh"), self.file("out"));
        fs::write(&script, code).and_then(|()| fs::write(&output, "")).unwrap();
        let step = wrap(&format!("source {script:?} </dev/null &>{output:?}"));
        writeln!(self.bash.stdin.as_ref().unwrap(), "{step}\necho $?; set -e").unwrap();
        let mut answer = String::new();
        self.answers.read_line(&mut answer).unwrap();
        (answer.trim().parse().ok(), String::from_utf8_lossy(&fs::read(output).unwrap()).into())
    }

    fn file(&self, extension: &str) -> PathBuf {
        self.folder.path().join(format!("{}.{extension}", self.steps))
    }

    /// Runs the page's blocks that need nothing special, and those of the `also` modes.
    pub fn follow(&mut self, page: &str, also: &[Mode]) {
        for block in blocks(page) {
            let code = &block.code;
            match &block.mode {
                Mode::Until(ready) => {
                    self.send(code, |step| format!("({step}) >/dev/null &"));
                    self.servers.push(self.file("out"));
                    wait_until(ready, || self.attempt(ready).is_some());
                }
                Mode::Repeat => patiently(code, || {
                    self.attempt(code).is_some_and(|output| block.is_satisfied_by(&output))
                }),
                mode if *mode == Mode::Plain || also.contains(mode) => {
                    let (output, expected) = (self.run(code), &block.expected);
                    assert!(block.is_satisfied_by(&output), "{code}\n{output}\nlacks {expected:?}");
                }
                _ => {}
            }
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        for server in self.servers.iter().filter(|_| std::thread::panicking()) {
            eprintln!("--- {server:?}:\n{}", fs::read_to_string(server).unwrap_or_default());
        }
        // Waiting closes its input.
        let _ = self.bash.wait();
    }
}

#[test]
fn output_must_have_the_expected_lines_in_order() {
    let block = &parse("```sh\nls\n```\n\n```text\n... a.txt\nb.txt\n```\n")[0];
    assert!(block.is_satisfied_by("total 2\n1 B  a.txt\nb.txt\n"));
    for wrong in ["", "b.txt\n1 B  a.txt", "1 B  a-txt\nb.txt", "1 B  a.txt\nb.txt.old"] {
        assert!(!block.is_satisfied_by(wrong), "{wrong}");
    }
}
