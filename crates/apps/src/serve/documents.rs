//! The routes for documents.

use std::collections::HashMap;

use axum::Json;
use axum::extract::Path;
use serde_json::{Map, Value};

use super::node::Kept;
use super::problem::{Answer, Problem};
use crate::docs::{self, Document};

/// How many of a repository's documents stay open, which spares reading their history again.
const MAX_OPEN: usize = 64;

pub(super) async fn list(kept: Kept) -> Answer {
    Ok(Json(docs::names(&kept.repository.main()).await?.into()))
}

pub(super) async fn get(kept: Kept, Path((_, name)): Path<(String, String)>) -> Answer {
    with_document(kept, name, None).await
}

pub(super) async fn patch(
    kept: Kept,
    Path((_, name)): Path<(String, String)>,
    Json(patch): Json<Map<String, Value>>,
) -> Answer {
    with_document(kept, name, Some(patch)).await
}

/// It has a task of its own, since a caller who goes away must not leave an edit half made.
async fn with_document(kept: Kept, name: String, patch: Option<Map<String, Value>>) -> Answer {
    let work = tokio::spawn(async move {
        let open: &mut HashMap<_, _> = &mut *kept.documents.lock().await;
        let mut document = match open.remove(&name) {
            Some(mut known) => known.refresh().await.map(|()| known)?,
            None => Document::open(&kept.repository.main(), &name).await?,
        };
        if let Some(patch) = patch {
            document.merge(&patch).await?;
        }
        let content = document.to_json(None)?;
        if open.len() == MAX_OPEN {
            open.extract_if(|_, _| true).next();
        }
        open.insert(name, document);
        Ok(Json(content.unwrap_or_default()))
    });
    work.await.map_err(|error| Problem::internal(&error))?
}
