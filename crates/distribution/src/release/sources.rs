//! The [`Sources`] of a channel's manifests, and the mirrors of its files.

use futures::future::join_all;
use lofleet_api::distribution::{Channel, NostrKey, WebUrl};
use lofleet_web as web;
use lofleet_wire::text::describe;
use url::Url;

use super::manifest::MAX_MIRRORS;
use super::{File, Flaw, MANIFEST_NAME, MAX_MANIFEST_BYTES, Manifest, ReleaseError};
use crate::download::{At, Origin};
use crate::events::{Fields, Query, kind};
use crate::{Downloader, WebError};

/// Beside the downloader's relays.
#[derive(Clone, Default)]
pub struct Sources {
    /// Each is that of a manifest, of its folder, or of a broker that follows the channel.
    pub urls: Vec<WebUrl>,
    /// Tried before those that the manifest names.
    pub mirrors: Vec<String>,
}

pub(crate) struct Candidate {
    pub(crate) source: String,
    pub(crate) manifest: Result<Manifest, Flaw>,
    pub(super) announcer: Option<NostrKey>,
    /// Where it was found.
    url: Option<Url>,
    /// The Blossom servers that its event names, which no release key has signed.
    hints: Vec<WebUrl>,
}

impl Candidate {
    pub(crate) fn new(source: String, bytes: &[u8]) -> Self {
        Self {
            source,
            manifest: Manifest::parse(bytes),
            announcer: None,
            url: None,
            hints: Vec::new(),
        }
    }
}

pub(crate) struct Gathered {
    pub(crate) candidates: Vec<Candidate>,
    problems: Vec<String>,
    mirrors: Vec<String>,
}

/// The `d` tag of a channel's events.
pub(super) fn event_name(channel: &Channel) -> String {
    format!("lofleet/release/{channel}")
}

/// Where a broker that follows a channel has its manifest.
pub(super) fn on_broker(broker: &WebUrl, channel: &Channel) -> Url {
    broker.below(format!("v0/releases/{channel}").split('/'))
}

impl Sources {
    pub(crate) async fn gather(
        &self,
        downloader: &Downloader,
        channel: &Channel,
        announcer: Option<NostrKey>,
    ) -> Gathered {
        let by = |authors| Query::named(kind::APPLICATION_DATA, authors, &event_name(channel));
        let queries =
            Vec::from_iter(announcer.map(|key| vec![key]).into_iter().chain([vec![]]).map(by));
        let asking = join_all(self.urls.iter().map(|url| ask(downloader, url, channel)));
        let (answers, found) = tokio::join!(asking, downloader.relays.query(&queries));
        let (mut candidates, mut problems) = (Vec::new(), found.problems);
        for answer in answers {
            match answer {
                Ok(candidate) => candidates.push(candidate),
                Err(error) => problems.push(describe(&error)),
            }
        }
        if found.events.is_empty()
            && problems.len() < self.urls.len() + downloader.relays.urls().len()
        {
            problems.push("no relay has an event of this channel".into());
        }
        candidates.extend(found.events.iter().map(|event| Candidate {
            announcer: Some(event.author()),
            hints: event.values("server").flat_map(str::parse).take(MAX_MIRRORS).collect(),
            ..Candidate::new("the manifest on a relay".into(), event.content.as_bytes())
        }));
        Gathered { candidates, problems, mirrors: self.mirrors.clone() }
    }
}

/// Takes the first of the URL's meanings that gives a manifest.
async fn ask(
    downloader: &Downloader,
    url: &WebUrl,
    channel: &Channel,
) -> Result<Candidate, WebError> {
    let (exact, folder, broker) =
        (url.0.clone(), url.below([MANIFEST_NAME]), on_broker(url, channel));
    let meanings = match url.0.path() {
        path if path.ends_with(".json") => vec![exact],
        path if path.ends_with('/') => vec![folder, broker],
        _ => vec![exact, folder, broker],
    };
    let mut first = None;
    for url in meanings {
        let answer = downloader.web.get(&url, MAX_MANIFEST_BYTES).await.map(|bytes| {
            let source = format!("the manifest at {}", web::shown(&url));
            Candidate { url: Some(url), ..Candidate::new(source, &bytes) }
        });
        match &answer {
            Ok(Candidate { manifest: Err(Flaw::Malformed(_)), .. }) => first = Some(answer),
            Ok(_) | Err(WebError::Unreachable { .. }) => return answer,
            Err(_) if matches!(first, Some(Ok(_))) => {}
            Err(_) => first = Some(answer),
        }
    }
    first.unwrap_or_else(|| Err(WebError::unexpected(&url.0, "no manifest")))
}

impl Gathered {
    pub(crate) fn require_any(&self) -> Result<(), ReleaseError> {
        match (&self.candidates[..], &self.problems[..]) {
            ([], []) => Err(ReleaseError::NotFound("no URL or relay is named".into())),
            ([], problems) => Err(ReleaseError::NotFound(problems.join("; "))),
            _ => Ok(()),
        }
    }

    /// The user's mirrors, the places of the manifest, its own mirrors, and what its events hint at.
    pub(crate) fn origins(
        &self,
        downloader: &Downloader,
        manifest: &Manifest,
        file: &File,
    ) -> Vec<Box<dyn Origin>> {
        let same = self
            .candidates
            .iter()
            .filter(|it| it.manifest.as_ref().is_ok_and(|it| it.id == manifest.id));
        let beside =
            same.clone().filter_map(|it| beside(it.url.as_ref()?, &manifest.channel(), file));
        let mirrors =
            |all: &[String]| Vec::from_iter(all.iter().filter_map(|it| on_mirror(it, file)));
        let trusted = mirrors(&self.mirrors)
            .into_iter()
            .chain(beside)
            .chain(mirrors(&manifest.release.mirrors));
        let hash = file.content.sha256.to_string();
        let hinted =
            same.flat_map(|it| &it.hints).take(MAX_MIRRORS).map(|server| server.below([&*hash]));
        let all = trusted
            .map(|url| (&downloader.web, url))
            .chain(hinted.map(|url| (&downloader.guarded, url)));
        let mut seen = std::collections::HashSet::new();
        all.filter(|(_, url)| seen.insert(url.clone()))
            .map(|(web, url)| At::url(web, url))
            .collect()
    }
}

/// A Blossom server has a file under its hash, and a plain one under its name.
fn beside(manifest: &Url, channel: &Channel, file: &File) -> Option<Url> {
    let (path, hash) = (manifest.path(), file.content.sha256.to_string());
    if path.ends_with(&format!("/v0/releases/{channel}")) {
        manifest.join(&format!("../../../../{hash}")).ok()
    } else if crate::blossom::hash_in(path.rsplit('/').next()?).is_some() {
        manifest.join(&hash).ok()
    } else {
        Some(WebUrl(manifest.join(".").ok()?).below(file.name.split('/')))
    }
}

/// A mirror is a Blossom server's URL, or one that ends with `/{name}`.
fn on_mirror(mirror: &str, file: &File) -> Option<Url> {
    Some(match mirror.strip_suffix("{name}") {
        Some(folder) => folder.parse::<WebUrl>().ok()?.below(file.name.split('/')),
        None => mirror.parse::<WebUrl>().ok()?.below([&*file.content.sha256.to_string()]),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_files_name_stays_a_path_in_its_url() {
        let file =
            File { name: "a b/c?d#%".into(), content: crate::Content::of(b""), executable: false };
        let url = on_mirror("https://example.org/v1/{name}", &file).unwrap();
        assert_eq!(url.as_str(), "https://example.org/v1/a%20b/c%3Fd%23%25");
    }
}
