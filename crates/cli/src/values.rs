//! Values as people type them.

use std::io::Read;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
#[cfg(target_os = "linux")]
pub(crate) use lofleet_api::parse_size as size;
use lofleet_client::Trust;
use lofleet_wire::{Peer, PeerAddress};
use tracing::level_filters::LevelFilter;

/// A system's whole bundle of authorities fits many times.
const MAX_CERTIFICATE_FILE_BYTES: u64 = 4 * 1024 * 1024;
const YEAR: Duration = Duration::from_secs(366 * 24 * 60 * 60);

pub(crate) fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    lofleet_wire::text::socket_address(text)
        .ok_or("expected an IP address and a port, such as 0.0.0.0:3012")
}

pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = humantime::parse_duration(text.trim()).ok().filter(|duration| *duration <= YEAR);
    duration.ok_or("expected a time of up to a year, such as 90s, 12h or 7d")
}

pub(crate) fn nonzero_duration(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|duration| !duration.is_zero()).ok_or("it must be more than zero")
}

/// A misspelt level would be taken for a module's name, and silence the log.
pub(crate) fn log_filter(text: &str) -> Result<String, &'static str> {
    let is_clear = |part: &str| {
        part.contains('=') || part.starts_with("lofleet") || part.parse::<LevelFilter>().is_ok()
    };
    let expected = "expected error, warn, info, debug or trace, or MODULE=LEVEL";
    text.split(',').map(str::trim).all(is_clear).then(|| text.replace(' ', "")).ok_or(expected)
}

pub(crate) fn ensure_direct(address: &PeerAddress) -> anyhow::Result<()> {
    anyhow::ensure!(
        !address.is_mesh(),
        "a mesh:// address cannot go here; give it to `lofleet admin overlay add --peer`, or start the broker with --mesh-peer"
    );
    Ok(())
}

pub(crate) fn direct_peer(text: &str) -> anyhow::Result<Peer> {
    let peer: Peer = text.parse()?;
    ensure_direct(&peer.address)?;
    Ok(peer)
}

pub(crate) fn certificates(path: &Path) -> anyhow::Result<Trust> {
    let mut content = Vec::new();
    let file = std::fs::File::open(path).map(|file| file.take(MAX_CERTIFICATE_FILE_BYTES));
    let read = file.and_then(|mut file| file.read_to_end(&mut content));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    Trust::from_certificates(&content).with_context(|| format!("cannot use {}", path.display()))
}
