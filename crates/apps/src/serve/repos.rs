//! The routes for the user, repositories and their members.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use lofleet_client::{Member, PubKey, Repository, Role};
use serde::Deserialize;
use serde_json::{Value, json};

use super::node::{Kept, Node};
use super::problem::{Answer, Problem};
use crate::status::{Standing, role_label, standing_label};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Addition {
    name: Option<String>,
    link: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Invitation {
    key: String,
    role: Option<String>,
}

pub(super) async fn me(State(node): State<Arc<Node>>) -> Answer {
    let brokers = Vec::from_iter(node.client.brokers().await?.iter().map(|it| it.url.to_string()));
    Ok(Json(json!({"key": node.client.key(), "brokers": brokers})))
}

pub(super) async fn list(State(node): State<Arc<Node>>) -> Answer {
    let mut all = Vec::new();
    for repository in node.client.repositories().await? {
        all.push(summary(&repository).await?);
    }
    Ok(Json(all.into()))
}

pub(super) async fn add(
    State(node): State<Arc<Node>>,
    Json(Addition { name, link }): Json<Addition>,
) -> Answer<(StatusCode, Json<Value>)> {
    let repository = match (name, link) {
        (name, Some(link)) => node.client.join(&link, name.as_deref()).await?,
        (Some(name), None) => node.client.create_repository(&name).await?,
        (None, None) => {
            return Err(Problem::bad(
                "give a `name` to make a repository, or a `link` to join one",
            ));
        }
    };
    Ok((StatusCode::CREATED, Json(summary(&node.keep(repository).repository).await?)))
}

pub(super) async fn standing(kept: Kept) -> Answer {
    let mut value = json!(Standing::of(&kept.repository).await?);
    value["connection"] = json!(*kept.connection.borrow());
    Ok(Json(value))
}

pub(super) async fn sync(Kept { repository, .. }: Kept) -> Answer {
    let sent = match crate::sync(&repository).await {
        Err(error) if !error.is_full() => return Err(error.into()),
        sent => sent,
    };
    let (downloaded, mut value) = (repository.download_all().await?, summary(&repository).await?);
    sent?;
    value["missingBlocks"] = downloaded.missing_blocks.into();
    value["waitingFiles"] = downloaded.waiting_files.into();
    Ok(Json(value))
}

pub(super) async fn members(kept: Kept) -> Answer {
    let show = |Member { key, role, .. }| json!({"key": key, "role": role_label(role)});
    Ok(Json(kept.repository.members().await?.into_iter().map(show).collect()))
}

pub(super) async fn invite(kept: Kept, Json(Invitation { key, role }): Json<Invitation>) -> Answer {
    let key: PubKey =
        key.parse().map_err(|error| Problem::bad(format!("cannot use the key: {error}")))?;
    let wanted = role.as_deref().unwrap_or(role_label(Role::Writer));
    let role =
        [Role::Reader, Role::Writer, Role::Owner].into_iter().find(|it| role_label(*it) == wanted);
    let role = role.ok_or_else(|| Problem::bad("a role is reader, writer or owner"))?;
    Ok(Json(json!({"link": kept.repository.invite(key, role).await?})))
}

async fn summary(repository: &Repository) -> Answer<Value> {
    let (name, id, status) = (repository.name(), repository.id(), repository.status().await?);
    Ok(json!({"name": name, "id": id, "role": standing_label(&status), "queued": status.queued}))
}
