//! Serves the films of listed publishers from the swarm, and the keys of those that were published here.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use lofleet_api::distribution::{Label, NostrKey};
use lofleet_store::{Blob, Note, NoteKind};
use quick_cache::sync::Cache;
use serde_json::json;

use super::{Context, Outcome, Refusal, Shared, Site, send, small_body};
use crate::download::At;
use crate::events::{Event, Fields};
use crate::tokens::HttpCall;
use crate::video::{Catalogue, Film, FilmId, PLAYLIST_TYPE, Publication, SEGMENT_TYPE, Viewer};
use crate::{Content, now};

/// Some thousands of viewers.
const MAX_PUBLICATION_BYTES: usize = 256 * 1024;
const MAX_EVENT_BYTES: usize = 16 * 1024;
const MAX_RECENT_FILMS: usize = 32;
/// For this long, a film's segments are served without asking the relays whether it has changed.
const RECENT: Duration = Duration::from_secs(30);

struct Open {
    film: Film,
    catalogue: Catalogue,
    since: Instant,
}

pub(super) struct Recent(Cache<FilmId, Arc<Open>>);

impl Default for Recent {
    fn default() -> Self {
        Self(Cache::new(MAX_RECENT_FILMS))
    }
}

pub(super) fn routes() -> Router<Arc<Context>> {
    Router::new()
        .route("/v0/videos/{publisher}/{name}", get(event).put(publish))
        .route("/v0/videos/{publisher}/{name}/{part}", get(part))
}

fn no_film(id: &FilmId) -> Refusal {
    Refusal::not_found(format!("there is no film {id}"))
}

async fn event(
    State(context): Shared,
    Path((publisher, name)): Path<(NostrKey, Label)>,
) -> Outcome<Json<Event>> {
    let id = context.film_id(publisher, name)?;
    context.films.0.remove(&id);
    context.newest_event(id.query()).await?.map(Json).ok_or_else(|| no_film(&id))
}

async fn publish(
    State(context): Shared,
    Extension(site): Extension<Site>,
    Path((publisher, name)): Path<(NostrKey, Label)>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Outcome<StatusCode> {
    let (id, body) =
        (context.film_id(publisher, name)?, small_body(body, MAX_PUBLICATION_BYTES).await?);
    let signer = HttpCall { method: "PUT", body: &body }.check(
        &headers,
        uri.path(),
        &*site.is_own_host,
        now(),
    )?;
    if signer != publisher {
        return Err(Refusal::forbidden("only a film's publisher may change it"));
    }
    // A parser's message could repeat the key.
    let publication =
        serde_json::from_slice(&body).ok().filter(|Publication { event, key, .. }| {
            id.query().accepts(event, now())
                && event.value("d") == Some(id.name.as_str())
                && event.to_json().len() <= MAX_EVENT_BYTES
                && Film::read(&id, event).is_some() == key.is_some()
        });
    let cause =
        "the body must hold the film's signed event, of at most 16 KiB, its key and its viewers";
    let publication = publication.ok_or_else(|| Refusal::bad_request(cause))?;
    let note =
        Note { sequence: publication.event.time(), body: json!(publication).to_string().into() };
    if !context.store.put_note(NoteKind::FilmKey, &id.to_string(), note, None).await? {
        return Err(Refusal::new(
            StatusCode::CONFLICT,
            "the film has an event that is no older; try again",
        ));
    }
    context.announce(&publication.event).await?;
    context.films.0.remove(&id);
    Ok(StatusCode::NO_CONTENT)
}

async fn part(
    State(context): Shared,
    Extension(site): Extension<Site>,
    Path((publisher, name, part)): Path<(NostrKey, Label, String)>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
) -> Outcome<Response> {
    let id = context.film_id(publisher, name)?;
    if let Some(catalogue) = part.strip_suffix(".key") {
        let call = HttpCall { method: method.as_str(), body: &[] };
        let viewer = call.check(&headers, uri.path(), &*site.is_own_host, now())?;
        return context.key(&id, catalogue, viewer).await;
    }
    let open = context.open(&id).await?;
    let Open { film, catalogue, .. } = &*open;
    let (content, media_type) = match part.as_str() {
        "index.m3u8" => {
            let playlist = catalogue.playlist(film.key_url(&film.servers[0]).as_str());
            return Ok((
                [(header::CONTENT_TYPE, PLAYLIST_TYPE), (header::CACHE_CONTROL, "no-cache")],
                playlist,
            )
                .into_response());
        }
        "catalogue.json" => (Some(film.catalogue), "application/json"),
        name => (catalogue.segment(name), SEGMENT_TYPE),
    };
    let content = content.ok_or_else(|| Refusal::not_found("the film has no such segment"))?;
    let mut blob = context.blob_of(film, content).await?;
    blob.media_type = media_type.into();
    let answer = send::stored(&context, blob, &method, &headers).await?;
    // Unlike a segment's, the catalogue's name stays when the film is replaced.
    let fleeting = (content == film.catalogue).then_some([(header::CACHE_CONTROL, "no-cache")]);
    Ok((fleeting, answer).into_response())
}

impl Context {
    fn film_id(&self, publisher: NostrKey, name: Label) -> Outcome<FilmId> {
        if self.config.video_publishers.contains(&publisher) {
            return Ok(FilmId { publisher, name });
        }
        let key = publisher.npub();
        Err(Refusal::forbidden(format!(
            "this broker serves no films of {key}; the admin can add it with --video-publisher"
        )))
    }

    async fn open(&self, id: &FilmId) -> Outcome<Arc<Open>> {
        if let Some(open) = self.films.0.get(id).filter(|open| open.since.elapsed() < RECENT) {
            return Ok(open);
        }
        let event = self.newest_event(id.query()).await?;
        let film = event.and_then(|event| Film::read(id, &event)).ok_or_else(|| no_film(id))?;
        let blob = Some(self.blob_of(&film, film.catalogue).await?)
            .filter(|it| it.size == film.catalogue.size);
        let unreadable = || {
            Refusal::new(StatusCode::BAD_GATEWAY, "this version cannot read the film's catalogue")
        };
        let catalogue = Catalogue::parse(&self.library.read(blob.ok_or_else(unreadable)?).await?)
            .ok_or_else(unreadable)?;
        let open = Arc::new(Open { film, catalogue, since: Instant::now() });
        self.films.0.insert(id.clone(), open.clone());
        Ok(open)
    }

    async fn blob_of(&self, film: &Film, content: Content) -> Outcome<Blob> {
        let (web, name) = (&self.library.downloader.web, content.sha256.to_string());
        let origins =
            film.servers.iter().map(|server| At::url(web, server.below([&*name]))).collect();
        self.library.get(content.into(), origins).await
    }

    async fn key(&self, id: &FilmId, catalogue: &str, viewer: NostrKey) -> Outcome<Response> {
        let note = self.store.note(NoteKind::FilmKey, &id.to_string()).await?;
        let publication =
            note.and_then(|note| serde_json::from_slice::<Publication>(&note.body).ok());
        // The film may have been changed or withdrawn through another of its servers.
        let newest = self.newest_event(id.query()).await?.map(|event| event.time());
        let is_current = |event: &Event| {
            Some(event.time()) >= newest
                && Film::read(id, event)
                    .is_some_and(|it| it.catalogue.sha256.to_string() == catalogue)
        };
        let Some(Publication { key: Some(key), viewers, .. }) =
            publication.filter(|it| is_current(&it.event))
        else {
            return Err(Refusal::not_found("this broker does not have the film's current key"));
        };
        if viewer != id.publisher
            && !viewers.iter().any(|it| [Viewer::Anyone, Viewer::Key(viewer)].contains(it))
        {
            return Err(Refusal::forbidden(format!(
                "{} is not a viewer of this film",
                viewer.npub()
            )));
        }
        Ok(([(header::CACHE_CONTROL, "no-store")], key).into_response())
    }
}
