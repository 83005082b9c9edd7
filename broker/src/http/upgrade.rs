//! Turns an HTTP request into a WebSocket session.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::Response;
use hyper_util::rt::TokioIo;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;

use super::error;
use crate::context::Context;
use crate::gate::Ticket;
use crate::listener::Stream;
use crate::session;

pub(super) fn accept(context: Arc<Context>, ticket: Arc<Ticket>, mut request: Request) -> Response {
    let response = match create_response_with_body(&request, Body::empty) {
        Ok(response) => response,
        Err(cause) => {
            let advice = "this is a Lofleet broker, and a proxy before it must pass WebSockets on";
            return error(StatusCode::UPGRADE_REQUIRED, format!("{advice} ({cause})"));
        }
    };
    let upgrade = hyper::upgrade::on(&mut request);
    context.connections.clone().spawn(async move {
        // Taking the bare stream back frees the HTTP server's buffers.
        let Some((stream, unread)) = upgrade.await.ok().and_then(|upgraded| {
            let parts = upgraded.downcast::<TokioIo<Stream>>().ok()?;
            Some((parts.io.into_inner(), parts.read_buf.to_vec()))
        }) else {
            return;
        };
        session::serve(context, stream, unread, ticket).await;
    });
    response
}
