//! Runs the Python Reticulum stack through its adapter, and again whenever it ends: the [`Stack`].

mod nearest;
mod protocol;
mod settings;

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use lofleet_api::gateway::{Backbone, Config, Identity};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{ChildStdin, ChildStdout};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

pub(crate) use self::protocol::{Command, Data, Event, LinkId, Linked};
pub(crate) use self::settings::peer_interface;
use crate::StartError;

const ADAPTER: &str = include_str!("stack/adapter.py");
const TESTED_VERSION: &str = "1.5.7";
/// Each backbone peer that does not answer takes five seconds of it.
const START_DEADLINE: Duration = Duration::from_secs(150);
/// Reticulum saves its tables as it ends.
const STOP_DEADLINE: Duration = Duration::from_secs(5);
/// A stack that reads no command for this long is taken to be stuck.
const WRITE_DEADLINE: Duration = Duration::from_secs(60);
const PREDECESSOR_POLL: Duration = Duration::from_millis(50);
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
const MAX_COMMANDS: usize = 4096;
const MAX_LINE_BYTES: u64 = 1024 * 1024;
const MAX_LOG_CHARS: usize = 400;
const MOVING: &str = "its backbone peers are gone, and another one answers";

pub(crate) enum Report {
    Event(Event),
    /// With it, every link has ended.
    Down(String),
    /// The backbone peers that it is started without.
    Farther(Vec<usize>),
}

pub(crate) struct Stack {
    commands: mpsc::Sender<Command>,
    task: JoinHandle<()>,
}

struct Supervisor {
    python: PathBuf,
    script: PathBuf,
    settings: serde_json::Value,
    backbone: Backbone,
    commands: mpsc::Receiver<Command>,
    reports: mpsc::Sender<Report>,
}

impl Stack {
    pub(crate) fn start(
        config: &Config,
        identity: &Identity,
        (python, folder): (&Path, &Path),
        reports: mpsc::Sender<Report>,
    ) -> Result<Self, StartError> {
        let (settings, script) =
            (settings::of(config, identity, folder)?, folder.join("adapter.py"));
        let written =
            std::fs::create_dir_all(folder).and_then(|()| std::fs::write(&script, ADAPTER));
        written.map_err(StartError::file(&script))?;
        let (commands, inbox) = mpsc::channel(MAX_COMMANDS);
        let (python, backbone) = (python.into(), config.backbone.clone());
        let supervisor =
            Supervisor { python, script, settings, backbone, commands: inbox, reports };
        Ok(Self { commands, task: tokio::spawn(supervisor.run()) })
    }

    /// Says whether there was room. A command that is lost is like a packet that is.
    pub(crate) fn tell(&self, command: Command) -> bool {
        self.commands.try_send(command).is_ok()
    }

    pub(crate) async fn stop(self) {
        drop(self.commands);
        let _ = timeout(STOP_DEADLINE, self.task).await;
    }
}

/// The stack of a gateway that was killed takes a moment to end, and has its ports until then.
pub(crate) async fn wait_for_predecessor(folder: &Path) -> Result<(), StartError> {
    let Ok(lock) = std::fs::File::open(folder.join("lock")) else { return Ok(()) };
    let free = async {
        while let Err(std::fs::TryLockError::WouldBlock) = lock.try_lock() {
            sleep(PREDECESSOR_POLL).await;
        }
    };
    timeout(WRITE_DEADLINE, free).await.map_err(|_| StartError::InUse(folder.into()))
}

impl Supervisor {
    async fn run(mut self) {
        let mut pause = PAUSES.0;
        loop {
            let started = Instant::now();
            let Err(why) = self.run_once().await else { return };
            if self.reports.send(Report::Down(why)).await.is_err() {
                return;
            }
            pause = if started.elapsed() > PAUSES.1 { PAUSES.0 } else { PAUSES.1.min(pause * 2) };
            sleep(pause).await;
            while self.commands.try_recv().is_ok() {}
        }
    }

    /// `Ok` when it was told to stop.
    async fn run_once(&mut self) -> Result<(), String> {
        let farther = nearest::farther(&self.backbone).await;
        let _ = self.reports.send(Report::Farther(farther.clone())).await;
        let settings = settings::line(self.settings.clone(), &farther);
        let mut command = tokio::process::Command::new(&self.python);
        command.args(["-u", "-B"]).arg(&self.script).kill_on_drop(true);
        // Its own group keeps Ctrl-C from reaching it before its links are closed.
        command
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|error| {
            format!("cannot run {}: {error}; --python names another", self.python.display())
        })?;
        let (Some(input), Some(output), Some(log)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err("it has no pipes".into());
        };
        let last_words = tokio::spawn(relay_log(log));
        let stranded = watch::Sender::new(false);
        let outcome = tokio::select! {
            outcome = feed(input, &settings, &mut self.commands) => outcome,
            why = listen(output, &self.reports, &stranded) => Err(why),
            () = nearest::wait_for_better(&self.backbone, &farther, stranded.subscribe()) => {
                Err(MOVING)
            }
        };
        let status = timeout(STOP_DEADLINE, child.wait()).await;
        let _ = child.kill().await;
        let Err(why) = outcome else { return Ok(()) };
        let (Ok(Ok(status)), false) = (status, why == MOVING) else { return Err(why.into()) };
        let words = timeout(STOP_DEADLINE, last_words).await.ok().and_then(Result::ok).flatten();
        Err(words.filter(|_| status.code().is_some()).unwrap_or(format!("it ended with {status}")))
    }
}

async fn feed(
    mut input: ChildStdin,
    settings: &str,
    commands: &mut mpsc::Receiver<Command>,
) -> Result<(), &'static str> {
    let mut line = settings.as_bytes().to_vec();
    loop {
        let written = timeout(WRITE_DEADLINE, input.write_all(&line)).await;
        written.ok().and_then(Result::ok).ok_or("it has stopped reading")?;
        let Some(command) = commands.recv().await else { return Ok(()) };
        line = serde_json::to_vec(&command).map_err(|_| "a command cannot be written")?;
        line.push(b'\n');
    }
}

/// `stranded` says that it runs, with no backbone peer.
async fn listen(
    output: ChildStdout,
    reports: &mpsc::Sender<Report>,
    stranded: &watch::Sender<bool>,
) -> &'static str {
    let mut output = BufReader::new(output);
    let Ok(mut next) = timeout(START_DEADLINE, read_line(&mut output)).await else {
        return "it takes too long to start";
    };
    while let Some(line) = next {
        match serde_json::from_slice(&line) {
            Ok(event) => {
                if let Event::Ready { version, .. } = &event
                    && version != TESTED_VERSION
                {
                    tracing::warn!("Reticulum is {version}, and only {TESTED_VERSION} was tested");
                }
                if let Event::Interfaces { online, .. } = &event {
                    stranded.send_replace(!online.iter().any(|name| name.starts_with("peer")));
                }
                let _ = reports.send(Report::Event(event)).await;
            }
            Err(error) => tracing::debug!(%error, "an event from Reticulum makes no sense"),
        }
        next = read_line(&mut output).await;
    }
    "it has closed its output"
}

/// Gives the last line that is not part of a traceback.
async fn relay_log(log: impl AsyncRead + Unpin) -> Option<String> {
    let (mut log, mut last) = (BufReader::new(log), None);
    while let Some(line) = read_line(&mut log).await {
        let line = String::from_utf8_lossy(&line);
        let text =
            String::from_iter(line.chars().filter(|it| !it.is_control()).take(MAX_LOG_CHARS));
        // Reticulum starts a line with the time and the level, each in brackets.
        let words = text.splitn(3, "] ").last().unwrap_or_default().trim();
        if !words.is_empty() && !line.starts_with(' ') && last.as_deref() != Some(words) {
            tracing::warn!("Reticulum: {words}");
            last = Some(words.to_owned());
        }
    }
    last
}

async fn read_line(input: &mut BufReader<impl AsyncRead + Unpin>) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    let count = input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await.ok()?;
    (count > 0).then_some(line)
}
