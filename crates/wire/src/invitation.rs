//! The single-use invitation to a community.

use std::fmt;
use std::str::FromStr;

use crate::text::{self, TextError};
use crate::{BrokerUrl, Digest, PubKey, SymKey, versioned};

versioned! {
    /// Written as `lofleet:invite:...`.
    #[non_exhaustive]
    pub struct Invitation {
        /// The broker's addresses, to try in order.
        pub urls: Vec<BrokerUrl>,
        /// The key to pin.
        pub broker: PubKey,
        /// Goes into the first login, and works for one user.
        #[doc(hidden)]
        pub code: SymKey,
        /// A TLS key to trust though no authority vouches for it: the hash of its DER form.
        #[doc(hidden)]
        pub tls_key: Option<Digest>,
    }
}

impl Invitation {
    const KIND: &'static str = "invite";

    #[doc(hidden)]
    pub fn new(
        urls: Vec<BrokerUrl>,
        broker: PubKey,
        code: SymKey,
        tls_key: Option<Digest>,
    ) -> Self {
        Self { urls, broker, code, tls_key }
    }
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::encode(Self::KIND, self))
    }
}

impl FromStr for Invitation {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        text::decode(Self::KIND, text)
    }
}
