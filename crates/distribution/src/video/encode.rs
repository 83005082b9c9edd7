//! Has FFmpeg cut a file into encrypted segments, in a private folder.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use tempfile::TempDir;
use tokio::process::Command;

use super::film::{FORMAT, MAX_SEGMENT_BYTES, Segment};
use super::{Catalogue, KEY_BYTES, MAX_CATALOGUE_BYTES, NewFilm, VideoError};
use crate::blocking;
use crate::disk::{self, failed};

const SEGMENT_SECONDS: u32 = 6;
const PLAYLIST: &str = "index.m3u8";
/// Of what FFmpeg printed.
const LINES_IN_AN_ERROR: usize = 3;

pub(super) struct Encoded {
    pub(super) folder: TempDir,
    pub(super) key: [u8; KEY_BYTES],
    pub(super) catalogue: Catalogue,
}

impl Encoded {
    pub(super) fn path(&self, segment: usize) -> PathBuf {
        self.folder.path().join(format!("{segment}.ts"))
    }
}

pub(super) async fn encode(film: &NewFilm) -> Result<Encoded, VideoError> {
    disk::open(&film.file)?;
    let input = film.file.canonicalize().map_err(failed("read", &film.file))?;
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let folder = tempfile::Builder::new().prefix("lofleet-video-").permissions(private).tempdir();
    let folder = folder.map_err(failed("make a folder in", &std::env::temp_dir()))?;
    let (key, iv): ([u8; KEY_BYTES], [u8; 16]) = rand::random();
    disk::create_secret(&folder.path().join("key"), &key)?;
    disk::create_secret(
        &folder.path().join("key-info"),
        format!("key\nkey\n{}\n", hex::encode(iv)).as_bytes(),
    )?;

    let output = command(film, &input).current_dir(&folder).output().await;
    let output = output.map_err(|error| VideoError::NoFfmpeg(film.ffmpeg.clone(), error))?;
    let refused = |why: String| VideoError::Conversion(film.file.clone(), why);
    if !output.status.success() {
        let log = String::from_utf8_lossy(&output.stderr);
        let lines = Vec::from_iter(log.lines());
        return Err(refused(lines[lines.len().saturating_sub(LINES_IN_AN_ERROR)..].join("; ")));
    }
    let playlist = disk::read(&folder.path().join(PLAYLIST), MAX_CATALOGUE_BYTES)?;
    let mut encoded =
        Encoded { folder, key, catalogue: Catalogue { format: FORMAT, iv, segments: Vec::new() } };
    for (number, seconds) in durations(&String::from_utf8_lossy(&playlist)).into_iter().enumerate()
    {
        let path = encoded.path(number);
        let content = blocking(move || disk::measure(&path)).await?.content;
        if content.size > MAX_SEGMENT_BYTES {
            return Err(refused("its key frames are too far apart; leave out --copy".into()));
        }
        encoded
            .catalogue
            .segments
            .push(Segment { microseconds: (seconds * 1e6).round() as u32, content });
    }
    if encoded.catalogue.segments.is_empty() {
        return Err(refused("it has no picture and no sound".into()));
    }
    Ok(encoded)
}

fn command(film: &NewFilm, input: &Path) -> Command {
    // It runs in another folder.
    let has_folder = film.ffmpeg.components().count() > 1;
    let program = std::path::absolute(&film.ffmpeg).ok().filter(|_| has_folder);
    let mut command = Command::new(program.as_ref().unwrap_or(&film.ffmpeg));
    // An absolute path is neither an option nor a protocol.
    command.args("-nostdin -v error -protocol_whitelist file -i".split(' ')).arg(input);
    command.args("-map 0:V:0? -map 0:a:0? -map_metadata -1".split(' '));
    let convert = format!(
        "-c:v libx264 -preset veryfast -pix_fmt yuv420p -vf scale=trunc(iw/2)*2:trunc(ih/2)*2 \
         -force_key_frames expr:gte(t,n_forced*{SEGMENT_SECONDS}) -c:a aac"
    );
    command.args(if film.copies_streams { "-c copy" } else { &convert }.split(' '));
    let cut = format!(
        "-f hls -hls_time {SEGMENT_SECONDS} -hls_playlist_type vod -hls_key_info_file key-info \
         -hls_segment_filename %d.ts {PLAYLIST}"
    );
    command.args(cut.split(' ')).stdin(Stdio::null()).kill_on_drop(true);
    command
}

fn durations(playlist: &str) -> Vec<f64> {
    let seconds = |line: &str| line.strip_prefix("#EXTINF:")?.split(',').next()?.parse().ok();
    playlist.lines().filter_map(seconds).collect()
}
