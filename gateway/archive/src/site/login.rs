//! Signs in by ATProto OAuth, signs out, and hands a session to a command.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use axum::Form;
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use lofleet_api::gateway::Did;
use maud::html;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::Semaphore;

use super::guard::{SESSION_COOKIE, Visitor};
use super::layout::{page, problem};
use super::{Reply, Shared, Site};
use crate::atproto::Pending;
use crate::schedule::Job;
use crate::store::Session;
use crate::{Archive, Failure};

/// Ties the answer to the browser that asked.
const STATE_COOKIE: &str = "login";
const PENDING_FOR: Duration = Duration::from_secs(600);
const MAX_PENDING: usize = 1024;
const MAX_BEGINNING: usize = 8;
/// Before someone is refused, an allowlist older than this is read again.
const RECHECK_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Logins {
    /// Each says whether it is for a command.
    pending: Mutex<VecDeque<(Instant, Pending, bool)>>,
    beginning: Semaphore,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Wish {
    account: String,
    terminal: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Answer {
    state: String,
    iss: String,
    code: String,
    error: Option<String>,
}

impl Default for Logins {
    fn default() -> Self {
        Self { pending: Mutex::default(), beginning: Semaphore::new(MAX_BEGINNING) }
    }
}

impl Archive {
    /// The configuration names these, so they sign in even if they may not publish.
    fn is_staff(&self, did: &Did) -> bool {
        self.settings.admin == *did || self.settings.mirror_account.as_ref() == Some(did)
    }

    async fn may_sign_in(&self, did: &Did) -> Result<(), Failure> {
        if self.roster().await?.require(did).is_err() && !self.is_staff(did) {
            self.roster_within(RECHECK_AFTER).await?.require(did)?;
        }
        Ok(())
    }
}

fn form_page(visitor: &Visitor, wish: &Wish, why: Option<String>) -> Response {
    let content = html! {
        @if let Some(why) = &why { (problem(why)) }
        form.card method="post" action="/login" {
            label {
                "Your ATProto handle or DID"
                input name="account" required value=(wish.account) autocomplete="username"
                    autocapitalize="none" spellcheck="false";
            }
            input type="hidden" name="terminal" value=(wish.terminal);
            p { "You give your password to your own server, which then sends you back." }
            button.primary { "Continue" }
        }
    };
    page(visitor, "Sign in", content)
}

pub(super) async fn form(visitor: Visitor) -> Response {
    form_page(&visitor, &Wish::default(), None)
}

pub(super) async fn begin(
    State(site): Shared,
    visitor: Visitor,
    Form(wish): Form<Wish>,
) -> Response {
    send_to_pds(&site, &wish).await.unwrap_or_else(|failure| {
        (failure.status(), form_page(&visitor, &wish, Some(failure.describe()))).into_response()
    })
}

async fn send_to_pds(site: &Site, wish: &Wish) -> Reply {
    let (archive, settings) = (&site.archive, &site.archive.settings);
    let place = site.logins.beginning.try_acquire();
    let _place = place.map_err(|_| Failure::Busy("too many are signing in"))?;
    let account = archive.network.find(&wish.account, &settings.admin).await?;
    if !settings.trusts(&account.pds) && !archive.is_staff(&account.did) {
        return Err(Failure::UntrustedPds(account.pds.to_string()));
    }
    let is_admin = account.did == settings.admin;
    let (pending, address) = archive.oauth.begin(account, is_admin).await?;
    let cookie = site.set_cookie(STATE_COOKIE, &pending.state, PENDING_FOR.as_secs() as i64);
    let mut all = site.logins.pending.lock();
    all.truncate(MAX_PENDING - 1);
    all.push_front((Instant::now(), pending, wish.terminal));
    Ok(([cookie], Redirect::to(address.as_str())).into_response())
}

pub(super) async fn finish(
    State(site): Shared,
    headers: HeaderMap,
    Query(answer): Query<Answer>,
) -> Reply {
    let found = (site.cookie(&headers, STATE_COOKIE) == Some(&answer.state)).then(|| {
        let mut all = site.logins.pending.lock();
        let at =
            all.iter().position(|it| it.1.state == answer.state && it.0.elapsed() < PENDING_FOR);
        all.remove(at?)
    });
    let unknown = "this sign-in is too old, or was begun in another browser; sign in again";
    let (_, pending, is_for_terminal) = found.flatten().ok_or(Failure::Invalid(unknown.into()))?;
    // A browser that goes away must not leave a token neither kept nor revoked.
    let task = tokio::spawn(accept(site.archive.clone(), pending, answer));
    let outcome = task.await.unwrap_or(Err(Failure::NoSession));
    let label = if outcome.is_ok() { "accepted" } else { "refused" };
    site.archive.metrics.logins.with_label_values(&[label]).inc();
    let cookies = AppendHeaders([
        site.set_cookie(SESSION_COOKIE, &outcome?, Session::SECONDS),
        site.set_cookie(STATE_COOKIE, "", 0),
    ]);
    Ok((cookies, Redirect::to(if is_for_terminal { "/terminal" } else { "/" })).into_response())
}

/// Gives the new session's token.
async fn accept(
    archive: std::sync::Arc<Archive>,
    pending: Pending,
    answer: Answer,
) -> Result<String, Failure> {
    if let Some(error) = answer.error {
        return Err(Failure::Forbidden(format!("your server did not sign you in ({error:.60})")));
    }
    let name = pending.account.handle.clone().unwrap_or(pending.account.did.to_string());
    let grant = archive.oauth.finish(pending, &answer.iss, &answer.code).await?;
    if let Err(failure) = archive.may_sign_in(&grant.did).await {
        archive.oauth.revoke(&grant).await;
        return Err(failure);
    }
    let token = archive.keep_grant(&grant, &name).await?;
    archive.plan(&grant.did, Job::default());
    archive.wake.mirror_login.notify_one();
    Ok(token)
}

pub(super) async fn sign_out(archive: &Archive, session: &Session) -> Result<(), Failure> {
    archive.store.end_session(session)?;
    archive.drop_idle_grants().await
}

pub(super) async fn end(State(site): Shared, visitor: Visitor) -> Reply {
    if let Some(session) = &visitor.0 {
        sign_out(&site.archive, session).await?;
    }
    Ok(([site.set_cookie(SESSION_COOKIE, "", 0)], Redirect::to("/")).into_response())
}

pub(super) async fn offer_token(State(site): Shared, visitor: Visitor) -> Response {
    let Some(session) = &visitor.0 else {
        return form_page(&visitor, &Wish { terminal: true, ..Wish::default() }, None);
    };
    let content = html! {
        form.card method="post" {
            p {
                code { "lofleet archive login " (site.archive.settings.site) } " asks for a token. "
                "With it, whoever has it can act here as " bdi { (session.name) } " for 30 days."
            }
            button.primary { "Make a token" }
        }
    };
    page(&visitor, "Command line", content)
}

pub(super) async fn give_token(State(site): Shared, visitor: Visitor) -> Reply {
    let session = visitor.session()?;
    let token = site.archive.store.add_session(&session.did, &session.name)?;
    let content = html! {
        div.card {
            p { "Paste this where the command asks for it. It is shown only once." }
            label { "Token" input #token readonly value=(token); }
        }
    };
    Ok(page(&visitor, "Command line", content))
}
