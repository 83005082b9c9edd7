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
/// Those that players take from HLS segments. FFmpeg would write any other as well.
const PLAYABLE_CODECS: [&str; 6] = ["h264", "hevc", "aac", "mp3", "ac3", "eac3"];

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

    let refused = |why: String| VideoError::Conversion(film.file.clone(), why);
    if film.copies_streams {
        let header = run(film, &input, folder.path(), "-c copy -t 0 -f framecrc -").await?;
        let mut codecs =
            header.lines().filter_map(|line| line.strip_prefix("#codec_id")?.rsplit(' ').next());
        if let Some(codec) = codecs.find(|codec| !PLAYABLE_CODECS.contains(codec)) {
            return Err(refused(format!("players take no {codec} from HLS; leave out --copy")));
        }
    }
    run(film, &input, folder.path(), &cutting(film.copies_streams)).await?;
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

/// Gives what FFmpeg prints, when it has the options `output`.
async fn run(
    film: &NewFilm,
    input: &Path,
    folder: &Path,
    output: &str,
) -> Result<String, VideoError> {
    // It runs in another folder.
    let has_folder = film.ffmpeg.components().count() > 1;
    let program = std::path::absolute(&film.ffmpeg).ok().filter(|_| has_folder);
    let mut command = Command::new(program.as_ref().unwrap_or(&film.ffmpeg));
    // An absolute path is neither an option nor a protocol.
    command.args("-nostdin -v error -protocol_whitelist file -i".split(' ')).arg(input);
    command.args("-map 0:V:0? -map 0:a:0? -map_metadata -1".split(' ')).args(output.split(' '));
    let ended = command.current_dir(folder).stdin(Stdio::null()).kill_on_drop(true).output().await;
    let ended = ended.map_err(|error| VideoError::NoFfmpeg(film.ffmpeg.clone(), error))?;
    let log = String::from_utf8_lossy(&ended.stderr);
    let lines = Vec::from_iter(log.lines());
    let errors = lines[lines.len().saturating_sub(LINES_IN_AN_ERROR)..].join("; ");
    let why = match ended.status.success() {
        true if errors.is_empty() => return Ok(String::from_utf8_lossy(&ended.stdout).into()),
        // It succeeds with a file that breaks off.
        true => {
            format!("it is damaged ({errors}); to publish what is left, convert it yourself first")
        }
        false => errors,
    };
    Err(VideoError::Conversion(film.file.clone(), why))
}

fn cutting(copies_streams: bool) -> String {
    let convert = format!(
        "-c:v libx264 -preset veryfast -pix_fmt yuv420p -vf scale=trunc(iw/2)*2:trunc(ih/2)*2 \
         -force_key_frames expr:gte(t,n_forced*{SEGMENT_SECONDS}) -c:a aac"
    );
    format!(
        "{} -f hls -hls_time {SEGMENT_SECONDS} -hls_playlist_type vod -hls_key_info_file key-info \
         -hls_segment_filename %d.ts {PLAYLIST}",
        if copies_streams { "-c copy" } else { &convert }
    )
}

fn durations(playlist: &str) -> Vec<f64> {
    let seconds = |line: &str| line.strip_prefix("#EXTINF:")?.split(',').next()?.parse().ok();
    playlist.lines().filter_map(seconds).collect()
}
