//! `lofleet admin overlay`.

use anyhow::{Context, ensure};
use clap::builder::BoolishValueParser;
use lofleet_api::{Hosted, NewHosted, PeerStatus};
use lofleet_wire::{Digest, OverlayToken, Peer};
use serde_json::json;

use super::Admin;
use crate::{Global, output};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print this broker's key and address, for other communities to give as --peer
    Address,
    /// Share an overlay with other brokers, or change the settings that are given
    Add {
        /// What `lofleet repo token` prints, or - to read it from stdin
        token: String,
        /// A broker to keep a link to. KEY@mesh://HOST:PORT names a tunnel of the local gateway
        #[arg(long, env = "LOFLEET_OVERLAY_PEER", value_name = "KEY@ADDR", value_delimiter = ',')]
        peer: Vec<Peer>,
        /// Drop the peers that were named before
        #[arg(long, env = "LOFLEET_OVERLAY_NO_PEERS", value_parser = BoolishValueParser::new())]
        #[arg(conflicts_with = "peer")]
        no_peers: bool,
        /// Carry only the topics that members or neighbours subscribe to
        #[arg(long, env = "LOFLEET_OVERLAY_RELAY", value_parser = BoolishValueParser::new())]
        #[arg(value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
        relay: Option<bool>,
        /// Let brokers that know its id find this one through the global overlay
        #[arg(long, env = "LOFLEET_OVERLAY_GLOBAL", value_parser = BoolishValueParser::new())]
        #[arg(value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
        global: Option<bool>,
    },
    /// Stop sharing an overlay, whoever asked for it. Its data stays
    Remove {
        /// Its id, from `lofleet admin overlay list`
        #[arg(value_name = "OVERLAY")]
        id: Digest,
    },
    /// List the shared overlays, and each one's peers
    List,
    /// Look an overlay up in the global overlay
    Find {
        /// Its id, from `lofleet admin overlay list`
        #[arg(value_name = "OVERLAY")]
        id: Digest,
    },
}

pub(super) async fn run(command: Command, admin: &Admin, flags: &Global) -> anyhow::Result<()> {
    match command {
        Command::Address => {
            let peers = admin.status().await?.peers;
            ensure!(!peers.is_empty(), "the broker needs --peer-listen, and maybe --peer-address");
            output::list(flags, &peers, Peer::to_string)?;
        }
        Command::Add { mut token, peer, no_peers, relay, global } => {
            if token == "-" {
                token = std::io::read_to_string(std::io::Read::take(std::io::stdin(), 4096))?;
            }
            let OverlayToken { id, .. } = token.parse().context("cannot use the token")?;
            let peers = (no_peers || !peer.is_empty()).then_some(peer);
            admin.host(&NewHosted { token, peers, relay, global }).await?;
            output::data(flags, &json!({"id": id}), format!("Sharing {id}"))?;
        }
        Command::Remove { id } => {
            admin.unhost(id).await?;
            output::data(flags, &json!({"id": id}), format!("No longer sharing {id}"))?;
        }
        Command::List => output::list(flags, &admin.hosted().await?, describe)?,
        Command::Find { id } => {
            output::list(flags, &admin.find_overlay(id).await?, Peer::to_string)?
        }
    }
    Ok(())
}

fn describe(Hosted { id, asked_by, revision, wanted_objects, peers }: &Hosted) -> String {
    let admin = if revision.is_some() { "an Overlay resource" } else { "an admin" };
    let asker = asked_by.map_or(admin.into(), |key| key.to_string());
    let mut lines = vec![format!("{id}\tasked for by {asker}\t{wanted_objects} objects to fetch")];
    for PeerStatus { key, address, linked, backlog, problem, mesh, radio } in peers {
        let state = match (linked, mesh, radio) {
            (true, _, Some(it)) => {
                format!("linked by radio at {} B/s, backlog {backlog}", it.bytes_per_second)
            }
            (true, true, None) => format!("linked through the mesh, backlog {backlog}"),
            (true, false, None) => format!("linked, backlog {backlog}"),
            (false, true, _) => "dialling through the mesh".into(),
            (false, false, _) => "not linked".into(),
        };
        let [address, problem] =
            [address, problem].map(|text| output::printable(text.as_deref().unwrap_or_default()));
        lines.push(format!("  {key}\t{address}\t{state}\t{problem}").trim_end().into());
    }
    lines.join("\n")
}
