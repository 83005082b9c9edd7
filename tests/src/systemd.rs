//! A real systemd [`UserManager`], which sees only a control group and folders of its own.
//!
//! It would otherwise take over the group that it starts in, with every process there.

use std::fs;
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Process, program, skip, wait_until};

const SYSTEMD: &str = "/lib/systemd/systemd";
const ENTER: &str =
    r#"echo $$ >"$0/cgroup.procs" && exec unshare --mount --cgroup sh -c "$1" "$2""#;
const START: &str = r#"mount -t tmpfs none /run && mkdir -p /run/systemd/system &&
    mount -t tmpfs none /sys/fs/cgroup && mount -t cgroup2 none /sys/fs/cgroup &&
    exec "$0" --user --log-target=console"#;

pub struct UserManager {
    folder: TempDir,
    group: PathBuf,
    process: Option<Process>,
}

impl UserManager {
    pub fn start() -> Option<Self> {
        let (systemctl, folder) = (program("systemctl")?, TempDir::new().unwrap());
        let group =
            own_group().map(|own| own.join(format!("lofleet-test-{:x}", rand::random::<u32>())));
        let Some(group) = group.filter(|it| {
            Path::new(SYSTEMD).exists()
                && rustix::process::geteuid().is_root()
                && fs::create_dir(it).is_ok()
        }) else {
            skip("running systemd needs it installed, root, and control groups of version 2");
            return None;
        };
        // With no `loginctl` on the path, nothing reaches the machine's own manager.
        fs::create_dir(folder.path().join("bin")).unwrap();
        symlink(systemctl, folder.path().join("bin/systemctl")).unwrap();
        let mut manager = Self { folder, group, process: None };
        manager.reboot();
        Some(manager)
    }

    /// Makes a command its user's.
    pub fn adopt<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let at = |name| self.folder.path().join(name);
        command.env("HOME", at("home")).env("XDG_RUNTIME_DIR", at("run")).env("PATH", at("bin"))
    }

    /// Kills it and all that it runs, and starts it again.
    pub fn reboot(&mut self) {
        self.kill();
        let run = self.folder.path().join("run");
        let _ = fs::remove_dir_all(&run);
        fs::DirBuilder::new().mode(0o700).create(&run).unwrap();
        fs::create_dir_all(&self.group).unwrap();
        let mut command = Command::new("/bin/sh");
        self.adopt(command.env_clear()).env("PATH", "/usr/bin:/bin");
        let process =
            Process::spawn(command.args(["-c", ENTER]).arg(&self.group).args([START, SYSTEMD]));
        self.process = Some(process);
        wait_until("systemd listens", || run.join("systemd/private").exists());
    }

    fn kill(&mut self) {
        let _ = fs::write(self.group.join("cgroup.kill"), "1");
        self.process = None;
        let mut remove = Command::new("find");
        remove.arg(&self.group).args(["-type", "d", "-delete"]);
        wait_until("its processes have gone", || remove.output().is_ok() && !self.group.exists());
    }
}

impl Drop for UserManager {
    fn drop(&mut self) {
        self.kill();
    }
}

fn own_group() -> Option<PathBuf> {
    let (mounts, groups) =
        (fs::read_to_string("/proc/mounts").ok()?, fs::read_to_string("/proc/self/cgroup").ok()?);
    let mount = mounts.lines().find(|line| line.split(' ').nth(2) == Some("cgroup2"))?;
    Some(
        Path::new(mount.split(' ').nth(1)?)
            .join(groups.lines().find_map(|it| it.strip_prefix("0::/"))?),
    )
}
