//! Answers with a blob or a range of it: from the store, or while it is still being fetched.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use lofleet_store::{Blob, OpenBlob};
use lofleet_wire::Bytes;
use lofleet_wire::limits::PIECE_BYTES;

use super::library::Flight;
use super::{Context, Outcome, Refusal};
use crate::blocking;
use crate::content::read_range;
use crate::range::{self, Wanted};

/// The broker takes each part that a client reads as a sign of life.
const PART_BYTES: usize = 64 * 1024;

type Parts = BoxStream<'static, Outcome<Bytes>>;

pub(super) async fn stored(
    context: &Arc<Context>,
    blob: Blob,
    method: &Method,
    headers: &HeaderMap,
) -> Outcome<Response> {
    let (size, etag) = (blob.size, format!("\"{}\"", blob.sha256));
    let (status, range) = match range::wanted(headers, &etag, size) {
        Wanted::Nothing => {
            return Ok((StatusCode::NOT_MODIFIED, [(header::ETAG, etag)]).into_response());
        }
        _ if method == Method::HEAD => (StatusCode::OK, 0..size),
        Wanted::Whole => (StatusCode::OK, 0..size),
        Wanted::Part(range) => (StatusCode::PARTIAL_CONTENT, range),
        Wanted::Unsatisfiable => {
            let refusal = Refusal::new(
                StatusCode::RANGE_NOT_SATISFIABLE,
                format!("the blob has {size} bytes"),
            );
            return Ok(
                ([(header::CONTENT_RANGE, format!("bytes */{size}"))], refusal).into_response()
            );
        }
    };
    let about = [
        (header::CONTENT_TYPE, blob.media_type.clone()),
        (header::CONTENT_LENGTH, (range.end - range.start).to_string()),
        (header::ACCEPT_RANGES, "bytes".into()),
        (header::CACHE_CONTROL, "public, max-age=31536000, immutable".into()),
        (header::ETAG, etag),
    ];
    if method == Method::HEAD {
        return Ok(about.into_response());
    }
    let part = (status != StatusCode::OK).then(|| {
        [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))]
    });
    let open = context.store.open_blob(blob).await?;
    Ok((status, part, about, body(context, pieces(context, open, range))).into_response())
}

/// The last byte waits until the whole has been checked, so a client never gets all of a wrong blob.
pub(super) fn arriving(context: &Arc<Context>, flight: Flight, size: u64) -> Response {
    let (restarts, shared) = (flight.progress.borrow().restarts, context.clone());
    let steps = stream::try_unfold(Some((flight, 0)), move |state| {
        let context = shared.clone();
        async move {
            let Some((mut flight, sent)) = state else { return Outcome::Ok(None) };
            let next = next_unchecked(&mut flight, sent..size.saturating_sub(1)).await;
            // What was sent is not the start of the blob after all.
            if flight.progress.borrow().restarts != restarts && sent + next.len() as u64 > 0 {
                return Err(Refusal::unavailable("a source gave wrong bytes"));
            }
            if next.is_empty() {
                let open = context.store.open_blob(flight.outcome.await?).await?;
                let is_same = flight.progress.borrow().restarts == restarts || sent == 0;
                let rest =
                    (is_same && open.blob.size == size).then(|| pieces(&context, open, sent..size));
                return Ok(Some((
                    rest.ok_or_else(|| Refusal::unavailable("a source gave wrong bytes"))?,
                    None,
                )));
            }
            let sent = sent + next.len() as u64;
            Ok(Some((stream::iter([Ok(next)]).boxed(), Some((flight, sent)))))
        }
    });
    let about = [
        (header::CONTENT_TYPE, crate::blossom::OCTETS.into()),
        (header::CONTENT_LENGTH, size.to_string()),
    ];
    (about, body(context, steps.try_flatten().boxed())).into_response()
}

/// Some of `range`, once it has come. Empty if there is no more to be had from the flight's file.
async fn next_unchecked(flight: &mut Flight, range: Range<u64>) -> Bytes {
    let has_more = flight.progress.wait_for(|it| it.bytes > range.start || range.is_empty());
    let end = has_more
        .await
        .map_or(0, |progress| progress.bytes)
        .min(range.end)
        .min(range.start + PIECE_BYTES);
    let Some(file) = flight.file.upgrade() else { return Bytes::new() };
    blocking(move || read_range(&file, range.start..end)).await.unwrap_or_default()
}

fn pieces(context: &Arc<Context>, open: OpenBlob, range: Range<u64>) -> Parts {
    let shared = Arc::new((context.store.clone(), open));
    let indexes = range.start / PIECE_BYTES..range.end.div_ceil(PIECE_BYTES);
    let read = move |index| {
        let (shared, start, range) = (shared.clone(), index * PIECE_BYTES, range.clone());
        async move {
            let piece = shared.0.piece(&shared.1, index).await?;
            let end = piece.len().min((range.end - start) as usize);
            Ok(piece.slice(end.min(range.start.saturating_sub(start) as usize)..end))
        }
    };
    stream::iter(indexes).then(read).boxed()
}

fn body(context: &Arc<Context>, parts: Parts) -> Body {
    let served = context.metrics.served_by_http.clone();
    let cut =
        |bytes: Bytes| {
            let starts = (0..bytes.len()).step_by(PART_BYTES);
            stream::iter(starts.map(move |start| {
                Outcome::Ok(bytes.slice(start..bytes.len().min(start + PART_BYTES)))
            }))
        };
    let parts =
        parts.map_ok(cut).try_flatten().inspect_ok(move |part| served.inc_by(part.len() as u64));
    Body::from_stream(parts.map_err(|refusal| io::Error::other(refusal.reason)))
}
