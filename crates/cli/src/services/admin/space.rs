//! The admin's commands for usage, quotas and erasing.

use anyhow::{bail, ensure};
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use lofleet_api::{Quota, Usage};
use lofleet_wire::{Digest, PubKey};

use super::{Admin, members};
use crate::{Global, output, values};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show what each member and overlay stores
    Usage,
    /// Limit what a member or an overlay may store
    #[command(subcommand)]
    Quota(Whose),
    /// Destroy all that the broker keeps of an overlay
    Erase {
        /// Its id, from `lofleet admin usage`
        overlay: Digest,
        /// Confirm that this may be the only copy
        #[arg(long, env = "LOFLEET_ERASE_YES", value_parser = BoolishValueParser::new())]
        yes: bool,
    },
}

#[derive(clap::Subcommand)]
pub(super) enum Whose {
    /// A member's, over all overlays
    Member {
        /// The member, from `lofleet admin members`
        #[arg(value_name = "NAME|KEY")]
        member: String,
        /// Such as 10GiB, or `default`
        #[arg(value_parser = quota)]
        size: Quota,
    },
    /// An overlay's, over all members
    Overlay {
        /// Its id, from `lofleet admin usage`
        #[arg(value_name = "OVERLAY")]
        id: Digest,
        /// Such as 10GiB, or `default`
        #[arg(value_parser = quota)]
        size: Quota,
    },
}

fn quota(text: &str) -> Result<Quota, &'static str> {
    Ok(Quota { bytes: (text != "default").then(|| values::size(text)).transpose()? })
}

pub(super) async fn run(command: Command, admin: &Admin, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Usage => {
            let usage = admin.usage().await?;
            output::data(global, &usage, describe(&usage))?;
        }
        Command::Quota(whose) => {
            let (set, size) = match whose {
                Whose::Member { member, size } => {
                    (admin.set_member_quota(payer(admin, &member).await?, size).await, size)
                }
                Whose::Overlay { id, size } => {
                    if !is_stored(admin, id).await? {
                        output::note(format_args!("The broker has nothing of {id} yet."));
                    }
                    (admin.set_overlay_quota(id, size).await, size)
                }
            };
            set?;
            let text = size.bytes.map_or("the default".into(), |bytes| ByteSize(bytes).to_string());
            output::data(global, &size, format!("The quota is now {text}"))?;
        }
        Command::Erase { yes: false, .. } => bail!("this cannot be undone; pass --yes to go ahead"),
        Command::Erase { overlay, .. } => {
            let was_stored = is_stored(admin, overlay).await?;
            // One that is only federated has no usage, and must go too.
            while !admin.erase_overlay(overlay).await?.done {}
            ensure!(
                was_stored,
                "the broker had no data of {overlay}; `lofleet admin usage` lists the ids"
            );
            output::data(global, &serde_json::json!({"id": overlay}), format!("Erased {overlay}"))?;
        }
    }
    Ok(())
}

/// An uploader of public blobs pays as a member does, and has no account.
async fn payer(admin: &Admin, typed: &str) -> anyhow::Result<PubKey> {
    match typed.parse() {
        Ok(key) if admin.usage().await?.members.iter().any(|row| row.key == key) => Ok(key),
        _ => members::find(admin, typed).await,
    }
}

async fn is_stored(admin: &Admin, overlay: Digest) -> anyhow::Result<bool> {
    Ok(admin.usage().await?.overlays.iter().any(|row| row.id == overlay && row.bytes > 0))
}

fn describe(usage: &Usage) -> String {
    let amount = |bytes, quota: Option<u64>| {
        let quota = quota.map(|quota| format!("of {}", ByteSize(quota))).unwrap_or_default();
        format!("{:>10} {quota:13}", ByteSize(bytes).to_string())
    };
    let (all, live) = (ByteSize(usage.pack_bytes), ByteSize(usage.live_bytes));
    let mut lines = vec![format!("Packs: {}, {all}, of which {live} is in use", usage.packs)];
    lines.push("Members:".into());
    lines.extend(usage.members.iter().map(|row| {
        let name = output::printable(row.name.as_deref().unwrap_or("(no account)"));
        format!("{} {}  {name}", amount(row.bytes, row.quota), row.key)
    }));
    lines.push("Overlays:".into());
    lines.extend(usage.overlays.iter().map(|row| {
        let public = if row.id == Digest([0; 32]) { "  (public data)" } else { "" };
        format!("{} {}{public}", amount(row.bytes, row.quota), row.id)
    }));
    lines.join("\n")
}
