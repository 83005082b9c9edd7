//! An HTTP client, [`Web`], that goes only where its [`Reach`] allows, also by a redirect or by DNS.

use std::error::Error;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use lofleet_api::{Allowed, ErrorBody};
use lofleet_wire::Bytes;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::redirect::Policy;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use rustls::{ClientConfig, RootCertStore};
use url::Url;

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
/// Servers close an idle connection after as little as two seconds, and a request that meets that fails.
const IDLE_LIFETIME: Duration = Duration::from_secs(1);
/// For the head of an answer, and for each part of its body.
pub const SILENCE_DEADLINE: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 5;
const MAX_REASON_BYTES: usize = 4096;
const MAX_REASON_CHARS: usize = 300;

pub static TLS: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let config =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().expect("ring has these versions");
    config.with_root_certificates(roots).with_no_client_auth().into()
});

#[derive(Debug, thiserror::Error)]
pub enum WebError {
    #[error(transparent)]
    Barred(#[from] Barred),
    #[error("{url} cannot be reached")]
    Unreachable { url: String, source: Box<dyn Error + Send + Sync> },
    #[error("{url} answers {status}{reason}")]
    Refused { url: String, status: StatusCode, reason: String },
    #[error("{url} gives {problem}")]
    Unexpected { url: String, problem: &'static str },
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{host} is not within {setting}")]
pub struct Barred {
    host: String,
    setting: &'static str,
}

impl WebError {
    pub fn status(&self) -> Option<StatusCode> {
        if let Self::Refused { status, .. } = self { Some(*status) } else { None }
    }

    /// Whether asking again may help.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Unreachable { .. })
            || self.status().is_some_and(|it| it.is_server_error() || it.as_u16() == 429)
    }

    pub fn unexpected(url: &Url, problem: &'static str) -> Self {
        Self::Unexpected { url: shown(url), problem }
    }

    pub fn silent(url: &Url) -> Self {
        Self::Unreachable { url: shown(url), source: "it does not answer in time".into() }
    }

    pub fn of(url: &Url, error: reqwest::Error) -> Self {
        let causes = std::iter::successors(error.source(), |&cause| cause.source());
        if let Some(barred) = causes.clone().find_map(|cause| cause.downcast_ref::<Barred>()) {
            return barred.clone().into();
        }
        let cause = causes.last().map(ToString::to_string);
        let source = cause.unwrap_or_else(|| error.without_url().to_string()).into();
        Self::Unreachable { url: shown(url), source }
    }
}

/// A query may hold a credential.
pub fn shown(url: &Url) -> String {
    url[..url::Position::AfterPath].into()
}

/// In lower case, with no brackets or final dot.
pub fn bare_host(url: &Url) -> String {
    url.host_str().unwrap_or_default().trim_matches(['[', ']', '.']).to_ascii_lowercase()
}

#[derive(Clone)]
pub struct Reach {
    setting: &'static str,
    networks: Vec<Allowed>,
    hosts: Vec<String>,
}

impl Reach {
    /// `setting` is what a refusal names. `hosts` are those that the admin named, at any address.
    pub fn new(setting: &'static str, networks: Vec<Allowed>, hosts: Vec<String>) -> Self {
        Self { setting, networks, hosts }
    }

    pub fn has_networks(&self) -> bool {
        !self.networks.is_empty()
    }

    fn bars(&self, host: String) -> Barred {
        Barred { host, setting: self.setting }
    }

    pub fn has(&self, address: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(address))
    }

    /// Names are checked when they are resolved.
    fn check(&self, url: &Url) -> Result<(), Barred> {
        let host = bare_host(url);
        let is_within = host.parse().map_or(true, |address| self.has(address));
        if is_within || self.hosts.contains(&host) { Ok(()) } else { Err(self.bars(host)) }
    }
}

struct Resolver(Arc<Reach>);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let (reach, host) = (self.0.clone(), name.as_str().trim_end_matches('.').to_owned());
        Box::pin(async move {
            let (is_named, mut found) = (reach.hosts.contains(&host), Vec::<SocketAddr>::new());
            if is_named || reach.has_networks() {
                found.extend(tokio::net::lookup_host((name.as_str(), 0)).await?);
            }
            found.retain(|address| is_named || reach.has(address.ip()));
            if found.is_empty() {
                return Err(reach.bars(host).into());
            }
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}

#[derive(Clone)]
pub struct Web {
    client: reqwest::Client,
    reach: Option<Arc<Reach>>,
}

impl Web {
    /// For what a user asked for. It takes the proxy that the environment names.
    pub fn anywhere() -> Self {
        Self::build(reqwest::Client::builder().redirect(Policy::limited(MAX_REDIRECTS)), None)
    }

    /// It takes no proxy, behind which no address could be checked.
    pub fn within(reach: Reach) -> Self {
        let reach = Arc::new(reach);
        let guard = reach.clone();
        let policy = Policy::custom(move |attempt| match guard.check(attempt.url()) {
            Err(barred) => attempt.error(barred),
            Ok(()) => Policy::limited(MAX_REDIRECTS).redirect(attempt),
        });
        let builder = reqwest::Client::builder().no_proxy().redirect(policy);
        Self::build(builder.dns_resolver(Resolver(reach.clone())), Some(reach))
    }

    /// It takes no proxy, and follows no redirect.
    pub fn direct(reach: Option<Reach>) -> Self {
        let reach = reach.map(Arc::new);
        let builder = reqwest::Client::builder().no_proxy().redirect(Policy::none());
        let guarded =
            reach.iter().fold(builder, |it, reach| it.dns_resolver(Resolver(reach.clone())));
        Self::build(guarded, reach)
    }

    fn build(builder: reqwest::ClientBuilder, reach: Option<Arc<Reach>>) -> Self {
        let builder = builder.tls_backend_preconfigured(ClientConfig::clone(&TLS));
        let builder = builder.user_agent(concat!("lofleet/", env!("CARGO_PKG_VERSION")));
        let client =
            builder.connect_timeout(CONNECT_DEADLINE).pool_idle_timeout(IDLE_LIFETIME).build();
        Self { client: client.expect("the settings are fixed and valid"), reach }
    }

    /// Gives an answer of any status. Only a GET or a HEAD has a deadline, since an upload may be long.
    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        prepare: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response, WebError> {
        self.reach.iter().try_for_each(|reach| reach.check(url))?;
        let deadline = if method.is_safe() { SILENCE_DEADLINE } else { Duration::MAX };
        let sending = prepare(self.client.request(method, url.clone())).send();
        let sent =
            tokio::time::timeout(deadline, sending).await.map_err(|_| WebError::silent(url))?;
        sent.map_err(|error| WebError::of(url, error))
    }

    /// The body of a successful answer.
    pub async fn call(
        &self,
        method: Method,
        url: &Url,
        most_bytes: usize,
        prepare: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Bytes, WebError> {
        body(success(self.send(method, url, prepare).await?).await?, most_bytes).await
    }

    pub async fn get(&self, url: &Url, most_bytes: usize) -> Result<Bytes, WebError> {
        self.call(Method::GET, url, most_bytes, |request| request).await
    }
}

pub async fn success(response: Response) -> Result<Response, WebError> {
    let (url, status) = (shown(response.url()), response.status());
    if status.is_success() {
        return Ok(response);
    }
    let given =
        response.headers().get("x-reason").and_then(|it| it.to_str().ok()).map(String::from);
    let body = body(response, MAX_REASON_BYTES).await.unwrap_or_default();
    let reason = serde_json::from_slice(&body).ok().map(|ErrorBody { error }| error).or(given);
    let reason = reason.map(|reason| format!(": {reason:.MAX_REASON_CHARS$}")).unwrap_or_default();
    Err(WebError::Refused { url, status, reason })
}

pub async fn next_part(response: &mut Response) -> Result<Option<Bytes>, WebError> {
    let part = tokio::time::timeout(SILENCE_DEADLINE, response.chunk()).await;
    let part = part.map_err(|_| WebError::silent(response.url()))?;
    part.map_err(|error| WebError::of(response.url(), error))
}

pub async fn body(mut response: Response, most_bytes: usize) -> Result<Bytes, WebError> {
    let mut body = Vec::new();
    while let Some(part) = next_part(&mut response).await? {
        if body.len() + part.len() > most_bytes {
            return Err(WebError::unexpected(response.url(), "too long an answer"));
        }
        body.extend_from_slice(&part);
    }
    Ok(body.into())
}

pub fn header_of<T: std::str::FromStr>(
    headers: &reqwest::header::HeaderMap,
    name: &str,
) -> Option<T> {
    headers.get(name)?.to_str().ok()?.trim().parse().ok()
}

#[tokio::test]
async fn a_connection_that_its_server_may_be_closing_is_not_used_again() {
    use std::io::{BufRead, BufReader, Write};

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
    // It answers once on each connection, and closes it just as a second request arrives.
    std::thread::spawn(move || {
        for stream in listener.incoming().take(2).map(Result::unwrap) {
            let mut lines = BufReader::new(&stream).lines().map_while(Result::ok);
            lines.find(String::is_empty);
            (&stream).write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok").unwrap();
            lines.next();
        }
    });
    let web = Web::direct(None);
    assert_eq!(web.get(&url, 2).await.unwrap(), "ok");
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(web.get(&url, 2).await.unwrap(), "ok");
}
