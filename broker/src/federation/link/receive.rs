//! Reads a link's frames, and passes each to whatever it is for.
//!
//! Until the peer has proved a secret, it is told nothing but that its channel is closed.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use lofleet_overlay::{Frame, LEAST_FRAME_BYTES, MAX_FRAME_BYTES, frames};
use lofleet_wire::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, BufReader};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::{Channel, Link, MAX_CHANNELS};
use crate::federation::global::Gossiper;
use crate::federation::host::Input;
use crate::federation::{Federation, credentials};

/// Three pings.
const SILENCE_DEADLINE: Duration = Duration::from_secs(15);
const MAX_STRANGER_FRAME_BYTES: usize = 64 * 1024;
const MAX_STRANGER_FRAMES: usize = 8192;
/// On one channel. An honest peer sends one, and another whenever its passes change.
const MAX_CREDENTIAL_FRAMES: usize = 1024;
/// Reading stops while routers have this much of the link's messages before them.
const UNHANDLED_BYTES: usize = 8 * 1024 * 1024;

const DISAGREEMENT: &str = "the two sides disagree on whether it crosses a radio";

pub(super) type Ended<T> = Result<T, &'static str>;

pub(super) async fn run(
    federation: &Arc<Federation>,
    link: &Arc<Link>,
    input: impl AsyncRead + Unpin,
) -> Ended<Infallible> {
    let (mut input, unhandled) = (BufReader::new(input), Arc::new(Semaphore::new(UNHANDLED_BYTES)));
    let (mut gossiper, mut frames_as_stranger) = (Gossiper::default(), 0);
    // The gateway ends a radio link that has died.
    let is_radio = link.path.is_radio();
    let silence = if is_radio { Duration::MAX } else { SILENCE_DEADLINE };
    loop {
        let is_proved = link.state.lock().is_proved;
        frames_as_stranger += usize::from(!is_proved);
        let most = if is_proved { MAX_FRAME_BYTES } else { MAX_STRANGER_FRAME_BYTES };
        let mut length = [0; 4];
        fill(&mut input, &mut length, silence, || ()).await?;
        let length = u32::from_le_bytes(length);
        if length as usize > most || frames_as_stranger > MAX_STRANGER_FRAMES {
            return Err("the peer sent too much");
        }
        let mut bytes = vec![0; length as usize];
        let is_long = length as usize > LEAST_FRAME_BYTES;
        fill(&mut input, &mut bytes, silence, || {
            if is_long {
                link.requests.handle_progress()
            }
        })
        .await?;
        match Frame::from_padded(Bytes::from(bytes)).map_err(|_| "the peer sent a bad frame")? {
            Frame::Routed(frames::Routed { channel, message }) => {
                let room = unhandled.clone().acquire_many_owned(length).await;
                if let (Some(channel), Ok(room)) = (link.state.lock().channels.get(&channel), room)
                {
                    channel.host.tell(Input::Message(channel.id, Box::new(message), room));
                }
            }
            Frame::Range(range) if is_radio => link.handle_range(federation, range),
            Frame::RangeReply(reply) if is_radio => link.ranges.handle_reply(reply),
            Frame::Range(_) | Frame::RangeReply(_) => return Err(DISAGREEMENT),
            Frame::Get(_) | Frame::Gossip(_) if is_radio => return Err(DISAGREEMENT),
            Frame::Ping => {}
            Frame::Open(open) => handle_open(federation, link, open)?,
            Frame::Accept(accept) => handle_accept(federation, link, accept)?,
            Frame::Close(channel) => handle_close(link, channel),
            Frame::Get(get) => link.handle_get(federation, get),
            Frame::Piece(piece) => link.requests.handle_piece(piece)?,
            Frame::Absent(request) => link.requests.handle_absent(request),
            Frame::Swarm(address) => {
                let mut state = link.state.lock();
                if state.is_proved && state.swarm.is_none() && !link.path.is_mesh() {
                    state.swarm = Some(address);
                    for channel in state.channels.values() {
                        channel.host.tell(Input::Vouched);
                    }
                }
            }
            Frame::Host(host) => handle_host(federation, link, host).await,
            Frame::Show(shown) => handle_show(link, shown)?,
            Frame::Endorse(frames::Credentials { channel, credentials }) => {
                if let Some(channel) = count_credentials(link, channel)? {
                    federation.handle_endorsement(&channel.host, link.peer, credentials).await;
                }
            }
            Frame::Gossip(records) => gossiper.handle_sample(federation, link, records, true),
            Frame::GossipReply(records) => gossiper.handle_sample(federation, link, records, false),
        }
    }
}

/// Any byte counts as a sign of life, so a slow link may take long over one frame.
async fn fill(
    input: &mut (impl AsyncRead + Unpin),
    mut buffer: &mut [u8],
    silence: Duration,
    on_bytes: impl Fn(),
) -> Ended<()> {
    while !buffer.is_empty() {
        match timeout(silence, input.read(buffer)).await {
            Ok(Ok(count @ 1..)) => buffer = &mut buffer[count..],
            Ok(_) => return Err("the connection was closed"),
            Err(_) => return Err("the peer fell silent"),
        }
        on_bytes();
    }
    Ok(())
}

fn handle_open(federation: &Arc<Federation>, link: &Arc<Link>, open: frames::Open) -> Ended<()> {
    let (channel, state) = (open.channel, link.state.lock());
    if link.is_ours(channel) || state.channels.contains_key(&channel) {
        return Err("the peer opened a channel that is not its own");
    }
    let has_room = state.channels.len() < MAX_CHANNELS;
    drop(state);
    federation.apply_directory();
    let hosts = federation.hosts.0.read();
    let host =
        hosts.values().find(|host| host.key.recognises(&link.binding, &open, false)).cloned();
    drop(hosts);
    match host.filter(|_| has_room) {
        Some(host) => {
            let tag = host.key.tag(&link.binding, channel, true);
            link.send(&Frame::Accept(frames::Open { channel, tag }));
            link.add_channel(federation, channel, host);
        }
        None => link.send(&Frame::Close(channel)),
    }
    Ok(())
}

fn handle_accept(federation: &Federation, link: &Arc<Link>, accept: frames::Open) -> Ended<()> {
    let opening = link.state.lock().opening.remove(&accept.channel);
    let proved = opening.filter(|(host, _)| host.key.recognises(&link.binding, &accept, true));
    let Some((host, tell)) = proved else {
        return Err(link.end("the peer does not know the overlay's secret"));
    };
    link.add_channel(federation, accept.channel, host);
    let _ = tell.send(true);
    Ok(())
}

fn handle_close(link: &Link, channel: u32) {
    let mut state = link.state.lock();
    if let Some((_, tell)) = state.opening.remove(&channel) {
        let _ = tell.send(false);
    }
    if let Some(channel) = state.channels.remove(&channel) {
        channel.host.tell(Input::Lost(channel.id, "the peer closed this overlay"));
    }
}

fn handle_show(
    link: &Link,
    frames::Credentials { channel, credentials }: frames::Credentials,
) -> Ended<()> {
    let Some(channel) = count_credentials(link, channel)? else { return Ok(()) };
    if !credentials::are_sound(&credentials, &channel.host.overlay.name, &link.peer) {
        return Err("the peer showed a pass that is not its own");
    }
    channel.shown.lock().passes = credentials.into_iter().map(|it| it.pass).collect();
    channel.host.tell(Input::Shown);
    Ok(())
}

/// The channel that a frame of credentials is for, if it is open.
fn count_credentials(link: &Link, channel: u32) -> Ended<Option<Channel>> {
    let channel = link.state.lock().channels.get(&channel).cloned();
    for mut shown in channel.iter().map(|it| it.shown.lock()) {
        shown.frames += 1;
        if shown.frames > MAX_CREDENTIAL_FRAMES {
            return Err("the peer showed too many passes");
        }
    }
    Ok(channel)
}

/// The `Open` that follows tells the peer whether this worked.
async fn handle_host(federation: &Federation, link: &Link, host: frames::Host) {
    if federation.store.directory().accounts.contains_key(&link.peer)
        && let Err(refusal) =
            federation.host_for(link.peer, host.overlay, host.seed, Vec::new()).await
    {
        tracing::warn!(peer = %link.peer, "cannot host an edge's overlay: {}", refusal.detail);
    }
}
