//! Ed25519 keys and signatures, and the member ids made from them.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use aws_lc_rs::{hmac, rand};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// A signing key. Its `Debug` form shows only the public half.
#[derive(Clone)]
pub struct SecretKey {
    seed: [u8; 32],
    pair: Arc<Ed25519KeyPair>,
    public: PublicKey,
}

impl SecretKey {
    /// Makes a new random key.
    pub fn generate() -> Result<Self, CryptoError> {
        Self::from_seed(random()?)
    }

    /// The key that `seed` stands for.
    pub fn from_seed(seed: [u8; 32]) -> Result<Self, CryptoError> {
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).map_err(|_| CryptoError)?;
        let public = pair.public_key().as_ref().try_into();
        Ok(Self {
            seed,
            public: PublicKey(public.map_err(|_| CryptoError)?),
            pair: Arc::new(pair),
        })
    }

    /// The secret from which [`from_seed`](Self::from_seed) makes this key again.
    pub fn seed(&self) -> &[u8; 32] {
        &self.seed
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// Signs `context ‖ 0 ‖ message`, so that a signature serves one purpose only.
    pub fn sign(&self, context: &str, message: &[u8]) -> Signature {
        let mut signature = [0; 64];
        signature.copy_from_slice(self.pair.sign(&in_context(context, message)).as_ref());
        Signature(signature)
    }

    /// A secret that follows from this key and `label`, and tells nothing of the key.
    pub fn derive(&self, label: &str) -> [u8; 32] {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.seed);
        let mut secret = [0; 32];
        secret.copy_from_slice(hmac::sign(&key, label.as_bytes()).as_ref());
        secret
    }

    pub(crate) fn to_pkcs8(&self) -> Result<Vec<u8>, CryptoError> {
        let document = self.pair.to_pkcs8v1().map_err(|_| CryptoError)?;
        Ok(document.as_ref().to_vec())
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({})", self.public.id())
    }
}

/// The public half of a [`SecretKey`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

impl PublicKey {
    /// Whether `signature` came from [`SecretKey::sign`] with this key, context and message.
    pub fn verify(&self, context: &str, message: &[u8], signature: &Signature) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.0)
            .verify(&in_context(context, message), &signature.0)
            .is_ok()
    }

    /// The id of the member that has this key.
    pub fn id(&self) -> MemberId {
        MemberId(Sha256::digest(self.0).into())
    }
}

pub(crate) fn in_context(context: &str, message: &[u8]) -> Vec<u8> {
    [context.as_bytes(), &[0], message].concat()
}

/// An Ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Halves", into = "Halves")]
pub struct Signature(pub [u8; 64]);

/// serde covers arrays only up to 32 items.
#[derive(Serialize, Deserialize)]
struct Halves([[u8; 32]; 2]);

impl From<Signature> for Halves {
    fn from(Signature(bytes): Signature) -> Self {
        Self([0, 32].map(|half| std::array::from_fn(|i| bytes[half + i])))
    }
}

impl From<Halves> for Signature {
    fn from(Halves(halves): Halves) -> Self {
        Self(std::array::from_fn(|i| halves[i / 32][i % 32]))
    }
}

/// The SHA-256 of a member's public key. A node's id on the ring is the same bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MemberId(pub [u8; 32]);

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&HEXLOWER.encode(&self.0))
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Bytes from the system's secure random source.
pub fn random<const N: usize>() -> Result<[u8; N], CryptoError> {
    let mut bytes = [0; N];
    rand::fill(&mut bytes).map_err(|_| CryptoError)?;
    Ok(bytes)
}

/// The cryptographic library could not make a key or random bytes.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the cryptographic library could not make a key")]
pub struct CryptoError;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_holds_for_one_key_context_and_message() {
        let key = SecretKey::generate().unwrap();
        let signature = key.sign("a", b"text");
        assert!(key.public().verify("a", b"text", &signature));
        assert!(!key.public().verify("b", b"text", &signature));
        assert!(!key.public().verify("a", b"texts", &signature));
        let other = SecretKey::generate().unwrap();
        assert!(!other.public().verify("a", b"text", &signature));
    }
}
