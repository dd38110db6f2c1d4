//! Checks many Ed25519 signatures at once.

use ed25519_zebra::VerificationKeyBytes;
use ed25519_zebra::batch::Verifier;

use crate::key::{PublicKey, Signature, in_context};

/// Signatures that are checked together, in a fraction of the time if few keys made them.
///
/// The rules are those of ZIP 215, under which a signature passes or fails whatever others are in its
/// batch. They accept all that [`PublicKey::verify`] does, and a few odd encodings besides, which only the
/// holder of a generated key can make. So check one kind of signature either always this way or never.
#[derive(Default)]
pub struct SignatureBatch(Verifier);

impl SignatureBatch {
    /// Adds a signature that is said to come from [`SecretKey::sign`](crate::SecretKey::sign).
    pub fn push(&mut self, key: PublicKey, context: &str, message: &[u8], signature: &Signature) {
        self.0.queue((
            VerificationKeyBytes::from(key.0),
            ed25519_zebra::Signature::from_bytes(&signature.0),
            &in_context(context, message),
        ));
    }

    /// Whether every signature holds.
    pub fn verify(self) -> bool {
        self.0.verify(rand::rng()).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SecretKey;

    #[test]
    fn a_batch_fails_for_one_wrong_key_context_message_or_signature() {
        let keys = [(); 2].map(|()| SecretKey::generate().unwrap());
        type Item = (PublicKey, &'static str, [u8; 1], Signature);
        let items: Vec<Item> = (0..=u8::MAX)
            .zip(keys.iter().cycle())
            .map(|(byte, key)| (key.public(), "a", [byte], key.sign("a", &[byte])))
            .collect();
        let verify = |items: &[Item]| {
            let mut batch = SignatureBatch::default();
            for (key, context, message, signature) in items {
                batch.push(*key, context, message, signature);
            }
            batch.verify()
        };
        assert!(verify(&[]) && verify(&items[..1]) && verify(&items));
        let alterations: [fn(&mut Item); 5] = [
            |item| item.0 = SecretKey::generate().unwrap().public(),
            |item| item.1 = "b",
            |item| item.2[0] ^= 1,
            |item| item.3.0[0] ^= 1,
            |item| item.3.0[32] ^= 1,
        ];
        for (at, alter) in (0..).step_by(50).zip(alterations) {
            let mut altered = items.clone();
            alter(&mut altered[at]);
            assert!(!verify(&altered) && !verify(&altered[at..=at]), "{at}");
        }
    }
}
