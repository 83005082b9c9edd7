//! From a DID or a handle to an [`Account`]: where its repository is.

use std::time::{Duration, Instant};

use lofleet_api::WebUrl;
use lofleet_api::gateway::Did;
use lofleet_wire::text::is_blank;
use reqwest::Method;
use serde::Deserialize;
use serde_json::Value;

use super::{Answer, AtError, Network};

const CACHED_FOR: Duration = Duration::from_secs(300);
const MAX_HANDLE_BYTES: usize = 253;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Account {
    pub(crate) did: Did,
    pub(crate) pds: WebUrl,
    /// What its document claims. Only [`Network::find`] checks it.
    pub(crate) handle: Option<String>,
}

impl Account {
    fn read(did: &Did, document: &Value) -> Option<Self> {
        let is_pds = |service: &&Value| {
            let id = service["id"].as_str().unwrap_or_default();
            id.strip_prefix(did.as_str()).unwrap_or(id) == "#atproto_pds"
                && service["type"] == "AtprotoPersonalDataServer"
        };
        let pds =
            document["service"].as_array()?.iter().find(is_pds)?["serviceEndpoint"].as_str()?;
        let mut names = document["alsoKnownAs"].as_array().into_iter().flatten();
        let handle = names.find_map(|name| tidy_handle(name.as_str()?.strip_prefix("at://")?));
        let account = Self { did: did.clone(), pds: pds.parse().ok()?, handle };
        (document["id"] == did.as_str()).then_some(account)
    }
}

fn tidy_handle(typed: &str) -> Option<String> {
    // Apps wrap a handle in direction marks, which are copied with it.
    let is_extra = |it| is_blank(it) || matches!(it, '@' | '\u{202a}'..='\u{202e}');
    let handle = typed.trim_matches(is_extra).trim_start_matches("at://").to_ascii_lowercase();
    let is_plain = handle.bytes().all(|it| it.is_ascii_alphanumeric() || b".-".contains(&it));
    (is_plain && handle.contains('.') && handle.len() <= MAX_HANDLE_BYTES).then_some(handle)
}

impl Network {
    pub(crate) async fn resolve(&self, did: &Did) -> Result<Account, AtError> {
        match self.accounts.get(did) {
            Some((at, account)) if at.elapsed() < CACHED_FOR => Ok(account),
            _ => self.resolve_anew(did).await,
        }
    }

    /// The account that someone typed, with its handle only if they typed that.
    ///
    /// The PDS of `helper` looks a handle up, and the account's own document must confirm it.
    pub(crate) async fn find(&self, typed: &str, helper: &Did) -> Result<Account, AtError> {
        #[derive(Deserialize)]
        struct Resolved {
            did: Did,
        }
        if let Ok(did) = typed.parse() {
            return Ok(Account { handle: None, ..self.resolve_anew(&did).await? });
        }
        let unknown = || AtError::UnknownHandle(format!("{:?}", typed.trim()));
        let handle = tidy_handle(typed).ok_or_else(unknown)?;
        let pds = self.resolve(helper).await?.pds;
        let mut url = pds.below(["xrpc", "com.atproto.identity.resolveHandle"]);
        url.query_pairs_mut().append_pair("handle", &handle);
        let did = match self.get(&url).await {
            Err(error) if error.is("InvalidRequest") || error.is("HandleNotFound") => {
                return Err(unknown());
            }
            resolved => resolved.map(|Resolved { did }| did)?,
        };
        let account = self.resolve_anew(&did).await?;
        (account.handle == Some(handle)).then_some(account).ok_or_else(unknown)
    }

    async fn resolve_anew(&self, did: &Did) -> Result<Account, AtError> {
        let document: Value = match did.web_site() {
            Some(site) => self.get(&site.below([".well-known", "did.json"])).await?,
            None => {
                let url = self.plc_directory.below([did.as_str()]);
                Answer::of(&self.trusted, Method::GET, &url, |request| request).await?.json()?
            }
        };
        let account = Account::read(did, &document).ok_or_else(|| AtError::NoPds(did.clone()))?;
        self.accounts.insert(did.clone(), (Instant::now(), account.clone()));
        Ok(account)
    }
}

#[test]
fn a_document_counts_only_for_its_own_did() {
    let [did, other] = [[1; 15], [2; 15]].map(Did::from_plc_bytes);
    for id in ["#atproto_pds".into(), format!("{did}#atproto_pds")] {
        let service = serde_json::json!({
            "id": id, "type": "AtprotoPersonalDataServer", "serviceEndpoint": "https://example.org",
        });
        let document =
            serde_json::json!({"id": did, "alsoKnownAs": ["at://A.test"], "service": [service]});
        let account = Account::read(&did, &document).unwrap();
        assert_eq!(account.handle, tidy_handle(" \u{202a}@a.TEST\u{202c}"));
        assert_eq!(account.handle.as_deref(), Some("a.test"));
        assert_eq!(Account::read(&other, &document), None);
    }
}
