//! JSON that has one meaning: no key twice, and signatures over its canonical form (RFC 8785).

use std::cell::Cell;
use std::fmt;

use lofleet_wire::{Keypair, PubKey, Sig};
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor,
};
use serde_json::{Map, Value};

use super::Flaw;

pub(super) const FORMAT: u64 = 1;
/// The canonical form holds numbers as doubles, so a signature could not tell larger ones apart.
pub(super) const MAX_INTEGER: u64 = (1 << 53) - 1;

/// Notes the key that came twice.
#[derive(Clone, Copy)]
struct Strict<'a>(&'a Cell<Option<String>>);

impl<'de> DeserializeSeed<'de> for Strict<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Strict<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON whose numbers are whole, from 0 to 2^53 - 1")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<Value, E> {
        let too_large = || E::invalid_value(serde::de::Unexpected::Unsigned(value), &self);
        (value <= MAX_INTEGER).then(|| value.into()).ok_or_else(too_large)
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut map = Map::new();
        while let Some(key) = entries.next_key::<String>()? {
            if map.insert(key.clone(), entries.next_value_seed(self)?).is_some() {
                self.0.set(Some(key));
                return Err(A::Error::custom("a key came twice"));
            }
        }
        Ok(map.into())
    }
}

/// Takes any layout and a byte-order mark. serde_json bounds the nesting, at 128.
pub(super) fn parse(bytes: &[u8]) -> Result<Value, Flaw> {
    let (bytes, twice) =
        (bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes), Cell::new(None));
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = bytes {
        return Err(Flaw::Malformed("it is saved as UTF-16, and must be UTF-8".into()));
    }
    let mut input = serde_json::Deserializer::from_slice(bytes);
    let value =
        Strict(&twice).deserialize(&mut input).and_then(|value| input.end().map(|()| value));
    let value = value.map_err(|error| twice.take().map_or(malformed(error), Flaw::DuplicateKey))?;
    check_format(&value).map(|()| value)
}

pub(super) fn check_format(document: &Value) -> Result<(), Flaw> {
    match document["format"].as_u64() {
        Some(format) if format > FORMAT => Err(Flaw::NewerFormat(format)),
        _ => Ok(()),
    }
}

pub(super) fn read<T: DeserializeOwned>(value: &Value) -> Result<T, Flaw> {
    T::deserialize(value).map_err(malformed)
}

fn malformed(error: serde_json::Error) -> Flaw {
    Flaw::Malformed(error.to_string())
}

pub(super) fn canonical(value: &Value) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(value).expect("a JSON value has a canonical form")
}

fn message(domain: &str, value: &Value) -> Vec<u8> {
    [domain.as_bytes(), b"\0", &canonical(value)].concat()
}

pub(super) fn sign(key: &Keypair, domain: &str, value: &Value) -> String {
    hex::encode(key.sign(&message(domain, value)).0)
}

pub(super) fn is_signed(key: PubKey, domain: &str, value: &Value, signature: &Value) -> bool {
    let signature = signature.as_str().and_then(|text| hex::decode(text).ok()?.try_into().ok());
    signature.is_some_and(|signature| key.verifies(&message(domain, value), &Sig(signature)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layout_order_and_escapes_do_not_change_what_is_signed() {
        let saved = "\u{feff}{\r\n \"b\": [1, \"\\u00e9\"],\r\n \"a\": null }\r\n";
        assert_eq!(
            canonical(&parse(saved.as_bytes()).unwrap()),
            r#"{"a":null,"b":[1,"é"]}"#.as_bytes()
        );
    }

    #[test]
    fn what_could_be_read_in_two_ways_is_refused() {
        let twice = parse(br#"{"a": [{"b": 1, "\u0062": 2}]}"#);
        assert_eq!(twice, Err(Flaw::DuplicateKey("b".into())));
        for text in ["[9007199254740992]", "[1.5]", "[-1]", "{} {}", &"[".repeat(10_000)] {
            assert!(matches!(parse(text.as_bytes()), Err(Flaw::Malformed(_))), "{text}");
        }
        assert_eq!(parse(br#"{"format": 2}"#), Err(Flaw::NewerFormat(2)));
    }
}
