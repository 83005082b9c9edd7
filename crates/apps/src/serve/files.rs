//! The routes for files. Content passes in bounded memory, and is never served as a page.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, TryStreamExt, stream};
use lofleet_client::{ReadError, Role, Stage, SyncError, WriteError};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::io::StreamReader;

use super::conditions::Current;
use super::node::{Kept, Node};
use super::problem::{Answer, Problem};
use crate::files::edit::{Batch, Edit, FileItem, Item};
use crate::files::{self, Content, Entry, Listing, Name, add_content, check_clash};
use crate::rfc3339;

const TICKET_LIFETIME: Duration = Duration::from_secs(60);
const MAX_TICKETS: usize = 256;
const DEFAULT_LINK_SECONDS: u32 = 7 * 24 * 3600;
const MAX_LINK_SECONDS: u32 = 366 * 24 * 3600;
/// An upload that brings nothing for this long gives up its turn.
const MAX_SILENCE: Duration = Duration::from_secs(60);

/// A browser cannot add the token to a download, so the page gets an address that works once.
#[derive(Default)]
pub(super) struct Tickets(Mutex<HashMap<String, (Instant, Kept, Entry)>>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Within {
    folder: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Of {
    name: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Version {
    version: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    name: String,
    version: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(super) struct Share {
    name: String,
    expire_seconds: Option<u32>,
}

type Named = Path<(String, String)>;

pub(super) async fn list(kept: Kept, Query(Within { folder }): Query<Within>) -> Answer {
    let listing = kept.listing().await?;
    let entries = match folder.as_deref().map(|folder| folder.trim_end_matches('/')) {
        None => listing.entries().map(Entry::to_json).collect(),
        Some("") => children(None, listing.entries()),
        Some(folder) => {
            let folder = folder.parse()?;
            children(Some(&folder), listing.within(&folder))
        }
    };
    Ok(Json(json!({"position": listing.position().0, "entries": entries})))
}

/// The folders that lie directly in `folder`, and then the files.
fn children<'a>(folder: Option<&Name>, entries: impl Iterator<Item = &'a Entry>) -> Vec<Value> {
    let (depth, mut found) = (folder.map_or(0, |it| it.path().count()), BTreeMap::new());
    for entry in entries {
        let (is_file, name) = match entry.name.ancestors().nth(depth) {
            Some(above) => (false, above),
            None => (entry.file().is_some(), entry.name.clone()),
        };
        let implied = json!({"name": name.as_str(), "kind": "folder"});
        found
            .entry((is_file, name))
            .or_insert_with(|| if is_file { entry.to_json() } else { implied });
    }
    found.into_values().collect()
}

pub(super) async fn log(kept: Kept, Query(Of { name }): Query<Of>) -> Answer {
    let name = name.map(|name| name.parse()).transpose()?;
    Ok(Json(kept.listing().await?.log(name.as_ref()).into_iter().map(Entry::to_json).collect()))
}

pub(super) async fn get(
    kept: Kept,
    Path((_, name)): Named,
    Query(Version { version }): Query<Version>,
    headers: HeaderMap,
) -> Answer<Response> {
    send(&kept, find(&kept, &name, version.as_deref()).await?, &headers).await
}

pub(super) async fn put(
    State(node): State<Arc<Node>>,
    kept: Kept,
    Path((_, name)): Named,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let name: Name = name.parse()?;
    let length = headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    let length = length
        .ok_or_else(|| Problem(StatusCode::LENGTH_REQUIRED, "send a Content-Length".into()))?;
    let check = |listing: &Listing| {
        check_conditions(&headers, listing, &name)?;
        let clash = |name| format!("{name} cannot be both a file and a folder");
        check_clash(listing, &name, false)
            .map_err(|name| Problem(StatusCode::CONFLICT, clash(name)))
    };
    // Before anything is stored, and again when it is committed.
    check(&*kept.listing().await?)?;
    match kept.repository.status().await? {
        status if status.is_revoked => return Err(WriteError::Revoked.into()),
        status if status.role == Some(Role::Reader) => return Err(WriteError::NotWriter.into()),
        _ => {}
    }
    let (_turn, repository) = (node.uploads.acquire().await, &kept.repository);
    let chunks = stream::try_unfold(body.into_data_stream(), async |mut body| {
        let chunk = tokio::time::timeout(MAX_SILENCE, body.try_next()).await?;
        Ok::<_, std::io::Error>(chunk.map_err(std::io::Error::other)?.map(|chunk| (chunk, body)))
    });
    let (mut writer, meter) =
        (repository.main().writer(), node.client.progress().start(Stage::Reading, Some(length)));
    let (content, hash) =
        add_content(&mut writer, StreamReader::new(chunks.boxed()), length, &meter).await?;

    let mut listing = kept.listing().await?;
    check(&listing)?;
    let is_executable =
        listing.get(&name).and_then(Entry::file).is_some_and(|old| old.is_executable);
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let item =
        FileItem { content, hash, is_executable, modified_unix_nanos: now.as_nanos() as i64 };
    let mut batch = Batch::default();
    batch.push(Edit::new(&name, listing.current_commits(&name), Item::File(item)));
    let commit = batch.commit(&mut writer).await?;
    listing.refresh(repository).await?;
    let made = listing.versions(&name).iter().rfind(|entry| Some(entry.commit) == commit);
    Ok(Json(made.map(Entry::to_json).unwrap_or_default()))
}

pub(super) async fn remove(kept: Kept, Path((_, name)): Named, headers: HeaderMap) -> Answer {
    let (name, listing) = (name.trim_end_matches('/').parse()?, kept.listing().await?);
    check_conditions(&headers, &listing, &name)?;
    let report = files::remove(&kept.repository, &listing, &name).await?;
    Ok(Json(json!({"files": report.files, "bytes": report.bytes})))
}

pub(super) async fn share(kept: Kept, Json(Share { name, expire_seconds }): Json<Share>) -> Answer {
    let seconds = expire_seconds.unwrap_or(DEFAULT_LINK_SECONDS);
    if !(1..=MAX_LINK_SECONDS).contains(&seconds) {
        return Err(Problem::bad(format!("`expireSeconds` is 1 to {MAX_LINK_SECONDS}")));
    }
    let (entry, expiry) = (
        find(&kept, &name, None).await?,
        kept.repository.client().now() + Duration::from_secs(seconds.into()),
    );
    // A broker that refuses this member would refuse the link.
    if let Err(error @ SyncError::Broker(_)) = kept.repository.sync().await
        && !error.is_temporary()
        && !error.is_full()
    {
        return Err(error.into());
    }
    let shared =
        kept.repository.share(&file_of(&entry)?.content, entry.name.last_part(), expiry).await?;
    Ok(Json(json!({"link": shared.to_link(), "expires": rfc3339(shared.expires())})))
}

pub(super) async fn make_ticket(
    State(node): State<Arc<Node>>,
    kept: Kept,
    Json(Wanted { name, version }): Json<Wanted>,
) -> Answer {
    let entry = find(&kept, &name, version.as_deref()).await?;
    download(&kept, file_of(&entry)?).await?;
    let (ticket, mut all) = (hex::encode(rand::random::<[u8; 32]>()), node.tickets.0.lock());
    all.retain(|_, (made, ..)| made.elapsed() < TICKET_LIFETIME);
    if all.len() >= MAX_TICKETS {
        return Err(Problem(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MAX_TICKETS} downloads have yet to start"),
        ));
    }
    all.insert(ticket.clone(), (Instant::now(), kept, entry));
    Ok(Json(json!({"url": format!("/downloads/{ticket}")})))
}

pub(super) async fn redeem_ticket(
    State(node): State<Arc<Node>>,
    Path(ticket): Path<String>,
    headers: HeaderMap,
) -> Answer<Response> {
    let found =
        node.tickets.0.lock().remove(&ticket).filter(|(made, ..)| made.elapsed() < TICKET_LIFETIME);
    let used =
        || Problem(StatusCode::NOT_FOUND, "this address works once, and for a minute".into());
    let (_, kept, entry) = found.ok_or_else(used)?;
    send(&kept, entry, &headers).await
}

async fn find(kept: &Kept, name: &str, version: Option<&str>) -> Answer<Entry> {
    let (name, listing) = (name.parse()?, kept.listing().await?);
    let past = version.map(|version| listing.as_of(version)).transpose()?;
    past.as_ref().unwrap_or(&listing).get(&name).cloned().ok_or_else(|| no_file(&name))
}

fn file_of(entry: &Entry) -> Answer<&FileItem> {
    entry.file().ok_or_else(|| no_file(&entry.name))
}

fn no_file(name: &Name) -> Problem {
    Problem(StatusCode::NOT_FOUND, format!("the repository has no file named {name}"))
}

async fn download(kept: &Kept, item: &FileItem) -> Answer<()> {
    let downloaded = kept.repository.download(&[item.content]).await?;
    if downloaded.missing_blocks + downloaded.waiting_files > 0 {
        return Err(ReadError::NotDownloaded.into());
    }
    Ok(())
}

async fn send(kept: &Kept, entry: Entry, headers: &HeaderMap) -> Answer<Response> {
    let (item, current) = (file_of(&entry)?, current(&entry.name, Some(&entry)));
    if let Some(unchanged) = current.check_read(headers)? {
        return Ok(unchanged);
    }
    let length = item.content.length();
    let range = current.range(headers, length)?;
    if range.as_ref().is_some_and(|range| range.is_empty()) {
        let why =
            Problem(StatusCode::RANGE_NOT_SATISFIABLE, format!("the file has {length} bytes"));
        return Ok(([(CONTENT_RANGE, format!("bytes */{length}"))], why).into_response());
    }
    download(kept, item).await?;
    let std::ops::Range { start, end } = range.clone().unwrap_or(0..length);
    let content = (Content::new(&kept.repository, item), 0);
    let mut rest = stream::try_unfold(content, move |(mut content, at)| async move {
        let bytes = if at < end || end == length { content.next().await? } else { None };
        Ok::<_, ReadError>(bytes.map(|bytes| {
            let next = at + bytes.len() as u64;
            let [from, to] = [start, end].map(|it| (it.clamp(at, next) - at) as usize);
            (bytes.slice(from..to), (content, next))
        }))
    })
    .try_filter(|bytes| std::future::ready(!bytes.is_empty()))
    .fuse()
    .boxed();
    let first = rest.try_next().await?;
    let name =
        String::from_iter(url::form_urlencoded::byte_serialize(entry.name.last_part().as_bytes()));
    let name = name.replace('+', "%20").replace('*', "%2A");
    let headers = [
        ("content-type", "application/octet-stream".into()),
        ("content-disposition", format!("attachment; filename*=UTF-8''{name}")),
        ("content-security-policy", "sandbox allow-downloads; default-src 'none'".into()),
        ("content-length", (end - start).to_string()),
        ("accept-ranges", "bytes".into()),
        ("etag", current.etag()),
    ];
    let whole = (headers, Body::from_stream(stream::iter(first.map(Ok)).chain(rest)));
    Ok(match range {
        None => whole.into_response(),
        Some(_) => {
            let part = [(CONTENT_RANGE, format!("bytes {start}-{}/{length}", end - 1))];
            (StatusCode::PARTIAL_CONTENT, part, whole).into_response()
        }
    })
}

/// A file's entity tag is the commit of its version.
fn current<'a>(name: &'a Name, entry: Option<&Entry>) -> Current<'a> {
    Current {
        name: name.as_str(),
        version: entry.map(|it| it.commit.to_string()),
        exists: entry.is_some(),
    }
}

fn check_conditions(headers: &HeaderMap, listing: &Listing, name: &Name) -> Answer<()> {
    current(name, listing.get(name)).check_write(headers)
}
