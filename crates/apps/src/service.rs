//! Has the system start a command at boot and keep it running: a [`Service`] of this user, under
//! systemd or, on macOS, launchd. Windows has neither, and is refused.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use lofleet_wire::Digest;

const IS_LAUNCHD: bool = cfg!(target_os = "macos");
const RESTART_SECONDS: u32 = 15;

#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    #[error(
        "--install and --uninstall need systemd or launchd, and Windows has neither; have Task \
         Scheduler run `lofleet folder --watch` or `lofleet serve` when you log in"
    )]
    Unsupported,
    #[error("HOME is not set, so there is no place for the service")]
    NoHome,
    #[error("a service's paths must be UTF-8, and {0:?} is not")]
    NotText(OsString),
    #[error("cannot write {path}")]
    File { path: PathBuf, source: io::Error },
    #[error("there is no such service; {0} does not exist")]
    NotInstalled(PathBuf),
    #[error(
        "wrote {path}, but `{command}` failed: {why}; where there is no such manager, have your own \
         run the command in that file"
    )]
    Manager { path: PathBuf, command: String, why: String },
}

pub struct Service {
    pub name: String,
    pub path: PathBuf,
    /// What launchd calls this user's login session.
    session: String,
}

impl Service {
    /// There is one for each `kind` and `subject`.
    pub fn new(kind: &str, subject: &[&Path]) -> Result<Self, ServiceError> {
        let session = session()?;
        let bytes =
            Vec::from_iter(subject.iter().map(|it| it.as_os_str().as_encoded_bytes())).join(&0);
        let name = format!("lofleet-{kind}-{}", hex::encode(&Digest::of(&bytes).0[..4]));
        let below_home =
            |rest| std::env::home_dir().map(|home| home.join(rest)).ok_or(ServiceError::NoHome);
        let path = match std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from) {
            _ if IS_LAUNCHD => below_home("Library/LaunchAgents")?.join(format!("{name}.plist")),
            config => {
                let config = config
                    .filter(|it| it.is_absolute())
                    .map_or_else(|| below_home(".config"), Ok)?;
                config.join(format!("systemd/user/{name}.service"))
            }
        };
        Ok(Self { name, path, session })
    }

    /// Starts it now, too. Says whether it will run before the user has logged in.
    pub fn install(&self, command: &[OsString]) -> Result<bool, ServiceError> {
        let words = command
            .iter()
            .map(|word| word.to_str().ok_or_else(|| ServiceError::NotText(word.clone())));
        let words = words.collect::<Result<Vec<_>, _>>()?;
        let text = if IS_LAUNCHD { property_list(&self.name, &words) } else { unit(&words) };
        self.write(&text)
            .map_err(|source| ServiceError::File { path: self.path.clone(), source })?;
        if IS_LAUNCHD {
            let _ = self.run("launchctl", &["bootout", &format!("{}/{}", self.session, self.name)]);
            return self
                .run("launchctl", &["bootstrap", &self.session, &self.path.to_string_lossy()])
                .map(|()| false);
        }
        self.run("systemctl", &["--user", "daemon-reload"])?;
        self.run("systemctl", &["--user", "enable", &self.name])?;
        self.run("systemctl", &["--user", "restart", &self.name])?;
        Ok(self.run("loginctl", &["--no-ask-password", "enable-linger"]).is_ok())
    }

    pub fn uninstall(&self) -> Result<(), ServiceError> {
        if !self.path.exists() {
            return Err(ServiceError::NotInstalled(self.path.clone()));
        }
        let stopped = match IS_LAUNCHD {
            true => self.run("launchctl", &["bootout", &format!("{}/{}", self.session, self.name)]),
            false => self.run("systemctl", &["--user", "disable", "--now", &self.name]),
        };
        if let Err(ServiceError::Manager { command, why, .. }) = stopped {
            tracing::warn!("it may run until the next reboot, since `{command}` failed: {why}");
        }
        fs::remove_file(&self.path)
            .map_err(|source| ServiceError::File { path: self.path.clone(), source })
    }

    fn write(&self, text: &str) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let unfinished = self.path.with_extension("new");
        fs::write(&unfinished, text).and_then(|()| fs::File::open(&unfinished)?.sync_all())?;
        fs::rename(unfinished, &self.path)
    }

    fn run(&self, program: &str, args: &[&str]) -> Result<(), ServiceError> {
        let why = match Command::new(program).args(args).output() {
            Ok(output) if output.status.success() => return Ok(()),
            Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
            Err(error) => error.to_string(),
        };
        Err(ServiceError::Manager {
            path: self.path.clone(),
            command: format!("{program} {}", args.join(" ")),
            why,
        })
    }
}

#[cfg(unix)]
fn session() -> Result<String, ServiceError> {
    Ok(format!("gui/{}", rustix::process::getuid().as_raw()))
}

#[cfg(windows)]
fn session() -> Result<String, ServiceError> {
    Err(ServiceError::Unsupported)
}

fn unit(words: &[&str]) -> String {
    let escape = |c: char| match c {
        '%' => "%%".into(),
        '"' | '\\' => format!("\\{c}"),
        c if c.is_ascii_control() => format!("\\x{:02x}", c as u8),
        c => c.to_string(),
    };
    let quoted =
        words.iter().map(|word| format!("\"{}\"", String::from_iter(word.chars().map(escape))));
    // The colon keeps systemd from expanding `$`.
    let command = Vec::from_iter(quoted).join(" ");
    format!(
        "[Unit]\nDescription=Lofleet\nStartLimitIntervalSec=0\n\n\
         [Service]\nExecStart=:{command}\nRestart=always\nRestartSec={RESTART_SECONDS}\n\n\
         [Install]\nWantedBy=default.target\n"
    )
}

fn property_list(label: &str, words: &[&str]) -> String {
    let escape = |word: &str| word.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let arguments =
        String::from_iter(words.iter().map(|word| format!("<string>{}</string>", escape(word))));
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<plist version=\"1.0\"><dict>\n\
         <key>Label</key><string>{label}</string>\n\
         <key>ProgramArguments</key><array>{arguments}</array>\n\
         <key>KeepAlive</key><true/>\n\
         <key>ThrottleInterval</key><integer>{RESTART_SECONDS}</integer>\n</dict></plist>\n"
    )
}

#[test]
fn a_path_stays_one_argument_of_a_property_list() {
    let text = property_list("a", &["run", "R&D</string>"]);
    assert!(
        text.contains("<array><string>run</string><string>R&amp;D&lt;/string&gt;</string></array>")
    );
}
