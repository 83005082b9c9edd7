//! The JSON API. A failure is `{"error": TEXT}`.

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, Query, Request, State};
use axum::http::StatusCode;
use axum::routing::{get, put};
use axum::{Json, Router};
use lofleet_api::gateway::Address;

use super::guard::Visitor;
use super::items::Place;
use super::{Shared, Site, login, upload};
use crate::names::ItemId;
use crate::records::{Entry, Instance};
use crate::view::{Details, ItemView, Page, RosterView, SessionView};
use crate::{Archive, Failure};

pub(super) const PREFIX: &str = "/api/v0";
const PAGE_ITEMS: u32 = 200;

type Answer<T> = Result<Json<T>, Failure>;
type Given = Result<Json<Details>, JsonRejection>;

pub(super) fn routes() -> Router<Arc<Site>> {
    Router::new()
        .route("/session", get(session).delete(sign_out))
        .route("/items", get(list).post(publish))
        .route("/items/{did}/{key}", get(show).delete(withdraw))
        .route("/roster", get(roster))
        .route("/allowlist/{account}", put(allow).delete(deny))
        .route("/instances/{gateway}", put(bind).delete(unbind))
}

async fn session(visitor: Visitor) -> Answer<SessionView> {
    let session = visitor.session()?;
    Ok(Json(SessionView { did: session.did.clone(), name: session.name.clone() }))
}

async fn sign_out(State(site): Shared, visitor: Visitor) -> Result<StatusCode, Failure> {
    login::sign_out(&site.archive, visitor.session()?).await.map(|()| StatusCode::NO_CONTENT)
}

async fn list(State(site): Shared, visitor: Visitor, Query(place): Query<Place>) -> Answer<Page> {
    let (items, has_more) = site.archive.views(visitor.did(), place.skip, PAGE_ITEMS)?;
    Ok(Json(Page { items, next: has_more.then(|| place.skip.saturating_add(PAGE_ITEMS)) }))
}

async fn publish(State(site): Shared, visitor: Visitor, request: Request) -> Answer<ItemView> {
    let (did, mut draft) = (&visitor.session()?.did, Default::default());
    let id = upload::receive(&site, did, request, &mut draft).await?;
    site.archive.view_once_tried(&id).await.map(Json)
}

async fn show(State(site): Shared, id: ItemId) -> Answer<ItemView> {
    site.archive.view_with_holders(&id).await.map(Json)
}

async fn withdraw(
    State(site): Shared,
    visitor: Visitor,
    id: ItemId,
) -> Result<StatusCode, Failure> {
    site.archive.withdraw(&visitor.session()?.did, &id).await.map(|()| StatusCode::ACCEPTED)
}

async fn roster(State(site): Shared) -> Answer<RosterView> {
    site.archive.roster_view().await.map(Json)
}

fn as_admin<'a>(site: &'a Site, visitor: &Visitor) -> Result<&'a Arc<Archive>, Failure> {
    let admin = &site.archive.settings.admin;
    let refusal = || Failure::Forbidden(format!("only the admin, {admin}, may do this"));
    (visitor.session()?.did == *admin).then_some(&site.archive).ok_or_else(refusal)
}

fn details(given: Given) -> Result<Details, Failure> {
    given.map(|it| it.0).map_err(|rejection| Failure::Invalid(rejection.body_text()))
}

fn address(text: &str) -> Result<Address, Failure> {
    text.parse::<Address>().map_err(|error| Failure::Invalid(error.to_string()))
}

async fn allow(
    State(site): Shared,
    visitor: Visitor,
    Path(account): Path<String>,
    given: Given,
) -> Answer<Entry> {
    as_admin(&site, &visitor)?.allow(&account, details(given)?.name).await.map(Json)
}

async fn deny(State(site): Shared, visitor: Visitor, Path(account): Path<String>) -> Answer<Entry> {
    as_admin(&site, &visitor)?.deny(&account).await.map(Json)
}

async fn bind(
    State(site): Shared,
    visitor: Visitor,
    Path(gateway): Path<String>,
    given: Given,
) -> Answer<Instance> {
    let (archive, Details { name, account }) = (as_admin(&site, &visitor)?, details(given)?);
    archive.bind(address(&gateway)?, account.as_deref(), name).await.map(Json)
}

async fn unbind(
    State(site): Shared,
    visitor: Visitor,
    Path(gateway): Path<String>,
) -> Answer<Instance> {
    as_admin(&site, &visitor)?.unbind(address(&gateway)?).await.map(Json)
}
