//! The [`Player`]: a local address at which an ordinary player finds a film.
//!
//! It signs the request for the key, and checks the event, the catalogue and each segment, so the
//! broker is not trusted. The address has a random path, which keeps other users and pages out.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use lofleet_api::distribution::WebUrl;
use lofleet_web::Web;
use lofleet_wire::Bytes;
use lofleet_wire::text::describe;
use reqwest::Method;
use tokio::net::TcpListener;
use url::Url;

use super::{Catalogue, Film, FilmId, KEY_BYTES, PLAYLIST_TYPE, SEGMENT_TYPE, VideoError};
use crate::events::Event;
use crate::tokens::HttpCall;
use crate::{Content, Identity, WebError, blossom, now};

const MAX_EVENT_BYTES: usize = 64 * 1024;

pub struct Player {
    pub url: String,
    pub title: String,
    listener: TcpListener,
    router: Router,
}

struct Showing {
    web: Web,
    broker: WebUrl,
    film: Film,
    catalogue: Catalogue,
    key: [u8; KEY_BYTES],
}

impl Player {
    pub async fn open(
        identity: &Identity,
        broker: WebUrl,
        id: &FilmId,
        listen: SocketAddr,
    ) -> Result<Self, VideoError> {
        let web = Web::anywhere();
        let film = Film::read(id, &event_of(&web, &broker, id).await?);
        let film = film.ok_or_else(|| VideoError::NoFilm(id.clone()))?;
        let (key, catalogue) =
            (key_of(&web, identity, &film).await?, catalogue_of(&web, &broker, &film).await?);
        let bound = TcpListener::bind(listen).await.and_then(|it| Ok((it.local_addr()?, it)));
        let (address, listener) = bound.map_err(|error| VideoError::Listen(listen, error))?;
        let (path, title) = (hex::encode(rand::random::<[u8; 16]>()), film.title.clone());
        let router = Router::new().route(&format!("/{path}/{{name}}"), get(answer));
        let router = router.with_state(Arc::new(Showing { web, broker, film, catalogue, key }));
        Ok(Self { url: format!("http://{address}/{path}/index.m3u8"), title, listener, router })
    }

    pub async fn serve(self) -> std::io::Result<()> {
        axum::serve(self.listener, self.router).await
    }
}

async fn answer(State(showing): State<Arc<Showing>>, Path(name): Path<String>) -> Response {
    let Showing { web, broker, film, catalogue, key } = &*showing;
    match (name.as_str(), catalogue.segment(&name)) {
        ("index.m3u8", _) => {
            ([(header::CONTENT_TYPE, PLAYLIST_TYPE)], catalogue.playlist("film.key"))
                .into_response()
        }
        ("film.key", _) => key.to_vec().into_response(),
        (_, None) => StatusCode::NOT_FOUND.into_response(),
        (_, Some(content)) => match checked(web, &film.id.url(broker, &[&name]), content).await {
            Ok(segment) => ([(header::CONTENT_TYPE, SEGMENT_TYPE)], segment).into_response(),
            Err(error) => {
                tracing::warn!("{:?}", describe(&error));
                StatusCode::BAD_GATEWAY.into_response()
            }
        },
    }
}

async fn checked(web: &Web, url: &Url, content: Content) -> Result<Bytes, WebError> {
    let bytes =
        Some(web.get(url, content.size as usize).await?).filter(|it| Content::of(it) == content);
    bytes.ok_or_else(|| WebError::unexpected(url, "bytes that the publisher did not sign"))
}

pub(super) async fn event_of(web: &Web, broker: &WebUrl, id: &FilmId) -> Result<Event, WebError> {
    let url = id.url(broker, &[]);
    let event = Some(blossom::parse(&url, &web.get(&url, MAX_EVENT_BYTES).await?)?);
    let event = event.filter(|event| id.query().accepts(event, now()));
    event.ok_or_else(|| WebError::unexpected(&url, "an event that the publisher did not sign"))
}

pub(super) async fn catalogue_of(
    web: &Web,
    broker: &WebUrl,
    film: &Film,
) -> Result<Catalogue, WebError> {
    let url = film.id.url(broker, &["catalogue.json"]);
    let catalogue = Catalogue::parse(&checked(web, &url, film.catalogue).await?);
    catalogue.ok_or_else(|| {
        WebError::unexpected(&url, "a catalogue that needs a newer version of Lofleet")
    })
}

pub(super) async fn key_of(
    web: &Web,
    identity: &Identity,
    film: &Film,
) -> Result<[u8; KEY_BYTES], VideoError> {
    let read =
        |url: &Url, key: &[u8]| key.try_into().map_err(|_| WebError::unexpected(url, "no key"));
    let key = ask_servers(web, identity, film, (&film.key_name(), KEY_BYTES), read).await;
    key.map_err(VideoError::NoKey)
}

/// Signs a request for a guarded part of a film, and takes the first answer of its servers that it can read.
pub(super) async fn ask_servers<T>(
    web: &Web,
    identity: &Identity,
    film: &Film,
    (part, most_bytes): (&str, usize),
    read: impl Fn(&Url, &[u8]) -> Result<T, WebError>,
) -> Result<T, WebError> {
    let ask = async |server| {
        let url = film.id.url(server, &[part]);
        let token = HttpCall { method: "GET", body: &[] }.sign(identity, &url, now());
        let signed = |it: reqwest::RequestBuilder| it.header(header::AUTHORIZATION, token);
        read(&url, &web.call(Method::GET, &url, most_bytes, signed).await?)
    };
    let mut outcome = ask(&film.servers[0]).await;
    for server in &film.servers[1..] {
        if let Err(first) = outcome {
            outcome = ask(server).await.or(Err(first));
        }
    }
    outcome
}
