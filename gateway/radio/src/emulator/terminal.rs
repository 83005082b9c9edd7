//! An emulated radio's serial port: a pseudo-[`Terminal`], and the symbolic link to it.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use crate::kiss::{Decoder, Frame};

pub(super) struct Terminal {
    ours: OwnedFd,
    /// Kept open, or our side would fail whenever no host has the port.
    _theirs: OwnedFd,
    link: PathBuf,
    device: PathBuf,
    reader: AbortHandle,
}

impl Terminal {
    /// It replaces only a link that an earlier emulator left behind.
    pub(super) fn open(
        link: &Path,
        number: usize,
        frames: mpsc::Sender<(usize, Frame)>,
    ) -> io::Result<Self> {
        let ours = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY)?;
        pty::grantpt(&ours).and_then(|()| pty::unlockpt(&ours))?;
        let device = PathBuf::from(OsStr::from_bytes(pty::ptsname(&ours, [])?.as_bytes()));
        let theirs = rustix::fs::open(&device, OFlags::RDWR | OFlags::NOCTTY, Mode::empty())?;
        let mut settings = termios::tcgetattr(&theirs)?;
        settings.make_raw();
        termios::tcsetattr(&theirs, OptionalActions::Now, &settings)?;
        // A gateway in a pod runs as another user.
        fs::set_permissions(&device, Permissions::from_mode(0o666))?;
        rustix::fs::fcntl_setfl(&ours, OFlags::NONBLOCK)?;
        if fs::read_link(link).is_ok_and(|old| old.parent() == device.parent()) {
            fs::remove_file(link)?;
        }
        symlink(&device, link)?;
        let input = Receiver::from_owned_fd_unchecked(ours.try_clone()?)?;
        let reader = tokio::spawn(read(input, number, frames)).abort_handle();
        Ok(Self { ours, _theirs: theirs, link: link.into(), device, reader })
    }

    /// What no host reads is lost, as on a real line.
    pub(super) fn write(&self, bytes: &[u8]) {
        let _ = rustix::io::write(&self.ours, bytes);
    }

    pub(super) fn is_linked(&self) -> bool {
        fs::read_link(&self.link).is_ok_and(|target| target == self.device)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.reader.abort();
        if self.is_linked() {
            let _ = fs::remove_file(&self.link);
        }
    }
}

async fn read(mut input: Receiver, number: usize, frames: mpsc::Sender<(usize, Frame)>) {
    let (mut decoder, mut bytes) = (Decoder::default(), [0; 1024]);
    while let Ok(count @ 1..) = input.read(&mut bytes).await {
        for frame in decoder.handle_bytes(&bytes[..count]) {
            let _ = frames.send((number, frame)).await;
        }
    }
}
