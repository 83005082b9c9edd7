//! A small ext4 [`Disk`] in an image file, which can fill up or lose power.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Outcome, program, skip};

pub struct Disk(TempDir);

impl Disk {
    /// Skips the test where nothing can be mounted.
    pub fn new(mebibytes: u64) -> Option<Self> {
        if !rustix::process::geteuid().is_root() {
            skip("mounting a disk needs root");
            return None;
        }
        let (mkfs, disk) = (program("mkfs.ext4")?, Self(TempDir::new().unwrap()));
        fs::File::create(disk.image()).unwrap().set_len(mebibytes << 20).unwrap();
        let eager = "lazy_itable_init=0,lazy_journal_init=0";
        Outcome::of(
            Command::new(mkfs).args(["-q", "-b4096", "-m0", "-E", eager]).arg(disk.image()),
        )
        .ok();
        disk.mount()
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
    fn mount(self) -> Option<Self> {
        fs::create_dir(self.path()).unwrap();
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
