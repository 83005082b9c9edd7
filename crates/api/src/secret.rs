//! The one secret of a community, from which the broker's identity and all its keys derive.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use lofleet_wire::{HexError, Keypair, PrivKey, PubKey, SymKey, parse_hex32};

/// More than any way of writing 64 hex digits needs.
const MAX_FILE_BYTES: u64 = 4096;

#[derive(Debug, thiserror::Error)]
pub enum SecretFileError {
    #[error("cannot read the secret file {path}")]
    Read { path: PathBuf, source: std::io::Error },
    #[error("the secret file {path} does not hold a secret")]
    Malformed { path: PathBuf, source: HexError },
}

/// All replicas of a broker share it, and nothing that they stored opens without it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Secret(SymKey);

impl Secret {
    /// The secret's file in a data folder, when no other is named.
    pub const FILE_NAME: &'static str = "secret";

    pub fn generate() -> Self {
        Self(SymKey::generate(&mut rand::rng()))
    }

    pub fn read(path: &Path) -> Result<Self, SecretFileError> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
            .map_err(|source| SecretFileError::Read { path: path.into(), source })?;
        Self::decode(bytes)
            .map_err(|source| SecretFileError::Malformed { path: path.into(), source })
    }

    /// Takes 64 hex digits and any lines that start with `#`, saved as UTF-8 or as the UTF-16 that
    /// PowerShell writes.
    pub fn decode(mut bytes: Vec<u8>) -> Result<Self, HexError> {
        if let [0xff, 0xfe, rest @ ..] | [0xfe, 0xff, rest @ ..] = &bytes[..] {
            bytes = rest.iter().copied().filter(|&byte| byte != 0).collect();
        }
        String::from_utf8_lossy(&bytes).parse()
    }

    /// A page to print or keep, which also works as a secret file.
    pub fn recovery_kit(&self) -> String {
        let digits = self.to_hex();
        let groups: Vec<_> = (0..digits.len()).step_by(8).map(|at| &digits[at..at + 8]).collect();
        format!(
            "# Lofleet recovery kit. Whoever has it can act as the broker and its admin.\n\
             # Keep it safe, and apart from the backups, which nothing else opens.\n\
             # Broker key: {}\n\
             # To restore: lofleet admin restore BACKUPS --secret-file THIS_FILE\n{}",
            self.broker_key(),
            groups.join(" ")
        )
    }

    pub fn to_hex(&self) -> String {
        hex::encode(self.0.0)
    }

    pub fn broker_keypair(&self) -> Keypair {
        Keypair::new(&PrivKey(self.derive("Lofleet broker identity v1").0))
    }

    /// The key that clients pin.
    pub fn broker_key(&self) -> PubKey {
        self.broker_keypair().public()
    }

    /// The bearer token of the admin API.
    pub fn admin_token(&self) -> String {
        hex::encode(self.derive("Lofleet admin token v1").0)
    }

    /// The key of the tokens that logins get for HTTP.
    pub fn login_token_key(&self) -> SymKey {
        self.derive("Lofleet login token v1")
    }

    /// The key of everything that the broker encrypts at rest.
    pub fn storage_key(&self) -> SymKey {
        self.derive("Lofleet storage v1")
    }

    /// The seed of the key that signs the broker's Nostr events.
    pub fn nostr_seed(&self) -> SymKey {
        self.derive("Lofleet Nostr identity v1")
    }

    /// The iroh key under which every replica seeds public data.
    pub fn seed_keypair(&self) -> Keypair {
        Keypair::new(&PrivKey(self.derive("Lofleet seed identity v1").0))
    }

    /// The root key of releases, for a secret that is kept offline for that alone.
    pub fn release_root(&self) -> Keypair {
        Keypair::new(&PrivKey(self.derive("Lofleet release root v1").0))
    }

    fn derive(&self, context: &str) -> SymKey {
        SymKey::derive(context, &[&self.0.0])
    }
}

impl FromStr for Secret {
    type Err = HexError;

    fn from_str(text: &str) -> Result<Self, HexError> {
        let is_comment =
            |line: &&str| line.trim_start_matches('\u{feff}').trim_start().starts_with('#');
        let digits: String = text.split(['\n', '\r']).filter(|line| !is_comment(line)).collect();
        parse_hex32(&digits).map(|bytes| Self(SymKey(bytes)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_file_reads_the_same_however_it_was_saved() {
        let secret = Secret::generate();
        let text =
            format!("\u{feff}{}\r\n", secret.recovery_kit().to_uppercase().replace('\n', "\r\n"));
        let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        for saved in [secret.to_hex().into_bytes(), text.into_bytes(), utf16] {
            std::fs::write(&file, saved).unwrap();
            assert_eq!(Secret::read(file.path()).unwrap(), secret);
        }
    }
}
