//! `lofleet gateway emulate-radio`.

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::ensure;
use clap::builder::BoolishValueParser;
use lofleet_radio::emulator::{Conditions, Emulator, MAX_RADIOS, Transmission};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use crate::{Global, output};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where each radio appears. Deleting one unplugs it, and SIGHUP plugs it in again
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The share of LoRa frames that each radio misses
    #[arg(long, env = "LOFLEET_EMULATOR_LOSS", value_name = "PERCENT", default_value = "0")]
    #[arg(value_parser = share)]
    loss: f64,
    /// Let each radio hear only its neighbours in the list, so that the ends need a relay
    #[arg(long, env = "LOFLEET_EMULATOR_CHAIN", value_parser = BoolishValueParser::new())]
    chain: bool,
    /// Fixes the random numbers [default: any]
    #[arg(long, env = "LOFLEET_EMULATOR_SEED", value_name = "NUMBER")]
    seed: Option<u64>,
}

fn share(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim().trim_end_matches('%').trim_end().parse().ok();
    let percent: Option<f64> = percent.filter(|percent| (0.0..=100.0).contains(percent));
    Ok(percent.ok_or("expected a percentage from 0 to 100")? / 100.0)
}

pub(super) async fn run(
    Args { paths, loss, chain, seed }: Args,
    global: &Global,
) -> anyhow::Result<()> {
    ensure!(paths.len() <= MAX_RADIOS, "there may be at most {MAX_RADIOS} radios");
    ensure!(HashSet::<_>::from_iter(&paths).len() == paths.len(), "each radio needs its own path");
    let (mut replug, mut stop) =
        (signal(SignalKind::hangup())?, Box::pin(crate::services::stop_signal()?));
    let mut emulator = Emulator::start(paths.clone(), Conditions { loss, is_chain: chain, seed })?;
    output::note("The radios are plugged in. Each packet that is sent follows.");
    loop {
        tokio::select! {
            sent = emulator.next() => show(&sent, &paths, global)?,
            _ = replug.recv() => emulator.plug_in()?,
            () = &mut stop => return Ok(()),
        }
    }
}

fn show(sent: &Transmission, paths: &[PathBuf], global: &Global) -> std::io::Result<()> {
    let name = |radio: usize| output::printable(&paths[radio].to_string_lossy());
    let (start, seconds) = (sent.start.as_secs_f64(), (sent.end - sent.start).as_secs_f64());
    let (from, bytes) = (name(sent.sender), sent.packet.len());
    let (fates, words): (Vec<_>, Vec<_>) = (sent.fates.iter())
        .map(|&(to, fate)| {
            (json!({"radio": name(to), "fate": fate}), format!("{}: {fate:?}", name(to)))
        })
        .unzip();
    let value =
        json!({"start": start, "seconds": seconds, "radio": from, "bytes": bytes, "fates": fates});
    let line =
        format!("{start:9.3}  {from}  {bytes:3} bytes  {seconds:.3} s  {}", words.join(", "));
    output::data(global, &value, line)
}
