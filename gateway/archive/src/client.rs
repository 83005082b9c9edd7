//! Calls an instance's API: the [`Client`], and the [`Login`] that a command keeps.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use lofleet_api::gateway::Address;
use lofleet_api::gateway::archive::is_loopback;
use lofleet_api::{WebUrl, files};
use lofleet_web::{Web, WebError};
use reqwest::header::ACCEPT;
use reqwest::multipart::{Form, Part};
use reqwest::{Body, Method, RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio_util::io::ReaderStream;

use crate::names::ItemId;
use crate::records::{Entry, Instance, check_text};
use crate::view::{Details, ItemView, Page, RosterView, SessionView};

const LOGIN_FILE: &str = "archive.json";
const LOGIN_VERSION: u32 = 1;
const TOKEN_DIGITS: usize = 64;
const MAX_ANSWER_BYTES: usize = 32 * 1024 * 1024;
/// For all but uploads and downloads.
const DEADLINE: Duration = Duration::from_secs(180);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(transparent)]
    Web(#[from] WebError),
    #[error("{0}")]
    Refused(String),
    #[error("you are not signed in to {0}; run `lofleet archive login {0}`")]
    SignedOut(String),
    #[error("cannot use {path}")]
    File { path: PathBuf, source: io::Error },
}

/// It has no `Debug`, since the token is a secret.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Login {
    version: u32,
    pub url: WebUrl,
    token: String,
}

pub struct Upload<'a> {
    /// Without one, an item keeps its title, and a new one has the file's name.
    pub title: Option<&'a str>,
    /// Without one, or with an empty one, an item keeps its own, unless it `clears_description`.
    pub description: Option<&'a str>,
    pub clears_description: bool,
    pub file: &'a Path,
    pub preview: Option<&'a Path>,
}

pub struct Client {
    web: Web,
    url: WebUrl,
    token: Option<String>,
}

fn file_error(path: &Path) -> impl Fn(io::Error) -> ClientError {
    move |source| ClientError::File { path: path.into(), source }
}

impl Login {
    /// A token goes nowhere in the clear.
    pub fn check_address(url: &WebUrl) -> Result<(), ClientError> {
        let problem = format!("{url} is plain HTTP, over which others could read your token");
        let is_safe = url.0.scheme() == "https" || is_loopback(&url.0);
        is_safe.then_some(()).ok_or(ClientError::Refused(problem))
    }

    pub fn new(url: WebUrl, token: &str) -> Result<Self, ClientError> {
        Self::check_address(&url)?;
        let token = token.replace(lofleet_wire::text::is_blank, "").to_ascii_lowercase();
        if token.len() != TOKEN_DIGITS || !token.bytes().all(|it| it.is_ascii_hexdigit()) {
            let problem = format!("a token has {TOKEN_DIGITS} hex digits; copy it whole");
            return Err(ClientError::Refused(problem));
        }
        Ok(Self { version: LOGIN_VERSION, url, token })
    }

    pub fn load(home: &Path) -> Result<Option<Self>, ClientError> {
        let path = home.join(LOGIN_FILE);
        let read = || {
            let login: serde_json::Value = serde_json::from_slice(&std::fs::read(&path)?)?;
            if login["version"] != LOGIN_VERSION {
                return Err(io::Error::other("its format needs a newer version of Lofleet"));
            }
            Ok(Self::deserialize(login)?)
        };
        match read() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).map_err(file_error(&path)),
        }
    }

    pub fn save(&self, home: &Path) -> Result<(), ClientError> {
        let (path, text) = (home.join(LOGIN_FILE), format!("{}\n", serde_json::json!(self)));
        files::make_private_folder(home)
            .and_then(|()| files::replace(&path, text.as_bytes(), files::PRIVATE))
            .map_err(file_error(&path))
    }

    pub fn forget(home: &Path) -> Result<(), ClientError> {
        let path = home.join(LOGIN_FILE);
        std::fs::remove_file(&path).map_err(file_error(&path))
    }
}

impl Client {
    /// The token goes only to the instance that gave it.
    pub fn new(url: WebUrl, login: Option<&Login>) -> Self {
        let token = login.filter(|login| login.url == url).map(|login| login.token.clone());
        let web = if is_loopback(&url.0) { Web::direct(None) } else { Web::anywhere() };
        Self { web, url, token }
    }

    pub fn page_of(&self, id: &ItemId) -> String {
        format!("{}/items/{}", self.url, id.path())
    }

    pub async fn session(&self) -> Result<SessionView, ClientError> {
        self.call(Method::GET, &["session"], |it| it).await
    }

    pub async fn sign_out(&self) -> Result<(), ClientError> {
        self.call(Method::DELETE, &["session"], |it| it).await
    }

    /// The newest first.
    pub async fn items(&self, most: usize) -> Result<Vec<ItemView>, ClientError> {
        let (mut all, mut skip) = (Vec::new(), Some(0));
        while let Some(skipped) = skip.filter(|_| all.len() < most) {
            let page: Page =
                self.call(Method::GET, &["items"], |it| it.query(&[("skip", skipped)])).await?;
            skip = page.next.filter(|_| !page.items.is_empty());
            all.extend(page.items);
        }
        all.truncate(most);
        Ok(all)
    }

    pub async fn item(&self, id: &ItemId) -> Result<ItemView, ClientError> {
        self.call(Method::GET, &["items", id.did.as_str(), &id.key.to_string()], |it| it).await
    }

    pub async fn upload(&self, upload: Upload<'_>) -> Result<ItemView, ClientError> {
        let Upload { title, description, clears_description, file, preview } = upload;
        check_text(title.map(str::trim), description.map(str::trim))
            .map_err(ClientError::Refused)?;
        let mut form = Form::new().percent_encode_noop();
        let clears = clears_description.then_some("true");
        for (name, text) in
            [("title", title), ("description", description), ("noDescription", clears)]
        {
            form = text.into_iter().fold(form, |form, text| form.text(name, text.to_owned()));
        }
        form = form.part("file", part(file).await?);
        if let Some(preview) = preview {
            form = form.part("preview", part(preview).await?);
        }
        // A refusal that came while the file is sent would look like a broken connection.
        self.session().await?;
        self.send(Method::POST, &["items"], |it| it.multipart(form)).await
    }

    /// It never replaces a file, and leaves none that is cut short.
    pub async fn download(&self, id: &ItemId, to: &Path) -> Result<(), ClientError> {
        let url = self.url.below(["items", id.did.as_str(), &id.key.to_string(), "file"]);
        if to.symlink_metadata().is_ok() {
            return Err(file_error(to)(io::Error::other("it exists; name another with -o")));
        }
        let answer = self.web.send(Method::GET, &url, |it| it.header(ACCEPT, "application/json"));
        let mut answer = lofleet_web::success(answer.await?).await?;
        let folder = std::path::absolute(to).map_err(file_error(to))?.with_file_name("");
        let readable = std::os::unix::fs::PermissionsExt::from_mode(0o666);
        let draft = tempfile::Builder::new().permissions(readable).tempfile_in(folder);
        let (file, draft) = draft.map_err(file_error(to))?.into_parts();
        let mut file = tokio::fs::File::from(file);
        while let Some(part) = lofleet_web::next_part(&mut answer).await? {
            file.write_all(&part).await.map_err(file_error(to))?;
        }
        file.flush().await.and(file.sync_all().await).map_err(file_error(to))?;
        draft.persist_noclobber(to).map_err(|failed| file_error(to)(failed.error))
    }

    pub async fn withdraw(&self, id: &ItemId) -> Result<(), ClientError> {
        self.call(Method::DELETE, &["items", id.did.as_str(), &id.key.to_string()], |it| it).await
    }

    pub async fn roster(&self) -> Result<RosterView, ClientError> {
        self.call(Method::GET, &["roster"], |it| it).await
    }

    pub async fn allow(&self, account: &str, name: Option<String>) -> Result<Entry, ClientError> {
        let details = Details { name, account: None };
        self.call(Method::PUT, &["allowlist", account], |it| it.json(&details)).await
    }

    pub async fn deny(&self, account: &str) -> Result<Entry, ClientError> {
        self.call(Method::DELETE, &["allowlist", account], |it| it).await
    }

    pub async fn bind(
        &self,
        gateway: Address,
        account: Option<String>,
        name: Option<String>,
    ) -> Result<Instance, ClientError> {
        let details = Details { name, account };
        self.call(Method::PUT, &["instances", &gateway.to_string()], |it| it.json(&details)).await
    }

    pub async fn unbind(&self, gateway: Address) -> Result<Instance, ClientError> {
        self.call(Method::DELETE, &["instances", &gateway.to_string()], |it| it).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &[&str],
        prepare: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<T, ClientError> {
        self.send(method, path, |request| prepare(request).timeout(DEADLINE)).await
    }

    async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &[&str],
        prepare: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<T, ClientError> {
        let url = self.url.below(["api", "v0"].iter().chain(path).copied());
        let with_token = |request| self.token.iter().fold(request, RequestBuilder::bearer_auth);
        let answer = self.web.send(method, &url, |request| prepare(with_token(request))).await?;
        let (status, body) = (answer.status(), lofleet_web::body(answer, MAX_ANSWER_BYTES).await?);
        let (body, strange) = (if body.is_empty() { b"null" } else { &body[..] }, |_| {
            ClientError::Refused(format!("{} answers {status}, and not as an archive", self.url))
        });
        match status {
            StatusCode::UNAUTHORIZED => Err(ClientError::SignedOut(self.url.to_string())),
            _ if status.is_success() => serde_json::from_slice(body).map_err(strange),
            _ => {
                let lofleet_api::ErrorBody { error } =
                    serde_json::from_slice(body).map_err(strange)?;
                Err(ClientError::Refused(error))
            }
        }
    }
}

async fn part(path: &Path) -> Result<Part, ClientError> {
    let file = tokio::fs::File::open(path).await.map_err(file_error(path))?;
    if file.metadata().await.map_err(file_error(path))?.is_dir() {
        return Err(file_error(path)(io::Error::other("it is a folder; pack it into one file")));
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let name = name.replace('"', "%22").replace(|it: char| it.is_control() || it == '\\', "_");
    Ok(Part::stream(Body::wrap_stream(ReaderStream::with_capacity(file, 1 << 16))).file_name(name))
}
