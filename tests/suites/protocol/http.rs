//! The HTTP object store.

use lofleet_tests::{Session, samples};
use lofleet_wire::*;
use reqwest::{Method, RequestBuilder};

use super::Scene;

impl Scene {
    pub(super) fn http(&self, method: Method, session: &Session, block: Digest) -> RequestBuilder {
        let (port, overlay) = (self.broker.port(), session.overlay);
        let url = format!("http://127.0.0.1:{port}/v0/overlays/{overlay}/blocks/{block}");
        let request = lofleet_tests::http_client().request(method, url);
        request.bearer_auth(&session.token)
    }
}

pub(super) async fn status(request: RequestBuilder) -> u16 {
    request.send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn http_and_the_websocket_reach_the_same_blocks() {
    let (scene, block) = (Scene::new(), samples::leaf(300_000));
    let (writer, mut reader) = (scene.member(0).await, scene.old_member(1).await);
    assert!(reader.token.bytes().all(|byte| byte.is_ascii_graphic()));
    assert_eq!(status(scene.http(Method::GET, &reader, block.id())).await, 404);
    let put = scene.http(Method::PUT, &writer, block.id()).body(block.bytes().clone());
    assert_eq!(status(put).await, 201);
    assert_eq!(reader.get(block.id()).await.unwrap(), block);
    let got = scene.http(Method::GET, &reader, block.id()).send().await.unwrap();
    assert_eq!(&got.bytes().await.unwrap(), block.bytes());
    let head = scene.http(Method::HEAD, &reader, block.id()).send().await.unwrap();
    assert_eq!(head.headers()["content-length"], block.bytes().len().to_string());
}

#[tokio::test]
async fn a_body_that_is_not_the_named_block_is_refused() {
    let (scene, block) = (Scene::new(), samples::leaf(100));
    let member = scene.member(0).await;
    let put = |id, body: Bytes| status(scene.http(Method::PUT, &member, id).body(body));
    assert_eq!(put(samples::digest(), block.bytes().clone()).await, 400);
    assert_eq!(put(Digest::of(b"text"), Bytes::from_static(b"text")).await, 400);
    assert_eq!(status(scene.http(Method::GET, &member, block.id())).await, 404);
}

#[tokio::test]
async fn a_token_reaches_only_what_its_own_login_joined() {
    let (scene, block) = (Scene::new(), samples::leaf(100));
    scene.member(0).await.put(&block).await.unwrap();
    let mut other_login = scene.broker.login(&scene.members[0]).await;
    other_login.overlay = scene.overlay;
    assert_eq!(status(scene.http(Method::GET, &other_login, block.id())).await, 403);
    other_login.join(scene.overlay, samples::secret()).await.unwrap();
    assert_eq!(status(scene.http(Method::GET, &other_login, block.id())).await, 404);
    other_login.join(scene.overlay, scene.secret).await.unwrap();
    assert_eq!(status(scene.http(Method::GET, &other_login, block.id())).await, 200);
    other_login.token.pop();
    assert_eq!(status(scene.http(Method::GET, &other_login, block.id())).await, 401);
}

#[tokio::test]
async fn ranges_etags_and_preflights_work_as_a_browser_expects() {
    let (scene, block) = (Scene::new(), samples::leaf(1000));
    let mut member = scene.member(0).await;
    member.put(&block).await.unwrap();
    let (get, size) = (|| scene.http(Method::GET, &member, block.id()), block.bytes().len());
    let part = get().header("range", "bytes=10-19").send().await.unwrap();
    assert_eq!(part.status(), 206);
    assert_eq!(part.headers()["content-range"], format!("bytes 10-19/{size}"));
    assert_eq!(part.headers()["access-control-allow-origin"], "*");
    let etag = part.headers()["etag"].clone();
    assert_eq!(part.bytes().await.unwrap(), block.bytes()[10..20]);
    assert_eq!(status(get().header("range", format!("bytes={size}-"))).await, 416);
    assert_eq!(status(get().header("range", "bytes=1-").header("if-range", "\"old\"")).await, 200);
    assert_eq!(status(get().header("if-none-match", &etag)).await, 304);

    member.token.clear();
    let refused = scene
        .http(Method::GET, &member, block.id())
        .header("if-none-match", etag)
        .send()
        .await
        .unwrap();
    assert_eq!(refused.status(), 401);
    assert_eq!(refused.headers()["access-control-allow-origin"], "*");
    let preflight = scene.http(Method::OPTIONS, &member, block.id()).send().await.unwrap();
    assert_eq!(preflight.status(), 204);
    assert!(
        preflight.headers()["access-control-allow-headers"]
            .to_str()
            .unwrap()
            .contains("authorization")
    );
}

#[tokio::test]
async fn a_token_expires_and_its_connection_does_not() {
    let scene = Scene::with(lofleet_tests::Broker::setup().args(["--token-lifetime", "1s"]));
    let (mut member, block) = (scene.member(0).await, samples::leaf(10));
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    member.put(&block).await.unwrap();
    assert_eq!(status(scene.http(Method::GET, &member, block.id())).await, 401);
}
