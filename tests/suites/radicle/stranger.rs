//! A [`Stranger`]: a gateway in the test's own process, which says what the test tells it to.

use lofleet_api::gateway::Config;
use lofleet_mesh::{Gateway, Heard, Kind, Mesh, Visit};
use lofleet_radicle::wire::{
    self, Catalogue, Change, Meet, Met, News, Part, Proof, Reply, Request,
};
use lofleet_tests::gateway::python;
use lofleet_tests::radicle::{HUB, Site};
use lofleet_wire::{Keypair, Wire};
use serde_json::json;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::sync::{broadcast, mpsc};
use tokio::time::{Duration, timeout};

const PATIENCE: Duration = Duration::from_secs(300);

pub(super) struct Stranger {
    pub(super) proof: Proof,
    pub(super) signals: broadcast::Receiver<Heard>,
    pub(super) address: lofleet_api::gateway::Address,
    mesh: Mesh,
    announced: Catalogue,
    visits: mpsc::Receiver<Visit>,
}

/// Runs `test` with one that is on the hub's backbone, and has a proof for a key of its own.
pub(super) fn with_stranger(
    hub: &lofleet_tests::gateway::Gateway,
    test: impl AsyncFnOnce(Stranger),
) {
    // Only this test's thread moves, with those that it starts.
    hub.namespace.as_ref().unwrap().move_in();
    let folder = tempfile::tempdir().unwrap();
    let hub = HUB.replace("10.78.0.1", "127.0.0.1");
    let config = json!({"dataDir": folder.path(), "backbone": {"peers": [hub]}});
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let config = Config::parse(&config.to_string()).unwrap();
        let gateway = Gateway::start(config, &python().unwrap()).await.unwrap();
        let (mesh, (stop, stopped)) = (gateway.mesh(), tokio::sync::oneshot::channel::<()>());
        let (address, visits) = (mesh.identity().address(), mesh.offer_radicle().await);
        let proof = Proof::new(&Keypair::generate(&mut rand::rng()), address);
        let running = tokio::spawn(gateway.run(stopped));
        let (signals, announced) = (mesh.listen(), Catalogue::new());
        test(Stranger { signals, proof, address, mesh, announced, visits }).await;
        drop(stop);
        running.await.unwrap().unwrap();
    });
}

impl Stranger {
    pub(super) async fn ask(&self, site: &Site, request: Request) -> Reply {
        let call = self.mesh.call(site.gateway.address.parse().unwrap()).await;
        let (mut stream, _) = call.open().await.unwrap();
        wire::write(&mut stream, &request).await.unwrap();
        wire::read(&mut stream).await.unwrap()
    }

    pub(super) async fn meet(&self, site: &Site) -> Reply {
        self.mesh.host(site.gateway.address.parse().unwrap(), true).await;
        self.ask(site, Request::Meet(Meet { proof: self.proof.clone(), knows: [0; 8] })).await
    }

    /// The next request but for a tunnel, which is refused.
    async fn next_call(&mut self) -> (Request, DuplexStream) {
        loop {
            let visit = timeout(PATIENCE, self.visits.recv()).await.unwrap().unwrap();
            let Visit::Call(from, call) = visit else { continue };
            self.mesh.host(from, true).await;
            let (mut stream, _) = call.open().await.unwrap();
            match wire::read(&mut stream).await.unwrap() {
                Request::Tunnel => {
                    wire::write(&mut stream, &Reply::Refused("no".into())).await.unwrap()
                }
                request => return (request, stream),
            }
        }
    }

    pub(super) async fn be_met(&mut self) {
        let (request, stream) = self.next_call().await;
        assert!(matches!(request, Request::Meet(_)), "{request:?}");
        self.answer_meet(stream).await;
    }

    async fn answer_meet(&self, mut stream: DuplexStream) {
        let met = Met { proof: self.proof.clone(), catalogue: Some(self.announced.clone()) };
        wire::write(&mut stream, &Reply::Met(met)).await.unwrap();
    }

    pub(super) async fn announce(&mut self, repo: &str) {
        let (repo, state) = (repo.parse().unwrap(), rand::random());
        self.announced.insert(repo, state);
        let news = News::Changed(Change { repo, state });
        self.mesh.signal(Kind::RADICLE, news.to_bytes()).await.unwrap();
    }

    /// Takes the next request, which must be for `repo`. A bridge that hears a signal while it is
    /// meeting meets again first.
    pub(super) async fn be_asked(&mut self, repo: &str) -> Asked {
        loop {
            match self.next_call().await {
                (Request::Meet(_), stream) => self.answer_meet(stream).await,
                (Request::Want(it), stream) if it.repo.to_string() == repo => return Asked(stream),
                (other, _) => panic!("{other:?}"),
            }
        }
    }
}

pub(super) struct Asked(DuplexStream);

impl Asked {
    pub(super) async fn have_nothing(mut self) {
        wire::write(&mut self.0, &Reply::Nothing).await.unwrap();
    }

    /// Sends `bundle` under the hash of `hashed`.
    pub(super) async fn send(self, bundle: &[u8], hashed: &[u8]) {
        let mut stream = self.0;
        let id = *blake3::hash(hashed).as_bytes().first_chunk().unwrap();
        let part = Part { id, bytes: bundle.len() as u32, offset: 0 };
        wire::write(&mut stream, &Reply::Bundle(part)).await.unwrap();
        stream.write_all(bundle).await.unwrap();
    }
}
