//! Users, devices, and the admin's commands for them.

use lofleet_tests::{Refusal, Session, User, samples};
use lofleet_wire::*;
use reqwest::Method;

use super::http::status;
use super::{Scene, code};

fn signed(key: &Keypair, by: &Keypair) -> SignedKey {
    SignedKey { key: key.public(), sig: by.sign(&key.public().to_bytes()) }
}

async fn login_device(scene: &Scene, device: &Keypair) -> Result<Session, Refusal> {
    let claim = LoginClaim { client: device.public(), ..Session::claim(&scene.members[0]) };
    Session::login_as(&scene.broker.url(), claim, device).await
}

#[tokio::test]
async fn only_an_admin_adds_and_removes_users() {
    let (scene, new) = (Scene::new(), samples::keypair());
    let (url, add) = (scene.broker.url(), |by| AccountOp::AddUser(signed(&new, by)));
    let mut member = scene.old_member(0).await;
    assert_eq!(code(member.account(add(&scene.members[0])).await), ResultCode::ACCESS_DENIED);
    assert_eq!(code(member.account(add(&scene.admin)).await), ResultCode::BAD_SIGNATURE);
    let remove_other = AccountOp::DelUser(signed(&scene.members[1], &scene.members[0]));
    assert_eq!(code(member.account(remove_other).await), ResultCode::ACCESS_DENIED);

    let mut admin = Session::login_v0(&url, scene.admin.public(), &scene.admin).await.unwrap();
    admin.account(add(&scene.admin)).await.unwrap();
    assert_eq!(code(admin.account(add(&scene.admin)).await), ResultCode::USER_EXISTS);
    let mut session = scene.broker.login(&new).await;
    admin.account(AccountOp::DelUser(signed(&new, &scene.admin))).await.unwrap();
    assert!(session.pushed().await.unwrap_err().detail.contains("removed"));
    assert_eq!(code(Session::login(&url, &new).await), ResultCode::ACCESS_DENIED);
}

#[tokio::test]
async fn a_removed_device_loses_its_connection_and_its_token_for_good() {
    let (scene, device, block) = (Scene::new(), samples::keypair(), samples::leaf(10));
    let (mut user, key) = (scene.old_member(0).await, signed(&device, &scene.members[0]));
    assert_eq!(code(login_device(&scene, &device).await), ResultCode::ACCESS_DENIED);
    user.account(AccountOp::AddClient(key.clone())).await.unwrap();
    let mut session = scene.joined(login_device(&scene, &device).await.unwrap()).await;
    session.put(&block).await.unwrap();
    assert_eq!(status(scene.http(Method::GET, &session, block.id())).await, 200);
    let replay = AccountOp::AddClient(key.clone());
    assert_eq!(code(session.account(replay).await), ResultCode::ACCESS_DENIED);

    user.account(AccountOp::DelClient(key.clone())).await.unwrap();
    assert!(session.pushed().await.unwrap_err().detail.contains("removed"));
    assert_eq!(code(login_device(&scene, &device).await), ResultCode::ACCESS_DENIED);
    user.account(AccountOp::AddClient(key)).await.unwrap();
    assert_eq!(status(scene.http(Method::GET, &session, block.id())).await, 401);
}

#[tokio::test]
async fn a_version_1_device_change_works_on_its_own_connection_alone() {
    let (scene, device) = (Scene::new(), samples::keypair());
    let (mut first, mut second) = (scene.member(0).await, scene.member(0).await);
    let add =
        DeviceChange::new(&scene.members[0], first.hello.as_ref().unwrap(), device.public(), true);
    let refusal = first.account(AccountOp::Device(add.clone())).await.unwrap_err();
    assert!(refusal.detail.contains("newer Lofleet"), "{refusal:?}");
    let enrol = |signer| {
        let consent = Enrolment::consent(signer, &scene.members[0].public());
        AccountOp::Enrol(Enrolment { change: add.clone(), consent })
    };
    assert_eq!(code(first.account(enrol(&scene.members[0])).await), ResultCode::BAD_SIGNATURE);
    let opposite = AccountOp::Device(DeviceChange { is_added: false, ..add.clone() });
    assert_eq!(code(second.account(enrol(&device)).await), ResultCode::BAD_SIGNATURE);
    first.account(enrol(&device)).await.unwrap();
    assert_eq!(code(first.account(opposite).await), ResultCode::BAD_SIGNATURE);
    login_device(&scene, &device).await.unwrap();

    let remove =
        DeviceChange::new(&scene.members[0], first.hello.as_ref().unwrap(), device.public(), false);
    first.account(AccountOp::Device(remove)).await.unwrap();
    assert_eq!(code(login_device(&scene, &device).await), ResultCode::ACCESS_DENIED);
}

#[tokio::test]
async fn a_device_issues_grants_for_an_account_only_once_it_has_agreed_to_be_its_own() {
    let (scene, device, block) = (Scene::new(), samples::keypair(), samples::leaf(10));
    let (mut user, list) = (scene.member(0).await, IdList { ids: vec![block.id()] });
    user.put(&block).await.unwrap();
    let grant = Grant::new(
        &device,
        scene.overlay,
        &scene.secret,
        Scope::Objects(list.clone()),
        super::tomorrow(),
    );
    let add = AccountOp::AddClient(signed(&device, &scene.members[0]));
    user.account(add.clone()).await.unwrap();
    let query = GrantedQuery::Objects(list);
    assert_eq!(scene.ask(&grant, query.clone()).await, Err(ResultCode::ACCESS_DENIED));

    let change =
        DeviceChange::new(&scene.members[0], user.hello.as_ref().unwrap(), device.public(), true);
    let consent = Enrolment::consent(&device, &scene.members[0].public());
    user.account(AccountOp::Enrol(Enrolment { change, consent })).await.unwrap();
    user.account(add).await.unwrap();
    assert_eq!(scene.ask(&grant, query).await, Ok(vec![Answer::Block(block)]));
}

#[test]
fn an_admin_manages_members_and_invitations_from_anywhere() {
    let (scene, [ada, bo]) = (Scene::new(), [User::new(), User::new()]);
    let url = scene.broker.url();
    scene.broker.admin(["add", "ada", &ada.key(), "--admin"]).ok();
    ada.run(["login", &url]).ok();

    let cancelled = ada.run(["admin", "invite", "bo'; --"]).ok();
    assert!(ada.run(["admin", "invitations"]).ok().ends_with("bo'; --"));
    ada.run(["admin", "uninvite", "bo'; --"]).ok();
    assert_eq!(ada.run(["admin", "invitations", "--json"]).ok(), "[]");
    bo.run(["login", &cancelled]).fails_with("has been used or has expired");

    bo.run(["login", &ada.run(["admin", "invite", "bo"]).ok()]).ok();
    assert!(ada.run(["admin", "members"]).ok().contains(&format!("{}  member  bo", bo.key())));
    bo.run(["admin", "remove", "ada"]).fails_with("only an admin");
    ada.run(["admin", "backup", "copy"]).fails_with("beside");
    ada.run(["admin", "scrub"]).ok();
    ada.run(["admin", "remove", "bob"]).fails_with("no member has that name");
    ada.run(["admin", "remove", "bo"]).ok();
    bo.run(["login", &url]).fails_with("not a member");
}
