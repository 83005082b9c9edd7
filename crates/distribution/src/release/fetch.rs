//! Fetches the newest release of a channel into a folder.
//!
//! A file gets its name once it is whole and checked, and the manifest comes last. What an interrupted
//! fetch had is taken up by the next.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use lofleet_api::distribution::Channel;

use super::manifest::UNFINISHED_NAME;
use super::{MANIFEST_NAME, Manifest, ReleaseError, Sources, State, folder};
use crate::disk::{self, failed};
use crate::download::Partial;
use crate::{Downloader, blocking, now};

/// `begin` hears of the release before its files are fetched.
pub async fn fetch(
    downloader: &Downloader,
    channel: &Channel,
    sources: &Sources,
    state: &State,
    target: &Path,
    begin: impl FnOnce(&Manifest),
) -> Result<Manifest, ReleaseError> {
    let announcer = state.change(channel.root, |memory| memory.announcer)?;
    let gathered = sources.gather(downloader, channel, announcer).await;
    gathered.require_any()?;
    let manifest = state
        .change(channel.root, |memory| memory.choose(&gathered.candidates, channel, now()))??;
    begin(&manifest);

    fs::create_dir_all(target).map_err(failed("make", target))?;
    let busy = || ReleaseError::Unusable(target.into(), "is being fetched into by another process");
    let _lock = disk::try_lock(target)?.ok_or_else(busy)?;
    let (top, next) = (target.to_owned(), manifest.clone());
    blocking(move || spare_own_files(&top, &next)).await?;
    clear_the_way(target, &manifest);
    for file in &manifest.release.files {
        let path = folder::make_place(target, &file.name)?;
        if path.is_dir() && !path.is_symlink() {
            let why = "is a folder, where the release has a file; move it away";
            return Err(ReleaseError::Unusable(path, why));
        }
        let (top, listed) = (target.to_owned(), file.clone());
        let present = if path.is_symlink() {
            None
        } else {
            blocking(move || folder::check(&top, &listed)).await.ok()
        };
        if let Some(present) = present {
            folder::settle(&present.file, file).map_err(failed("write", &path))?;
            continue;
        }
        let unfinished =
            folder::make_place(target, &format!("{UNFINISHED_NAME}/{}", file.content.sha256))?;
        let (origins, mut partial) =
            (gathered.origins(downloader, &manifest, file), Partial::at(&unfinished)?);
        let whole = downloader.get(&file.content.into(), &origins, &mut partial).await;
        let whole = whole.map_err(|error| ReleaseError::Download(file.name.clone(), error))?;
        let placed =
            folder::settle(&whole.file, file).and_then(|()| fs::rename(&unfinished, &path));
        placed.and_then(|()| disk::flush(disk::parent(&path))).map_err(failed("write", &path))?;
    }
    disk::replace(&target.join(MANIFEST_NAME), &manifest.to_bytes())?;
    let _ = fs::remove_dir_all(target.join(UNFINISHED_NAME));
    Ok(manifest)
}

/// Refuses to replace a file that no fetch has put there. An interrupted one has been through this check.
fn spare_own_files(target: &Path, next: &Manifest) -> Result<(), ReleaseError> {
    if target.join(UNFINISHED_NAME).is_dir() {
        return Ok(());
    }
    let last = folder::read(target).into_iter().flat_map(|last| last.release.files);
    let fetched = HashSet::<_>::from_iter(last.map(|file| file.name));
    for file in next.release.files.iter().filter(|file| !fetched.contains(&file.name)) {
        let path = target.join(&file.name);
        if path.is_file() && !path.is_symlink() && folder::check(target, file).is_err() {
            let why = "is not from an earlier release, and would be replaced; move it away";
            return Err(ReleaseError::Unusable(path, why));
        }
    }
    Ok(())
}

/// Removes the last release's files where the next has a folder, and its folders where the next has a file.
fn clear_the_way(target: &Path, next: &Manifest) {
    let files: HashSet<&Path> = next.release.files.iter().map(|it| Path::new(&it.name)).collect();
    let folders: HashSet<&Path> = files.iter().flat_map(|it| it.ancestors().skip(1)).collect();
    for old in folder::read(target).into_iter().flat_map(|last| last.release.files) {
        let name = Path::new(&old.name);
        let above = Vec::from_iter(name.ancestors().skip(1));
        let doomed = above.iter().position(|it| files.contains(it)).map_or(0, |at| at + 1);
        if (doomed > 0 || folders.contains(name))
            && let Ok(path) = folder::make_place(target, &old.name)
        {
            // What cannot be removed is reported when its place is needed.
            let _ = fs::remove_file(path);
            above[..doomed].iter().for_each(|it| _ = fs::remove_dir(target.join(it)));
        }
    }
}
