//! Checksummed base32 text that survives being pasted into mail, chat and shells.

use data_encoding::BASE32_NOPAD;
use sha2::{Digest, Sha256};

const CHECKSUM_BYTES: usize = 4;

/// `prefix`, then `payload` and its checksum in lower-case base32.
pub fn encode(prefix: &str, payload: &[u8]) -> String {
    let bytes = [payload, &checksum(prefix, payload)].concat();
    prefix.to_owned() + &BASE32_NOPAD.encode(&bytes).to_ascii_lowercase()
}

/// The payload of text from [`encode`], whatever its case, spaces, line breaks and quotes.
pub fn decode(prefix: &str, text: &str) -> Result<Vec<u8>, PasteError> {
    let text = text.replace(is_litter, "").to_ascii_lowercase();
    let digits = text.strip_prefix(prefix).ok_or(PasteError::Prefix)?;
    let bytes = BASE32_NOPAD
        .decode(digits.to_ascii_uppercase().as_bytes())
        .map_err(|_| PasteError::Checksum)?;
    match bytes.split_last_chunk::<CHECKSUM_BYTES>() {
        Some((payload, sum)) if *sum == checksum(prefix, payload) => Ok(payload.to_vec()),
        _ => Err(PasteError::Checksum),
    }
}

/// Whether pasting may have added `c`: space, a quote, a bracket or an invisible mark.
pub(crate) fn is_litter(c: char) -> bool {
    c.is_whitespace() || "\"'`<>‘’“”„«»\u{ad}\u{200b}\u{200e}\u{2060}\u{feff}".contains(c)
}

fn checksum(prefix: &str, payload: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let hash = Sha256::new_with_prefix(prefix)
        .chain_update(payload)
        .finalize();
    std::array::from_fn(|i| hash[i])
}

/// Why pasted text could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PasteError {
    /// It is some other kind of text.
    #[error("it does not start with the right prefix")]
    Prefix,
    /// It is mistyped or cut short.
    #[error("it fails its checksum, so it is mistyped or cut short")]
    Checksum,
}
