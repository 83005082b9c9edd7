//! Puts a signed release on Blossom servers, and its manifest on relays.

use std::path::Path;

use lofleet_api::distribution::WebUrl;
use reqwest::{Method, StatusCode};

use super::error::refused;
use super::sources::{event_name, on_broker};
use super::{MANIFEST_NAME, MAX_MANIFEST_BYTES, Manifest, Memory, ReleaseError, folder};
use crate::blossom::{BlobError, OCTETS, Server};
use crate::events::{Query, kind, tag};
use crate::{Downloader, Identity, WebError, blocking, now};

/// With its escapes, such a manifest fits the 64 KiB that relays commonly take.
const MAX_ANNOUNCED_BYTES: usize = 48 * 1024;

/// A broker's reason, by which a publisher tells it from any other Blossom server.
pub(crate) const NOT_FOLLOWED: &str =
    "this broker does not follow that channel; see --follow-release";

/// Gives the manifest, and its URL on each server. The event goes last, when the files are there.
///
/// Unless it `is_forced`, it refuses a release that users would not find.
pub async fn publish(
    downloader: &Downloader,
    identity: &Identity,
    servers: &[WebUrl],
    top: &Path,
    is_forced: bool,
) -> Result<(Manifest, Vec<String>), ReleaseError> {
    let manifest = folder::read(top)?;
    let (channel, bytes, path) = (manifest.channel(), manifest.to_bytes(), top.join(MANIFEST_NAME));
    let (name, mut memory) = (event_name(&channel), Memory::default());
    let earlier = || Query::named(kind::APPLICATION_DATA, vec![identity.key()], &name);
    // The new event takes the place of the last one, whichever release that has.
    for event in downloader.relays.query(&[earlier()]).await.events {
        if let Ok(announced) = Manifest::parse(event.content.as_bytes()) {
            let _ = memory.accept(&announced, &channel, now());
        }
    }
    memory.accept(&manifest, &channel, now()).map_err(refused(&path))?;
    let has_relays = downloader.relays.urls().len() > 0;
    if has_relays && bytes.len() > MAX_ANNOUNCED_BYTES {
        return Err(ReleaseError::TooLongForRelays(bytes.len()));
    }
    if !is_forced {
        check_findable(downloader, servers, &manifest).await?;
    }
    let (owned, listed) = (top.to_owned(), manifest.clone());
    blocking(move || folder::check_all(&owned, &listed)).await?;

    let mut urls = Vec::new();
    for url in servers {
        let server = Server::new(url.clone(), identity.clone());
        for file in &manifest.release.files {
            server.put_known(&top.join(&file.name), file.content, OCTETS).await?;
        }
        let (blob, lasting) = (server.put(&path, None).await?, on_broker(url, &channel));
        let offered = server
            .web
            .call(Method::POST, &lasting, MAX_MANIFEST_BYTES, |it| it.body(bytes.clone()));
        match offered.await {
            Ok(_) => urls.push(lasting.into()),
            Err(error)
                if error.is_passing()
                    || error.status() == Some(StatusCode::UNPROCESSABLE_ENTITY) =>
            {
                return Err(BlobError::from(error).into());
            }
            // It is not a broker that follows this channel.
            Err(_) => urls.push(blob.url),
        }
    }
    if has_relays {
        let mut tags = vec![tag("d", &name), tag("expiration", manifest.release.expires)];
        tags.extend(servers.iter().map(|server| tag("server", server)));
        let at = downloader.relays.time_after(earlier()).await;
        let event =
            identity.sign(kind::APPLICATION_DATA, at, tags, &String::from_utf8_lossy(&bytes));
        downloader.relays.publish(&event).await?;
    }
    Ok((manifest, urls))
}

/// On a relay, the event leads users to the servers. With none, they ask a broker for the channel.
async fn check_findable(
    downloader: &Downloader,
    servers: &[WebUrl],
    manifest: &Manifest,
) -> Result<(), ReleaseError> {
    if downloader.relays.urls().len() > 0 {
        let has_source = !servers.is_empty() || !manifest.release.mirrors.is_empty();
        return has_source.then_some(()).ok_or(ReleaseError::NoSource);
    }
    let channel = manifest.channel();
    for server in servers {
        let answer = downloader.web.get(&on_broker(server, &channel), MAX_MANIFEST_BYTES).await;
        if matches!(answer, Err(WebError::Refused { reason, .. }) if reason.ends_with(NOT_FOLLOWED))
        {
            return Err(ReleaseError::NotFollowed(server.to_string(), channel));
        }
    }
    Ok(())
}
