//! Follows release channels: keeps, seeds and serves the newest good release of each.
//!
//! A manifest is served only once all its files are here. Those of the one before go to the cache,
//! and so do those of one whose key has been revoked.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use lofleet_api::distribution::{Channel, Followed};
use lofleet_store::{Holder, Note, NoteKind};
use lofleet_wire::Sha256;
use lofleet_wire::text::describe;

use super::{Context, Outcome, Refusal, Shared, detached, small_body};
use crate::now;
use crate::release::{Candidate, MAX_MANIFEST_BYTES, Manifest, Memory, NOT_FOLLOWED, Sources};

const FIRST_RETRY: Duration = Duration::from_secs(2);
/// Against other replicas that change the same note.
const WRITE_ATTEMPTS: usize = 8;
const HOLDS_PER_ROUND: usize = 65_536;
const NO_ROOM: &str =
    "the public quota is used up; it must hold this release beside the one before";

pub(super) fn routes() -> Router<Arc<Context>> {
    Router::new().route("/v0/releases/{*channel}", get(read).post(offer))
}

/// Never ends.
pub(super) async fn follow(context: Arc<Context>) {
    let (interval, mut retry) = (context.config.follow_interval, FIRST_RETRY);
    loop {
        let mut has_failed = false;
        for followed in &context.config.releases {
            if let Err(Refusal { reason, .. }) = context.update(followed, None).await {
                tracing::warn!(channel = %followed.channel, reason, "cannot follow a release channel");
                has_failed = true;
            }
        }
        has_failed |= context.retire().await.is_err();
        tokio::time::sleep(if has_failed { retry.min(interval) } else { interval }).await;
        retry = if has_failed { (retry * 2).min(interval) } else { FIRST_RETRY };
    }
}

async fn read(State(context): Shared, Path(channel): Path<String>) -> Outcome<impl IntoResponse> {
    let manifest = context.standing(&context.followed(&channel)?.channel).await?;
    let manifest = manifest
        .ok_or_else(|| Refusal::not_found("this broker has no release of that channel yet"))?;
    Ok((
        [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-cache")],
        manifest.to_bytes(),
    ))
}

/// Anyone may bring a manifest, since its signatures decide.
async fn offer(
    State(context): Shared,
    Path(channel): Path<String>,
    body: Body,
) -> Outcome<StatusCode> {
    let followed = context.followed(&channel)?.clone();
    let offered =
        Candidate::new("the manifest".into(), &small_body(body, MAX_MANIFEST_BYTES).await?);
    // A bad one is refused before it can make the broker ask anyone anything.
    let manifest = context.choose(&followed.channel, std::slice::from_ref(&offered)).await?;
    if context.served(&followed.channel).await?.is_none_or(|note| note.body != manifest.to_bytes())
    {
        detached(async move {
            context.update(&followed, Some(offered)).await?;
            context.retire().await
        })
        .await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

fn unacceptable(error: impl std::error::Error) -> Refusal {
    Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, describe(&error))
}

impl Context {
    fn followed(&self, channel: &str) -> Outcome<&Followed> {
        let channel = channel.parse::<Channel>().map_err(Refusal::bad_request)?;
        let followed = self.config.releases.iter().find(|it| it.channel == channel);
        followed.ok_or_else(|| Refusal::not_found(NOT_FOLLOWED))
    }

    async fn served(&self, channel: &Channel) -> Outcome<Option<Note>> {
        Ok(self.store.note(NoteKind::Release, &format!("manifest {channel}")).await?)
    }

    /// The served manifest, unless its key has been revoked since.
    pub(super) async fn standing(&self, channel: &Channel) -> Outcome<Option<Manifest>> {
        let Some(note) = self.served(channel).await? else { return Ok(None) };
        let manifest = Manifest::parse(&note.body).map_err(Refusal::unavailable)?;
        let is_revoked = self.remember(channel, |it| it.has_dropped_key_of(&manifest)).await?;
        Ok((!is_revoked).then_some(manifest))
    }

    async fn update(
        self: &Arc<Self>,
        Followed { channel, url }: &Followed,
        offered: Option<Candidate>,
    ) -> Outcome<()> {
        let (_turn, downloader) = (self.following.lock().await, &self.library.downloader);
        let (served, announcer) =
            (self.served(channel).await?, self.remember(channel, |it| it.announcer).await?);
        let sources = Sources { urls: Vec::from_iter(url.clone()), mirrors: Vec::new() };
        let mut gathered = sources.gather(downloader, channel, announcer).await;
        gathered.candidates.extend(offered);
        if url.is_some() {
            gathered.require_any().map_err(unacceptable)?;
        }
        gathered
            .candidates
            .extend(served.iter().map(|it| Candidate::new("the served manifest".into(), &it.body)));
        if gathered.candidates.is_empty() {
            return Ok(());
        }
        let manifest = self.choose(channel, &gathered.candidates).await?;
        for file in &manifest.release.files {
            let origins = gathered.origins(downloader, &manifest, file);
            let got = self.library.get_for(Holder::Release, file.content.into(), origins).await;
            got.map_err(|it| {
                let why = match it.status {
                    StatusCode::TOO_MANY_REQUESTS => NO_ROOM,
                    _ => &it.reason,
                };
                Refusal::new(StatusCode::BAD_GATEWAY, format!("cannot keep {}: {why}", file.name))
            })?;
        }
        let body = manifest.to_bytes().into();
        if served.as_ref().is_none_or(|note| note.body != body) {
            let note = Note { sequence: served.map_or(0, |note| note.sequence + 1), body };
            self.store
                .put_note(NoteKind::Release, &format!("manifest {channel}"), note, None)
                .await?;
            tracing::info!(%channel, version = manifest.release.version, "serving a new release");
        }
        Ok(())
    }

    async fn choose(&self, channel: &Channel, candidates: &[Candidate]) -> Outcome<Manifest> {
        self.remember(channel, |memory| memory.choose(candidates, channel, now()))
            .await?
            .map_err(unacceptable)
    }

    /// Saves what `change` does to the memory of the channel's root.
    async fn remember<T>(
        &self,
        channel: &Channel,
        change: impl Fn(&mut Memory) -> T,
    ) -> Outcome<T> {
        let name = format!("memory {}", channel.root);
        for _ in 0..WRITE_ATTEMPTS {
            let saved = self.store.note(NoteKind::Release, &name).await?;
            let memory = saved.as_ref().map(|note| Memory::parse(&note.body)).transpose();
            let mut memory = memory.map_err(Refusal::unavailable)?.unwrap_or_default();
            let (before, output, body) =
                (memory.to_bytes(), change(&mut memory), memory.to_bytes().into());
            let note = Note { sequence: saved.map_or(0, |note| note.sequence + 1), body };
            if note.body == before
                || self.store.put_note(NoteKind::Release, &name, note, None).await?
            {
                return Ok(output);
            }
        }
        Err(Refusal::unavailable("too many manifests came at once; try again"))
    }

    /// Gives the cache what no served manifest lists.
    async fn retire(&self) -> Outcome<()> {
        let (_turn, mut listed) = (self.following.lock().await, HashSet::new());
        // Before the manifests, so that a release which another replica completes meanwhile is seen.
        let held = self
            .store
            .blobs_of(Holder::Release, (u64::MAX, Sha256([0; 32])), HOLDS_PER_ROUND)
            .await?;
        for Followed { channel, .. } in &self.config.releases {
            let manifest = self.standing(channel).await?;
            listed.extend(
                manifest.iter().flat_map(|it| &it.release.files).map(|file| file.content.sha256),
            );
        }
        for blob in held.into_iter().filter(|blob| !listed.contains(&blob.sha256)) {
            self.library.hand_over(blob, Holder::Release, Holder::Cache).await?;
        }
        Ok(())
    }
}
