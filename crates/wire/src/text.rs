//! Values as text that people pass around: `lofleet:KIND:` and then base64url.
//!
//! A checksum tells a cut or mistyped copy from a wrong one. Line breaks, quoting and brackets
//! that a mail client adds are ignored.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::{DecodeError, Digest, Wire};

const SCHEME: &str = "lofleet:";
const CHECKSUM_BYTES: usize = 4;
/// Each kind that people pass around, what it is, and the command that takes it.
const KINDS: [(&str, &str, &str); 5] = [
    ("invite", "an invitation to a community", "login"),
    ("repo", "a link to a repository", "repo join"),
    ("file", "a link to a file", "fetch"),
    ("device", "a pairing code", "device pair"),
    ("overlay", "an overlay's token", "admin overlay add"),
];

/// Why text is not the expected value. It never repeats the text, which may be a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    #[error("expected text that starts with `lofleet:{0}:`")]
    WrongKind(&'static str),
    #[error("that is {what}; give it to `lofleet {command}`")]
    #[non_exhaustive]
    Misplaced { what: &'static str, command: &'static str },
    #[error("the text is cut short or mistyped; copy all of it again")]
    Damaged,
    #[error("the text needs a newer version of Lofleet")]
    Undecodable(
        #[doc(hidden)]
        #[source]
        DecodeError,
    ),
}

pub fn encode(kind: &str, value: &impl Wire) -> String {
    let mut bytes = Vec::new();
    value.encode(&mut bytes);
    let checksum = Digest::of(&bytes);
    bytes.extend_from_slice(&checksum.0[..CHECKSUM_BYTES]);
    format!("{SCHEME}{kind}:{}", URL_SAFE_NO_PAD.encode(bytes))
}

pub fn decode<T: Wire>(kind: &'static str, text: &str) -> Result<T, TextError> {
    ensure_in_place(kind, text)?;
    let text = tidy(text);
    let (_, body) = split(&text)
        .filter(|(found, _)| found.eq_ignore_ascii_case(kind))
        .ok_or(TextError::WrongKind(kind))?;
    let bytes = URL_SAFE_NO_PAD.decode(body).map_err(|_| TextError::Damaged)?;
    let (value, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>().ok_or(TextError::Damaged)?;
    if !Digest::of(value).0.starts_with(checksum) {
        return Err(TextError::Damaged);
    }
    T::from_bytes(value.to_vec()).map_err(TextError::Undecodable)
}

/// Refuses text that is meant for another command than the one that takes `kind`.
pub fn ensure_in_place(kind: &str, text: &str) -> Result<(), TextError> {
    let found = kind_of(text).filter(|found| found != kind);
    let known = KINDS.into_iter().find(|known| Some(known.0) == found.as_deref());
    known.map_or(Ok(()), |(_, what, command)| Err(TextError::Misplaced { what, command }))
}

/// The kind that text claims to be, if it is one of these values at all.
pub fn kind_of(text: &str) -> Option<String> {
    split(&tidy(text)).map(|(kind, _)| kind.to_ascii_lowercase())
}

/// An error with its causes, on one line.
pub fn describe(error: &dyn std::error::Error) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        // Some libraries repeat their cause in their own message.
        if !line.ends_with(&cause.to_string()) {
            line = format!("{line}: {cause}");
        }
    }
    line
}

/// An IP address and a port, where the address may be `localhost`.
pub fn socket_address(text: &str) -> Option<std::net::SocketAddr> {
    text.trim().replacen("localhost:", "127.0.0.1:", 1).parse().ok()
}

/// The token in the value of an `Authorization` header.
pub fn bearer(header: &[u8]) -> Option<&str> {
    let (scheme, token) = str::from_utf8(header).ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

/// The text of a file in UTF-8, or in the UTF-16 that PowerShell writes, without a byte-order mark.
pub fn of_file(bytes: &[u8]) -> Option<String> {
    let wide = |rest: &[u8], read: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(rest.as_chunks().0.iter().copied().map(read))).ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.into()).ok(),
    }
}

/// White space, and the invisible characters that editors and web pages add.
pub fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{ad}')
}

fn tidy(text: &str) -> String {
    text.chars().filter(|&c| !is_blank(c) && !"<>\"'`“”‘’().,".contains(c)).collect()
}

fn split(text: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = text.split_at_checked(SCHEME.len())?;
    rest.split_once(':').filter(|_| scheme.eq_ignore_ascii_case(SCHEME))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_a_mail_client_wrapped_and_quoted_decodes() {
        let text = encode("test", &Digest([9; 32]));
        let (first, second) = text.split_at(30);
        let mailed = format!("> <{first}\r\n> {second}>.\r\n");
        assert_eq!(decode("test", &mailed), Ok(Digest([9; 32])));
    }

    #[test]
    fn a_cut_copy_and_another_kind_are_told_apart() {
        let text = encode("test", &Digest([9; 32]));
        for length in "lofleet:test:".len()..text.len() {
            assert_eq!(decode::<Digest>("test", &text[..length]), Err(TextError::Damaged));
        }
        assert_eq!(decode::<Digest>("other", &text), Err(TextError::WrongKind("other")));
        let misplaced =
            decode::<Digest>("invite", &format!("({})", encode("file", &Digest([9; 32]))));
        assert!(misplaced.unwrap_err().to_string().ends_with("give it to `lofleet fetch`"));
    }
}
