//! The HTTP object store: blocks by overlay and id, for the holder of a login's token.

use std::sync::Arc;
use std::time::SystemTime;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use lofleet_store::Overlay;
use lofleet_wire::limits::MAX_BLOCK_BYTES;
use lofleet_wire::{Block, Digest, Raw, ResultCode, Wire};

use super::bearer_token;
use crate::context::Context;
use crate::gate::Ticket;
use crate::login::Login;
use crate::outbox::holding;
use crate::refusal::{Outcome, Refusal, within};
use crate::session::BODY_DEADLINE;

/// A block that a login may reach.
struct Target {
    login: Login,
    overlay: Overlay,
    id: Digest,
}

impl Target {
    async fn of(
        context: &Context,
        ticket: &Ticket,
        headers: &HeaderMap,
        (overlay, id): &(String, String),
    ) -> Outcome<Self> {
        let unknown =
            || Refusal::new(ResultCode::BAD_SIGNATURE, "this needs the token of a current login");
        let token = bearer_token(headers).ok_or_else(unknown)?;
        let login =
            Login::from_token(token, &context.token_key, SystemTime::now()).ok_or_else(unknown)?;
        // The account may be newer than this replica's copy of the directory.
        if login.account(&context.store.directory()).is_none() {
            login.account(&*context.store.fresh_directory().await?).ok_or_else(unknown)?;
        }
        ticket.admit();
        let parse = |what, text: &str| {
            text.parse().map_err(|error| Refusal::bad_value(format!("the {what} id: {error}")))
        };
        let (name, id) = (parse("overlay", overlay)?, parse("block", id)?);
        let overlay = context.joins.find(&context.store, &login, name).await?;
        Ok(Self { login, overlay, id })
    }
}

fn counted(context: &Context, op: &'static str, outcome: Outcome<Response>) -> Response {
    context.metrics.request(op, outcome.as_ref().map_or_else(|r| r.code, |_| ResultCode::OK));
    outcome.into_response()
}

pub(super) async fn get(
    State(context): State<Arc<Context>>,
    Extension(ticket): Extension<Arc<Ticket>>,
    Path(path): Path<(String, String)>,
    method: Method,
    headers: HeaderMap,
) -> Response {
    let answer = async {
        let Target { login, overlay, id } = Target::of(&context, &ticket, &headers, &path).await?;
        let found = context.store.find(overlay, id).await?.ok_or_else(|| Refusal::no_block(id))?;
        let about = [
            (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
            (header::CONTENT_LENGTH, found.size().to_string()),
        ];
        if method == Method::HEAD {
            return Ok(about.into_response());
        }
        let room = context.budgets.of(login.user).outgoing(found.size()).await;
        let block = context.store.read(found).await?;
        context.metrics.sent_bytes.inc_by(block.len() as u64);
        Ok((about, holding(block, room)).into_response())
    };
    counted(&context, "http_get", answer.await)
}

pub(super) async fn put(
    State(context): State<Arc<Context>>,
    Extension(ticket): Extension<Arc<Ticket>>,
    Path(path): Path<(String, String)>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let answer = async {
        let Target { login, overlay, id } = Target::of(&context, &ticket, &headers, &path).await?;
        let declared = hyper::body::Body::size_hint(&body).exact();
        let size = declared.map_or(MAX_BLOCK_BYTES, |size| size.try_into().unwrap_or(usize::MAX));
        within(size, MAX_BLOCK_BYTES, "bytes in a block")?;
        let reading = tokio::time::timeout(BODY_DEADLINE, read(body, size));
        let allowance = context.budgets.of(login.user);
        let (bytes, room) = context.budgets.admit(&allowance, size, reading).await;
        let bytes = bytes.map_err(|_| Refusal::bad_value("the body took too long"))??;
        context.metrics.received_bytes.inc_by(bytes.len() as u64);
        let block = Raw::<Block>::from_bytes(bytes);
        let block = block
            .map_err(|error| Refusal::bad_value(format!("the body is not a block: {error}")))?;
        if block.id() != id {
            return Err(Refusal::bad_value(format!("the body's id is {}, not {id}", block.id())));
        }
        // The room is held until the store is done, even if the client goes away.
        let store = context.store.clone();
        let stored =
            async move { (store.put(store.author(login.user, overlay), block).await, room).0 };
        tokio::spawn(stored).await.map_err(|_| Refusal::closing())??;
        Ok(StatusCode::CREATED.into_response())
    };
    counted(&context, "http_put", answer.await)
}

async fn read(body: Body, size: usize) -> Outcome<Vec<u8>> {
    let (mut bytes, mut pieces) = (Vec::with_capacity(size), body.into_data_stream());
    while let Some(piece) = pieces.next().await {
        let piece = piece.map_err(|_| Refusal::bad_value("the body was cut short"))?;
        within(bytes.len() + piece.len(), MAX_BLOCK_BYTES, "bytes in a block")?;
        bytes.extend_from_slice(&piece);
    }
    Ok(bytes)
}
