//! `lofleet admin`.

mod route;

use std::time::Duration;

use clap::builder::BoolishValueParser;
use lofleet_api::NewInvitation;

use crate::broker::Place;
use crate::{Global, output};

#[derive(clap::Args)]
#[command(after_help = "Beside a broker, these commands use its secret. Anywhere else they use \
                        your login, which must be an admin's.")]
pub(crate) struct Args {
    #[command(flatten)]
    place: Place,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print a single-use invitation to this community
    Invite {
        /// The new member's name
        name: String,
        /// Make them an admin
        #[arg(long, env = "LOFLEET_INVITE_ADMIN", value_parser = BoolishValueParser::new())]
        admin: bool,
        /// How long the invitation works
        #[arg(long, env = "LOFLEET_INVITE_EXPIRE", value_name = "TIME", default_value = "7d")]
        #[arg(value_parser = humantime::parse_duration)]
        expire: Duration,
    },
}

pub(crate) async fn run(args: Args, global: &Global) -> anyhow::Result<()> {
    let client = route::client(&args.place, global)?;
    match args.command {
        Command::Invite { name, admin, expire } => {
            let new = NewInvitation { name, admin, valid_for_seconds: Some(expire.as_secs()) };
            let issued = client.invite(&new).await?;
            output::data(global, &issued, &issued.invitation)?;
        }
    }
    Ok(())
}
