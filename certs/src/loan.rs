//! The authority's key, lent to a node that does not keep it, for the life of one ticket.
//!
//! It is sealed under the ticket's secret, which the home does not store. So the node can open it only
//! while a joiner presents the ticket.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac;

use crate::{Authority, CryptoError, SecretKey, TicketSecret};

const VERSION: u8 = 1;

pub(crate) fn seal(authority: &Authority, secret: &TicketSecret) -> Result<Vec<u8>, CryptoError> {
    let mut sealed: Vec<u8> = authority.key().seed().to_vec();
    cipher(secret)?
        .seal_in_place_append_tag(nonce(), Aad::from([VERSION]), &mut sealed)
        .map_err(|_| CryptoError)?;
    Ok([&[VERSION][..], &sealed].concat())
}

pub(crate) fn open(bytes: &[u8], secret: &TicketSecret) -> Option<Authority> {
    let mut sealed: Vec<u8> = bytes.strip_prefix(&[VERSION])?.to_vec();
    let cipher: LessSafeKey = cipher(secret).ok()?;
    let seed: &[u8] = cipher
        .open_in_place(nonce(), Aad::from([VERSION]), &mut sealed)
        .ok()?;
    SecretKey::from_seed(seed.try_into().ok()?)
        .ok()
        .map(Authority::new)
}

fn cipher(secret: &TicketSecret) -> Result<LessSafeKey, CryptoError> {
    let key: hmac::Tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, &secret.0),
        b"dhtfs-loan-v1",
    );
    let key = UnboundKey::new(&AES_256_GCM_SIV, key.as_ref());
    key.map(LessSafeKey::new).map_err(|_| CryptoError)
}

/// Each key seals one message.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    /// A ticket that is open during an upgrade depends on these bytes.
    const GOLDEN: &str = "018c0f3718046b7d0a12d00c7daf6e7a6057a35a8323d3fefce8042a0f5b35cd3645ea42e8b80dc5b214c02eaf68dad960";

    #[test]
    fn a_loan_is_written_as_its_golden_bytes_and_opens_only_with_its_ticket() {
        let authority = Authority::new(SecretKey::from_seed([1; 32]).unwrap());
        let secret = TicketSecret([2; 16]);
        let sealed = seal(&authority, &secret).unwrap();
        assert_eq!(HEXLOWER.encode(&sealed), GOLDEN);
        assert_eq!(open(&sealed, &secret).unwrap().key().seed(), &[1; 32]);
        assert!(open(&sealed, &TicketSecret([3; 16])).is_none());
    }
}
