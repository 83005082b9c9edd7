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
use lofleet_wire::Bytes;
use quick_cache::sync::Cache;
use serde_json::json;

use super::{Context, Outcome, Refusal, Shared, Site, send, small_body};
use crate::download::At;
use crate::events::{Event, Fields};
use crate::tokens::HttpCall;
use crate::video::{
    Catalogue, Film, FilmId, MAX_PUBLICATION_BYTES, PLAYLIST_TYPE, Publication, SEGMENT_TYPE,
    VIEWERS_NAME, Viewer,
};
use crate::{Content, now};

const MAX_EVENT_BYTES: usize = 16 * 1024;
const MAX_RECENT_FILMS: usize = 32;
/// For this long, a film's segments are served without asking the relays whether it has changed.
const RECENT: Duration = Duration::from_secs(30);
const UNCACHED: [(header::HeaderName, &str); 1] = [(header::CACHE_CONTROL, "no-store")];

struct Open {
    film: Film,
    catalogue: Catalogue,
    /// Of its event.
    time: u64,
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

fn no_key() -> Refusal {
    Refusal::not_found("this broker does not have the film's current key")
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
    let (name, body) = (id.to_string(), Bytes::from(json!(publication).to_string()));
    let note = Note { sequence: publication.event.time(), body: body.clone() };
    // A publisher who knows this broker by two names sends it twice.
    if !context.store.put_note(NoteKind::FilmKey, &name, note, None).await?
        && context.store.note(NoteKind::FilmKey, &name).await?.is_none_or(|it| it.body != body)
    {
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
    let call = HttpCall { method: method.as_str(), body: &[] };
    let caller = || Ok(call.check(&headers, uri.path(), &*site.is_own_host, now())?);
    if part.ends_with(".key") {
        return context.key(&id, &part, caller()).await;
    } else if part == VIEWERS_NAME {
        return context.viewers(&id, caller()?).await;
    }
    let open = context.open(&id).await?;
    let Open { film, catalogue, .. } = &*open;
    let (content, media_type) = match part.as_str() {
        "index.m3u8" => {
            // A player that has come this far can reach this broker, and perhaps no other address.
            let (name, own) = (film.key_name(), context.publication(&id, open.time).await?);
            let is_here = own.is_some_and(|it| it.key_name(&id).as_ref() == Some(&name));
            let key = if is_here { name } else { film.key_url(&film.servers[0]).into() };
            let playlist = catalogue.playlist(&key);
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
        let event = self.newest_event(id.query()).await?.ok_or_else(|| no_film(id))?;
        let film = Film::read(id, &event).ok_or_else(|| no_film(id))?;
        let blob = Some(self.blob_of(&film, film.catalogue).await?)
            .filter(|it| it.size == film.catalogue.size);
        let unreadable = || {
            Refusal::new(StatusCode::BAD_GATEWAY, "this version cannot read the film's catalogue")
        };
        let catalogue = Catalogue::parse(&self.library.read(blob.ok_or_else(unreadable)?).await?)
            .ok_or_else(unreadable)?;
        let open = Arc::new(Open { film, catalogue, time: event.time(), since: Instant::now() });
        self.films.0.insert(id.clone(), open.clone());
        Ok(open)
    }

    async fn blob_of(&self, film: &Film, content: Content) -> Outcome<Blob> {
        let (web, name) = (&self.library.downloader.web, content.sha256.to_string());
        let origins =
            film.servers.iter().map(|server| At::url(web, server.below([&*name]))).collect();
        self.library.get(content.into(), origins).await
    }

    /// What was published here, unless that was before `time`.
    async fn publication(&self, id: &FilmId, time: u64) -> Outcome<Option<Publication>> {
        let note = self.store.note(NoteKind::FilmKey, &id.to_string()).await?;
        let own = note.and_then(|note| serde_json::from_slice::<Publication>(&note.body).ok());
        Ok(own.filter(|it| it.key.is_some() && it.event.time() >= time))
    }

    /// The film may have been changed or withdrawn through another of its servers.
    async fn current_publication(&self, id: &FilmId) -> Outcome<Publication> {
        let newest = self.newest_event(id.query()).await?.map_or(0, |event| event.time());
        self.publication(id, newest).await?.ok_or_else(no_key)
    }

    /// A film for anyone needs no `caller`.
    async fn key(&self, id: &FilmId, name: &str, caller: Outcome<NostrKey>) -> Outcome<Response> {
        let publication = self.current_publication(id).await?;
        let key = publication.key.filter(|_| publication.key_name(id).as_deref() == Some(name));
        let (key, viewers) = (key.ok_or_else(no_key)?, publication.viewers);
        if !viewers.contains(&Viewer::Anyone) {
            let viewer = caller?;
            if viewer != id.publisher && !viewers.contains(&Viewer::Key(viewer)) {
                let key = viewer.npub();
                return Err(Refusal::forbidden(format!("{key} is not a viewer of this film")));
            }
        }
        Ok((UNCACHED, key).into_response())
    }

    async fn viewers(&self, id: &FilmId, caller: NostrKey) -> Outcome<Response> {
        if caller != id.publisher {
            return Err(Refusal::forbidden("only a film's publisher may list its viewers"));
        }
        Ok((UNCACHED, Json(self.current_publication(id).await?.viewers)).into_response())
    }
}
