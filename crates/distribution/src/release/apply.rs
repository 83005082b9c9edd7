//! An [`Installation`]: a folder of versions, and a link `current` that is switched in one step.
//!
//! A journal names the last good version from before the switch until the new one has passed its
//! check. Whoever finds a journal goes back to that version, so a crash is a failed check.

mod hook;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use lofleet_api::distribution::Channel;
use serde_json::json;

pub use self::hook::Hooks;
use super::error::refused;
use super::json::{self, FORMAT};
use super::{Flaw, MANIFEST_NAME, MAX_MANIFEST_BYTES, Manifest, ReleaseError, State, folder};
use crate::disk::{self, failed};
use crate::{blocking, now};

const CURRENT: &str = "current";
const VERSIONS: &str = "versions";
const JOURNAL: &str = "pending.json";
const STAGING: &str = ".staging";

pub struct Installation {
    top: PathBuf,
    _lock: fs::File,
}

pub struct Applied {
    pub manifest: Manifest,
    /// False if it was the current version already.
    pub is_new: bool,
}

pub struct Recovered {
    /// What is current now, in words.
    pub outcome: String,
    pub has_restart_failed: bool,
}

impl Installation {
    /// `None` while another process is applying a release there.
    pub fn open(top: &Path) -> Result<Option<Self>, ReleaseError> {
        let top = fs::create_dir_all(top.join(VERSIONS))
            .and_then(|()| top.canonicalize())
            .map_err(failed("make", top))?;
        Ok(disk::try_lock(&top)?.map(|_lock| Self { top, _lock }))
    }

    /// Undoes a switch that was never confirmed, and says what that came to.
    pub async fn recover(&self, hooks: &Hooks) -> Result<Option<Recovered>, ReleaseError> {
        let path = self.top.join(JOURNAL);
        let Some(journal) = disk::read_if_there(&path, MAX_MANIFEST_BYTES)? else {
            return Ok(None);
        };
        let previous = json::parse(&journal).and_then(|it| json::read(&it["previous"]));
        let previous: Option<PathBuf> = previous.map_err(refused(&path))?;
        self.switch(previous.as_deref())?;
        let (mut outcome, mut has_restart_failed) = ("nothing is installed".to_owned(), false);
        if previous.is_some() {
            let version = self.installed().map(|it| it.release.version).unwrap_or_default();
            outcome = format!("version {version} is back");
            if let Err((step, how)) = hooks.restart(&self.top.join(CURRENT), &version).await {
                outcome += &format!(", but its {step} {how}");
                has_restart_failed = true;
            }
        }
        self.confirm()?;
        Ok(Some(Recovered { outcome, has_restart_failed }))
    }

    /// Checks the release in `source`, makes it current, and keeps it if the hooks succeed before `stop`.
    pub async fn apply(
        &self,
        source: &Path,
        channel: &Channel,
        state: &State,
        hooks: &Hooks,
        stop: impl Future<Output = ()>,
    ) -> Result<Applied, ReleaseError> {
        let installed = self.installed();
        if installed.as_ref().is_some_and(|it| it.release.product != channel.product) {
            let why = "is another product, which would be replaced; choose another --to, or delete this link";
            return Err(ReleaseError::Unusable(self.top.join(CURRENT), why));
        }
        // What is installed sets a floor too, for a user whose state has not seen it.
        if let Some(installed) = &installed {
            let _ =
                state.change(channel.root, |memory| memory.accept(installed, channel, now()))?;
        }
        let manifest = folder::read(source)?;
        let is_current = installed.is_some_and(|installed| installed.id == manifest.id);
        match state.change(channel.root, |memory| memory.accept(&manifest, channel, now()))? {
            // A newer one that failed, or was only fetched, does not bar the repair of what runs.
            Err(Flaw::Older(..)) if is_current => {}
            accepted => accepted.map_err(refused(&source.join(MANIFEST_NAME)))?,
        }
        let (previous, sequence) = (self.current()?, manifest.release.sequence);
        let (top, source, listed) = (self.top.clone(), source.to_owned(), manifest.clone());
        let staged =
            blocking(move || match is_current && folder::is_intact(&top.join(CURRENT), &listed) {
                true => Ok(None),
                false => stage(&source, &top.join(VERSIONS).join(STAGING), &listed).map(Some),
            });
        let Some(staged) = staged.await? else { return Ok(Applied { manifest, is_new: false }) };
        let version = Path::new(VERSIONS).join(format!("{sequence}-{:08x}", rand::random::<u32>()));
        let placed = fs::rename(&staged, self.top.join(&version));
        placed
            .and_then(|()| disk::flush(disk::parent(&staged)))
            .map_err(failed("move", &staged))?;

        let journal = json!({"format": FORMAT, "previous": previous});
        disk::replace(&self.top.join(JOURNAL), journal.to_string().as_bytes())?;
        self.switch(Some(&version))?;
        let current = self.top.join(CURRENT);
        let tried = tokio::select! {
            tried = hooks.restart_and_check(&current, &manifest.release.version) => tried,
            () = stop => Err(("update", "was interrupted".into())),
        };
        if let Err((step, how)) = tried {
            let outcome = self.recover(hooks).await?.map(|it| it.outcome).unwrap_or_default();
            let _ = fs::remove_dir_all(self.top.join(version));
            return Err(ReleaseError::RolledBack { step, how, outcome });
        }
        self.confirm()?;
        let is_previous = |it: &Path| Some(it) == previous.as_deref();
        if is_current {
            // After a repair, the version to drop is the damaged one.
            self.prune(|it| !is_previous(it));
        } else {
            self.prune(|it| it == version || is_previous(it));
        }
        Ok(Applied { manifest, is_new: true })
    }

    fn installed(&self) -> Option<Manifest> {
        folder::read(&self.top.join(CURRENT)).ok()
    }

    fn current(&self) -> Result<Option<PathBuf>, ReleaseError> {
        let link = self.top.join(CURRENT);
        match fs::read_link(&link) {
            Ok(target) if target.to_str().is_some() => Ok(Some(target)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            _ => Err(ReleaseError::Unusable(link, "must be a link or absent; move it away")),
        }
    }

    fn switch(&self, version: Option<&Path>) -> Result<(), ReleaseError> {
        let (link, next) = (self.top.join(CURRENT), self.top.join(".next"));
        let switch = || {
            match version {
                Some(version) => {
                    let _ = fs::remove_file(&next);
                    std::os::unix::fs::symlink(version, &next)?;
                    fs::rename(&next, &link)?;
                }
                None if link.is_symlink() => fs::remove_file(&link)?,
                None => {}
            }
            disk::flush(&self.top)
        };
        Ok(switch().map_err(failed("switch", &link))?)
    }

    fn confirm(&self) -> Result<(), ReleaseError> {
        let path = self.top.join(JOURNAL);
        Ok(fs::remove_file(&path)
            .and_then(|()| disk::flush(&self.top))
            .map_err(failed("remove", &path))?)
    }

    /// Deletes the versions that were made here, unless they are to be kept.
    fn prune(&self, is_kept: impl Fn(&Path) -> bool) {
        for entry in fs::read_dir(self.top.join(VERSIONS)).into_iter().flatten().flatten() {
            let version = Path::new(VERSIONS).join(entry.file_name());
            if !is_kept(&version) && entry.path().join(MANIFEST_NAME).exists() {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }
}

/// Checks the copies, so that what runs is what was checked.
fn stage(source: &Path, staging: &Path, manifest: &Manifest) -> Result<PathBuf, ReleaseError> {
    let _ = fs::remove_dir_all(staging);
    fs::create_dir(staging).map_err(failed("make", staging))?;
    let copy = || {
        for file in &manifest.release.files {
            let (from, to) = (source.join(&file.name), folder::make_place(staging, &file.name)?);
            let mut original = io::Read::take(disk::open(&from)?, file.content.size + 1);
            let copied = fs::File::create_new(&to).and_then(|mut copy| {
                io::copy(&mut original, &mut copy)?;
                folder::settle(&copy, file).and_then(|()| disk::flush(disk::parent(&to)))
            });
            copied.map_err(failed("write", &to))?;
            if disk::measure(&to)?.content != file.content {
                return Err(ReleaseError::Changed(from));
            }
        }
        Ok(disk::replace(&staging.join(MANIFEST_NAME), &manifest.to_bytes())?)
    };
    copy().map(|()| staging.into()).inspect_err(|_| _ = fs::remove_dir_all(staging))
}
