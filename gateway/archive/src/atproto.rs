//! A client for the parts of ATProto that the archive needs: identities, reading repositories, and
//! OAuth. Every address but the PLC directory's comes from a stranger, and is checked by [`Network`].

mod identity;
mod jose;
mod oauth;
mod repository;

use std::time::{Duration, Instant};

use lofleet_api::WebUrl;
use lofleet_api::gateway::{Did, archive::Settings};
use lofleet_web::{Reach, Web, WebError};
use lofleet_wire::Bytes;
use quick_cache::sync::Cache;
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

pub(crate) use self::identity::Account;
pub(crate) use self::jose::SigningKey;
pub(crate) use self::oauth::{Grant, OAuth, Pending};
pub(crate) use self::repository::{Listed, Repository};

const DEADLINE: Duration = Duration::from_secs(20);
/// A page of a hundred items is a tenth of this.
const MAX_ANSWER_BYTES: usize = 4 * 1024 * 1024;
const MAX_CACHED_ACCOUNTS: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub(crate) enum AtError {
    #[error(transparent)]
    Web(#[from] WebError),
    #[error("{url} answers {status}: {code:.60} {message:.200}")]
    Refused { url: String, status: StatusCode, code: String, message: String },
    /// It has no cause, since that could quote a token.
    #[error("{0} gives an answer that does not follow ATProto")]
    Malformed(String),
    #[error("{0} is plain HTTP, which is taken only on this machine")]
    Insecure(String),
    #[error("the document of {0} names no PDS, or is another's")]
    NoPds(Did),
    #[error("{0:.260} is not the handle or the DID of an account")]
    UnknownHandle(String),
    #[error("{0} has more records in {1} than are read")]
    TooMany(Did, &'static str),
    #[error("the PDS of {0} has gone back to an older revision")]
    Rewound(Did),
    #[error("the sign-in was answered by another server, or for another account")]
    Impostor,
    #[error("{0} must sign in on this instance")]
    SignedOut(Did),
}

pub(crate) struct Network {
    guarded: Web,
    trusted: Web,
    plc_directory: WebUrl,
    accounts: Cache<Did, (Instant, Account)>,
}

struct Answer {
    url: String,
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
}

/// XRPC's form, and OAuth's.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Fault {
    error: String,
    message: Option<String>,
    error_description: Option<String>,
}

impl Network {
    pub(crate) fn new(settings: &Settings) -> Self {
        let reach = Reach::new("archive.allow", settings.allow.clone(), Vec::new());
        Self {
            guarded: Web::direct(Some(reach)),
            trusted: Web::direct(None),
            plc_directory: settings.plc_directory.clone(),
            accounts: Cache::new(MAX_CACHED_ACCOUNTS),
        }
    }

    async fn exchange(
        &self,
        method: Method,
        url: &Url,
        prepare: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer, AtError> {
        require_secure(url)?;
        Answer::of(&self.guarded, method, url, prepare).await
    }

    async fn get<T: DeserializeOwned>(&self, url: &Url) -> Result<T, AtError> {
        self.exchange(Method::GET, url, |request| request).await?.json()
    }
}

fn require_secure(url: &Url) -> Result<(), AtError> {
    let is_secure = url.scheme() == "https"
        || (url.scheme() == "http" && lofleet_api::gateway::archive::is_loopback(url));
    is_secure.then_some(()).ok_or_else(|| AtError::Insecure(lofleet_web::shown(url)))
}

impl Answer {
    async fn of(
        web: &Web,
        method: Method,
        url: &Url,
        prepare: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Self, AtError> {
        let exchange = async {
            let answer = web.send(method, url, prepare).await?;
            let (status, headers) = (answer.status(), answer.headers().clone());
            let body = lofleet_web::body(answer, MAX_ANSWER_BYTES).await?;
            Ok(Self { url: lofleet_web::shown(url), status, headers, body })
        };
        tokio::time::timeout(DEADLINE, exchange).await.map_err(|_| WebError::silent(url))?
    }

    fn fault(&self) -> Option<Fault> {
        (!self.status.is_success()).then(|| serde_json::from_slice(&self.body).unwrap_or_default())
    }

    fn success(self) -> Result<Self, AtError> {
        let Some(Fault { error: code, message, error_description }) = self.fault() else {
            return Ok(self);
        };
        let message = message.or(error_description).unwrap_or_default();
        Err(AtError::Refused { url: self.url, status: self.status, code, message })
    }

    fn json<T: DeserializeOwned>(self) -> Result<T, AtError> {
        let Self { url, body, .. } = self.success()?;
        serde_json::from_slice(&body).map_err(|_| AtError::Malformed(url))
    }
}

impl AtError {
    /// Whether a server refused with this error's name.
    pub(crate) fn is(&self, name: &str) -> bool {
        matches!(self, Self::Refused { code, status, .. } if code == name && status.is_client_error())
    }

    pub(crate) fn is_unauthorized(&self) -> bool {
        matches!(self, Self::Refused { status: StatusCode::UNAUTHORIZED, .. })
    }
}
