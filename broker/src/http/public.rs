//! Hands requests for public data to the distribution service. They need no account.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use lofleet_api::distribution::WebUrl;
use lofleet_distribution::Site;
use lofleet_wire::BrokerUrl;

use super::error;
use crate::context::Context;
use crate::gate::Ticket;
use crate::login::is_ours;

pub(super) async fn answer(
    context: Arc<Context>,
    ticket: Arc<Ticket>,
    request: Request,
) -> Response {
    let Some(service) = &context.distribution else {
        return error(
            StatusCode::NOT_FOUND,
            "there is no such route; this broker serves no public data",
        );
    };
    let Some(_work) = ticket.visit() else {
        let refusal =
            error(StatusCode::SERVICE_UNAVAILABLE, "too many are reading public data; try again");
        return ([(header::CONNECTION, "close")], refusal).into_response();
    };
    let site = site(&context, &ticket, &request);
    let response = service.answer(request, site).await;
    if response.body().size_hint().exact().is_some() {
        return response;
    }
    // The visitor is idle only while the broker has something that it will not take.
    let next = |(mut parts, ticket): (axum::body::BodyDataStream, Arc<Ticket>)| async move {
        let _work = ticket.visit();
        Some((parts.next().await?, (parts, ticket)))
    };
    response.map(|body| Body::from_stream(stream::unfold((body.into_data_stream(), ticket), next)))
}

/// The `Host` header only chooses among the broker's own addresses.
fn site(context: &Arc<Context>, ticket: &Ticket, request: &Request) -> Site {
    let (local, shared) = (ticket.local_address, context.clone());
    let scheme = if context.tls.is_some() { "wss" } else { "ws" };
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
    let dialled = host.and_then(|host| format!("{scheme}://{host}").parse::<BrokerUrl>().ok());
    let dialled = dialled.filter(|url| is_ours(&url.host(), &context.urls, local));
    let listed = dialled
        .as_ref()
        .and_then(|dialled| context.urls.iter().find(|it| it.host() == dialled.host()));
    let url = listed.or(dialled.as_ref()).unwrap_or(&context.urls[0]);
    Site {
        url: url.as_str().parse::<WebUrl>().expect("a broker's address is a web address too"),
        is_own_host: Arc::new(move |host| is_ours(host, &shared.urls, local)),
    }
}
