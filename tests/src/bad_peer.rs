//! A swarm peer that passes requests on to an honest node, and spoils the answers.

use std::time::Duration;

use iroh::endpoint::presets::Minimal;
use iroh::endpoint::{Connection, RecvStream, SendStream};
use iroh::{Endpoint, EndpointAddr, EndpointId, RelayMode};
use lofleet_swarm::Peer;
use lofleet_wire::PubKey;

/// The size of the blocks that it spoils.
pub const BLOCK_BYTES: u64 = 256 * 1024;

#[derive(Clone, Copy)]
pub enum Fault {
    Silence,
    /// Its first answer is late, but all are right.
    Delay,
    /// It stops halfway through a block.
    Stall,
    /// It changes a byte halfway through a block.
    Lie,
    /// It claims that the block is enormous.
    Size,
}

pub async fn start(source: Peer, fault: Fault) -> Peer {
    let builder = Endpoint::builder(Minimal).alpns(vec![iroh_blobs::ALPN.into()]);
    let builder =
        builder.relay_mode(RelayMode::Disabled).clear_address_lookup().clear_ip_transports();
    let endpoint = builder.bind_addr("127.0.0.1:0").unwrap().bind().await.unwrap();
    let peer =
        Peer { key: PubKey(*endpoint.id().as_bytes()), address: Some(endpoint.bound_sockets()[0]) };
    let source = EndpointAddr::new(EndpointId::from_bytes(&source.key.0).unwrap())
        .with_ip_addr(source.address.unwrap());
    tokio::spawn(async move {
        let asker = endpoint.accept().await.unwrap().await.unwrap();
        let source = endpoint.connect(source, iroh_blobs::ALPN).await.unwrap();
        while let Ok(streams) = asker.accept_bi().await {
            tokio::spawn(answer(streams, source.clone(), fault));
        }
    });
    peer
}

async fn answer(
    (mut send, mut request): (SendStream, RecvStream),
    source: Connection,
    fault: Fault,
) -> Option<()> {
    let (mut onward, mut answer) = source.open_bi().await.ok()?;
    onward.write_all(&request.read_to_end(1024).await.ok()?).await.ok()?;
    onward.finish().ok()?;
    let (mut bytes, half) = (answer.read_to_end(1 << 20).await.ok()?, BLOCK_BYTES as usize / 2);
    match fault {
        Fault::Silence => std::future::pending().await,
        Fault::Delay if bytes.len() < 4096 => tokio::time::sleep(Duration::from_millis(300)).await,
        Fault::Stall if bytes.len() > half => {
            send.write_all(&bytes[..half]).await.ok()?;
            std::future::pending().await
        }
        Fault::Lie if bytes.len() > half => bytes[half] ^= 1,
        Fault::Size => bytes.get_mut(..8)?.fill(0x7f),
        _ => {}
    }
    send.write_all(&bytes).await.ok()
}
