//! A publisher's [`Studio`]: puts films on servers, changes who may see them, and withdraws them.

use std::path::PathBuf;

use futures::{StreamExt, TryStreamExt, stream};
use lofleet_api::distribution::{Label, WebUrl};
use lofleet_web::Web;
use lofleet_wire::Sha256;
use lofleet_wire::text::describe;
use reqwest::header::AUTHORIZATION;
use reqwest::{Method, StatusCode};
use serde_json::json;

use super::encode::encode;
use super::film::MAX_SERVERS;
use super::play::{ask_servers, catalogue_of, event_of, key_of};
use super::{
    Film, FilmId, MAX_PUBLICATION_BYTES, Publication, SEGMENT_TYPE, VIEWERS_NAME, VideoError,
    Viewer,
};
use crate::blossom::{Server, parse};
use crate::events::{Event, Fields, kind, tag};
use crate::tokens::HttpCall;
use crate::{Content, Identity, WebError, disk, now};

const UPLOADS_AT_ONCE: usize = 4;
const MAX_ANSWER_BYTES: usize = 4096;

pub struct NewFilm {
    pub file: PathBuf,
    /// With none, it has that of the film that it replaces, or else its file's name.
    pub title: Option<String>,
    /// With none, it has those of the film that it replaces.
    pub viewers: Option<Vec<Viewer>>,
    /// Whether it may take the place of a film of its name.
    pub may_replace: bool,
    /// Whether its streams are used as they are.
    pub copies_streams: bool,
    pub ffmpeg: PathBuf,
}

pub struct Published {
    pub segments: usize,
    pub viewers: Vec<Viewer>,
    pub has_replaced: bool,
}

/// One film of one publisher, on some servers.
pub struct Studio {
    pub id: FilmId,
    identity: Identity,
    servers: Vec<Server>,
    web: Web,
}

/// What the servers had under this name.
#[derive(Default)]
struct Earlier {
    /// For an event that is to replace it.
    next_time: u64,
    film: Option<Film>,
    blobs: Vec<Sha256>,
}

impl Studio {
    pub fn new(identity: Identity, name: Label, servers: &[WebUrl]) -> Self {
        let servers =
            servers.iter().map(|url| Server::new(url.clone(), identity.clone())).collect();
        Self {
            id: FilmId { publisher: identity.key(), name },
            identity,
            servers,
            web: Web::anywhere(),
        }
    }

    pub async fn publish(&self, new: &NewFilm) -> Result<Published, VideoError> {
        (self.servers.len() <= MAX_SERVERS).then_some(()).ok_or(VideoError::TooManyServers)?;
        // First, so that a server which will refuse does so before the conversion.
        let earlier = self.earlier().await?;
        let viewers = match (&earlier.film, &new.viewers) {
            (Some(_), _) if !new.may_replace => {
                return Err(VideoError::NameTaken(self.id.name.clone()));
            }
            (Some(film), None) => self.viewers_of(film).await?,
            (_, given) => given.clone().unwrap_or_default(),
        };
        let title = new.title.clone().or(earlier.film.as_ref().map(|film| film.title.clone()));
        let stem = || new.file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let encoded = encode(new).await?;
        let (segments, list) = (&encoded.catalogue.segments, json!(encoded.catalogue).to_string());
        let (path, catalogue) =
            (encoded.folder.path().join("catalogue"), Content::of(list.as_bytes()));
        disk::replace(&path, list.as_bytes())?;
        let microseconds: u64 =
            segments.iter().map(|segment| u64::from(segment.microseconds)).sum();
        let film = Film {
            id: self.id.clone(),
            title: title.unwrap_or_else(stem),
            seconds: microseconds.div_ceil(1_000_000),
            servers: self.servers.iter().map(|server| server.url.clone()).collect(),
            catalogue,
        };
        let uploaded = async {
            for server in &self.servers {
                let put = async |number: usize| {
                    server
                        .put_known(&encoded.path(number), segments[number].content, SEGMENT_TYPE)
                        .await
                        .map(drop)
                };
                stream::iter(0..segments.len())
                    .map(Ok)
                    .try_for_each_concurrent(UPLOADS_AT_ONCE, put)
                    .await?;
                server.put_known(&path, catalogue, "application/json").await?;
            }
            Ok(())
        };
        if let Err(error) = uploaded.await {
            // The next try has another key, so these would only fill the quota.
            let blobs = Vec::from_iter(segments.iter().map(|it| it.content.sha256));
            let _ = self.delete(&film.servers, &blobs).await;
            return Err(error);
        }
        // The second between is for `leave`.
        let event = film.sign(&self.identity, (earlier.next_time + 1).max(now()));
        let publication = Publication { event, key: Some(encoded.key), viewers: viewers.clone() };
        self.hand_over(&film.servers, &publication).await?;
        self.delete(&film.servers, &earlier.blobs).await?;
        if let Some(old) = &earlier.film {
            self.leave(old, &publication.event, &earlier.blobs).await?;
        }
        Ok(Published { segments: segments.len(), viewers, has_replaced: earlier.film.is_some() })
    }

    /// Withdraws a replaced film from those of its servers that the `new` one is not on.
    async fn leave(&self, old: &Film, new: &Event, blobs: &[Sha256]) -> Result<(), VideoError> {
        let mut left = Vec::new();
        for url in old.servers.iter().filter(|url| self.servers.iter().all(|it| it.url != **url)) {
            match event_of(&self.web, url, &self.id).await {
                Ok(event) if event.time() < new.time() => left.push(url.clone()),
                // It is one of the new servers by another name, or has heard of the new film on a relay.
                Ok(_) => {}
                Err(error) => tracing::warn!("{:?}, so it may keep the old film", describe(&error)),
            }
        }
        // Dated before the new film, so that it does not withdraw that on the relays.
        self.withdraw(&left, new.time() - 1, blobs).await
    }

    pub async fn viewers(&self) -> Result<Vec<Viewer>, VideoError> {
        let film = self.earlier().await?.film;
        self.viewers_of(&film.ok_or_else(|| VideoError::NoFilm(self.id.clone()))?).await
    }

    /// Changes them on all the servers that have the key. Whoever has had it can go on using it, and
    /// publishing again makes a new one.
    pub async fn set_viewers(&self, viewers: Vec<Viewer>) -> Result<(), VideoError> {
        let Earlier { next_time, film, .. } = self.earlier().await?;
        let film = film.ok_or_else(|| VideoError::NoFilm(self.id.clone()))?;
        let key = key_of(&self.web, &self.identity, &film).await?;
        let event = film.sign(&self.identity, next_time.max(now()));
        self.hand_over(&film.servers, &Publication { event, key: Some(key), viewers }).await
    }

    /// Deletes its key and its blobs from all its servers. Seeds keep theirs until their retention ends.
    pub async fn remove(&self) -> Result<(), VideoError> {
        let Earlier { next_time, film, blobs } = self.earlier().await?;
        let mut servers = film.ok_or_else(|| VideoError::NoFilm(self.id.clone()))?.servers;
        let others = self.servers.iter().filter(|it| !servers.contains(&it.url));
        servers.extend(Vec::from_iter(others.map(|it| it.url.clone())));
        self.withdraw(&servers, next_time.max(now()), &blobs).await
    }

    async fn withdraw(
        &self,
        servers: &[WebUrl],
        at: u64,
        blobs: &[Sha256],
    ) -> Result<(), VideoError> {
        let event = self.identity.sign(kind::VIDEO, at, vec![tag("d", &self.id.name)], "");
        let withdrawal = Publication { event, key: None, viewers: Vec::new() };
        let told = self.hand_over(servers, &withdrawal).await;
        told.and(self.delete(servers, blobs).await.map_err(Into::into))
    }

    async fn viewers_of(&self, film: &Film) -> Result<Vec<Viewer>, VideoError> {
        let part = (VIEWERS_NAME, MAX_PUBLICATION_BYTES);
        ask_servers(&self.web, &self.identity, film, part, parse)
            .await
            .map_err(VideoError::NoViewers)
    }

    async fn earlier(&self) -> Result<Earlier, VideoError> {
        let mut earlier = Earlier::default();
        for Server { url, .. } in &self.servers {
            let event = match event_of(&self.web, url, &self.id).await {
                Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => continue,
                event => event?,
            };
            earlier.next_time = earlier.next_time.max(event.time() + 1);
            let Some(film) = Film::read(&self.id, &event) else { continue };
            if let Ok(catalogue) = catalogue_of(&self.web, url, &film).await {
                earlier
                    .blobs
                    .extend(catalogue.segments.iter().map(|segment| segment.content.sha256));
            }
            earlier.blobs.push(film.catalogue.sha256);
            earlier.film.get_or_insert(film);
        }
        earlier.blobs.sort_unstable();
        earlier.blobs.dedup();
        Ok(earlier)
    }

    /// One server that fails does not keep it from the rest.
    async fn hand_over(
        &self,
        servers: &[WebUrl],
        publication: &Publication,
    ) -> Result<(), VideoError> {
        let (body, mut outcome) = (json!(publication).to_string(), Ok(()));
        for server in servers {
            let url = self.id.url(server, &[]);
            let token =
                HttpCall { method: "PUT", body: body.as_bytes() }.sign(&self.identity, &url, now());
            let signed =
                |it: reqwest::RequestBuilder| it.header(AUTHORIZATION, token).body(body.clone());
            let answer = self.web.call(Method::PUT, &url, MAX_ANSWER_BYTES, signed).await;
            outcome = outcome.and(answer.map(drop));
        }
        outcome.map_err(if servers.len() > 1 { VideoError::NotEverywhere } else { VideoError::Web })
    }

    /// The same.
    async fn delete(&self, servers: &[WebUrl], blobs: &[Sha256]) -> Result<(), WebError> {
        let mut outcome = Ok(());
        for url in servers {
            let server = Server::new(url.clone(), self.identity.clone());
            for &blob in blobs {
                if let Err(error) = server.delete(blob).await
                    && error.status() != Some(StatusCode::NOT_FOUND)
                {
                    outcome = outcome.and(Err(error));
                    break;
                }
            }
        }
        outcome
    }
}
