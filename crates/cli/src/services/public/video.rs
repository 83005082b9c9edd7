//! `lofleet video`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::builder::BoolishValueParser;
use lofleet_api::distribution::{Label, WebUrl};
use lofleet_distribution::video::{FilmId, NewFilm, Player, Published, Studio, Viewer};
use serde_json::json;

use super::Signer;
use crate::{Global, output, values};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Convert a film to encrypted HLS, upload it, and print its id
    Publish(Publish),
    /// Give an ordinary player a local address for a film
    Play(Play),
    /// Show the list of those who get a film's key, or replace it
    Viewers {
        /// Its name, or what `publish` printed
        name: String,
        /// Their Nostr keys, in place of the earlier list
        #[arg(value_name = "KEY|anyone|nobody", value_parser = named)]
        viewers: Vec<Named>,
        #[command(flatten)]
        own: Own,
    },
    /// Withdraw a film, and delete its key and its blobs from its servers
    Remove {
        /// Its name, or what `publish` printed
        name: String,
        #[command(flatten)]
        own: Own,
    },
}

#[derive(clap::Args)]
pub(crate) struct Own {
    /// A broker that keeps the film and its key
    #[arg(
        long,
        env = "LOFLEET_SERVER",
        value_name = "URL",
        value_delimiter = ',',
        required = true
    )]
    server: Vec<WebUrl>,
    #[command(flatten)]
    signer: Signer,
}

#[derive(clap::Args)]
pub(crate) struct Publish {
    /// A film that FFmpeg can read
    file: PathBuf,
    /// Its name among your films; one of that name is replaced [default: from the file's, if that is free]
    #[arg(long, env = "LOFLEET_VIDEO_NAME")]
    name: Option<Label>,
    /// Its title, which anyone can read [default: the replaced film's, or else the file's name]
    #[arg(long, env = "LOFLEET_VIDEO_TITLE", value_name = "TEXT")]
    title: Option<String>,
    /// Who gets its key, beside you [default: the replaced film's viewers, or else nobody]
    #[arg(
        long,
        env = "LOFLEET_VIDEO_VIEWER",
        value_name = "KEY|anyone|nobody",
        value_delimiter = ','
    )]
    #[arg(value_parser = named)]
    viewer: Vec<Named>,
    /// Use the file's streams as they are, and do not convert them to H.264 and AAC
    #[arg(long, env = "LOFLEET_VIDEO_COPY", value_parser = BoolishValueParser::new())]
    copy: bool,
    /// The FFmpeg program
    #[arg(long, env = "LOFLEET_FFMPEG", value_name = "PROGRAM", default_value = "ffmpeg")]
    ffmpeg: PathBuf,
    #[command(flatten)]
    own: Own,
}

#[derive(clap::Args)]
pub(crate) struct Play {
    /// What `lofleet video publish` printed
    #[arg(value_name = "PUBLISHER/NAME")]
    film: FilmId,
    /// Any broker that serves this publisher's films
    #[arg(long, env = "LOFLEET_SERVER", value_name = "URL")]
    server: WebUrl,
    /// Run this player on the address, and end with it, such as mpv or vlc
    #[arg(long, env = "LOFLEET_VIDEO_PLAYER", value_name = "PROGRAM")]
    player: Option<PathBuf>,
    /// The local address
    #[arg(long, env = "LOFLEET_VIDEO_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:0")]
    #[arg(value_parser = values::socket_address)]
    listen: SocketAddr,
    #[command(flatten)]
    signer: Signer,
}

/// `None` is nobody.
#[derive(Clone)]
pub(crate) struct Named(Option<Viewer>);

fn named(text: &str) -> Result<Named, &'static str> {
    let is_somebody = !text.trim().eq_ignore_ascii_case("nobody");
    is_somebody.then(|| text.parse()).transpose().map(Named)
}

/// `None` if the command says nothing about viewers.
fn list_of(named: &[Named]) -> anyhow::Result<Option<Vec<Viewer>>> {
    let viewers = Vec::from_iter(named.iter().filter_map(|it| it.0));
    ensure!(
        viewers.is_empty() || viewers.len() == named.len(),
        "`nobody` goes with no other viewer"
    );
    Ok((!named.is_empty()).then_some(viewers))
}

impl Own {
    fn studio(&self, film: &str, global: &Global) -> anyhow::Result<Studio> {
        let identity = self.signer.identity(global)?;
        let name = if film.contains('/') {
            let FilmId { publisher, name } = film.parse().map_err(anyhow::Error::msg)?;
            ensure!(publisher == identity.key(), "that film is another publisher's");
            name
        } else {
            film.parse().map_err(anyhow::Error::msg).context("that is no film's name")?
        };
        Ok(Studio::new(identity, name, &self.server))
    }
}

pub(crate) async fn run(command: Command, global: &Global) -> anyhow::Result<()> {
    let (studio, done) = match command {
        Command::Publish(args) => return publish(args, global).await,
        Command::Play(args) => return play(args, global).await,
        Command::Viewers { name, viewers, own } => {
            let studio = own.studio(&name, global)?;
            let Some(viewers) = list_of(&viewers)? else {
                return show_viewers(&studio, global).await;
            };
            studio.set_viewers(viewers).await?;
            (studio, "Changed the viewers of")
        }
        Command::Remove { name, own } => {
            let studio = own.studio(&name, global)?;
            studio.remove().await?;
            (studio, "Removed")
        }
    };
    Ok(output::data(
        global,
        &json!({"film": studio.id.to_string()}),
        format!("{done} {}", studio.id),
    )?)
}

async fn show_viewers(studio: &Studio, global: &Global) -> anyhow::Result<()> {
    let viewers = studio.viewers().await?;
    if viewers.is_empty() {
        output::note("Only you get its key");
    }
    Ok(output::list(global, &viewers, Viewer::to_string)?)
}

async fn publish(
    Publish { file, name, title, viewer, copy, ffmpeg, own }: Publish,
    global: &Global,
) -> anyhow::Result<()> {
    let stem = file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let may_replace = name.is_some();
    let name = name.or_else(|| stem.replace(' ', "-").parse().ok());
    let name = name
        .context("the file's name cannot be the film's; pass --name, with a-z, 0-9 and hyphens")?;
    let studio = Studio::new(own.signer.identity(global)?, name, &own.server);
    let new = NewFilm {
        file,
        title: title.filter(|title| !title.trim().is_empty()),
        viewers: list_of(&viewer)?,
        may_replace,
        copies_streams: copy,
        ffmpeg,
    };
    // Stopping this way deletes the temporary folder, which holds the key.
    let stop = crate::services::stop_signal()?;
    let Published { segments, viewers, has_replaced } = tokio::select! {
        published = studio.publish(&new) => published?,
        () = stop => anyhow::bail!("interrupted; `lofleet blob list` shows any segments that were uploaded"),
    };
    if has_replaced {
        output::note("It has replaced your film of that name");
    }
    if viewers.is_empty() {
        output::note("Only you get the key; --viewer or `lofleet video viewers` names others");
    } else if new.viewers.is_none() {
        let viewers = Vec::from_iter(viewers.iter().map(Viewer::to_string));
        output::note(format_args!("Its viewers stay: {}", viewers.join(", ")));
    }
    let playlists =
        Vec::from_iter(own.server.iter().map(|it| studio.id.playlist_url(it).to_string()));
    let report =
        json!({"film": studio.id.to_string(), "segments": segments, "playlists": playlists});
    Ok(output::data(global, &report, &studio.id)?)
}

async fn play(
    Play { film, server, player, listen, signer }: Play,
    global: &Global,
) -> anyhow::Result<()> {
    let local = Player::open(&signer.identity(global)?, server, &film, listen).await?;
    let url = local.url.clone();
    output::note(format_args!("Playing {}", output::printable(&local.title)));
    let Some(player) = player else {
        output::data(global, &json!({"url": url, "title": local.title}), &url)?;
        return Ok(local.serve().await?);
    };
    let mut command = tokio::process::Command::new(&player);
    tokio::select! {
        served = local.serve() => Ok(served?),
        status = command.arg(url).kill_on_drop(true).status() => {
            let status = status.with_context(|| format!("cannot run {}", player.display()))?;
            ensure!(status.success(), "the player failed ({status})");
            Ok(())
        }
    }
}
