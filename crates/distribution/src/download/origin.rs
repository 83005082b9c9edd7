//! Takes the rest of a blob from an [`Origin`], by an HTTP range.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::FutureExt;
use futures::future::BoxFuture;
use lofleet_web::{self as web, Web, header_of};
use reqwest::header::{self, HeaderMap};
use reqwest::{Method, Response, StatusCode};
use url::Url;

use super::{DownloadError, Miss, Partial, Turn, Wanted};
use crate::WebError;

pub(crate) trait Origin: Send + Sync {
    /// Gives an answer of any status.
    fn get(&self, headers: HeaderMap) -> BoxFuture<'_, Result<Response, WebError>>;
}

/// A plain URL.
pub(crate) struct At(Web, Url);

impl At {
    pub(crate) fn url(web: &Web, url: Url) -> Box<dyn Origin> {
        Box::new(Self(web.clone(), url))
    }
}

impl Origin for At {
    fn get(&self, headers: HeaderMap) -> BoxFuture<'_, Result<Response, WebError>> {
        self.0.send(Method::GET, &self.1, |request| request.headers(headers)).boxed()
    }
}

pub(super) async fn take(
    origin: &dyn Origin,
    wanted: &Wanted,
    partial: &mut Partial,
    count: &AtomicU64,
) -> Turn {
    loop {
        let start = partial.len();
        let url = match append_rest(origin, wanted, partial, count).await? {
            Ok(url) => url,
            Err(miss) => return Ok(Err(miss)),
        };
        if let Some(whole) = partial.finish(wanted).await? {
            return Ok(Ok(whole));
        }
        // Otherwise the fault may be with whoever gave the start.
        if start == 0 {
            return Ok(Err(Miss::WrongBytes(url)));
        }
    }
}

/// Gives the URL that answered.
async fn append_rest(
    origin: &dyn Origin,
    wanted: &Wanted,
    partial: &mut Partial,
    count: &AtomicU64,
) -> Result<Result<String, Miss>, DownloadError> {
    let (start, mut headers) = (partial.len(), HeaderMap::new());
    if start > 0 {
        headers.extend(format!("bytes={start}-").parse().map(|range| (header::RANGE, range)));
    }
    let answer = match origin.get(headers).await {
        Ok(answer) if answer.status() == StatusCode::RANGE_NOT_SATISFIABLE => {
            return Ok(Ok(web::shown(answer.url())));
        }
        Ok(answer) => web::success(answer).await,
        failed => failed,
    };
    let mut answer = match answer {
        Ok(answer) => answer,
        Err(error) => return Ok(Err(error.into())),
    };
    let (url, (mut at, size)) = (web::shown(answer.url()), place(&answer));
    // A page that stands in for a missing file must not cost what has been fetched.
    if at > start || size.zip(wanted.size).is_some_and(|(size, wanted)| size != wanted) {
        return Ok(Err(Miss::WrongBytes(url)));
    }
    partial.check_size(size.unwrap_or(0))?;
    partial.media_type = header_of(answer.headers(), "content-type");
    while wanted.size.is_none_or(|size| at <= size) {
        let part = match web::next_part(&mut answer).await {
            Ok(Some(part)) => part,
            Ok(None) => break,
            Err(error) => return Ok(Err(error.into())),
        };
        count.fetch_add(part.len() as u64, Relaxed);
        // A server may ignore the range.
        let known = start.saturating_sub(at).min(part.len() as u64);
        at += part.len() as u64;
        partial.append(part.slice(known as usize..)).await?;
    }
    Ok(Ok(url))
}

/// Where the body starts, and the size of the whole.
fn place(answer: &Response) -> (u64, Option<u64>) {
    if answer.status() != StatusCode::PARTIAL_CONTENT {
        return (0, answer.content_length());
    }
    let range = header_of::<String>(answer.headers(), "content-range").unwrap_or_default();
    let start = range.strip_prefix("bytes ").and_then(|it| it.split('-').next()?.parse().ok());
    (start.unwrap_or(u64::MAX), range.rsplit('/').next().and_then(|size| size.parse().ok()))
}
