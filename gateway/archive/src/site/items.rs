//! The pages that list, show and withdraw items.

use axum::extract::{Query, State};
use axum::response::{IntoResponse, Redirect};
use bytesize::ByteSize;
use maud::{Markup, html};
use serde::Deserialize;

use super::download::preview_type;
use super::guard::Visitor;
use super::layout::page;
use super::{Reply, Shared};
use crate::names::ItemId;
use crate::view::{ItemView, State as Holding, WITHDRAWAL_NOTICE};

const PAGE_ITEMS: u32 = 30;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Place {
    pub(super) skip: u32,
}

pub(super) fn address(id: &ItemId) -> String {
    format!("/items/{}", id.path())
}

fn byline(item: &ItemView) -> Markup {
    html! {
        p.quiet {
            bdi { (item.by()) } " · "
            time datetime=(item.created_at) { (item.created_at.strftime("%Y-%m-%d")) }
            @if let Some(bytes) = item.bytes { " · " (ByteSize(bytes)) }
            " · " span.good[item.state == Holding::Held] { (item.state.label()) }
        }
        @if let Some(problem) = &item.problem { p.warning { (problem) } }
    }
}

fn picture(item: &ItemView, text: &str) -> Markup {
    html! {
        @if item.is_pinned() && preview_type(item).is_some() {
            img src={ (address(&item.id)) "/preview" } alt=(text) loading="lazy";
        }
    }
}

pub(super) async fn list(
    State(site): Shared,
    visitor: Visitor,
    Query(place): Query<Place>,
) -> Reply {
    let (items, has_more) = site.archive.views(visitor.did(), place.skip, PAGE_ITEMS)?;
    let content = html! {
        @if items.is_empty() { p { "There is nothing here yet." } }
        ul.items {
            @for item in &items {
                li.card {
                    div {
                        h2 dir="auto" { a href=(address(&item.id)) { (item.title) } }
                        (byline(item))
                    }
                    (picture(item, ""))
                }
            }
        }
        nav aria-label="Pages" {
            @if place.skip > 0 { a href={ "/?skip=" (place.skip.saturating_sub(PAGE_ITEMS)) } { "Newer" } }
            @if has_more { a href={ "/?skip=" (place.skip.saturating_add(PAGE_ITEMS)) } { "Older" } }
        }
    };
    Ok(page(&visitor, "Items", content))
}

pub(super) async fn show(State(site): Shared, visitor: Visitor, id: ItemId) -> Reply {
    let (item, at) = (site.archive.view_with_holders(&id).await?, address(&id));
    let content = html! {
        (byline(&item))
        (picture(&item, "A preview of the item"))
        p.text dir="auto" { (item.description) }
        nav aria-label="This item" {
            @if item.is_pinned() { a.button.primary href={ (at) "/file" } { "Download" } }
            @if visitor.did() == Some(&id.did) && item.state != Holding::Withdrawing {
                a.button href={ (at) "/withdraw" } { "Withdraw" }
            }
        }
        section.card {
            h2 { "Instances" }
            ul {
                @for holder in &item.instances {
                    li { bdi { (holder.title()) } " " span.good[holder.holds == Some(true)] { (holder.verdict()) } }
                }
            }
        }
        dl.card {
            dt { "File on IPFS" } dd { code { (item.cid1) } }
            @if item.cid2 != item.cid1 { dt { "Preview on IPFS" } dd { code { (item.cid2) } } }
            dt { "Record" } dd { code { (item.uri) } }
        }
    };
    Ok(page(&visitor, &item.title, content))
}

pub(super) async fn confirm(State(site): Shared, visitor: Visitor, id: ItemId) -> Reply {
    let item = visitor.session().and_then(|_| site.archive.view(&id))?;
    let content = html! {
        form.card method="post" {
            h2 dir="auto" { (item.title) }
            p { (WITHDRAWAL_NOTICE) }
            nav {
                button.primary { "Ask for withdrawal" }
                a href=(address(&id)) { "Keep it" }
            }
        }
    };
    Ok(page(&visitor, "Withdraw this item?", content))
}

pub(super) async fn withdraw(State(site): Shared, visitor: Visitor, id: ItemId) -> Reply {
    site.archive.withdraw(&visitor.session()?.did, &id).await?;
    Ok(Redirect::to("/").into_response())
}
