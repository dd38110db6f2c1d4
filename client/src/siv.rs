//! The one cipher: AES-256-GCM-SIV with a nonce of zeros.
//!
//! Under SIV a repeated nonce shows only that two messages are equal, and equal blocks and records
//! are meant to be one.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::error::{Error, Result};

/// Encrypts `bytes` where they lie, and appends the tag.
pub(crate) fn seal(key: &[u8; 32], context: &[u8], bytes: &mut Vec<u8>) -> Result<()> {
    let cipher = cipher(key).ok_or(Error::Seal)?;
    let sealed = cipher.seal_in_place_append_tag(nonce(), Aad::from(context), bytes);
    sealed.map_err(|_| Error::Seal)
}

/// Decrypts `bytes` where they lie, if they were sealed with this key and context.
pub(crate) fn open<'a>(key: &[u8; 32], context: &[u8], bytes: &'a mut [u8]) -> Option<&'a [u8]> {
    let opened = cipher(key)?.open_in_place(nonce(), Aad::from(context), bytes);
    opened.ok().map(|plain| &*plain)
}

fn cipher(key: &[u8; 32]) -> Option<LessSafeKey> {
    let key = UnboundKey::new(&AES_256_GCM_SIV, key);
    key.ok().map(LessSafeKey::new)
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
