//! Asks for a bundle, and sends one. Both ends keep it in a spool, and both have a say in its size.

use std::collections::BTreeMap;
use std::io::SeekFrom;
use std::time::Duration;

use bytesize::ByteSize;
use lofleet_api::gateway::radicle::{NodeId, RepoId};
use lofleet_api::gateway::tunnel::Speed;
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, DuplexStream};
use tokio::task::block_in_place;

use crate::bridges::Bridge;
use crate::meet::{ask, out_of_turn, patiently};
use crate::offers::Outcome;
use crate::policies::{Policies, Scope};
use crate::spool::Slot;
use crate::storage::Tips;
use crate::wire::{self, MAX_NAMESPACES, Part, Reply, Request, Short, Want, digest, short};
use crate::{Failure, Service, bundle, files, git};

/// Git's output is cut off at a size that no bundle may have.
const MAX_BUNDLE_BYTES: u32 = git::MAX_OUTPUT_BYTES as u32 - 1;
const CHUNK_BYTES: usize = 16 * 1024;

fn most_bytes(budget: Duration, speed: Speed) -> u32 {
    let most = speed.radio.map(|radio| budget.as_secs() * u64::from(radio.bytes_per_second));
    most.unwrap_or(u64::MAX).min(MAX_BUNDLE_BYTES.into()) as u32
}

/// What the user is told of a bundle of that size.
fn too_large(bytes: u32, budget: Duration, speed: Speed) -> String {
    let Some(radio) = speed.radio.filter(|_| bytes <= MAX_BUNDLE_BYTES) else {
        let most = ByteSize(git::MAX_OUTPUT_BYTES as u64);
        return format!(
            "it takes more than the {most} that a bundle holds; clone it over a fast link"
        );
    };
    let time = Duration::from_secs(bytes.div_ceil(radio.bytes_per_second).into());
    let whose = match bytes > most_bytes(budget, speed) {
        true => format!("the airtime budget of {}", humantime::format_duration(budget)),
        false => "the other bridge's airtime budget".into(),
    };
    let (size, time) = (ByteSize(bytes.into()), humantime::format_duration(time));
    format!(
        "{size} would take about {time} by radio, which is past {whose}; clone it over a fast link"
    )
}

/// The namespaces that the node has or would take, and those that it would not. It always `keeps` some.
fn namespaces(
    tips: &Tips,
    policies: &Policies,
    scope: Scope,
    keeps: &[NodeId],
) -> BTreeMap<Short, Option<Short>> {
    let entry = |node: &NodeId| {
        let is_usual = scope == Scope::All || keeps.contains(node);
        let tip = match policies.nodes.get(node).copied().unwrap_or(is_usual) {
            true => tips.namespaces.get(node).map(|tip| short(&tip.0)),
            false => Some(bundle::UNWANTED),
        };
        (tip.is_some() || scope == Scope::Followed).then_some((short(&node.0), tip))
    };
    tips.namespaces
        .keys()
        .chain(policies.nodes.keys())
        .filter_map(entry)
        .take(MAX_NAMESPACES)
        .collect()
}

impl Service {
    pub(crate) async fn fetch_bundle(
        &self,
        bridge: &Bridge,
        repo: RepoId,
        is_repeat: bool,
    ) -> Result<Outcome, Failure> {
        let is_on_air = !bridge.state.lock().is_fast();
        if is_on_air && !self.on_air.lock().insert(repo) {
            return Ok(Outcome::Failed("it is coming from another bridge".into()));
        }
        let slot = (bridge.address, repo);
        let has_waited = self.incoming.find(slot).is_some();
        let mut outcome = self.fetch_one(bridge, slot).await;
        // What has waited in the spool may be older than the offer. The fault may be this machine's, so
        // one that is rejected is tried again, at no cost in airtime, until something new is offered.
        let is_outdated = !is_repeat && matches!(outcome, Err(Failure::Rejected(_)));
        if has_waited && (is_outdated || matches!(outcome, Ok(Outcome::Done))) {
            self.incoming.clear(slot);
            outcome = self.fetch_one(bridge, slot).await;
        }
        is_on_air.then(|| self.on_air.lock().remove(&repo));
        outcome
    }

    async fn fetch_one(&self, bridge: &Bridge, slot: Slot) -> Result<Outcome, Failure> {
        let part = match self.incoming.find(slot) {
            Some(part) if part.offset >= part.bytes => part,
            resume => {
                let Some(want) = self.want(slot.1, resume).await? else { return Ok(Outcome::Done) };
                let (mut stream, speed) = self.call(bridge).await?;
                let want = Want { most_bytes: most_bytes(self.airtime_budget, speed), ..want };
                match ask(bridge, &mut stream, speed, &Request::Want(want.clone())).await? {
                    Reply::Bundle(part)
                        if (part.offset == 0 || Some(part) == resume)
                            && part.rest() <= want.most_bytes =>
                    {
                        self.receive(&mut stream, speed, slot, part).await.map(|()| part)?
                    }
                    Reply::TooLarge(bytes) => {
                        return Ok(Outcome::Declined(too_large(bytes, self.airtime_budget, speed)));
                    }
                    Reply::Nothing => {
                        self.incoming.clear(slot);
                        return Ok(Outcome::Done);
                    }
                    _ => return Err(out_of_turn()),
                }
            }
        };
        let path = self.incoming.path(slot, part);
        let bundle = tokio::fs::read(&path).await.map_err(Failure::file(&path))?;
        if digest(&bundle) != part.id {
            self.incoming.clear(slot);
            return Ok(Outcome::Failed("its bundle was damaged, and is asked for again".into()));
        }
        self.staging.hand_over(&self.home, slot.1, &bundle).await?;
        self.incoming.clear(slot);
        Ok(Outcome::Done)
    }

    /// `None` if the repository has just turned out to be private.
    async fn want(&self, id: RepoId, resume: Option<Part>) -> Result<Option<Want>, Failure> {
        let (repo, policies) = (self.home.repo(id), self.holdings.borrow().policies.clone());
        let (tips, scope) = (repo.tips().await?, policies.scope(&id).unwrap_or(Scope::All));
        let mut keeps = vec![self.node_id()];
        if tips != Tips::default() {
            let document = repo.document(&tips).await?;
            if !document.is_public() {
                return Ok(None);
            }
            keeps.extend(document.delegates);
        }
        let (namespaces, others) =
            (namespaces(&tips, &policies, scope, &keeps), scope == Scope::All);
        Ok(Some(Want { repo: id, namespaces, others, most_bytes: 0, resume }))
    }

    async fn receive(
        &self,
        stream: &mut DuplexStream,
        speed: Speed,
        slot: Slot,
        part: Part,
    ) -> Result<(), Failure> {
        if part.offset == 0 {
            self.incoming.make_room(slot, part.bytes)?;
        }
        let (path, mut chunk) = (self.incoming.path(slot, part), vec![0; CHUNK_BYTES]);
        let file = File::options().create(true).append(true).open(&path).await;
        let mut file = file.map_err(Failure::file(&path))?;
        let mut rest = stream.take(part.rest().into());
        while rest.limit() > 0 {
            let read = async { rest.read(&mut chunk).await.map_err(Failure::link) };
            let count @ 1.. = patiently(speed, read).await? else {
                return Err(Failure::Link("its bundle was cut off, and will be resumed".into()));
            };
            let written = async { file.write_all(&chunk[..count]).await.and(file.flush().await) };
            written.await.map_err(Failure::file(&path))?;
            self.metrics.count_bytes("received", count);
        }
        Ok(())
    }

    /// A repository that is private, not seeded or not here gets one and the same answer.
    pub(crate) async fn answer_want(
        &self,
        bridge: &Bridge,
        stream: &mut DuplexStream,
        speed: Speed,
        want: &Want,
    ) -> Result<(), Failure> {
        let slot = (bridge.address, want.repo);
        let reply = self.prepare(slot, want, speed).await?;
        patiently(speed, wire::write(stream, &reply)).await?;
        let Reply::Bundle(part) = reply else { return Ok(()) };
        let (path, mut chunk) = (self.outgoing.path(slot, part), vec![0; CHUNK_BYTES]);
        // A refusal must not be taken for the bundle's bytes.
        let mut file = File::open(&path).await.map_err(Failure::link)?;
        file.seek(SeekFrom::Start(part.offset.into())).await.map_err(Failure::link)?;
        while let count @ 1.. = file.read(&mut chunk).await.map_err(Failure::link)? {
            patiently(speed, async {
                stream.write_all(&chunk[..count]).await.map_err(Failure::link)
            })
            .await?;
        }
        // It is still a call until the other has taken it all.
        patiently(speed, async { stream.read(&mut chunk).await.map_err(Failure::link) })
            .await
            .map(drop)
    }

    async fn prepare(&self, slot: Slot, want: &Want, speed: Speed) -> Result<Reply, Failure> {
        if !self.holdings.borrow().catalogue().contains_key(&want.repo) {
            return Ok(Reply::Nothing);
        }
        let (_turn, repo) = (self.packings.acquire().await, self.home.repo(want.repo));
        // It may have been made private a moment ago.
        let tips = repo.tips().await?;
        let document = repo.document(&tips).await?;
        if !document.is_public() {
            return Ok(Reply::Nothing);
        }
        let most_bytes = want.most_bytes.min(most_bytes(self.airtime_budget, speed));
        let is_kept =
            |part: &Part| self.outgoing.find(slot) == Some(Part { offset: part.bytes, ..*part });
        if let Some(part) = want.resume.filter(|part| part.offset <= part.bytes).filter(is_kept) {
            // It may have been begun on a faster path.
            let fits = part.rest() <= most_bytes;
            return Ok(if fits { Reply::Bundle(part) } else { Reply::TooLarge(part.rest()) });
        }
        let Some(bundle) = bundle::make(&repo, &tips, &document.delegates, want).await? else {
            return Ok(Reply::Nothing);
        };
        let part = Part { id: digest(&bundle), bytes: bundle.len() as u32, offset: 0 };
        if part.bytes > most_bytes {
            return Ok(Reply::TooLarge(part.bytes));
        }
        self.outgoing.make_room(slot, part.bytes)?;
        block_in_place(|| files::replace(&self.outgoing.path(slot, part), &bundle))?;
        self.metrics.count_bytes("made", bundle.len());
        Ok(Reply::Bundle(part))
    }
}

#[test]
fn only_what_the_node_would_take_is_wanted() {
    let node = |number| NodeId([number; 32]);
    let had = (1..=4).map(|it| (node(it), crate::storage::Oid([it; 20])));
    let (tips, mut policies) =
        (Tips { identity: None, namespaces: had.collect() }, Policies::default());
    policies.nodes = [(node(2), true), (node(3), false), (node(5), true)].into();
    let wanted = |scope| {
        let all = namespaces(&tips, &policies, scope, &[node(1)]);
        Vec::from_iter(all.into_values().map(|tip| tip.map(|it| it[0])))
    };
    assert_eq!(wanted(Scope::All), [Some(1), Some(2), Some(0), Some(4)]);
    assert_eq!(wanted(Scope::Followed), [Some(1), Some(2), Some(0), Some(0), None]);
}

#[test]
fn a_bundle_past_the_budget_is_explained_by_its_time_and_whose_budget_that_is() {
    let radio =
        lofleet_api::gateway::tunnel::RadioSpeed { bytes_per_second: 400, bytes_per_hour: 1 };
    let (speed, budget) = (Speed { radio: Some(radio) }, Duration::from_secs(300));
    assert_eq!(most_bytes(budget, speed), 120_000);
    assert_eq!(most_bytes(budget, Speed { radio: None }), MAX_BUNDLE_BYTES);
    for (bytes, words) in [
        (240_000, "about 10m by radio, which is past the airtime budget of 5m;"),
        (4000, "about 10s by radio, which is past the other bridge's"),
        (u32::MAX, "more than the 32.0 MiB"),
    ] {
        assert!(too_large(bytes, budget, speed).contains(words), "{bytes}");
    }
}
