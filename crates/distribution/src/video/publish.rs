//! A publisher's [`Studio`]: puts films on servers, changes who may see them, and withdraws them.

use std::path::PathBuf;

use futures::{StreamExt, TryStreamExt, stream};
use lofleet_api::distribution::{Label, WebUrl};
use lofleet_web::Web;
use lofleet_wire::Sha256;
use reqwest::header::AUTHORIZATION;
use reqwest::{Method, StatusCode};
use serde_json::json;

use super::encode::encode;
use super::play::{catalogue_of, event_of, key_of};
use super::{Film, FilmId, Publication, SEGMENT_TYPE, VideoError, Viewer};
use crate::blossom::Server;
use crate::events::{Fields, kind, tag};
use crate::tokens::HttpCall;
use crate::{Content, Identity, WebError, disk, now};

const UPLOADS_AT_ONCE: usize = 4;
const MAX_ANSWER_BYTES: usize = 4096;

pub struct NewFilm {
    pub file: PathBuf,
    pub title: String,
    pub viewers: Vec<Viewer>,
    /// Whether its streams are used as they are.
    pub copies_streams: bool,
    pub ffmpeg: PathBuf,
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

    /// Replaces any film of this name. Gives the count of segments.
    pub async fn publish(&self, new: &NewFilm) -> Result<usize, VideoError> {
        // First, so that a server which will refuse does so before the conversion.
        let earlier = self.earlier().await?;
        let encoded = encode(new).await?;
        let (segments, list) = (&encoded.catalogue.segments, json!(encoded.catalogue).to_string());
        let (path, catalogue) =
            (encoded.folder.path().join("catalogue"), Content::of(list.as_bytes()));
        disk::replace(&path, list.as_bytes())?;
        let microseconds: u64 =
            segments.iter().map(|segment| u64::from(segment.microseconds)).sum();
        let film = Film {
            id: self.id.clone(),
            title: new.title.clone(),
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
            let _ = self.delete(Vec::from_iter(segments.iter().map(|it| it.content.sha256))).await;
            return Err(error);
        }
        let event = film.sign(&self.identity, earlier.next_time.max(now()));
        self.hand_over(Publication { event, key: Some(encoded.key), viewers: new.viewers.clone() })
            .await?;
        self.delete(earlier.blobs).await?;
        Ok(segments.len())
    }

    /// Whoever has had the key can go on using it. Publishing again makes a new one.
    pub async fn set_viewers(&self, viewers: Vec<Viewer>) -> Result<(), VideoError> {
        let Earlier { next_time, film, .. } = self.earlier().await?;
        let film = film.ok_or_else(|| VideoError::NoFilm(self.id.clone()))?;
        let key = key_of(&self.web, &self.identity, &film).await?;
        let event = film.sign(&self.identity, next_time.max(now()));
        self.hand_over(Publication { event, key: Some(key), viewers }).await
    }

    /// Deletes its key and its blobs from the servers. Seeds keep theirs until their retention ends.
    pub async fn remove(&self) -> Result<(), VideoError> {
        let Earlier { next_time, film, blobs } = self.earlier().await?;
        film.ok_or_else(|| VideoError::NoFilm(self.id.clone()))?;
        let event = self.identity.sign(
            kind::VIDEO,
            next_time.max(now()),
            vec![tag("d", &self.id.name)],
            "",
        );
        self.hand_over(Publication { event, key: None, viewers: Vec::new() }).await?;
        Ok(self.delete(blobs).await?)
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

    async fn hand_over(&self, publication: Publication) -> Result<(), VideoError> {
        let body = json!(publication).to_string();
        for server in &self.servers {
            let url = self.id.url(&server.url, &[]);
            let token =
                HttpCall { method: "PUT", body: body.as_bytes() }.sign(&self.identity, &url, now());
            let signed =
                |it: reqwest::RequestBuilder| it.header(AUTHORIZATION, token).body(body.clone());
            self.web.call(Method::PUT, &url, MAX_ANSWER_BYTES, signed).await?;
        }
        Ok(())
    }

    async fn delete(&self, blobs: Vec<Sha256>) -> Result<(), WebError> {
        for server in &self.servers {
            for &blob in &blobs {
                match server.delete(blob).await {
                    Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => {}
                    deleted => deleted?,
                }
            }
        }
        Ok(())
    }
}
