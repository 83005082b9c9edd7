//! Requests from people with no account.

use std::time::{Duration, SystemTime};

use lofleet_tests::{Session, samples};
use lofleet_wire::*;

use super::history::graph;
use super::{Scene, root};

impl Scene {
    fn grant(&self, scope: Scope) -> Grant {
        let expiry = Timestamp::at(SystemTime::now() + Duration::from_secs(3600));
        Grant::new(&self.members[0], self.overlay, &self.secret, scope, expiry)
    }

    pub(super) async fn ask(
        &self,
        grant: &Grant,
        query: GrantedQuery,
    ) -> Result<Vec<Answer>, ResultCode> {
        let (mut session, mut answers) = (Session::open(&self.broker.url()).await.unwrap(), vec![]);
        let request = GrantedRequest { id: 9, grant: grant.clone(), query };
        session.send(&StartProtocol::Granted(request)).await.unwrap();
        loop {
            match session.receive().await.unwrap() {
                ExtResponse { id: 9, result: ResultCode::STREAM_ITEM, content } => {
                    answers.extend(content)
                }
                ExtResponse { id: 9, result: ResultCode::STREAM_END, .. } => return Ok(answers),
                ExtResponse { result, .. } => return Err(result),
            }
        }
    }
}

#[tokio::test]
async fn a_grant_reaches_its_objects_until_it_expires_or_its_issuer_goes() {
    let (scene, tree, other) = (Scene::new(), samples::tree(3, 1_000_000), samples::leaf(10));
    scene
        .member(1)
        .await
        .put_all(&[&tree[..], std::slice::from_ref(&other)].concat())
        .await
        .unwrap();
    let list = |id| IdList { ids: vec![id] };
    let (scope, query) =
        (Scope::Objects(list(root(&tree))), GrantedQuery::Objects(list(root(&tree))));
    let grant = scene.grant(scope.clone());
    assert_eq!(
        scene.ask(&grant, query.clone()).await,
        Ok(tree.iter().cloned().map(Answer::Block).collect())
    );

    let denied = Err(ResultCode::ACCESS_DENIED);
    let mut widened = grant.clone();
    widened.terms.scope = Scope::Objects(list(other.id()));
    for grant in [&grant, &widened] {
        assert_eq!(scene.ask(grant, GrantedQuery::Objects(list(other.id()))).await, denied);
    }
    let by =
        |issuer, secret, expiry| Grant::new(issuer, scene.overlay, secret, scope.clone(), expiry);
    let (expiry, stranger, guess) = (grant.terms.expiry, samples::keypair(), samples::secret());
    assert_eq!(
        scene.ask(&by(&scene.members[0], &scene.secret, Timestamp(1)), query.clone()).await,
        denied
    );
    assert_eq!(scene.ask(&by(&stranger, &scene.secret, expiry), query.clone()).await, denied);
    assert_eq!(
        scene.ask(&by(&scene.members[0], &guess, expiry), query.clone()).await,
        Err(ResultCode::NOT_FOUND)
    );
    scene.broker.admin_client().remove_member(scene.members[0].public()).await.unwrap();
    assert_eq!(scene.ask(&grant, query).await, denied);
}

#[tokio::test]
async fn a_grant_for_a_topic_gives_its_heads_and_commits_and_no_others() {
    let (scene, topic, commits) = (Scene::new(), samples::keypair(), graph());
    let events: Vec<_> =
        commits.iter().map(|c| samples::event_with(&topic, c.clone(), &[])).collect();
    let (mut member, elsewhere) = (scene.member(1).await, samples::event(&samples::keypair()));
    member
        .pipeline(events.iter().chain([&elsewhere]).cloned().map(OverlayOp::Event))
        .await
        .unwrap();
    let grant = scene.grant(Scope::Topic(topic.public()));
    let heads = |topic| {
        GrantedQuery::BranchHeads(BranchHeadsReq { topic, known_heads: vec![commits[5].id()] })
    };
    assert_eq!(
        scene.ask(&grant, heads(topic.public())).await,
        Ok(vec![Answer::Event(events[6].clone())])
    );
    assert_eq!(scene.ask(&grant, heads(*elsewhere.topic())).await, Err(ResultCode::ACCESS_DENIED));
    let sync = |head: &Raw<Block>| {
        let (heads, known_heads) = (vec![head.id()], vec![commits[5].id()]);
        GrantedQuery::BranchSync(BranchSyncReq {
            heads,
            known_heads,
            known_commits: Bloom::default(),
        })
    };
    assert_eq!(
        scene.ask(&grant, sync(&commits[6])).await,
        Ok(vec![Answer::Block(commits[6].clone())])
    );
    assert_eq!(
        scene.ask(&grant, sync(elsewhere.first_block().unwrap())).await,
        Err(ResultCode::NOT_FOUND)
    );
}
