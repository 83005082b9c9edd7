//! An [`RNode`] on a serial port. It gets nothing but a question until it has answered as one.

use std::collections::VecDeque;
use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use lofleet_api::gateway::{Radio, RadioState};
use rustix::fs::{Mode, OFlags};
use serial2_tokio::SerialPort;
use tokio::time::timeout;

use crate::kiss::{self, Decoder, Frame};

const BAUD: u32 = 115_200;
/// Opening the port restarts most boards, which takes them about two seconds.
const DETECT_TRIES: usize = 10;
const DETECT_INTERVAL: Duration = Duration::from_millis(500);
const ANSWER_DEADLINE: Duration = Duration::from_secs(5);
const LEAST_FIRMWARE: (u8, u8) = (1, 52);
/// A modem's steps are about 61 Hz.
const FREQUENCY_TOLERANCE_HZ: u32 = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem(pub(crate) RadioState, pub(crate) String);

pub(crate) struct RNode {
    pub(crate) firmware: String,
    port: SerialPort,
    _lock: File,
    decoder: Decoder,
    frames: VecDeque<Frame>,
}

pub(crate) fn failed(message: impl Into<String>) -> Problem {
    Problem(RadioState::Failed, message.into())
}

fn unplugged(error: io::Error) -> Problem {
    Problem(RadioState::Missing, format!("the radio has gone from its port: {error}"))
}

fn unopened(path: &Path, error: &io::Error) -> Problem {
    let message = format!("cannot open {}: {error}", path.display());
    match (error.kind(), path.metadata()) {
        (io::ErrorKind::PermissionDenied, Ok(file)) => {
            let advice = format!("the gateway must be in group {}, which owns it", file.gid());
            Problem(RadioState::Denied, format!("{message}; {advice}"))
        }
        (io::ErrorKind::PermissionDenied, _) => Problem(RadioState::Denied, message),
        _ => Problem(RadioState::Missing, message),
    }
}

impl RNode {
    /// `limit` is the airtime of an hour, which the firmware then also keeps to.
    pub(crate) async fn open(path: &Path, radio: &Radio, limit: Duration) -> Result<Self, Problem> {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let lock = rustix::fs::open(path, flags, Mode::empty());
        let lock = File::from(lock.map_err(|error| unopened(path, &error.into()))?);
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(failed(format!("another program has {}", path.display())));
        }
        let port = SerialPort::open(path, BAUD).map_err(|error| unopened(path, &error))?;
        port.discard_buffers().map_err(unplugged)?;
        let (firmware, decoder, frames) = Default::default();
        let mut rnode = Self { firmware, port, _lock: lock, decoder, frames };
        rnode.detect(path).await?;
        let [.., major, minor] = rnode.ask(kiss::FIRMWARE, &[0]).await?.to_be_bytes();
        rnode.firmware = format!("{major}.{minor:02}");
        if (major, minor) < LEAST_FIRMWARE {
            return Err(failed(format!("its firmware is {}; 1.52 is needed", rnode.firmware)));
        }
        rnode.configure(radio, limit).await.map(|()| rnode)
    }

    async fn detect(&mut self, path: &Path) -> Result<(), Problem> {
        for _ in 0..DETECT_TRIES {
            self.write(kiss::DETECT, &[kiss::DETECT_REQUEST]).await?;
            if let Ok(answer) = timeout(DETECT_INTERVAL, self.answer(kiss::DETECT)).await
                && answer? == u32::from(kiss::DETECT_REPLY)
            {
                return Ok(());
            }
        }
        let message = format!("what is at {} does not answer as an RNode", path.display());
        Err(Problem(RadioState::NotAnRnode, message))
    }

    async fn configure(&mut self, radio: &Radio, limit: Duration) -> Result<(), Problem> {
        // In hundredths of a percent. The firmware reads 100 % as no limit.
        let limit = limit.as_millis().div_ceil(360) as u16;
        self.write(kiss::LONG_LIMIT, &limit.to_be_bytes()).await?;
        for (name, command, wanted, bytes, tolerance) in [
            ("frequencyHz", kiss::FREQUENCY, radio.frequency_hz, 4, FREQUENCY_TOLERANCE_HZ),
            ("bandwidthHz", kiss::BANDWIDTH, radio.bandwidth_hz, 4, 0),
            ("txPowerDbm", kiss::POWER, radio.tx_power_dbm.into(), 1, 0),
            ("spreadingFactor", kiss::SPREADING_FACTOR, radio.spreading_factor.into(), 1, 0),
            ("codingRate", kiss::CODING_RATE, radio.coding_rate.into(), 1, 0),
            ("the radio's state", kiss::STATE, 1, 1, 0),
        ] {
            let found = self.ask(command, &wanted.to_be_bytes()[4 - bytes..]).await?;
            if found.abs_diff(wanted) > tolerance {
                self.leave().await;
                return Err(failed(format!("it sets {name} to {found}, and not {wanted}")));
            }
        }
        Ok(())
    }

    async fn ask(&mut self, command: u8, payload: &[u8]) -> Result<u32, Problem> {
        self.write(command, payload).await?;
        let answer = timeout(ANSWER_DEADLINE, self.answer(command)).await;
        answer.map_err(|_| failed("it has stopped answering"))?
    }

    async fn answer(&mut self, command: u8) -> Result<u32, Problem> {
        loop {
            let frame = self.read().await?;
            if frame.command == command {
                return Ok(frame.payload.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte)));
            }
        }
    }

    /// Loses nothing if it is cancelled.
    pub(crate) async fn read(&mut self) -> Result<Frame, Problem> {
        let mut bytes = [0; 1024];
        loop {
            match self.frames.pop_front() {
                Some(Frame { command: kiss::ERROR, payload }) => match payload[..] {
                    [1] => return Err(failed("its modem does not start")),
                    [2] => return Err(failed("it failed to transmit")),
                    _ => tracing::warn!(code = ?payload, "the radio reports an error"),
                },
                Some(frame) => return Ok(frame),
                None => match self.port.read(&mut bytes).await.map_err(unplugged)? {
                    0 => return Err(unplugged(io::ErrorKind::UnexpectedEof.into())),
                    count => self.frames.extend(self.decoder.handle_bytes(&bytes[..count])),
                },
            }
        }
    }

    pub(crate) async fn write(&self, command: u8, payload: &[u8]) -> Result<(), Problem> {
        let frame = kiss::encode(command, payload);
        let written = timeout(ANSWER_DEADLINE, self.port.write_all(&frame)).await;
        written.map_err(|_| failed("it has stopped reading"))?.map_err(unplugged)
    }

    /// Turns the radio off, if it still listens.
    pub(crate) async fn leave(&self) {
        if self.write(kiss::STATE, &[0]).await.is_ok() {
            let _ = self.write(kiss::LEAVE, &[kiss::QUERY]).await;
        }
    }
}
