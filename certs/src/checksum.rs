//! The SHA-256 that ends a key file, so that a flipped bit changes no role and no setting.

use sha2::{Digest, Sha256};

pub(crate) fn append(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(Sha256::digest(&bytes));
    bytes
}

/// What comes before the checksum, if that is right.
pub(crate) fn strip(bytes: &[u8]) -> Option<&[u8]> {
    let (content, checksum) = bytes.split_last_chunk::<32>()?;
    (Sha256::digest(content)[..] == checksum[..]).then_some(content)
}
