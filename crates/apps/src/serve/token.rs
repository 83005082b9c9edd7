//! The secret that a caller shows. It lasts, so that applications and a bookmarked page keep working.

use std::io::{self, Read, Write};
use std::path::Path;

use crate::disk::Folder;

pub(super) const FILE: &str = "api-token";
/// The digit is the format's version.
const PREFIX: &str = "lofleet1_";
const SECRET_BYTES: usize = 32;
const MAX_FILE_BYTES: u64 = 1024;

/// The first use makes it.
pub(super) fn load(home: &Path) -> io::Result<String> {
    let home = Folder::open(home)?;
    if home.stat(FILE)?.is_none() {
        make(&home)?;
    }
    let (file, mut text) = (home.secret(FILE)?, String::new());
    file.take(MAX_FILE_BYTES).read_to_string(&mut text)?;
    let token = text.trim_start_matches('\u{feff}').trim();
    match token
        .strip_prefix(PREFIX)
        .map(|secret| hex::decode_to_slice(secret, &mut [0; SECRET_BYTES]))
    {
        Some(Ok(())) => Ok(token.into()),
        _ => Err(io::Error::other("it does not hold a token")),
    }
}

fn make(home: &Folder) -> io::Result<()> {
    let unfinished = format!("{FILE}.{}", std::process::id());
    let mut file = home.create_secret(&unfinished)?;
    let secret = hex::encode(rand::random::<[u8; SECRET_BYTES]>());
    let written = writeln!(file, "{PREFIX}{secret}").and_then(|()| file.sync_all());
    drop(file);
    let renamed = written.and_then(|()| home.rename(&unfinished, home, FILE));
    let _ = home.remove_file(&unfinished);
    // Another server may have come first.
    renamed.or_else(
        |error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) },
    )
}
