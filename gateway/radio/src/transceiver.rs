//! The task that owns the radio: a [`Transceiver`]. It opens the port again after any failure.

use std::convert::Infallible;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use lofleet_api::gateway::{Modulation, Radio, RadioState, RadioStatus};
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, interval, sleep, sleep_until};

use crate::governor::{Governor, Step};
use crate::kiss::{self, Frame};
use crate::ledger::{HOUR, Ledger, Unreadable};
use crate::rnode::{Problem, RNode, failed};
use crate::{Class, Packet};

const RETRY_INTERVAL: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_secs(5);
/// A radio answers nothing while it sends, so its longest packet is added to this.
const SILENCE_DEADLINE: Duration = Duration::from_secs(30);
/// The time since the last save is not counted after a reboot.
const SAVE_INTERVAL: Duration = Duration::from_secs(300);
const MAX_COMMANDS: usize = 1024;
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

pub struct Settings {
    pub port: PathBuf,
    pub radio: Radio,
    pub modulation: Modulation,
    /// Of any hour.
    pub limit: Duration,
    pub ledger_file: PathBuf,
}

#[derive(Debug, thiserror::Error)]
#[error("the format of {0} needs a newer version of Lofleet")]
pub struct NewerLedger(PathBuf);

pub enum Event<T> {
    Online(bool),
    Heard(Vec<u8>),
    /// Each packet that was not forgotten ends in one of these. With no airtime, it was dropped.
    Left {
        class: Class,
        token: T,
        airtime: Option<Duration>,
    },
}

enum Command<T> {
    Send(Packet<T>),
    Forget(Box<dyn Fn(&T) -> bool + Send>),
}

pub struct Transceiver<T> {
    commands: mpsc::Sender<Command<T>>,
    status: watch::Receiver<(RadioStatus, usize)>,
    task: JoinHandle<()>,
}

impl<T: Send + Sync + 'static> Transceiver<T> {
    pub fn start(settings: Settings, events: mpsc::Sender<Event<T>>) -> Result<Self, NewerLedger> {
        let boot = std::fs::read_to_string(BOOT_ID).unwrap_or_default();
        let ledger = load(&settings.ledger_file, &boot, settings.limit)?;
        let (commands, inbox) = mpsc::channel(MAX_COMMANDS);
        let status = RadioStatus {
            state: RadioState::Starting,
            problem: None,
            firmware: None,
            rssi_dbm: None,
            snr_db: None,
            airtime_limit_seconds: settings.limit.as_secs_f64(),
            airtime_left_seconds: 0.0,
        };
        let (status, watched) = watch::channel((status, 0));
        let governor = Governor::new(settings.modulation, settings.limit, ledger);
        let task =
            Task { settings, boot, governor, inbox, events, status, on_air: None, unsaved: None };
        Ok(Self { commands, status: watched, task: tokio::spawn(task.run()) })
    }

    /// Says whether it was taken.
    pub fn send(&self, packet: Packet<T>) -> bool {
        self.commands.try_send(Command::Send(packet)).is_ok()
    }

    /// Drops the waiting packets that are no longer worth their airtime.
    pub fn forget(&self, is_unwanted: impl Fn(&T) -> bool + Send + 'static) {
        let _ = self.commands.try_send(Command::Forget(Box::new(is_unwanted)));
    }

    pub fn status(&self) -> RadioStatus {
        self.status.borrow().0.clone()
    }

    pub fn queued_packets(&self) -> usize {
        self.status.borrow().1
    }

    /// Turns the radio off.
    pub async fn stop(self) {
        drop(self.commands);
        let _ = self.task.await;
    }
}

/// Since the machine started, so that it means the same to the next process.
fn uptime() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}

fn load(file: &Path, boot: &str, limit: Duration) -> Result<Ledger, NewerLedger> {
    let restored = match std::fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Ledger::default()),
        bytes => Ledger::restore(&bytes.unwrap_or_default(), boot, uptime()),
    };
    restored.or_else(|why| match why {
        Unreadable::Newer => Err(NewerLedger(file.into())),
        Unreadable::Damaged => {
            tracing::warn!(file = %file.display(), "the airtime ledger is damaged, so this hour counts as spent");
            Ok(Ledger::spent(uptime(), limit))
        }
    })
}

fn store(file: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = file.with_extension("new");
    let mut output = std::fs::File::create(&draft)?;
    output.write_all(bytes).and_then(|()| output.sync_data())?;
    std::fs::rename(draft, file)?;
    std::fs::File::open(file.with_file_name("."))?.sync_all()
}

enum End {
    Stopped,
    Failed(Problem),
}

impl From<Problem> for End {
    fn from(problem: Problem) -> Self {
        Self::Failed(problem)
    }
}

struct Task<T> {
    settings: Settings,
    boot: String,
    governor: Governor<T>,
    inbox: mpsc::Receiver<Command<T>>,
    events: mpsc::Sender<Event<T>>,
    status: watch::Sender<(RadioStatus, usize)>,
    /// The packet that the radio has, its airtime, and when it should have left.
    on_air: Option<(Packet<T>, Duration, Instant)>,
    /// Since when the ledger on disk has been out of date.
    unsaved: Option<Instant>,
}

impl<T: Send + Sync + 'static> Task<T> {
    async fn run(mut self) {
        self.unsaved = Some(Instant::now());
        let mut pause = Duration::ZERO;
        while let Some(opened) = self.open_after(pause).await {
            let ended = match opened {
                Ok(mut rnode) => {
                    tracing::info!(firmware = rnode.firmware, "the radio is online");
                    self.status.send_modify(|(it, _)| {
                        (it.state, it.problem) = (RadioState::Online, None);
                        it.firmware = Some(rnode.firmware.clone());
                    });
                    self.tell(Event::Online(true)).await;
                    let Err(ended) = self.serve(&mut rnode).await;
                    rnode.leave().await;
                    self.tell(Event::Online(false)).await;
                    ended
                }
                Err(problem) => End::Failed(problem),
            };
            let End::Failed(Problem(state, message)) = ended else { break };
            if self.status.borrow().0.problem.as_ref() != Some(&message) {
                tracing::warn!("the radio is offline: {message}");
            }
            self.status.send_modify(|(it, _)| (it.state, it.problem) = (state, Some(message)));
            let on_air = self.on_air.take().map(|it| it.0);
            for packet in on_air.into_iter().chain(self.governor.remove(|_| true)) {
                self.tell_left(packet, None).await;
            }
            pause = RETRY_INTERVAL;
        }
        let _ = self.save().await;
    }

    /// Drops whatever comes meanwhile. `None` means stop.
    async fn open_after(&mut self, pause: Duration) -> Option<Result<RNode, Problem>> {
        self.publish();
        let Settings { port, radio, limit, .. } = &self.settings;
        let mut opening = std::pin::pin!(async {
            sleep(pause).await;
            RNode::open(port, radio, *limit).await
        });
        loop {
            let command = tokio::select! {
                opened = &mut opening => return Some(opened),
                command = self.inbox.recv() => command?,
            };
            if let Command::Send(Packet { class, token, .. }) = command {
                let _ = self.events.send(Event::Left { class, token, airtime: None }).await;
            }
        }
    }

    async fn serve(&mut self, rnode: &mut RNode) -> Result<Infallible, End> {
        let longest = self.settings.modulation.airtime(lofleet_api::gateway::MAX_PACKET_BYTES);
        let (mut ticks, mut answered) = (interval(TICK), Instant::now());
        loop {
            let wake = self.transmit(rnode).await?;
            self.publish();
            tokio::select! {
                biased;
                frame = rnode.read() => {
                    answered = Instant::now();
                    self.handle_frame(frame?).await?;
                }
                () = sleep_until(wake) => {}
                _ = ticks.tick() => {
                    if answered.elapsed() > SILENCE_DEADLINE + longest * 4 {
                        return Err(failed("it has stopped answering").into());
                    }
                    rnode.write(kiss::STATE, &[kiss::QUERY]).await?;
                    if self.unsaved.is_some_and(|since| since.elapsed() > SAVE_INTERVAL) {
                        let _ = self.save().await;
                    }
                }
                command = self.inbox.recv() => match command.ok_or(End::Stopped)? {
                    Command::Send(packet) => {
                        if let Some(refused) = self.governor.handle_packet(uptime(), packet) {
                            self.tell_left(refused, None).await;
                        }
                    }
                    Command::Forget(is_unwanted) => drop(self.governor.remove(is_unwanted)),
                },
            }
        }
    }

    /// Says when there is more to do.
    async fn transmit(&mut self, rnode: &RNode) -> Result<Instant, Problem> {
        loop {
            if let Some((packet, airtime, _)) = self.on_air.take_if(|it| it.2 <= Instant::now()) {
                self.tell_left(packet, Some(airtime)).await;
            }
            if let Some((.., until)) = self.on_air {
                return Ok(until);
            }
            let now = uptime();
            match self.governor.poll(now) {
                Step::Wait(until) => return Ok(Instant::now() + until.map_or(HOUR, |it| it - now)),
                Step::Drop(packet) => self.tell_left(packet, None).await,
                Step::Send(packet, airtime) => {
                    self.unsaved.get_or_insert_with(Instant::now);
                    let mut outcome =
                        if self.settings.limit < HOUR { self.save().await } else { Ok(()) };
                    if outcome.is_ok() {
                        outcome = rnode.write(kiss::PACKET, &packet.bytes).await;
                    }
                    self.on_air = Some((packet, airtime, Instant::now() + airtime));
                    outcome?;
                }
            }
        }
    }

    async fn handle_frame(&mut self, Frame { command, payload }: Frame) -> Result<(), Problem> {
        match (command, &payload[..]) {
            (kiss::PACKET, [_, ..]) => self.tell(Event::Heard(payload)).await,
            (kiss::RSSI, &[value]) => self
                .status
                .send_modify(|(it, _)| it.rssi_dbm = Some(i16::from(value) - kiss::RSSI_OFFSET)),
            (kiss::SNR, &[value]) => {
                self.status.send_modify(|(it, _)| it.snr_db = Some(f64::from(value as i8) / 4.0));
            }
            (kiss::STATE, [0]) | (kiss::RESET, _) => return Err(failed("it has restarted")),
            _ => {}
        }
        Ok(())
    }

    async fn save(&mut self) -> Result<(), Problem> {
        let (now, file) = (uptime(), self.settings.ledger_file.clone());
        let bytes = self.governor.ledger.save(&self.boot, now);
        let stored = tokio::task::spawn_blocking(move || store(&file, &bytes)).await;
        self.unsaved = self.governor.ledger.next_release(now).map(|_| Instant::now());
        stored.unwrap_or_else(|error| Err(error.into())).map_err(|error| {
            let file = self.settings.ledger_file.display();
            failed(format!("nothing is sent while {file} cannot be written: {error}"))
        })
    }

    fn publish(&self) {
        let left = self.settings.limit.saturating_sub(self.governor.ledger.used(uptime()).all);
        self.status.send_modify(|(status, queued)| {
            (status.airtime_left_seconds, *queued) = (left.as_secs_f64(), self.governor.queued());
        });
    }

    async fn tell_left(&self, Packet { class, token, .. }: Packet<T>, airtime: Option<Duration>) {
        self.tell(Event::Left { class, token, airtime }).await;
    }

    async fn tell(&self, event: Event<T>) {
        let _ = self.events.send(event).await;
    }
}
