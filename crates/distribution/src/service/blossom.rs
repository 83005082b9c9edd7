//! The Blossom server: BUD-01, 02, 04, 06, 11 and 12.

use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Extension, Json, Router};
use futures::StreamExt;
use lofleet_api::distribution::{NostrKey, WebUrl};
use lofleet_store::{Blob, Holder};
use lofleet_web::{SILENCE_DEADLINE, header_of};
use lofleet_wire::Sha256;
use lofleet_wire::text::describe;
use mime_guess::Mime;
use serde::Deserialize;
use tokio::time::timeout;

use super::{Context, Outcome, Refusal, Shared, Site, Uses, send, small_body};
use crate::blossom::{Descriptor, OCTETS, hash_in};
use crate::download::{At, Miss, Partial, Wanted};
use crate::tokens::BlossomToken;
use crate::video::SEGMENT_TYPE;
use crate::{DownloadError, WebError, now};

const MAX_TYPE_BYTES: usize = 128;
const MAX_MIRROR_REQUEST_BYTES: usize = 8 * 1024;
const MAX_LISTED: usize = 1000;
const MICROSECONDS: u64 = 1_000_000;
/// Where a type has several, and the usual one is not its subtype.
const EXTENSIONS: [(&str, &str); 6] = [
    (OCTETS, "bin"),
    ("text/plain", "txt"),
    ("image/jpeg", "jpg"),
    ("audio/mpeg", "mp3"),
    ("video/mp2t", "ts"),
    ("video/quicktime", "mov"),
];

pub(super) fn routes() -> Router<std::sync::Arc<Context>> {
    Router::new()
        .route("/upload", put(upload).head(may_upload))
        .route("/mirror", put(mirror))
        .route("/list/{user}", get(list))
        .route("/{blob}", get(read).delete(delete))
}

fn token(headers: &HeaderMap, site: &Site, action: &str) -> Outcome<BlossomToken> {
    Ok(BlossomToken::check(headers, action, &*site.is_own_host, now())?)
}

/// Reading needs no token, but one that is given must be good.
fn optional_token(headers: &HeaderMap, site: &Site, action: &str) -> Outcome<Option<BlossomToken>> {
    let scheme = header_of::<String>(headers, "authorization").unwrap_or_default().to_lowercase();
    scheme.starts_with("nostr ").then(|| token(headers, site, action)).transpose()
}

fn named(name: &str) -> Outcome<Sha256> {
    name.split('.').next().and_then(|hash| hash.parse().ok()).ok_or_else(Refusal::no_route)
}

fn absent(blob: Sha256) -> Refusal {
    Refusal::not_found(format!("there is no blob {blob}"))
}

async fn read(
    State(context): Shared,
    Extension(site): Extension<Site>,
    Path(name): Path<String>,
    method: Method,
    headers: HeaderMap,
) -> Outcome<Response> {
    let sha256 = named(&name)?;
    if let Some(token) = optional_token(&headers, &site, "get")?.filter(|it| !it.blobs.is_empty()) {
        token.covers(sha256)?;
    }
    let blob = context.library.find(sha256).await?.ok_or_else(|| absent(sha256))?;
    send::stored(&context, blob, &method, &headers).await
}

/// Someone who is no longer listed may still delete what they uploaded.
async fn delete(
    State(context): Shared,
    Extension(site): Extension<Site>,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Outcome<StatusCode> {
    let (sha256, token) = (named(&name)?, token(&headers, &site, "delete")?);
    token.covers(sha256)?;
    let (holder, holds) =
        (Holder::Uploader(token.signer.0), context.store.blob_holds(sha256).await?);
    if let Some(own) = holds.iter().find(|blob| blob.holder == holder) {
        // Removing a film would otherwise search for manifests once for each segment.
        let uses = match own.media_type == SEGMENT_TYPE {
            true => context.uses_in_films(&[token.signer]).await?,
            false => context.uses(&[token.signer]).await?,
        };
        if let Some(objection) = uses.objection(sha256) {
            return Err(Refusal::new(StatusCode::CONFLICT, objection));
        }
        context.store.release_blob(holder, sha256).await?;
        context.library.changed.notify_one();
        return Ok(StatusCode::NO_CONTENT);
    }
    let is_anothers = holds.iter().any(|blob| matches!(blob.holder, Holder::Uploader(_)));
    Err(if is_anothers {
        Refusal::forbidden("this key did not upload the blob")
    } else {
        absent(sha256)
    })
}

#[derive(Deserialize)]
struct Page {
    cursor: Option<Sha256>,
    limit: Option<usize>,
    since: Option<u64>,
    until: Option<u64>,
}

async fn list(
    State(context): Shared,
    Extension(site): Extension<Site>,
    Path(user): Path<NostrKey>,
    Query(Page { cursor, limit, since, until }): Query<Page>,
    headers: HeaderMap,
) -> Outcome<Json<Vec<Descriptor>>> {
    // Whoever knows a film's name may be able to play it.
    let uses = match optional_token(&headers, &site, "list")? {
        Some(token) if token.signer == user => context.uses(&[user]).await?,
        _ => Uses::default(),
    };
    let holder = Holder::Uploader(user.0);
    let mut before =
        (until.unwrap_or(u64::MAX).saturating_add(1).saturating_mul(MICROSECONDS), Sha256([0; 32]));
    if let Some(cursor) = cursor {
        let own =
            context.store.blob_holds(cursor).await?.into_iter().find(|it| it.holder == holder);
        let own =
            own.ok_or_else(|| Refusal::bad_request("the cursor is not one of this user's blobs"))?;
        before = before.min((own.created, cursor));
    }
    let blobs =
        context.store.blobs_of(holder, before, limit.unwrap_or(MAX_LISTED).min(MAX_LISTED)).await?;
    let all = blobs
        .into_iter()
        .map(|blob| Descriptor { part_of: uses.label(blob.sha256), ..descriptor(&site, blob) });
    Ok(Json(all.filter(|it| Some(it.uploaded) >= since).collect()))
}

/// An upload or a mirroring that a listed key has signed for.
struct Upload {
    token: BlossomToken,
    holder: Holder,
    declared: Option<Sha256>,
}

impl Upload {
    fn of(context: &Context, headers: &HeaderMap, site: &Site) -> Outcome<Self> {
        let token = token(headers, site, "upload")?;
        if !context.config.uploaders.contains(&token.signer) {
            let key = token.signer.npub();
            return Err(Refusal::forbidden(format!(
                "{key} may not upload; the admin can add it with --blossom-uploader"
            )));
        }
        let declared = header_of(headers, "x-sha-256");
        if declared.is_none() && headers.contains_key("x-sha-256") {
            return Err(Refusal::bad_request("X-SHA-256 must be 64 hex digits"));
        }
        token.covers(declared.or(token.blobs.first().copied()).unwrap_or(Sha256([0; 32])))?;
        Ok(Self { holder: Holder::Uploader(token.signer.0), token, declared })
    }

    /// The checks that need no body. `prefix` starts the names of the headers with its size and type.
    async fn admit(
        &self,
        context: &Context,
        headers: &HeaderMap,
        prefix: &str,
    ) -> Outcome<(Partial, String)> {
        let unsized_body = || {
            Refusal::new(StatusCode::LENGTH_REQUIRED, format!("{prefix}content-length is needed"))
        };
        let size =
            header_of(headers, &format!("{prefix}content-length")).ok_or_else(unsized_body)?;
        let given = header_of::<String>(headers, &format!("{prefix}content-type"))
            .filter(|it| !it.is_empty());
        let unknown = || {
            Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the type must look like image/png")
        };
        let media_type = media_type(given.as_deref().unwrap_or(OCTETS)).ok_or_else(unknown)?;
        let partial = context.library.spool()?;
        partial.check_size(size)?;
        let is_here = match self.declared {
            Some(blob) => context.store.blob(blob).await?.is_some(),
            None => false,
        };
        if !is_here {
            context.store.has_room(self.holder, size).await?;
        }
        Ok((partial, media_type))
    }
}

async fn may_upload(
    State(context): Shared,
    Extension(site): Extension<Site>,
    headers: HeaderMap,
) -> Outcome<()> {
    let upload = Upload::of(&context, &headers, &site)?;
    upload.declared.ok_or_else(|| Refusal::bad_request("X-SHA-256 is needed"))?;
    upload.admit(&context, &headers, "x-").await.map(drop)
}

async fn upload(
    State(context): Shared,
    Extension(site): Extension<Site>,
    headers: HeaderMap,
    body: Body,
) -> Outcome<Response> {
    let upload = Upload::of(&context, &headers, &site)?;
    let ((mut partial, media_type), mut parts) =
        (upload.admit(&context, &headers, "").await?, body.into_data_stream());
    let cut_short = || Refusal::bad_request("the body was cut short, or stalled");
    while let Some(part) = timeout(SILENCE_DEADLINE, parts.next()).await.map_err(|_| cut_short())? {
        partial.append(part.map_err(|_| cut_short())?).await?;
    }
    let whole = partial.measure().await.map_err(DownloadError::Disk)?;
    let sha256 = whole.content.sha256;
    if upload.declared.is_some_and(|declared| declared != sha256) {
        return Err(Refusal::new(
            StatusCode::CONFLICT,
            format!("the body's SHA-256 is {sha256}, and not X-SHA-256"),
        ));
    }
    upload.token.covers(sha256)?;
    let holds = context.store.blob_holds(sha256).await?;
    let status = if holds.is_empty() { StatusCode::CREATED } else { StatusCode::OK };
    // An upload that names no type does not take away the one that its uploader gave before.
    let earlier = holds.into_iter().find(|it| it.holder == upload.holder && media_type == OCTETS);
    let media_type = earlier.map_or(media_type, |it| it.media_type);
    let blob = context.library.keep(upload.holder, whole, media_type).await?;
    Ok((status, Json(descriptor(&site, blob))).into_response())
}

#[derive(Deserialize)]
struct Mirror {
    url: String,
}

async fn mirror(
    State(context): Shared,
    Extension(site): Extension<Site>,
    headers: HeaderMap,
    body: Body,
) -> Outcome<Response> {
    let Upload { token, holder, declared } = Upload::of(&context, &headers, &site)?;
    let request = serde_json::from_slice(&small_body(body, MAX_MIRROR_REQUEST_BYTES).await?);
    let Mirror { url } =
        request.map_err(|_| Refusal::bad_request("the body must be JSON with a url"))?;
    let WebUrl(url) = url.parse().map_err(Refusal::bad_request)?;
    let sole = token.blobs.first().copied().filter(|_| token.blobs.len() == 1);
    let sha256 = declared.or(sole).or(hash_in(url.path()));
    let sha256 = sha256.ok_or_else(|| {
        Refusal::bad_request("the token names several blobs, so X-SHA-256 is needed")
    })?;
    token.covers(sha256)?;
    if let Some(blob) = context.store.blob(sha256).await? {
        return Ok(Json(descriptor(&site, context.store.hold_blob(holder, blob, None).await?))
            .into_response());
    }
    context.store.has_room(holder, header_of(&headers, "x-content-length").unwrap_or(0)).await?;
    let (guess, downloader) =
        (mime_guess::from_path(url.path()).first_raw(), &context.library.downloader);
    let (wanted, origins) = (
        Wanted { seeds: Some(Vec::new()), ..Wanted::named(sha256) },
        [At::url(&downloader.guarded, url)],
    );
    let mut partial = context.library.spool()?;
    let whole = downloader.get(&wanted, &origins, &mut partial).await.map_err(unmirrored)?;
    let given = partial.media_type.as_deref().and_then(media_type).filter(|it| it != OCTETS);
    let blob = context
        .library
        .keep(holder, whole, given.unwrap_or(guess.unwrap_or(OCTETS).into()))
        .await?;
    Ok((StatusCode::CREATED, Json(descriptor(&site, blob))).into_response())
}

fn unmirrored(error: DownloadError) -> Refusal {
    let DownloadError::Unavailable(misses) = &error else { return error.into() };
    let status = match misses.first() {
        Some(Miss::WrongBytes(_)) => StatusCode::CONFLICT,
        Some(Miss::Web(WebError::Barred(_))) => StatusCode::FORBIDDEN,
        _ => StatusCode::BAD_GATEWAY,
    };
    Refusal::new(status, describe(&error))
}

fn media_type(text: &str) -> Option<String> {
    let is_plain =
        text.len() <= MAX_TYPE_BYTES && text.bytes().all(|it| it == b' ' || it.is_ascii_graphic());
    text.parse::<Mime>().ok().filter(|_| is_plain).map(|it| it.to_string())
}

fn descriptor(site: &Site, Blob { sha256, size, media_type, created, .. }: Blob) -> Descriptor {
    let essence = media_type.split(';').next().unwrap_or_default().trim();
    let known = mime_guess::get_mime_extensions_str(essence).unwrap_or_default();
    let usual = EXTENSIONS.iter().find(|it| it.0 == essence).map(|it| &it.1);
    let own = known.iter().find(|it| essence.rsplit('/').next() == Some(**it));
    let extension = usual.or(own).or(known.first()).unwrap_or(&"bin");
    let url = site.url.below([&*format!("{sha256}.{extension}")]).into();
    Descriptor { url, sha256, size, media_type, uploaded: created / MICROSECONDS, part_of: None }
}
