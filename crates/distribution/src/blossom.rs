//! The client's side of Blossom: a [`Server`], lists of servers on relays, and [`get`].

use std::path::Path;

use lofleet_api::distribution::{NostrKey, WebUrl};
use lofleet_web::Web;
use lofleet_wire::Sha256;
use reqwest::Method;
use reqwest::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio_util::io::ReaderStream;
use url::Url;

use crate::content::Content;
use crate::disk::{self, failed};
use crate::download::{At, Partial, Wanted};
use crate::events::{Fields, Query, kind, tag};
use crate::tokens::BlossomToken;
use crate::{DownloadError, Downloader, FileError, Identity, RelayError, WebError, blocking, now};

pub(crate) const OCTETS: &str = "application/octet-stream";
const MAX_ANSWER_BYTES: usize = 4 * 1024 * 1024;
const MAX_LISTED_BLOBS: usize = 1_000_000;
/// In one user's list.
pub const MAX_SERVERS: usize = 16;
const UPLOAD_BUFFER_BYTES: usize = 256 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum BlobError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Web(#[from] WebError),
    #[error("cannot get blob {0}")]
    Download(Sha256, #[source] DownloadError),
    #[error("cannot read the list of servers: {0}")]
    NoServerList(String),
}

/// BUD-02's description of a blob.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Descriptor {
    pub url: String,
    pub sha256: Sha256,
    pub size: u64,
    #[serde(default, rename = "type")]
    pub media_type: String,
    #[serde(default)]
    pub uploaded: u64,
    /// The film or release that it belongs to. A broker tells that to the uploader alone.
    #[serde(default, rename = "partOf", skip_serializing_if = "Option::is_none")]
    pub part_of: Option<String>,
}

/// A Blossom server, as one user reaches it.
pub struct Server {
    pub(crate) url: WebUrl,
    pub(crate) identity: Identity,
    pub(crate) web: Web,
}

impl Server {
    pub fn new(url: WebUrl, identity: Identity) -> Self {
        Self { url, identity, web: Web::anywhere() }
    }

    /// The default type comes from the file's name.
    pub async fn put(
        &self,
        path: &Path,
        media_type: Option<&str>,
    ) -> Result<Descriptor, BlobError> {
        let owned = path.to_owned();
        let content = blocking(move || disk::measure(&owned)).await?.content;
        let guess = mime_guess::from_path(path).first_raw();
        self.put_known(path, content, media_type.or(guess).unwrap_or(OCTETS)).await
    }

    pub(crate) async fn put_known(
        &self,
        path: &Path,
        content: Content,
        media_type: &str,
    ) -> Result<Descriptor, BlobError> {
        let (url, Content { sha256, size, .. }) = (self.url.below(["upload"]), content);
        let signed = |request: reqwest::RequestBuilder| {
            request
                .header(AUTHORIZATION, self.token("upload", Some(sha256)))
                .header("x-sha-256", sha256.to_string())
        };
        // A refusal in mid-upload would come as a broken connection, with no reason.
        let asked = self.web.call(Method::HEAD, &url, 0, |request| {
            signed(request).header("x-content-length", size).header("x-content-type", media_type)
        });
        match asked.await {
            Err(error) if !error.status().is_some_and(|it| [404, 405].contains(&it.as_u16())) => {
                return Err(error.into());
            }
            _ => {}
        }
        let file = tokio::fs::File::from_std(disk::open(path)?);
        let body =
            reqwest::Body::wrap_stream(ReaderStream::with_capacity(file, UPLOAD_BUFFER_BYTES));
        let answer = self.web.call(Method::PUT, &url, MAX_ANSWER_BYTES, |request| {
            signed(request).header(CONTENT_LENGTH, size).header(CONTENT_TYPE, media_type).body(body)
        });
        let descriptor: Descriptor = parse(&url, &answer.await?)?;
        if descriptor.sha256 != sha256 {
            return Err(WebError::unexpected(&url, "the hash of another blob").into());
        }
        Ok(descriptor)
    }

    /// What the user has uploaded, the newest first.
    pub async fn list(&self) -> Result<Vec<Descriptor>, WebError> {
        let mut all = Vec::<Descriptor>::new();
        while all.len() < MAX_LISTED_BLOBS {
            let mut url = self.url.below(["list", &self.identity.key().to_string()]);
            url.set_query(all.last().map(|last| format!("cursor={}", last.sha256)).as_deref());
            let signed =
                |it: reqwest::RequestBuilder| it.header(AUTHORIZATION, self.token("list", None));
            let answer = self.web.call(Method::GET, &url, MAX_ANSWER_BYTES, signed).await?;
            let page: Vec<Descriptor> = parse(&url, &answer)?;
            // Some servers know no cursor.
            if page.first().is_none_or(|it| all.first().is_some_and(|top| top.sha256 == it.sha256))
            {
                break;
            }
            all.extend(page);
        }
        Ok(all)
    }

    pub async fn delete(&self, blob: Sha256) -> Result<(), WebError> {
        let (url, token) = (self.url.below([&*blob.to_string()]), self.token("delete", Some(blob)));
        let signed = |request: reqwest::RequestBuilder| request.header(AUTHORIZATION, token);
        self.web.call(Method::DELETE, &url, MAX_ANSWER_BYTES, signed).await.map(drop)
    }

    /// False too if it does not say.
    pub async fn serves(&self, blob: Sha256) -> bool {
        let url = self.url.below([&*blob.to_string()]);
        self.web.send(Method::HEAD, &url, |it| it).await.is_ok_and(|it| it.status().is_success())
    }

    pub fn url(&self) -> &WebUrl {
        &self.url
    }

    fn token(&self, action: &str, blob: Option<Sha256>) -> String {
        BlossomToken::sign(&self.identity, action, &self.url.0, blob, now())
    }
}

pub(crate) fn parse<T: DeserializeOwned>(url: &Url, body: &[u8]) -> Result<T, WebError> {
    serde_json::from_slice(body).map_err(|_| WebError::unexpected(url, "an answer of another form"))
}

/// The last hash in the path of a URL, as BUD-03 finds it.
pub fn hash_in(path: &str) -> Option<Sha256> {
    let runs = path.rsplit(|c: char| !c.is_ascii_hexdigit());
    runs.into_iter().find_map(|run| run.parse().ok())
}

fn list_of(user: NostrKey) -> Query {
    Query { kind: kind::SERVER_LIST, authors: vec![user], tag: None }
}

/// The servers that a user has named on the relays.
pub async fn servers_of(downloader: &Downloader, user: NostrKey) -> Result<Vec<WebUrl>, BlobError> {
    let found = downloader.relays.query(&[list_of(user)]).await;
    let all_failed = found.problems.len() >= downloader.relays.urls().len().max(1);
    if found.events.is_empty() && all_failed {
        return Err(BlobError::NoServerList(found.problems.join("; ")));
    }
    found.problems.iter().for_each(|problem| tracing::warn!("{problem:?}"));
    let servers = found.events.iter().take(1).flat_map(|event| event.values("server"));
    Ok(servers.flat_map(str::parse).take(MAX_SERVERS).collect())
}

pub async fn name_servers(
    downloader: &Downloader,
    identity: &Identity,
    servers: &[WebUrl],
) -> Result<(), RelayError> {
    let at = downloader.relays.time_after(list_of(identity.key())).await;
    let tags = servers.iter().map(|server| tag("server", server)).collect();
    downloader.relays.publish(&identity.sign(kind::SERVER_LIST, at, tags, "")).await
}

/// Writes a blob to `path`, which has it whole or not at all. An interrupted download goes on.
pub async fn get(
    downloader: &Downloader,
    blob: Sha256,
    urls: Vec<Url>,
    path: &Path,
) -> Result<Content, BlobError> {
    let unfinished = disk::parent(path).join(format!(".{blob}.part"));
    let origins = Vec::from_iter(urls.into_iter().map(|url| At::url(&downloader.web, url)));
    let mut partial = Partial::at(&unfinished)?;
    let whole = downloader.get(&Wanted::named(blob), &origins, &mut partial).await;
    if whole.is_err() && partial.len() == 0 {
        let _ = std::fs::remove_file(&unfinished);
    }
    let whole = whole.map_err(|error| BlobError::Download(blob, error))?;
    let placed = whole.file.sync_all().and_then(|()| std::fs::rename(&unfinished, path));
    placed.map_err(failed("write", path))?;
    Ok(whole.content)
}
