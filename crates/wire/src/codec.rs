//! The BARE encoding: the [`Wire`] trait and the [`Reader`] that feeds it.
//!
//! Byte strings are sliced out of the input, never copied. Only the shortest form of a number
//! decodes, trailing bytes are refused, and a decoded value takes at most a fixed multiple of its
//! input's size in memory. No wire type is recursive, so input cannot nest.

mod macros;
mod primitives;

use bytes::{Buf, Bytes};

/// Decoded lists may take this many bytes of memory for each byte of input...
const MEMORY_PER_INPUT_BYTE: usize = 8;
/// ...and this much more, so that short messages are never affected.
const MEMORY_ALLOWANCE_BYTES: usize = 256 * 1024;

/// Why bytes are not a value of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("the data ends too early")]
    Truncated,
    #[error("{0} bytes follow the end of the value")]
    TrailingBytes(usize),
    #[error("a number is too large or not in its shortest form")]
    BadVarint,
    #[error(
        "{type_name} has no variant {tag}, so it is damaged or needs a newer version of Lofleet"
    )]
    UnknownTag { type_name: &'static str, tag: u64 },
    #[error("a list has too many items")]
    ListTooLong,
    #[error("a map names a key twice")]
    DuplicateKey,
    #[error("text is not UTF-8, or not of the expected form")]
    BadText,
}

/// A value with a BARE encoding.
pub trait Wire: Sized {
    /// Appends the encoding to `out`.
    fn encode(&self, out: &mut Vec<u8>);

    /// Reads one value and leaves `input` just after it.
    fn decode(input: &mut Reader) -> Result<Self, DecodeError>;

    /// The encoding.
    fn to_bytes(&self) -> Bytes {
        let mut out = Vec::new();
        self.encode(&mut out);
        out.into()
    }

    /// Decodes bytes that hold exactly one value.
    fn from_bytes(bytes: impl Into<Bytes>) -> Result<Self, DecodeError> {
        let mut input = Reader::new(bytes.into());
        let value = Self::decode(&mut input)?;
        match input.rest.len() {
            0 => Ok(value),
            extra => Err(DecodeError::TrailingBytes(extra)),
        }
    }
}

/// The unread part of an input.
#[derive(Debug)]
pub struct Reader {
    rest: Bytes,
    memory_left: usize,
}

impl Reader {
    pub fn new(bytes: Bytes) -> Self {
        let memory_left = bytes.len().saturating_mul(MEMORY_PER_INPUT_BYTE);
        Self { rest: bytes, memory_left: memory_left.saturating_add(MEMORY_ALLOWANCE_BYTES) }
    }

    /// What has not been read yet.
    pub fn rest(&self) -> &Bytes {
        &self.rest
    }

    pub fn varint(&mut self) -> Result<u64, DecodeError> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            if (shift == 63 && byte > 1) || (shift > 0 && byte == 0) {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(DecodeError::BadVarint)
    }

    /// Reads the tag of a type that has one version.
    pub fn version_zero(&mut self, type_name: &'static str) -> Result<(), DecodeError> {
        match self.varint()? {
            0 => Ok(()),
            tag => Err(DecodeError::UnknownTag { type_name, tag }),
        }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        let array = *self.rest.first_chunk().ok_or(DecodeError::Truncated)?;
        self.rest.advance(N);
        Ok(array)
    }

    /// Reads a length or a count, neither of which can exceed what is left.
    fn length(&mut self) -> Result<usize, DecodeError> {
        let length = usize::try_from(self.varint()?).ok();
        length.filter(|&length| length <= self.rest.len()).ok_or(DecodeError::Truncated)
    }

    /// Reads the count of a list of `T`, and sets the memory for it aside.
    fn count<T>(&mut self) -> Result<usize, DecodeError> {
        let count = self.length()?;
        let memory = count.saturating_mul(size_of::<T>());
        self.memory_left = self.memory_left.checked_sub(memory).ok_or(DecodeError::ListTooLong)?;
        Ok(count)
    }
}

/// Appends an unsigned LEB128 number.
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// A value together with its exact encoding, so that it is hashed, stored and forwarded without
/// being encoded again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Raw<T> {
    value: T,
    bytes: Bytes,
}

impl<T> Raw<T> {
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn into_value(self) -> T {
        self.value
    }

    /// The BLAKE3 hash of the encoding: a block's id, or what events are deduplicated by.
    pub fn id(&self) -> crate::Digest {
        crate::Digest::of(&self.bytes)
    }
}

impl<T: Wire> From<T> for Raw<T> {
    fn from(value: T) -> Self {
        Self { bytes: value.to_bytes(), value }
    }
}

impl<T> std::ops::Deref for Raw<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Wire> Wire for Raw<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        // The slack keeps a short field after a large block from doubling the buffer.
        out.reserve(self.bytes.len() + 16);
        out.extend_from_slice(&self.bytes);
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        let mut bytes = input.rest.clone();
        let value = T::decode(input)?;
        bytes.truncate(bytes.len() - input.rest.len());
        Ok(Self { value, bytes })
    }

    fn to_bytes(&self) -> Bytes {
        self.bytes.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn varint(bytes: &'static [u8]) -> Result<u64, DecodeError> {
        Reader::new(Bytes::from_static(bytes)).varint()
    }

    #[test]
    fn only_the_shortest_form_of_a_number_decodes() {
        assert_eq!(varint(&[0xac, 0x02]), Ok(300));
        assert_eq!(varint(b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"), Ok(u64::MAX));
        assert_eq!(varint(&[0x80, 0x00]), Err(DecodeError::BadVarint));
        assert_eq!(
            varint(b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x02"),
            Err(DecodeError::BadVarint)
        );
        assert_eq!(varint(&[0x80]), Err(DecodeError::Truncated));
    }

    #[test]
    fn a_count_beyond_the_input_allocates_nothing() {
        let huge = b"\xff\xff\xff\xff\xff\xff\xff\x7f".as_slice();
        assert_eq!(Vec::<u64>::from_bytes(huge), Err(DecodeError::Truncated));
    }

    #[test]
    fn a_list_that_would_swell_in_memory_is_refused() {
        let empty_strings = vec![Bytes::new(); 1_000_000].to_bytes();
        assert_eq!(Vec::<Bytes>::from_bytes(empty_strings), Err(DecodeError::ListTooLong));
    }

    #[test]
    fn bytes_after_the_value_are_refused() {
        assert_eq!(u16::from_bytes(vec![1, 0, 9]), Err(DecodeError::TrailingBytes(1)));
    }
}
