//! Checks what the schema cannot, before anything is changed. No I/O.

use std::collections::HashMap;

use lofleet_api::Member;
use lofleet_wire::{BrokerUrl, PubKey};

use crate::{
    problem::{Problem, Reason},
    resources::MemberSpec,
};

/// Refuses a URL that the broker would, so that a typing error does not take it down.
pub(super) fn public_urls(urls: &[String]) -> Result<(), Problem> {
    urls.iter().enumerate().try_for_each(|(index, url)| match url.parse::<BrokerUrl>() {
        Ok(_) => Ok(()),
        Err(error) => Err(Reason::InvalidSpec.because(format!("publicUrls[{index}]: {error}"))),
    })
}

/// The list for the broker, if each key is usable and listed once.
pub(super) fn members(listed: &[MemberSpec]) -> Result<Vec<Member>, Problem> {
    let mut names_by_key = HashMap::new();
    let mut members = Vec::with_capacity(listed.len());
    for MemberSpec { name, key, admin } in listed {
        let key: PubKey = key.parse().map_err(|error| {
            Reason::InvalidSpec.because(format!("the key of member {name}: {error}"))
        })?;
        if !key.is_usable() {
            let message = format!("member {name} has no usable key; copy what `lofleet id` prints");
            return Err(Reason::InvalidSpec.because(message));
        }
        if let Some(first) = names_by_key.insert(key, name) {
            let message = format!("members {first} and {name} have the same key; list it once");
            return Err(Reason::InvalidSpec.because(message));
        }
        members.push(Member { name: name.clone(), key, admin: *admin });
    }
    Ok(members)
}

#[cfg(test)]
mod tests {
    use lofleet_api::Secret;

    use super::*;

    fn member(name: &str, key: &str) -> MemberSpec {
        MemberSpec { name: name.into(), key: key.into(), admin: false }
    }

    fn some_key() -> String {
        Secret::generate().broker_key().to_string()
    }

    #[test]
    fn a_malformed_key_is_refused_by_its_members_name() {
        let problem = members(&[member("ada", &some_key()), member("bo", "abc")]).unwrap_err();
        assert_eq!(problem.reason, Reason::InvalidSpec);
        assert!(problem.message.starts_with("the key of member bo: "), "{problem:?}");
    }

    #[test]
    fn a_placeholder_key_is_refused() {
        let message = members(&[member("ada", &"0".repeat(64))]).unwrap_err().message;
        assert!(message.starts_with("member ada has no usable key"), "{message}");
    }

    #[test]
    fn one_key_under_two_names_is_refused() {
        let key = some_key();
        let problem = members(&[member("ada", &key), member("bo", &key.to_uppercase())]);
        assert_eq!(
            problem.unwrap_err().message,
            "members ada and bo have the same key; list it once"
        );
    }

    #[test]
    fn a_url_that_would_stop_the_broker_is_refused_without_repeating_it() {
        let urls = ["wss://example.org".into(), "wss://ada:hunter2@example.org".into()];
        let message = public_urls(&urls).unwrap_err().message;
        assert!(
            message.starts_with("publicUrls[1]: ") && !message.contains("hunter2"),
            "{message}"
        );
    }
}
