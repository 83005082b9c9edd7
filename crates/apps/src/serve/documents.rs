//! The routes for documents.

use axum::Json;
use axum::extract::{Path, Query};
use axum::http::header::{CONTENT_TYPE, ETAG};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures::FutureExt;
use futures::future::BoxFuture;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::conditions::Current;
use super::node::Kept;
use super::problem::{Answer, Problem};
use crate::docs::{self, DocVersion, Document, Patch, Revision};

/// How many of a repository's documents stay open, which spares reading their history again.
const MAX_OPEN: usize = 64;
const DEFAULT_REVISIONS: usize = 100;
const MAX_REVISIONS: usize = 1000;

type Named = Path<(String, String)>;

/// Those of all routes. One that a route does not take has been refused before.
#[derive(Deserialize)]
pub(super) struct Parameters {
    version: Option<String>,
    base: Option<String>,
    before: Option<String>,
    limit: Option<usize>,
    id: Option<String>,
}

pub(super) async fn list(kept: Kept) -> Answer {
    Ok(Json(docs::names(&kept.repository.main()).await?.into()))
}

pub(super) async fn get(
    kept: Kept,
    Path((_, name)): Named,
    Query(query): Query<Parameters>,
    headers: HeaderMap,
) -> Answer<Response> {
    read(kept, name, move |document| {
        let Some(version) = find(document, query.version)? else {
            return current(document).check_read(&headers)?.map_or_else(|| whole(document), Ok);
        };
        let content = Json(document.to_json_at(&version, None)?);
        let past = Current { version: Some(version.to_string()), ..current(document) };
        Ok(past
            .check_read(&headers)?
            .unwrap_or_else(|| ([(ETAG, past.etag())], content).into_response()))
    })
    .await
}

pub(super) async fn patch(
    kept: Kept,
    Path((_, name)): Named,
    Query(query): Query<Parameters>,
    headers: HeaderMap,
    Json(body): Json<Box<RawValue>>,
) -> Answer<Response> {
    docs::check_integers(body.get())?;
    let body: Value = serde_json::from_str(body.get()).map_err(Problem::bad)?;
    let is_steps = headers.get(CONTENT_TYPE).is_some_and(|it| {
        it.as_bytes().to_ascii_lowercase().starts_with(b"application/json-patch+json")
    });
    let unusable = |error| {
        let kinds = "send an object, or operations as application/json-patch+json";
        Problem(StatusCode::UNPROCESSABLE_ENTITY, format!("{kinds}: {error}"))
    };
    with_document(kept, name, move |document| {
        async move {
            current(document).check_write(&headers)?;
            let base = find(document, query.base)?;
            if is_steps {
                let steps: Vec<Patch> = serde_json::from_value(body).map_err(unusable)?;
                document.patch(base.as_ref(), &steps).await?;
            } else {
                let patch: Map<_, _> = serde_json::from_value(body).map_err(unusable)?;
                document.merge_at(base.as_ref(), &patch).await?;
            }
            whole(document)
        }
        .boxed()
    })
    .await
}

pub(super) async fn delete(
    kept: Kept,
    Path((_, name)): Named,
    Query(query): Query<Parameters>,
    headers: HeaderMap,
) -> Answer<Response> {
    with_document(kept, name, move |document| {
        async move {
            current(document).check_write(&headers)?;
            let base = find(document, query.base)?;
            document.delete(base.as_ref()).await?;
            whole(document)
        }
        .boxed()
    })
    .await
}

pub(super) async fn history(
    kept: Kept,
    Path((_, name)): Named,
    Query(query): Query<Parameters>,
) -> Answer {
    let limit = query.limit.unwrap_or(DEFAULT_REVISIONS);
    if !(1..=MAX_REVISIONS).contains(&limit) {
        return Err(Problem::bad(format!("`limit` is 1 to {MAX_REVISIONS}")));
    }
    read(kept, name, move |document| {
        let revisions = document.history(find(document, query.before)?.as_ref(), limit)?;
        Ok(Json(revisions.iter().map(Revision::to_json).collect()))
    })
    .await
}

pub(super) async fn conflicts(kept: Kept, Path((_, name)): Named) -> Answer {
    read(kept, name, |document| Ok(Json(json!(document.conflicts()?)))).await
}

pub(super) async fn dismiss(
    kept: Kept,
    Path((_, name)): Named,
    Query(query): Query<Parameters>,
) -> Answer {
    let id = query.id.ok_or_else(|| Problem::bad("give the conflict's `id`"))?;
    with_document(kept, name, move |document| {
        async move {
            document.dismiss(&id).await?;
            Ok(Json(json!(document.conflicts()?)))
        }
        .boxed()
    })
    .await
}

fn find(document: &Document, version: Option<String>) -> Answer<Option<DocVersion>> {
    Ok(version.map(|it| document.find_version(it.trim_matches('"'))).transpose()?)
}

fn current(document: &Document) -> Current<'static> {
    let version = Some(document.version().to_string());
    Current { name: "the document", version, exists: document.exists() }
}

fn whole(document: &Document) -> Answer<Response> {
    Ok(([(ETAG, current(document).etag())], Json(document.to_json(None)?)).into_response())
}

pub(super) async fn read<T: Send + 'static>(
    kept: Kept,
    name: String,
    work: impl FnOnce(&mut Document) -> Answer<T> + Send + 'static,
) -> Answer<T> {
    with_document(kept, name, |document| std::future::ready(work(document)).boxed()).await
}

/// It has a task of its own, since a caller who goes away must not leave an edit half made.
async fn with_document<T: Send + 'static>(
    kept: Kept,
    name: String,
    work: impl FnOnce(&mut Document) -> BoxFuture<'_, Answer<T>> + Send + 'static,
) -> Answer<T> {
    let work = tokio::spawn(async move {
        let mut open = kept.documents.lock().await;
        let mut document = match open.remove(&name) {
            Some(mut known) => known.refresh().await.map(|()| known)?,
            None => Document::open(&kept.repository.main(), &name).await?,
        };
        let answer = work(&mut document).await;
        if open.len() == MAX_OPEN {
            open.extract_if(|_, _| true).next();
        }
        // After a failure of storage it may hold an edit that the replica lacks.
        if !answer.as_ref().is_err_and(|problem| problem.0.is_server_error()) {
            open.insert(name, document);
        }
        answer
    });
    work.await.map_err(|error| Problem::internal(&error))?
}
