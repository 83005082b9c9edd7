//! Serves the files of items that are held. None can run as a page of this site.

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{
    CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE,
};
use axum::response::IntoResponse;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Reply, Shared, Site};
use crate::Failure;
use crate::kubo::KuboError;
use crate::names::{Cid, ItemId};
use crate::view::ItemView;

pub(super) const PICTURE_TYPES: [&str; 5] =
    ["image/png", "image/jpeg", "image/gif", "image/webp", "image/avif"];

pub(super) fn preview_type(item: &ItemView) -> Option<&'static str> {
    PICTURE_TYPES.into_iter().find(|it| item.preview_type.as_deref() == Some(it))
}

pub(super) async fn file(State(site): Shared, id: ItemId) -> Reply {
    let item = held(&site, &id)?;
    let name = item.file_name.unwrap_or(item.cid1.to_string());
    let saved =
        format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(&name, NON_ALPHANUMERIC));
    send(&site, item.cid1, "application/octet-stream", saved).await
}

pub(super) async fn preview(State(site): Shared, id: ItemId) -> Reply {
    let item = held(&site, &id)?;
    let media_type = preview_type(&item).ok_or(Failure::Absent("this item has no picture"))?;
    send(&site, item.cid2, media_type, "inline".into()).await
}

fn held(site: &Site, id: &ItemId) -> Result<ItemView, Failure> {
    let item = Some(site.archive.view(id)?).filter(ItemView::is_pinned);
    item.ok_or(Failure::Absent("this instance does not hold that item"))
}

async fn send(site: &Site, cid: Cid, media_type: &str, disposition: String) -> Reply {
    // Anyone can read these, and Kubo's address is the operator's own affair.
    let answer = match site.archive.kubo.cat(cid).await {
        Ok(answer) => answer,
        Err(KuboError::Refused(_)) => {
            let _ = site.archive.recheck(cid).await;
            return Err(Failure::Unavailable("this instance's Kubo has lost it, or it is no file"));
        }
        Err(_) => return Err(Failure::Unavailable("this instance's Kubo does not answer")),
    };
    let headers = [
        (CONTENT_TYPE, media_type.into()),
        (CONTENT_DISPOSITION, disposition),
        (CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'".into()),
    ];
    // Kubo reports a failure only in a trailer, so the length is what shows a file to be cut short.
    let length = answer.headers().get("x-content-length").map(|it| [(CONTENT_LENGTH, it.clone())]);
    Ok((headers, length, Body::from_stream(answer.bytes_stream())).into_response())
}
