//! What all pages have around them. `maud` escapes every value that is put into one.

use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::guard::Visitor;

pub(super) fn page(visitor: &Visitor, title: &str, content: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Archive" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="/style.css";
            }
            body {
                header {
                    a.home href="/" { "Archive" }
                    nav aria-label="Account" { (account(visitor)) }
                }
                main {
                    h1 dir="auto" { (title) }
                    (content)
                }
            }
        }
    };
    Html(page.into_string()).into_response()
}

fn account(visitor: &Visitor) -> Markup {
    html! {
        @if let Some(session) = &visitor.0 {
            a href="/upload" { "Upload" }
            a href="/terminal" { "Command line" }
            span.quiet { (session.name) }
            form method="post" action="/logout" { button { "Sign out" } }
        } @else {
            a href="/login" { "Sign in" }
        }
    }
}

pub(super) fn problem(text: &str) -> Markup {
    html! { p.warning role="alert" { "Sorry: " (text) "." } }
}

pub(super) fn failure(visitor: &Visitor, why: &str, needs_login: bool) -> Response {
    let content = html! {
        (problem(why))
        @if needs_login {
            p { a href="/login" { "Sign in" } }
        } @else {
            p { a href="/" { "Back to the items" } }
        }
    };
    page(visitor, "That did not work", content)
}
