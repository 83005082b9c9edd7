//! `bench [NAME] [--json]` measures the release broker beside a real peer. `tests/run bench` runs it.
//!
//! One thread generates the load for both sides, from requests that were made beforehand.

// A benchmark that receives the wrong thing must stop.
#![allow(clippy::unwrap_used)]

mod blocks;
mod community;
mod events;
mod folder;
mod growth;
mod http;
mod idle;
mod join;
mod nats;
mod operator;
mod radicle;
mod radio;
mod row;
mod socket;
mod swarm;
mod syncthing;

use std::process::ExitCode;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::row::Row;

const NAMES: [&str; 16] = [
    "publish",
    "publish-fleet",
    "fanout",
    "latency",
    "put-small",
    "put-large",
    "get-small",
    "idle",
    "growth",
    "late-join",
    "worn-join",
    "folder",
    "swarm",
    "operator",
    "radicle",
    "radio",
];

/// `None` if a peer is not installed, which has been said.
async fn measure(name: &'static str) -> Option<Vec<Row>> {
    Some(match name {
        "publish" => vec![events::publish().await],
        "publish-fleet" => vec![events::publish_fleet().await?],
        "fanout" => vec![events::fanout().await?],
        "latency" => vec![events::latency().await?],
        "put-small" => vec![blocks::put_small().await?],
        "put-large" => vec![blocks::put_large().await?],
        "get-small" => blocks::get_small().await?.into(),
        "idle" => vec![idle::idle().await?],
        "late-join" => vec![join::late_join().await?],
        "worn-join" => vec![join::worn_join().await],
        "folder" => folder::folder()?,
        "swarm" => vec![swarm::copies().await, swarm::bad_peers().await],
        "operator" => operator::operator()?.into(),
        "radicle" => radicle::radicle()?,
        "radio" => radio::radio()?,
        _ => growth::growth().await,
    })
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let (flags, wanted): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|arg| arg == "--json");
    if let Some(unknown) = wanted.iter().find(|name| !NAMES.contains(&name.as_str())) {
        eprintln!("there is no row {unknown:?}; the rows are {}", NAMES.join(", "));
        return ExitCode::FAILURE;
    }
    let files = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files }).unwrap();
    for name in
        NAMES.into_iter().filter(|name| wanted.is_empty() || wanted.iter().any(|w| w == name))
    {
        for row in measure(name).await.into_iter().flatten() {
            println!("{}", if flags.is_empty() { row.to_string() } else { row.to_json() });
        }
    }
    ExitCode::SUCCESS
}
