//! The archive's web page, which needs no script, and the API that commands use.

mod api;
mod download;
mod guard;
mod items;
mod layout;
mod login;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::records::LEXICONS;
use crate::{Archive, Failure};

const MAX_CONNECTIONS: usize = 512;
/// Also how long an idle connection is kept.
const HEADER_DEADLINE: Duration = Duration::from_secs(20);
const MAX_HTTP_BUFFER_BYTES: usize = 128 * 1024;
/// For all but uploads.
const MAX_BODY_BYTES: usize = 16 * 1024;
const WAIT_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(200);

struct Site {
    archive: Arc<Archive>,
    logins: login::Logins,
    uploads: Semaphore,
}

type Shared = State<Arc<Site>>;
type Reply = Result<Response, Failure>;

pub(crate) async fn serve(listener: TcpListener, archive: Arc<Archive>) {
    let uploads = Semaphore::new(upload::MAX_UPLOADS);
    let router = router(Arc::new(Site { archive, logins: Default::default(), uploads }));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_DEADLINE);
    http.max_buf_size(MAX_HTTP_BUFFER_BYTES);
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    let service = TowerToHyperService::new(router.clone());
                    connections.spawn(http.serve_connection(TokioIo::new(stream), service));
                }
                Err(_) => tokio::time::sleep(WAIT_AFTER_FAILED_ACCEPT).await,
            },
        }
    }
}

fn router(site: Arc<Site>) -> Router {
    let style = ([(CONTENT_TYPE, "text/css; charset=utf-8")], include_str!("site/style.css"));
    Router::new()
        .route("/", get(items::list))
        .route("/items/{did}/{key}", get(items::show))
        .route("/items/{did}/{key}/file", get(download::file))
        .route("/items/{did}/{key}/preview", get(download::preview))
        .route("/items/{did}/{key}/withdraw", get(items::confirm).post(items::withdraw))
        .route("/upload", get(upload::form).post(upload::submit))
        .route("/login", get(login::form).post(login::begin))
        .route("/callback", get(login::finish))
        .route("/logout", post(login::end))
        .route("/terminal", get(login::offer_token).post(login::give_token))
        .route("/style.css", get(style))
        .route("/oauth-client-metadata.json", get(client_metadata))
        .route("/lexicons/{name}", get(lexicon))
        .nest(api::PREFIX, api::routes())
        .fallback(async || Failure::Absent("there is no such page"))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(from_fn_with_state(site.clone(), guard::admit))
        .with_state(site)
}

async fn client_metadata(State(site): Shared) -> Reply {
    let metadata = site.archive.oauth.metadata();
    Ok(Json(metadata.ok_or(Failure::Absent("a client on loopback needs no document"))?)
        .into_response())
}

async fn lexicon(Path(name): Path<String>) -> Reply {
    let found = LEXICONS.iter().find(|(id, _)| *id == name.trim_end_matches(".json"));
    let (_, text) = found.ok_or(Failure::Absent("there is no such lexicon"))?;
    Ok(([(CONTENT_TYPE, "application/json")], *text).into_response())
}
