//! A small [`Disk`] in an image file, which can fill up, lose power or be unmounted.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Outcome, program, skip};

pub struct Disk(TempDir);

impl Disk {
    /// It has ext4. Skips the test where nothing can be mounted.
    pub fn new(mebibytes: u64) -> Option<Self> {
        let (disk, mkfs) = (Self::blank(mebibytes)?, program("mkfs.ext4")?);
        let eager = "lazy_itable_init=0,lazy_journal_init=0";
        Outcome::of(
            Command::new(mkfs).args(["-q", "-b4096", "-m0", "-E", eager]).arg(disk.image()),
        )
        .ok();
        disk.mount()
    }

    /// It ignores case, refuses some characters, and keeps no modes.
    pub fn exfat(mebibytes: u64) -> Option<Self> {
        let (disk, mkfs) = (Self::blank(mebibytes)?, program("mkfs.exfat")?);
        let mut mount = Command::new(program("mount.exfat-fuse")?);
        Outcome::of(Command::new(mkfs).arg(disk.image())).ok();
        fs::create_dir(disk.path()).unwrap();
        let device =
            Outcome::of(Command::new("losetup").args(["-f", "--show"]).arg(disk.image())).ok();
        let outcome = Outcome::of(mount.arg(&device).arg(disk.path()));
        // It goes once it is unmounted.
        Outcome::of(Command::new("losetup").args(["-d", &device])).ok();
        if !outcome.success {
            skip(&format!("cannot mount by FUSE: {}", outcome.stderr));
        }
        outcome.success.then_some(disk)
    }

    /// Fails if anything holds it open.
    pub fn unmount(&self) -> bool {
        Outcome::of(Command::new("umount").arg(self.path())).success
    }

    fn blank(mebibytes: u64) -> Option<Self> {
        if !rustix::process::geteuid().is_root() {
            skip("mounting a disk needs root");
            return None;
        }
        let disk = Self(TempDir::new().unwrap());
        fs::File::create(disk.image()).unwrap().set_len(mebibytes << 20).unwrap();
        Some(disk)
    }

    /// A disk with what this one's device has been sent. All that is only in the page cache is lost.
    /// Whoever writes must be stopped first.
    pub fn after_power_cut(&self) -> Self {
        let copy = Self(TempDir::new().unwrap());
        fs::copy(self.image(), copy.image()).unwrap();
        copy.mount().unwrap()
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("mounted")
    }

    fn image(&self) -> PathBuf {
        self.0.path().join("image")
    }

    /// The options keep ext4 from flushing what nobody asked it to.
    pub fn mount(self) -> Option<Self> {
        fs::create_dir_all(self.path()).unwrap();
        let mut mount = Command::new("mount");
        mount.args(["-o", "loop,data=writeback,noauto_da_alloc,commit=600"]);
        let outcome = Outcome::of(mount.arg(self.image()).arg(self.path()));
        if !outcome.success {
            skip(&format!("cannot mount a disk: {}", outcome.stderr));
        }
        outcome.success.then_some(self)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.path()).output();
    }
}
