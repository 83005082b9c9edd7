//! The admin's commands for members and invitations.

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, bail};
use clap::builder::BoolishValueParser;
use lofleet_api::{Account, Member, NewInvitation, OpenInvitation};
use lofleet_wire::PubKey;

use super::Admin;
use crate::output::printable;
use crate::{Global, output, values};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show the broker's key, version and addresses
    Status,
    /// Print a single-use invitation to this community
    Invite {
        /// The new member's name
        name: String,
        /// Make them an admin
        #[arg(long, env = "LOFLEET_INVITE_ADMIN", value_parser = BoolishValueParser::new())]
        admin: bool,
        /// How long the invitation works
        #[arg(long, env = "LOFLEET_INVITE_EXPIRE", value_name = "TIME", default_value = "7d")]
        #[arg(value_parser = values::duration)]
        expire: Duration,
        /// Have their client trust this certificate's key [default: the broker's, if self-signed]
        #[arg(long, env = "LOFLEET_INVITE_PIN_CERT", value_name = "FILE")]
        pin_cert: Option<PathBuf>,
    },
    /// List the invitations that have not been used
    Invitations,
    /// Cancel an invitation, or all of those for one name
    Uninvite {
        /// The invitation, from `lofleet admin invitations`
        #[arg(value_name = "NAME|ID")]
        invitation: String,
    },
    /// List the members
    Members,
    /// Add a member by their key, or change one's name or role
    Add {
        /// What to call the member
        name: String,
        /// What their `lofleet id` prints
        key: PubKey,
        /// Make them an admin
        #[arg(long, env = "LOFLEET_ADD_ADMIN", value_parser = BoolishValueParser::new())]
        admin: bool,
        /// Make an admin an ordinary member [default: a member keeps their role]
        #[arg(long, env = "LOFLEET_ADD_NO_ADMIN", value_parser = BoolishValueParser::new())]
        #[arg(conflicts_with = "admin")]
        no_admin: bool,
    },
    /// Cut a member off; their data stays
    Remove {
        /// The member, from `lofleet admin members`
        #[arg(value_name = "NAME|KEY")]
        member: String,
    },
}

fn role(is_admin: bool) -> &'static str {
    if is_admin { "admin" } else { "member" }
}

pub(super) async fn run(command: Command, admin: &Admin, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Status => {
            let status = admin.status().await?;
            let (version, urls) = (printable(&status.version), printable(&status.urls.join(" ")));
            let text = format!(
                "Key      {}\nVersion  {version}\nAt       {urls}\nMembers  {}, of whom admins: {}",
                status.key, status.members, status.admins
            );
            output::data(global, &status, text)?;
        }
        Command::Invite { name, admin: is_admin, expire, pin_cert } => {
            let key_of = |file| {
                values::certificates(file)?.first_key().context("cannot pin that certificate")
            };
            let tls_key = pin_cert.as_deref().map(key_of).transpose()?;
            let valid_for_seconds = Some(expire.as_secs());
            let new = NewInvitation { name, admin: is_admin, valid_for_seconds, tls_key };
            let issued = admin.invite(&new).await?;
            output::data(global, &issued, &issued.invitation)?;
        }
        Command::Invitations => output::list(global, &admin.invitations().await?, invitation_line)?,
        Command::Uninvite { invitation } => {
            let mut open = admin.invitations().await?;
            open.retain(|open| open.name == invitation.trim() || invitation.parse() == Ok(open.id));
            if open.is_empty() {
                bail!("no invitation has that name or id; `lofleet admin invitations` lists them");
            }
            for invitation in &open {
                admin.cancel_invitation(invitation.id).await?;
            }
            output::list(global, &open, |open| format!("Cancelled {}", invitation_line(open)))?;
        }
        Command::Members => output::list(global, &admin.members().await?, member_line)?,
        Command::Add { name, key, admin: promotes, no_admin } => {
            let was_admin =
                admin.members().await?.iter().any(|it| it.member.key == key && it.member.admin);
            let is_admin = promotes || (was_admin && !no_admin);
            let member = Member { key, name, admin: is_admin };
            admin.set_member(&member).await?;
            output::data(global, &member, format!("{key} is now: {}", role(is_admin)))?;
        }
        Command::Remove { member } => {
            let key = find(admin, &member).await?;
            admin.remove_member(key).await?;
            output::data(global, &serde_json::json!({"key": key}), format!("Removed {key}"))?;
        }
    }
    Ok(())
}

/// The one member with this name or key.
pub(super) async fn find(admin: &Admin, typed: &str) -> anyhow::Result<PubKey> {
    let mut members: Vec<_> = admin.members().await?.into_iter().map(|a| a.member).collect();
    match typed.parse() {
        Ok(key) => members.retain(|member| member.key == key),
        Err(_) => members.retain(|member| !member.name.is_empty() && member.name == typed.trim()),
    }
    match &members[..] {
        [only] => Ok(only.key),
        [] => bail!("no member has that name or key; `lofleet admin members` lists them"),
        several => bail!("{} members have that name; give a key", several.len()),
    }
}

fn member_line(Account { member, listed, .. }: &Account) -> String {
    let listed = if *listed { " (listed)" } else { "" };
    format!("{}  {:6}  {}{listed}", member.key, role(member.admin), printable(&member.name))
}

fn invitation_line(open: &OpenInvitation) -> String {
    let expires = UNIX_EPOCH + Duration::from_secs(open.expires.min(u32::MAX.into()));
    let expires = humantime::format_rfc3339_seconds(expires);
    format!("{}  {:6}  until {expires}  {}", open.id, role(open.admin), printable(&open.name))
}
