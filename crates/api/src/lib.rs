//! What the broker shares with the programs that run it: its configuration, its [`Secret`], and the
//! admin API's types and client. [`gateway`] has the same for gateways.

mod admin;
mod care;
mod client;
mod config;
pub mod distribution;
mod federation;
pub mod files;
pub mod gateway;
mod secret;

pub use admin::*;
pub use care::*;
pub use client::{AdminClient, AdminError, Http, Transport};
pub use config::{
    BrokerConfig, Limits, S3Config, S3Credentials, StorageConfig, TlsFiles, parse_size,
};
pub use distribution::WebUrl;
pub use federation::*;
pub use secret::{Secret, SecretFileError};

/// Lets serde read and write types as the text of their `FromStr` and `Display`.
#[macro_export]
macro_rules! as_text {
    ($($name:ident),*) => {$(
        impl TryFrom<String> for $name {
            type Error = <Self as std::str::FromStr>::Err;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    )*};
}
