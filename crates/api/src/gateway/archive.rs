//! A gateway's archive: its [`Config`] as it is written, the [`Settings`] that follow from that, and
//! its [`Status`].

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use super::config::time;
use super::{ConfigError, Did};
use crate::{Allowed, WebUrl};

pub const DEFAULT_PORT: u16 = 3017;
pub const MAX_LIST_ENTRIES: usize = 64;
const DAY: u64 = 24 * 3600;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Config {
    /// The account that has the allowlist and the list of instances.
    pub admin: Did,
    /// Kubo's RPC.
    pub kubo: WebUrl,
    #[serde(default, deserialize_with = "super::config::socket_address")]
    pub listen: Option<SocketAddr>,
    pub public_url: Option<WebUrl>,
    /// The account that gets this instance's mirror records.
    pub mirror_account: Option<Did>,
    pub plc_directory: Option<WebUrl>,
    #[serde(default)]
    pub trusted_pds_domains: Vec<String>,
    /// Where a PDS or a `did:web` may be.
    #[serde(default)]
    pub allow: Vec<String>,
    pub quota: Option<String>,
    pub max_file_size: Option<String>,
    pub retention: Option<String>,
    #[serde(default)]
    pub intermittent: bool,
    pub catch_up_interval: Option<String>,
    pub allowlist_ttl: Option<String>,
    pub pin_timeout: Option<String>,
}

/// A [`Config`] that has been checked, with its defaults.
#[derive(Clone, Debug)]
pub struct Settings {
    pub admin: Did,
    pub kubo: WebUrl,
    pub listen: SocketAddr,
    /// The origin at which browsers reach the page.
    pub site: WebUrl,
    pub mirror_account: Option<Did>,
    pub plc_directory: WebUrl,
    pub trusted_pds_domains: Vec<String>,
    pub allow: Vec<Allowed>,
    pub quota_bytes: u64,
    pub max_file_bytes: u64,
    pub retention: Option<Duration>,
    pub catch_up_interval: Duration,
    pub allowlist_ttl: Duration,
    pub pin_timeout: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    pub url: String,
    pub publishers: u64,
    pub items: u64,
    /// Items whose two CIDs are pinned, and those that should be and are not.
    pub held: u64,
    pub waiting: u64,
    /// Publications and withdrawals that are yet to be recorded and signalled.
    pub outbox: u64,
    pub pinned_bytes: u64,
    pub quota_bytes: u64,
    /// When every publisher's repository had last been read, in RFC 3339.
    pub last_catch_up_time: Option<String>,
    /// At most one for each part, the gravest first.
    pub problems: Vec<Problem>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    pub part: Part,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Part {
    Kubo,
    Allowlist,
    Outbox,
    Publishers,
    Pins,
    Mirror,
}

impl Part {
    pub const ALL: [Self; 6] =
        [Self::Kubo, Self::Allowlist, Self::Outbox, Self::Publishers, Self::Pins, Self::Mirror];

    pub fn label(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    }
}

fn invalid(field: &'static str) -> impl Fn(&str) -> ConfigError {
    move |problem| ConfigError::Invalid { field, problem: problem.into() }
}

fn size(field: &'static str, text: &Option<String>, usual: ByteSize) -> Result<u64, ConfigError> {
    text.as_deref().map_or(Ok(usual.as_u64()), crate::parse_size).map_err(invalid(field))
}

fn each<T>(
    field: &'static str,
    texts: &[String],
    read: impl Fn(&str) -> Result<T, &'static str>,
) -> Result<Vec<T>, ConfigError> {
    if texts.len() > MAX_LIST_ENTRIES {
        return Err(invalid(field)(&format!("there may be at most {MAX_LIST_ENTRIES}")));
    }
    texts.iter().map(|text| read(text).map_err(invalid(field))).collect()
}

/// Also takes a URL, and `*.example.org`.
fn domain(text: &str) -> Result<String, &'static str> {
    let url = text.trim().trim_start_matches(['*', '.']).parse::<WebUrl>().ok();
    let domain = url.and_then(|url| Some(url.0.domain()?.trim_end_matches('.').into()));
    domain.ok_or("expected a domain, such as example.org")
}

impl Config {
    pub fn settings(&self) -> Result<Settings, ConfigError> {
        const CENTURY: u64 = 100 * 31_557_600;
        let listen = self.listen.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into());
        let allow = each("archive.allow", &self.allow, str::parse)?;
        let usual_interval = Duration::from_secs(if self.intermittent { 1800 } else { 6 * 3600 });
        let usual_directory = || "https://plc.directory".parse().expect("it is valid");
        Ok(Settings {
            admin: self.admin.clone(),
            kubo: self.kubo.clone(),
            site: self.site(listen).map_err(invalid("archive.publicUrl"))?,
            mirror_account: self.mirror_account.clone(),
            plc_directory: self.plc_directory.clone().unwrap_or_else(usual_directory),
            trusted_pds_domains: each(
                "archive.trustedPdsDomains",
                &self.trusted_pds_domains,
                domain,
            )?,
            allow: if allow.is_empty() { vec![Allowed::Public] } else { allow },
            quota_bytes: size("archive.quota", &self.quota, ByteSize::gib(10))?,
            max_file_bytes: size("archive.maxFileSize", &self.max_file_size, ByteSize::gib(1))?,
            retention: time("archive.retention", &self.retention, 1..=CENTURY)?,
            catch_up_interval: time(
                "archive.catchUpInterval",
                &self.catch_up_interval,
                1..=7 * DAY,
            )?
            .unwrap_or(usual_interval),
            allowlist_ttl: time("archive.allowlistTtl", &self.allowlist_ttl, 1..=DAY)?
                .unwrap_or(Duration::from_secs(300)),
            pin_timeout: time("archive.pinTimeout", &self.pin_timeout, 1..=3600)?
                .unwrap_or(Duration::from_secs(120)),
            listen,
        })
    }

    /// A PDS sends a browser back only to HTTPS, or to a loopback address.
    fn site(&self, listen: SocketAddr) -> Result<WebUrl, &'static str> {
        let WebUrl(mut url) = match &self.public_url {
            Some(url) => url.clone(),
            None if listen.ip().is_unspecified() => {
                format!("127.0.0.1:{}", listen.port()).parse()?
            }
            None => listen.to_string().parse()?,
        };
        if url.domain() == Some("localhost") {
            let _ = url.set_ip_host(Ipv4Addr::LOCALHOST.into());
        }
        let is_usable = match url.scheme() {
            "https" => url.domain().is_some(),
            _ => is_loopback(&url),
        };
        (is_usable && &url[url::Position::BeforePath..] == "/").then_some(WebUrl(url)).ok_or(
            "expected https://NAME with no path, or http://127.0.0.1:PORT; sign-in works on no other",
        )
    }
}

impl Settings {
    /// With no `trusted_pds_domains`, every one is.
    pub fn trusts(&self, pds: &WebUrl) -> bool {
        let host = format!(".{}", pds.0.domain().unwrap_or_default().trim_end_matches('.'));
        let domains = &self.trusted_pds_domains;
        domains.is_empty() || domains.iter().any(|domain| host.ends_with(&format!(".{domain}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(more: &str) -> Result<Settings, ConfigError> {
        let text =
            format!("archive:\n  admin: did:web:example.org\n  kubo: localhost:5001\n  {more}");
        super::super::Config::parse(&text)?.archive.unwrap().settings()
    }

    #[test]
    fn the_allowlist_lasts_five_minutes_and_an_intermittent_node_catches_up_more_often() {
        let usual = settings("").unwrap();
        assert_eq!(
            (usual.allowlist_ttl.as_secs(), usual.catch_up_interval.as_secs()),
            (300, 21_600)
        );
        assert_eq!(usual.site.to_string(), "http://127.0.0.1:3017");
        assert_eq!(settings("intermittent: true").unwrap().catch_up_interval.as_secs(), 1800);
    }

    #[test]
    fn values_are_read_as_people_type_them_and_a_mistake_is_named() {
        for quota in ["1048576", "1Mi", "1 MiB"] {
            assert_eq!(settings(&format!("quota: {quota}")).unwrap().quota_bytes, 1 << 20);
        }
        let site = settings("publicUrl: http://localhost:80/").unwrap().site;
        assert_eq!(site.to_string(), "http://127.0.0.1");
        for (wrong, named) in [
            ("quota: lots", "archive.quota"),
            ("retention: 30", "from 1s to 100years"),
            ("publicUrl: http://example.org", "https://NAME"),
            ("publicUrl: https://example.org/archive", "no path"),
            ("listen: 192.168.1.5:3017", "archive.publicUrl"),
            ("mirrorAccount: mirror.example.org", "expected a DID"),
            ("allow: [example.org]", "archive.allow"),
        ] {
            let error = settings(wrong).unwrap_err().to_string();
            assert!(error.contains(named), "{wrong}: {error}");
        }
    }

    #[test]
    fn a_trusted_domain_covers_its_subdomains_and_nothing_that_only_ends_alike() {
        let settings = settings("trustedPdsDomains: [\"*.Example.org\"]").unwrap();
        let hosts = ["example.org", "pds.example.org", "badexample.org", "example.org.net"];
        let trusted = hosts.map(|host| settings.trusts(&host.parse().unwrap()));
        assert_eq!(trusted, [true, true, false, false]);
    }
}
