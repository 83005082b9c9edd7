//! `lofleet admin`.

mod blobs;
mod care;
mod location;
mod members;
mod overlay;
mod route;
mod space;

use lofleet_api::AdminClient;

use crate::Global;
use crate::services::storage::Place;

type Admin = AdminClient<route::Route>;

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
    #[command(flatten)]
    Members(members::Command),
    #[command(flatten)]
    Space(space::Command),
    /// Share overlays with other communities
    #[command(subcommand)]
    Overlay(overlay::Command),
    /// Look after public blobs
    #[command(subcommand)]
    Blob(blobs::Command),
    #[command(flatten)]
    Care(Box<care::Command>),
}

pub(crate) async fn run(Args { place, command }: Args, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Members(command) => {
            members::run(command, &route::client(&place, global)?, global).await
        }
        Command::Space(command) => {
            space::run(command, &route::client(&place, global)?, global).await
        }
        Command::Overlay(command) => {
            overlay::run(command, &route::client(&place, global)?, global).await
        }
        Command::Blob(command) => {
            blobs::run(command, &route::client(&place, global)?, global).await
        }
        Command::Care(command) => care::run(*command, &place, global).await,
    }
}
