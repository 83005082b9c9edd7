//! Refuses the parameters, headers and bodies that `openapi.yaml` does not give an operation.

use std::sync::LazyLock;

use axum::body::to_bytes;
use axum::extract::{MatchedPath, Request};
use axum::middleware::Next;
use axum::response::Response;
use serde_json::Value;

use super::problem::{Answer, Problem};

/// The headers that change what a request means. Others, such as `User-Agent`, only describe it.
const DEMANDS: &str = "if-match if-none-match if-modified-since if-unmodified-since if-range range \
    content-range content-encoding content-md5 content-digest repr-digest digest idempotency-key \
    last-event-id prefer x-http-method-override";

pub(super) static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    serde_saphyr::from_str(include_str!("openapi.yaml")).expect("the description is YAML")
});

pub(super) async fn refuse_unknown(mut request: Request, next: Next) -> Answer<Response> {
    let route = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let method = request.method().as_str().to_lowercase().replace("head", "get");
    let operation = &DESCRIPTION["paths"][route.replace("{*", "{")][method];
    let takes = |place: &str, name: &str| {
        operation["parameters"].as_array().into_iter().flatten().any(|parameter| {
            let named = parameter["$ref"].as_str().and_then(|it| DESCRIPTION.pointer(&it[1..]));
            let parameter = named.unwrap_or(parameter);
            let known = parameter["name"].as_str().unwrap_or_default();
            parameter["in"] == place && known.to_lowercase() == name
        })
    };
    let refuse = |what| Problem::bad(format!("this operation takes no {what}; see /openapi.json"));
    let query = request.uri().query().unwrap_or_default().as_bytes();
    if let Some((name, _)) = url::form_urlencoded::parse(query).find(|it| !takes("query", &it.0)) {
        return Err(refuse(format!("parameter `{name}`")));
    }
    let is_sent = |name: &&str| request.headers().get_all(*name).iter().any(|it| it != "identity");
    if let Some(name) = DEMANDS.split(' ').filter(is_sent).find(|it| !takes("header", it)) {
        return Err(refuse(format!("header `{name}`")));
    }
    if operation.is_object()
        && operation["requestBody"].is_null()
        && to_bytes(std::mem::take(request.body_mut()), 0).await.is_err()
    {
        return Err(refuse("body".into()));
    }
    Ok(next.run(request).await)
}
