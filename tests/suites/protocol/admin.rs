//! The admin API.

use lofleet_api::{AdminClient, AdminError, ListedMember, Member, Secret, routes};
use lofleet_tests::{Session, samples};
use lofleet_wire::*;
use reqwest::Method;

use super::http::status;
use super::{Scene, code};

#[tokio::test]
async fn only_the_token_or_an_admins_login_reaches_it() {
    let scene = Scene::new();
    let wrong = AdminClient::http(&scene.broker.admin_url(), &Secret::generate()).status().await;
    assert!(matches!(wrong, Err(AdminError::Refused { status: 401, .. })), "{wrong:?}");
    let known = scene.broker.admin_client().status().await.unwrap();
    assert_eq!((known.key, known.members, known.admins), (scene.broker.key(), 3, 1));

    let (method, path) = ("GET".to_owned(), routes::STATUS.to_owned());
    let call = AccountOp::Admin(AdminCall { method, path, body: Bytes::new() });
    assert_eq!(code(scene.member(0).await.account(call.clone()).await), ResultCode::ACCESS_DENIED);
    let answer = scene.broker.login(&scene.admin).await.account(call).await;
    let Ok(Some(AccountResult::Admin(reply))) = answer else { panic!("{answer:?}") };
    assert_eq!(serde_json::from_slice(&reply.body).ok(), Some(known));
}

#[tokio::test]
async fn leaving_the_list_cuts_off_a_member_and_their_token_but_not_their_data() {
    let (scene, listed, block) = (Scene::new(), samples::keypair(), samples::leaf(10));
    let (admin, url) = (scene.broker.admin_client(), scene.broker.url());
    let entry = |user: &Keypair| ListedMember {
        member: Member { key: user.public(), name: "listed".into(), admin: false },
        quota: None,
    };
    admin.set_listed_members(&[entry(&listed), entry(&scene.members[0])]).await.unwrap();
    let mut session = scene.joined(scene.broker.login(&listed).await).await;
    session.put(&block).await.unwrap();
    assert_eq!(status(scene.http(Method::GET, &session, block.id())).await, 200);

    admin.set_listed_members(&[]).await.unwrap();
    assert!(session.pushed().await.unwrap_err().detail.contains("removed"));
    assert_eq!(code(Session::login(&url, &listed).await), ResultCode::ACCESS_DENIED);
    assert_eq!(scene.member(0).await.get(block.id()).await.unwrap(), block);

    admin.set_listed_members(&[entry(&listed)]).await.unwrap();
    scene.broker.login(&listed).await;
    assert_eq!(status(scene.http(Method::GET, &session, block.id())).await, 401);
}
