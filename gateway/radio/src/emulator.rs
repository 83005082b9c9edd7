//! RNodes on pseudo-terminals that share one simulated channel, in real time: the [`Emulator`].
//!
//! Each appears as a symbolic link. Deleting the link unplugs it, and [`Emulator::plug_in`] brings it
//! back on a new terminal, as a USB port would.

mod channel;
mod firmware;
mod terminal;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use self::channel::Channel;
pub use self::channel::{Conditions, Fate, Transmission};
use self::firmware::Firmware;
use self::terminal::Terminal;
use crate::kiss::{self, Frame};

pub const MAX_RADIOS: usize = 64;
const UNPLUG_POLL: Duration = Duration::from_millis(200);
const MAX_WAITING_FRAMES: usize = 256;

#[derive(Debug, thiserror::Error)]
#[error("cannot put an emulated radio at {path}")]
pub struct PlugError {
    path: PathBuf,
    source: io::Error,
}

/// What a host wrote, and to which radio.
type Written = (usize, Frame);

pub struct Emulator {
    paths: Vec<PathBuf>,
    radios: Vec<Option<(Terminal, Firmware)>>,
    channel: Channel,
    from_hosts: (mpsc::Sender<Written>, mpsc::Receiver<Written>),
    started: Instant,
    next_poll: Instant,
}

impl Emulator {
    pub fn start(paths: Vec<PathBuf>, conditions: Conditions) -> Result<Self, PlugError> {
        let mut emulator = Self {
            radios: paths.iter().map(|_| None).collect(),
            channel: Channel::new(paths.len(), conditions),
            from_hosts: mpsc::channel(MAX_WAITING_FRAMES),
            started: Instant::now(),
            next_poll: Instant::now(),
            paths,
        };
        emulator.plug_in().map(|()| emulator)
    }

    /// Plugs in each radio that is out.
    pub fn plug_in(&mut self) -> Result<(), PlugError> {
        self.notice_unplugging();
        for (number, path) in self.paths.iter().enumerate() {
            if self.radios[number].is_none() {
                let terminal = Terminal::open(path, number, self.from_hosts.0.clone())
                    .map_err(|source| PlugError { path: path.clone(), source })?;
                self.radios[number] = Some((terminal, Firmware::default()));
            }
        }
        Ok(())
    }

    /// Runs until a transmission has ended. Nothing is lost if it is cancelled.
    pub async fn next(&mut self) -> Transmission {
        loop {
            if let Some(transmission) = self.channel.poll(self.started.elapsed()) {
                for (number, _) in transmission.fates.iter().filter(|it| it.1 == Fate::Heard) {
                    self.write(*number, &firmware::reception(&transmission.packet));
                }
                return transmission;
            }
            let due = self.channel.next_due().map_or(self.next_poll, |due| self.started + due);
            tokio::select! {
                Some((number, frame)) = self.from_hosts.1.recv() => self.handle_frame(number, frame),
                () = sleep_until(due.min(self.next_poll)) => {}
            }
            if Instant::now() >= self.next_poll {
                self.notice_unplugging();
            }
        }
    }

    fn handle_frame(&mut self, number: usize, frame: Frame) {
        let Some((_, firmware)) = &mut self.radios[number] else { return };
        if frame.command == kiss::PACKET {
            return self.channel.handle_packet(self.started.elapsed(), number, frame.payload);
        }
        let reply = firmware.handle_command(&frame);
        self.channel.tune(number, firmware.tuning());
        self.write(number, &reply.unwrap_or_default());
    }

    fn write(&self, number: usize, bytes: &[u8]) {
        self.radios[number].iter().for_each(|(terminal, _)| terminal.write(bytes));
    }

    fn notice_unplugging(&mut self) {
        self.next_poll = Instant::now() + UNPLUG_POLL;
        for (number, radio) in self.radios.iter_mut().enumerate() {
            if radio.take_if(|(terminal, _)| !terminal.is_linked()).is_some() {
                tracing::info!(path = %self.paths[number].display(), "a radio was unplugged");
                self.channel.tune(number, None);
            }
        }
    }
}
