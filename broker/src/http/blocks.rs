//! The HTTP object store: blocks by overlay and id, for the holder of a login's token.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use lofleet_distribution::range::{self, Wanted};
use lofleet_store::Overlay;
use lofleet_wire::limits::MAX_BLOCK_BYTES;
use lofleet_wire::{Block, Digest, Raw, ResultCode, Wire};

use super::bearer_token;
use crate::budget::Allowance;
use crate::context::Context;
use crate::gate::Ticket;
use crate::login::Login;
use crate::outbox::holding;
use crate::refusal::{Outcome, Refusal, within};
use crate::session::BODY_DEADLINE;

const BLOCK_HEADERS: [(HeaderName, HeaderValue); 3] = [
    (header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream")),
    (header::ACCEPT_RANGES, HeaderValue::from_static("bytes")),
    (header::CACHE_CONTROL, HeaderValue::from_static("private, max-age=31536000, immutable")),
];

/// A block that a login may reach.
struct Target {
    login: Login,
    allowance: Arc<Allowance>,
    overlay: Overlay,
    id: Digest,
}

impl Target {
    async fn of(
        context: &Context,
        ticket: &Ticket,
        headers: &HeaderMap,
        (overlay, id): &(String, String),
        is_write: bool,
    ) -> Outcome<Self> {
        let unknown =
            || Refusal::new(ResultCode::BAD_SIGNATURE, "this needs the token of a current login");
        let token = bearer_token(headers).ok_or_else(unknown)?;
        let login = Login::from_token(token, &context.token_key, context.store.now())
            .ok_or_else(unknown)?;
        // The account may be newer than this replica's copy of the directory.
        if login.account(&context.store.directory()).is_none() {
            login.account(&*context.store.fresh_directory().await?).ok_or_else(unknown)?;
        }
        ticket.admit();
        let allowance = context.budgets.of(login.user);
        allowance.pace().await;
        let parse = |what, text: &str| {
            text.parse().map_err(|error| Refusal::bad_value(format!("the {what} id: {error}")))
        };
        let (name, id) = (parse("overlay", overlay)?, parse("block", id)?);
        let overlay = context.joins.find(&context.store, &login, name, is_write).await?;
        Ok(Self { login, allowance, overlay, id })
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
        let Target { allowance, overlay, id, .. } =
            Target::of(&context, &ticket, &headers, &path, false).await?;
        let found =
            context.federation.find(overlay, id).await?.ok_or_else(|| Refusal::no_block(id))?;
        let (size, etag) = (found.size(), format!("\"{id}\""));
        let wanted = range::wanted(&headers, &etag, size as u64);
        let etag = [(header::ETAG, etag)];
        let part = match wanted {
            Wanted::Nothing => {
                return Ok((StatusCode::NOT_MODIFIED, BLOCK_HEADERS, etag).into_response());
            }
            _ if method == Method::HEAD => {
                return Ok((BLOCK_HEADERS, etag, [(header::CONTENT_LENGTH, size)]).into_response());
            }
            Wanted::Unsatisfiable => {
                let range = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
                return Ok((StatusCode::RANGE_NOT_SATISFIABLE, range).into_response());
            }
            Wanted::Whole => None,
            Wanted::Part(part) => Some(part.start as usize..part.end as usize),
        };
        let room = allowance.outgoing(size).await;
        let block = holding(context.store.read(found).await?, room);
        context.metrics.sent_bytes.inc_by(part.as_ref().map_or(size, |part| part.len()) as u64);
        let Some(part) = part else { return Ok((BLOCK_HEADERS, etag, block).into_response()) };
        let range =
            [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", part.start, part.end - 1))];
        Ok((StatusCode::PARTIAL_CONTENT, BLOCK_HEADERS, etag, range, block.slice(part))
            .into_response())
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
        let Target { login, allowance, overlay, id } =
            Target::of(&context, &ticket, &headers, &path, true).await?;
        let declared = hyper::body::Body::size_hint(&body).exact();
        let size = declared.map_or(MAX_BLOCK_BYTES, |size| size.try_into().unwrap_or(usize::MAX));
        within(size, MAX_BLOCK_BYTES, "bytes in a block")?;
        let reading = tokio::time::timeout(BODY_DEADLINE, read(body, size));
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
        Ok((StatusCode::CREATED, [(header::ETAG, format!("\"{id}\""))]).into_response())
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
