//! Conditional and partial requests (RFC 9110).

use std::ops::Range;

use axum::http::header::{ETAG, IF_MATCH, IF_NONE_MATCH, IF_RANGE, RANGE};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};

use super::problem::{Answer, Problem};

/// What a request's conditions are held against.
pub(super) struct Current<'a> {
    pub(super) name: &'a str,
    pub(super) version: Option<String>,
    pub(super) exists: bool,
}

impl Current<'_> {
    pub(super) fn etag(&self) -> String {
        format!("\"{}\"", self.version.as_deref().unwrap_or_default())
    }

    pub(super) fn check_write(&self, headers: &HeaderMap) -> Answer<()> {
        self.check_read(headers)?.map_or(Ok(()), |_| Err(self.unexpected()))
    }

    /// Gives the answer if the caller has this version already.
    pub(super) fn check_read(&self, headers: &HeaderMap) -> Answer<Option<Response>> {
        if self.is_named(headers, IF_MATCH) == Some(false) {
            return Err(self.unexpected());
        }
        let is_known = self.is_named(headers, IF_NONE_MATCH) == Some(true);
        Ok(is_known.then(|| (StatusCode::NOT_MODIFIED, [(ETAG, self.etag())]).into_response()))
    }

    /// The part of `length` bytes that is asked for. It is empty if it lies beyond them.
    pub(super) fn range(&self, headers: &HeaderMap, length: u64) -> Answer<Option<Range<u64>>> {
        let is_current = headers.get(IF_RANGE).is_none_or(|tag| *tag == self.etag());
        let Some(range) = headers.get(RANGE).filter(|_| is_current) else { return Ok(None) };
        let parse = || match range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')? {
            ("", count) => Some(length.saturating_sub(count.parse().ok()?)..length),
            (first, "") => Some(first.parse().ok()?..length),
            (first, last) => {
                let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
                (first <= last).then(|| first..last.saturating_add(1).min(length))
            }
        };
        let one = parse().filter(|_| headers.get_all(RANGE).iter().count() == 1);
        one.map(Some).ok_or_else(|| Problem::bad("`Range` takes one range, such as bytes=0-499"))
    }

    /// `None` if there is no such header.
    fn is_named(&self, headers: &HeaderMap, header: HeaderName) -> Option<bool> {
        let lines = headers.get_all(&header).iter().map(|it| it.to_str().unwrap_or_default());
        let is_it = |tag: &str| {
            let tag = tag.strip_prefix("W/").filter(|_| header == IF_NONE_MATCH).unwrap_or(tag);
            tag == "*" && self.exists || Some(tag.trim_matches('"')) == self.version.as_deref()
        };
        let mut tags = lines.flat_map(|line| line.split(',')).map(str::trim);
        headers.contains_key(&header).then(|| tags.any(is_it))
    }

    fn unexpected(&self) -> Problem {
        let why = format!("{} is not as you expected; read it again", self.name);
        Problem(StatusCode::PRECONDITION_FAILED, why)
    }
}
