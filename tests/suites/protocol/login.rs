//! Who gets in.

use lofleet_tests::{Broker, Session, samples};
use lofleet_wire::*;

use super::{Scene, code};

#[tokio::test]
async fn a_stranger_is_refused_in_both_versions() {
    let (scene, stranger) = (Scene::new(), samples::keypair());
    let url = scene.broker.url();
    let refusal = Session::login(&url, &stranger).await.err().unwrap();
    assert_eq!(refusal.code, ResultCode::ACCESS_DENIED);
    assert!(refusal.detail.contains("not a member"), "{refusal:?}");
    let member = scene.members[0].public();
    for claimed in [stranger.public(), member] {
        assert_eq!(
            code(Session::login_v0(&url, claimed, &stranger).await),
            ResultCode::ACCESS_DENIED
        );
    }
    for client in [stranger.public(), member] {
        let claim = LoginClaim { user: member, client, ..Session::claim(&stranger) };
        assert_eq!(
            code(Session::login_as(&url, claim, &stranger).await),
            ResultCode::ACCESS_DENIED
        );
    }
    assert_eq!(scene.broker.metric("lofleet_logins_total{result=\"access_denied\"}"), 5.0);
}

#[tokio::test]
async fn a_login_from_another_connection_is_refused() {
    let scene = Scene::new();
    let mut first = Session::open(&scene.broker.url()).await.unwrap();
    let mut second = Session::open(&scene.broker.url()).await.unwrap();
    let hello = first.hello().await.unwrap();
    assert_eq!(hello.broker, scene.broker.key());
    second.hello().await.unwrap();
    let auth = Session::claim(&scene.members[0]).sign(&scene.members[0], &hello);
    assert_eq!(code(second.authenticate(&auth).await), ResultCode::ACCESS_DENIED);
    assert_eq!(code(second.receive::<Bytes>().await), ResultCode::CLOSING);
    first.authenticate(&auth).await.unwrap();
}

#[tokio::test]
async fn a_login_made_for_another_host_names_the_flag() {
    let scene = Scene::with(Broker::setup().args(["--public-url", "wss://makers.example.org"]));
    let (url, member) = (scene.broker.url(), &scene.members[0]);
    let claim = |host: &str| LoginClaim { host: host.into(), ..Session::claim(member) };
    Session::login_as(&url, claim("makers.example.org"), member).await.unwrap();
    let refusal = Session::login_as(&url, claim("other.example.org"), member).await.err().unwrap();
    assert_eq!(refusal.code, ResultCode::WRONG_HOST);
    assert!(refusal.detail.contains("--public-url"), "{refusal:?}");
}

#[tokio::test]
async fn an_invitation_admits_one_user_who_may_repeat_it() {
    let broker = Broker::start();
    let invitation: Invitation = broker.admin(["invite", "newcomer"]).ok().parse().unwrap();
    assert_eq!((invitation.broker, invitation.urls[0].to_string()), (broker.key(), broker.url()));
    let redeem = async |user: &Keypair| {
        let claim = LoginClaim { invitation: Some(invitation.code), ..Session::claim(user) };
        code(Session::login_as(&broker.url(), claim, user).await)
    };
    let rivals: Vec<_> = (0..8).map(|_| samples::keypair()).collect();
    let codes = futures::future::join_all(rivals.iter().map(&redeem)).await;
    let winners: Vec<_> = rivals.iter().zip(codes).filter(|(_, c)| *c == ResultCode::OK).collect();
    assert_eq!(winners.len(), 1);
    assert_eq!(redeem(winners[0].0).await, ResultCode::OK);
    assert!(!broker.process.log().contains("lofleet:invite"));
}

#[tokio::test]
async fn a_request_before_login_closes_the_connection() {
    let scene = Scene::new();
    let mut session = Session::open(&scene.broker.url()).await.unwrap();
    assert_eq!(code(session.join(scene.overlay, scene.secret).await), ResultCode::CLOSING);
}
