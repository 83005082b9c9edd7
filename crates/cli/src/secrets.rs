//! Asks for passwords, passphrases and recovery phrases, or reads them from files.

use std::io::{IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, ensure};
use lofleet_client::Client;

use crate::Global;

const MAX_FILE_BYTES: u64 = 4096;

/// Without a byte-order mark or the line break at its end.
fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map(|file| file.take(MAX_FILE_BYTES));
    let read = file.and_then(|mut file| file.read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    let text = lofleet_wire::text::of_file(&bytes);
    let text = text.with_context(|| format!("{} is not text; save it as UTF-8", path.display()))?;
    Ok(text.trim_end_matches(['\r', '\n']).into())
}

fn ask(what: &str, flag: &str) -> anyhow::Result<String> {
    let advice =
        || format!("this needs your {}; use a terminal, or pass {flag}", what.to_lowercase());
    ensure!(std::io::stdin().is_terminal(), advice());
    rpassword::prompt_password(format!("{what}: ")).with_context(advice)
}

pub(crate) fn password(global: &Global) -> anyhow::Result<String> {
    global.password_file.as_deref().map_or_else(|| ask("Password", "--password-file"), read)
}

pub(crate) fn new_password(global: &Global) -> anyhow::Result<String> {
    if let Some(path) = &global.password_file {
        return read(path);
    }
    let first = ask("New password", "--password-file")?;
    ensure!(first == ask("New password again", "--password-file")?, "the two passwords differ");
    Ok(first)
}

/// Radicle's own variable comes first, as it does for `rad`.
#[cfg(target_os = "linux")]
pub(crate) fn radicle_passphrase(global: &Global) -> anyhow::Result<String> {
    let asked = || ask("Radicle key's passphrase", "--password-file or RAD_PASSPHRASE");
    match std::env::var("RAD_PASSPHRASE").ok().filter(|text| !text.is_empty()) {
        Some(text) => Ok(text),
        None => global.password_file.as_deref().map_or_else(asked, read),
    }
}

pub(crate) fn phrase(file: Option<&Path>) -> anyhow::Result<String> {
    file.map_or_else(|| ask("Recovery phrase", "--phrase-file"), read)
}

/// Asks only a user who has set up devices.
pub(crate) async fn unlock(client: &Client, global: &Global) -> anyhow::Result<()> {
    if !client.devices().await?.is_empty() {
        client.unlock(&password(global)?).await?;
    }
    Ok(())
}
