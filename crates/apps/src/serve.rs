//! The local node: a [`Server`] that holds the keys, keeps every repository in sync, and gives
//! applications and a page their content over HTTP. `serve/openapi.yaml` describes it.
//!
//! It listens on loopback alone, and answers only who shows the token in the home folder.

mod changes;
mod conditions;
mod documents;
mod files;
mod guard;
mod node;
mod problem;
mod repos;
mod strict;
mod token;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use lofleet_client::Client;
use tokio::net::TcpListener;

use self::node::Node;

/// Of any request but an upload.
const MAX_JSON_BYTES: usize = 4 * 1024 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("{0} is not a loopback address; the API gives all of your data, and has no TLS")]
    NotLoopback(SocketAddr),
    #[error("cannot listen on {address}; choose another port with --listen")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("cannot use {path}; delete it to have a new token made")]
    Token { path: PathBuf, source: io::Error },
}

pub struct Server {
    listener: TcpListener,
    pub address: SocketAddr,
    pub token: String,
    pub token_file: PathBuf,
    client: Client,
}

impl Server {
    pub async fn bind(client: &Client, address: SocketAddr) -> Result<Self, ServeError> {
        if !address.ip().is_loopback() {
            return Err(ServeError::NotLoopback(address));
        }
        let token_file = client.home().join(token::FILE);
        let token = token::load(client.home())
            .map_err(|source| ServeError::Token { path: token_file.clone(), source })?;
        let unusable = |source| ServeError::Listen { address, source };
        let listener = TcpListener::bind(address).await.map_err(unusable)?;
        let address = listener.local_addr().map_err(unusable)?;
        Ok(Self { listener, address, token, token_file, client: client.clone() })
    }

    /// All that it has answered for is on disk, so it may be ended at any time.
    pub async fn run(self) -> io::Result<()> {
        let node = Arc::new(Node::new(self.client));
        tokio::select! {
            served = axum::serve(self.listener, routes(node.clone(), self.token)) => served,
            never = node.keep_all() => match never {},
        }
    }
}

fn routes(node: Arc<Node>, token: String) -> Router {
    let text = |kind: &str, body: &'static str| {
        let kind = format!("text/{kind}; charset=utf-8");
        get(async move || ([(CONTENT_TYPE, kind)], body))
    };
    let open = Router::new()
        .route("/downloads/{ticket}", get(files::redeem_ticket))
        .route("/openapi.json", get(async || Json(&*strict::DESCRIPTION)))
        .route("/", text("html", include_str!("serve/page/index.html")))
        .route("/page.css", text("css", include_str!("serve/page/page.css")))
        .route("/page.js", text("javascript", include_str!("serve/page/page.js")))
        .route("/api.js", text("javascript", include_str!("serve/page/api.js")))
        .route_layer(middleware::from_fn(strict::refuse_unknown));
    Router::new()
        .route("/v0/me", get(repos::me))
        .route("/v0/repos", get(repos::list).post(repos::add))
        .route("/v0/repos/{repo}", get(repos::standing))
        .route("/v0/repos/{repo}/sync", post(repos::sync))
        .route("/v0/repos/{repo}/members", get(repos::members))
        .route("/v0/repos/{repo}/invitations", post(repos::invite))
        .route("/v0/repos/{repo}/files", get(files::list))
        .route(
            "/v0/repos/{repo}/files/{*name}",
            get(files::get).put(files::put).delete(files::remove),
        )
        .route("/v0/repos/{repo}/log", get(files::log))
        .route("/v0/repos/{repo}/downloads", post(files::make_ticket))
        .route("/v0/repos/{repo}/shares", post(files::share))
        .route("/v0/repos/{repo}/docs", get(documents::list))
        .route(
            "/v0/repos/{repo}/docs/{*doc}",
            get(documents::get).patch(documents::patch).delete(documents::delete),
        )
        .route("/v0/repos/{repo}/history/{*doc}", get(documents::history))
        .route(
            "/v0/repos/{repo}/conflicts/{*doc}",
            get(documents::conflicts).delete(documents::dismiss),
        )
        .route("/v0/repos/{repo}/changes", get(changes::stream))
        .route_layer(middleware::from_fn(strict::refuse_unknown))
        .route_layer(middleware::from_fn_with_state(Arc::from(token), guard::require_token))
        .merge(open)
        .layer(DefaultBodyLimit::max(MAX_JSON_BYTES))
        .layer(middleware::from_fn(problem::in_one_form))
        .layer(middleware::from_fn(problem::hear_out))
        .layer(middleware::from_fn(guard::keep_other_sites_out))
        .with_state(node)
}
