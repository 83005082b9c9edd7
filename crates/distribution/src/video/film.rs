//! A [`Film`]'s event, its [`Catalogue`] and its playlist. No I/O.

use std::fmt;
use std::str::FromStr;

use lofleet_api::distribution::{Label, NostrKey, WebUrl};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::events::{Event, Fields, Query, kind, tag};
use crate::{Content, Identity};

pub(crate) const KEY_BYTES: usize = 16;
pub(crate) const SEGMENT_TYPE: &str = "video/mp2t";
pub(crate) const PLAYLIST_TYPE: &str = "application/vnd.apple.mpegurl";
/// About 30 hours of six-second segments.
pub(crate) const MAX_CATALOGUE_BYTES: usize = 4 * 1024 * 1024;
/// A player holds a segment in memory to check it.
pub(super) const MAX_SEGMENT_BYTES: u64 = 256 * 1024 * 1024;
/// Some thousands of viewers.
pub(crate) const MAX_PUBLICATION_BYTES: usize = 256 * 1024;
pub(crate) const VIEWERS_NAME: &str = "viewers.json";
pub(super) const FORMAT: u64 = 1;
pub(super) const MAX_SERVERS: usize = 8;

/// Written `PUBLISHER/NAME`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FilmId {
    pub publisher: NostrKey,
    pub name: Label,
}

impl FilmId {
    pub(crate) fn url(&self, server: &WebUrl, rest: &[&str]) -> Url {
        let publisher = self.publisher.to_string();
        server.below(["v0", "videos", &publisher, self.name.as_str()].iter().chain(rest).copied())
    }

    pub fn playlist_url(&self, server: &WebUrl) -> Url {
        self.url(server, &["index.m3u8"])
    }

    pub(crate) fn query(&self) -> Query {
        Query::named(kind::VIDEO, vec![self.publisher], self.name.as_str())
    }
}

impl FromStr for FilmId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let advice = "expected PUBLISHER/NAME, as `lofleet video publish` prints it";
        let (publisher, name) = text.split_once('/').ok_or(advice)?;
        Ok(Self { publisher: publisher.parse()?, name: name.parse()? })
    }
}

impl fmt::Display for FilmId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.publisher, self.name)
    }
}

/// Who gets a film's key, beside its publisher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Viewer {
    /// Whoever asks, so that any player plays it.
    Anyone,
    #[serde(untagged)]
    Key(NostrKey),
}

impl FromStr for Viewer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim().eq_ignore_ascii_case("anyone") {
            Ok(Self::Anyone)
        } else {
            text.parse().map(Self::Key)
        }
    }
}

impl fmt::Display for Viewer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anyone => f.write_str("anyone"),
            Self::Key(key) => key.fmt(f),
        }
    }
}

/// What a publisher gives a server, and what the server keeps sealed. It has no `Debug`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Publication {
    pub(crate) event: Event,
    /// Absent when the event withdraws the film.
    pub(crate) key: Option<[u8; KEY_BYTES]>,
    pub(crate) viewers: Vec<Viewer>,
}

impl Publication {
    pub(crate) fn key_name(&self, id: &FilmId) -> Option<String> {
        Film::read(id, &self.event).map(|film| film.key_name())
    }
}

#[derive(Clone)]
pub(crate) struct Film {
    pub(crate) id: FilmId,
    pub(crate) title: String,
    pub(crate) seconds: u64,
    pub(crate) catalogue: Content,
    /// They have its blobs and its key. There is at least one.
    pub(crate) servers: Vec<WebUrl>,
}

impl Film {
    pub(super) fn sign(&self, identity: &Identity, at: u64) -> Event {
        let mut tags =
            vec![tag("d", &self.id.name), tag("title", &self.title), tag("duration", self.seconds)];
        tags.push(self.catalogue.to_tag("catalogue"));
        for server in &self.servers {
            let url = format!("url {}", self.id.playlist_url(server));
            tags.extend([
                tag("server", server),
                vec!["imeta".into(), url, "m application/x-mpegURL".into()],
            ]);
        }
        identity.sign(kind::VIDEO, at, tags, "")
    }

    /// `None` for an event that withdraws the film. It must have been checked against the id's query.
    pub(crate) fn read(id: &FilmId, event: &Event) -> Option<Self> {
        let catalogue = Content::from_values(event.rows("catalogue").next()?)?;
        let servers = Vec::from_iter(event.values("server").flat_map(str::parse).take(MAX_SERVERS));
        (!servers.is_empty() && catalogue.size <= MAX_CATALOGUE_BYTES as u64).then(|| Self {
            id: id.clone(),
            title: event.value("title").unwrap_or_default().into(),
            seconds: event.value("duration").and_then(|it| it.parse().ok()).unwrap_or(0),
            catalogue,
            servers,
        })
    }

    /// It names the catalogue, so that an old playlist gets no new key.
    pub(crate) fn key_name(&self) -> String {
        format!("{}.key", self.catalogue.sha256)
    }

    pub(crate) fn key_url(&self, server: &WebUrl) -> Url {
        self.id.url(server, &[&self.key_name()])
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Catalogue {
    pub(super) format: u64,
    pub(super) iv: [u8; 16],
    pub(crate) segments: Vec<Segment>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Segment {
    pub(super) microseconds: u32,
    #[serde(flatten)]
    pub(crate) content: Content,
}

impl Catalogue {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let is_small = |segment: &Segment| segment.content.size <= MAX_SEGMENT_BYTES;
        serde_json::from_slice(bytes)
            .ok()
            .filter(|it: &Self| it.format == FORMAT && it.segments.iter().all(is_small))
    }

    /// The segment that a playlist calls by this name.
    pub(crate) fn segment(&self, name: &str) -> Option<Content> {
        let sha256 = name.strip_suffix(".ts")?.parse().ok()?;
        self.segments.iter().map(|segment| segment.content).find(|content| content.sha256 == sha256)
    }

    /// `key` is a URL, so it holds no quote or line break.
    pub(crate) fn playlist(&self, key: &str) -> String {
        let longest = self.segments.iter().map(|it| it.microseconds.div_ceil(1_000_000)).max();
        let mut lines = format!(
            "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{}\n#EXT-X-MEDIA-SEQUENCE:0\n\
             #EXT-X-PLAYLIST-TYPE:VOD\n#EXT-X-KEY:METHOD=AES-128,URI=\"{key}\",IV=0x{}\n",
            longest.unwrap_or(1),
            hex::encode(self.iv)
        );
        for Segment { microseconds, content } in &self.segments {
            lines +=
                &format!("#EXTINF:{:.6},\n{}.ts\n", f64::from(*microseconds) / 1e6, content.sha256);
        }
        lines + "#EXT-X-ENDLIST\n"
    }
}
