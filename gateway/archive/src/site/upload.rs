//! Takes an upload, from the page or from a command, and streams its files to Kubo.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::BodyDataStream;
use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Redirect, Response};
use bytesize::ByteSize;
use futures::channel::mpsc;
use futures::{SinkExt, StreamExt, stream};
use lofleet_api::gateway::Did;
use lofleet_wire::Bytes;
use maud::html;
use multer::{Field, Multipart};
use tokio::time::timeout;

use super::download::PICTURE_TYPES;
use super::guard::Visitor;
use super::layout::{page, problem};
use super::{MAX_BODY_BYTES, Reply, Shared, Site, items};
use crate::names::{Cid, ItemId, RecordKey};
use crate::records::{Item, MAX_DESCRIPTION_BYTES, MAX_TITLE_BYTES, check_text, now};
use crate::{Failure, view};

pub(super) const MAX_UPLOADS: usize = 8;
const SILENCE_DEADLINE: Duration = Duration::from_secs(60);
/// A browser shows a refusal only if the rest of its upload is taken.
const DRAIN_DEADLINE: Duration = Duration::from_secs(60);
const LAST_WORDS: Duration = Duration::from_secs(10);
/// The most that the parser may take without giving anything back.
const MAX_UNPARSED_BYTES: usize = 8 * 1024 * 1024;

/// It outlives a failure, so that the form can be shown again.
#[derive(Default)]
pub(super) struct Draft {
    title: Option<String>,
    description: Option<String>,
    /// A form sends an empty description whether or not its user means to erase one.
    clears_description: bool,
    file: Option<File>,
    preview: Option<File>,
}

struct File {
    cid: Cid,
    size: u64,
    name: String,
}

fn broken(error: multer::Error) -> Failure {
    Failure::Invalid(format!("the upload is cut short, or is not a form with a file: {error}"))
}

fn media_type(name: &str) -> Option<String> {
    mime_guess::from_path(name).first_raw().map(String::from)
}

pub(super) async fn form(State(site): Shared, visitor: Visitor) -> Reply {
    site.archive.may_publish(&visitor.session()?.did).await?;
    Ok(form_page(&site, &visitor, &Draft::default(), None))
}

pub(super) async fn submit(State(site): Shared, visitor: Visitor, request: Request) -> Reply {
    let mut draft = Draft::default();
    Ok(match receive(&site, &visitor.session()?.did, request, &mut draft).await {
        Ok(id) => Redirect::to(&items::address(&id)).into_response(),
        Err(failure) => {
            let again = form_page(&site, &visitor, &draft, Some(failure.describe()));
            (failure.status(), again).into_response()
        }
    })
}

fn form_page(site: &Site, visitor: &Visitor, draft: &Draft, why: Option<String>) -> Response {
    let content = html! {
        @if let Some(why) = &why { (problem(why)) }
        form.card method="post" enctype="multipart/form-data" {
            label {
                "Title"
                input name="title" required maxlength=(MAX_TITLE_BYTES) dir="auto" value=[&draft.title];
            }
            label {
                "Description"
                textarea name="description" rows="5" maxlength=(MAX_DESCRIPTION_BYTES) dir="auto" {
                    (draft.description.as_deref().unwrap_or_default())
                }
            }
            label {
                "File, of up to " (ByteSize(site.archive.settings.max_file_bytes))
                input type="file" name="file" required;
            }
            label {
                "Preview picture, if you have one"
                input type="file" name="preview" accept=(PICTURE_TYPES.join(","));
            }
            p {
                "What you publish is public, and may stay so for good. You can later ask others to "
                "stop holding it, but you cannot delete their copies."
            }
            button.primary { "Publish" }
        }
    };
    page(visitor, "Upload", content)
}

pub(super) async fn receive(
    site: &Site,
    did: &Did,
    request: Request,
    draft: &mut Draft,
) -> Result<ItemId, Failure> {
    let media_type = request.headers().get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
    let boundary = multer::parse_boundary(media_type.unwrap_or_default()).map_err(broken)?;
    let mut body = request.into_body().into_data_stream();
    if let Err(failure) = read(site, did, (&mut body, boundary), draft).await {
        let _ =
            timeout(DRAIN_DEADLINE, async { while let Some(Ok(_)) = body.next().await {} }).await;
        return Err(failure);
    }
    let file = draft.file.as_ref().ok_or_else(|| Failure::Invalid("choose a file".into()))?;
    let preview = draft.preview.as_ref().unwrap_or(file);
    let id = ItemId { did: did.clone(), key: RecordKey::of_item([file.cid, preview.cid]) };
    let known = site.archive.last_record(&id).await?;
    let known = known.as_ref();
    // With its old date, what has expired here would be unpinned at once.
    let is_kept = site.archive.store.view(&id)?.is_none_or(|it| it.state != view::State::Expired);
    let title = draft.title.as_ref().or(known.map(|it| &it.title)).unwrap_or(&file.name);
    let kept = known.filter(|_| !draft.clears_description).map(|it| &it.description);
    let description = draft.description.as_ref().filter(|text| !text.is_empty()).or(kept);
    let item = Item {
        cid1: file.cid,
        cid2: preview.cid,
        title: title.clone(),
        description: description.cloned().unwrap_or_default(),
        created_at: known.filter(|_| is_kept).map_or_else(now, |it| it.created_at),
        file_name: Some(file.name.clone()).filter(|name| !name.is_empty()),
        preview_type: self::media_type(&preview.name)
            .or(known.and_then(|it| it.preview_type.clone())),
        gateway: known.and_then(|it| it.gateway).or(Some(site.archive.address())),
        mirror_of: None,
    };
    site.archive.publish(did, &item, [file.size, preview.size]).await
}

async fn read(
    site: &Site,
    did: &Did,
    (body, boundary): (&mut BodyDataStream, String),
    draft: &mut Draft,
) -> Result<(), Failure> {
    let _place = site.uploads.try_acquire().map_err(|_| Failure::Busy("too many are uploading"))?;
    site.archive.may_publish(did).await?;
    let unparsed = &AtomicUsize::new(0);
    let parts = stream::try_unfold(body, move |body| async move {
        let part = timeout(SILENCE_DEADLINE, body.next()).await?.transpose();
        let Some(part) = part.map_err(io::Error::other)? else { return Ok(None) };
        match unparsed.fetch_add(part.len(), Relaxed) {
            ..MAX_UNPARSED_BYTES => Ok(Some((part, body))),
            _ => Err(io::Error::other("a part has no end")),
        }
    });
    let (mut form, mut seen) = (Multipart::new(parts, boundary), Vec::new());
    while let Some(field) = form.next_field().await.map_err(broken)? {
        let name = field.name().unwrap_or_default().to_owned();
        match &*name {
            _ if seen.contains(&name) => {
                return Err(Failure::Invalid(format!("{name} came twice")));
            }
            "title" => draft.title = Some(text(field).await?),
            "description" => draft.description = Some(text(field).await?),
            "noDescription" => draft.clears_description = text(field).await? == "true",
            "file" | "preview" => {
                check_text(draft.title.as_deref(), draft.description.as_deref())
                    .map_err(Failure::Invalid)?;
                let stored = store(site, field, unparsed).await?;
                *(if name == "file" { &mut draft.file } else { &mut draft.preview }) = stored;
            }
            _ => return Err(Failure::Invalid(format!("an upload has no field {name:.60}"))),
        }
        seen.push(name);
    }
    Ok(())
}

async fn text(field: Field<'_>) -> Result<String, Failure> {
    let (name, bytes) = (field.name().map(String::from), field.bytes().await.map_err(broken)?);
    let text = str::from_utf8(&bytes).ok().filter(|text| text.len() <= MAX_BODY_BYTES);
    let problem = || format!("the {} is far too long, or is not UTF-8", name.unwrap_or_default());
    let text = text.ok_or_else(|| Failure::Invalid(problem()))?;
    Ok(text.trim_matches(lofleet_wire::text::is_blank).replace("\r\n", "\n"))
}

/// `None` where a browser sends a field in which no file was chosen.
async fn store(
    site: &Site,
    mut field: Field<'_>,
    unparsed: &AtomicUsize,
) -> Result<Option<File>, Failure> {
    let Some(name) = field.file_name().filter(|name| !name.is_empty()) else { return Ok(None) };
    // Browsers write a quotation mark like this, and some send a whole path.
    let name = name.rsplit(['/', '\\']).next().unwrap_or_default().replace("%22", "\"");
    let (most, (mut parts, content)) = (site.archive.settings.max_file_bytes, mpsc::channel(1));
    let feeding = async move {
        let mut size = 0;
        while let Some(part) = field.chunk().await.map_err(broken)? {
            unparsed.store(0, Relaxed);
            size += part.len() as u64;
            if size > most {
                return Err(Failure::TooLarge(most));
            }
            if !matches!(
                timeout(SILENCE_DEADLINE, parts.send(Ok::<Bytes, _>(part))).await,
                Ok(Ok(()))
            ) {
                // Kubo's own answer says why, if it comes.
                tokio::time::sleep(LAST_WORDS).await;
                return Err(Failure::Unavailable("Kubo has stopped reading; try again later"));
            }
        }
        Ok(size)
    };
    let adding =
        async { Ok(site.archive.kubo.add::<mpsc::Receiver<io::Result<_>>>(content).await?) };
    let (size, cid) = tokio::try_join!(biased; feeding, adding)?;
    Ok(Some(File { cid, size, name }))
}
