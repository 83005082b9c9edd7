//! `lofleet repo manifest`.

use anyhow::Context;
use lofleet_client::Repository;
use lofleet_operator::{Manifest, OverlayPeer};

use crate::{Global, output, values};

#[derive(clap::Args)]
#[group(id = "manifest")]
pub(crate) struct Args {
    /// The Community that is to host it [default: the only one in the namespace]
    #[arg(long, env = "LOFLEET_MANIFEST_COMMUNITY", value_name = "NAME")]
    community: Option<String>,
    /// A Community in the cluster, or a broker elsewhere, to link to; may be repeated
    #[arg(long, env = "LOFLEET_MANIFEST_PEER", value_delimiter = ',')]
    #[arg(value_name = "[NAMESPACE/]COMMUNITY|KEY@ADDR")]
    peer: Vec<OverlayPeer>,
    /// The most that it may store there
    #[arg(long, env = "LOFLEET_MANIFEST_QUOTA", value_name = "SIZE", value_parser = values::size)]
    quota: Option<u64>,
}

pub(super) fn print(repository: &Repository, args: Args, global: &Global) -> anyhow::Result<()> {
    let Args { community, peer: peers, quota } = args;
    let token = repository.overlay_token().parse().context("cannot read the overlay's token")?;
    let manifest = Manifest::new(repository.name(), &token, community, peers, quota);
    Ok(output::data(global, &manifest, manifest.to_yaml()?.trim_end())?)
}
