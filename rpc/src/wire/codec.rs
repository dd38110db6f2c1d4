//! The one binary encoding of structured data: bincode 1 with variable-length integers,
//! little-endian, and no trailing bytes.

use bincode::Options;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Encodes `value`, whose sequences must know their length, as all derived ones do.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    #[expect(
        clippy::expect_used,
        reason = "no input can cause this: writing to memory fails only for an unsuitable type"
    )]
    options().serialize(value).expect("an encodable type")
}

/// Decodes exactly `bytes`. What it allocates is in proportion to their length, so cap that
/// first. `T` must not be recursive, or the input would control the depth of the stack.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    options()
        .deserialize(bytes)
        .map_err(|error| DecodeError(error.to_string()))
}

fn options() -> impl Options {
    bincode::DefaultOptions::new()
        .with_little_endian()
        .with_varint_encoding()
        .reject_trailing_bytes()
}

/// Bytes that do not encode a value of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(String);
