//! The settings that all nodes of a ring share, once its authority has changed them.

use dhtfs_certs::{Authority, MAX_COPIES, PublicKey, Signature};
use serde::{Deserialize, Serialize};

use super::codec;
use crate::Extensions;

const CONTEXT: &str = "dhtfs-ring-settings-v1";

/// The ring's settings, signed by its authority. Anyone may pass them on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingSettings {
    /// Raised with each change.
    pub number: u64,
    /// How many nodes hold each block.
    pub copies: u8,
    /// How many did when the ring was founded, which is all that a node of `dhtfs/1` can know.
    pub first_copies: u8,
    extensions: Extensions,
    signature: Signature,
}

impl RingSettings {
    /// The most bytes of extensions that they may carry, counting 8 more for each.
    const MAX_EXTENSION_BYTES: usize = 4096;
    /// The extension with the fewest copies of all earlier settings, a `u8`.
    const FEWEST_COPIES: u16 = 1;

    /// Signs them.
    pub fn new(authority: &Authority, number: u64, copies: u8, first_copies: u8) -> Self {
        let settings: Self = Self {
            number,
            copies,
            first_copies,
            extensions: Extensions::default(),
            signature: Signature([0; 64]),
        };
        settings.signed_by(authority)
    }

    /// Signs the settings that follow these.
    pub fn changed(&self, authority: &Authority, copies: u8) -> Self {
        let mut next: Self = Self {
            number: self.number.saturating_add(1),
            copies,
            extensions: Extensions::default(),
            ..self.clone()
        };
        next.extensions
            .put(Self::FEWEST_COPIES, &self.fewest_copies());
        next.signed_by(authority)
    }

    /// The fewest copies that the ring has ever kept. A node that has been down since may have the only ones.
    pub fn fewest_copies(&self) -> u8 {
        let earlier: Option<u8> = self.extensions.get(Self::FEWEST_COPIES);
        earlier.unwrap_or(self.first_copies).min(self.copies)
    }

    /// Whether they are within the limits, and the authority of `ring` signed them.
    pub fn is_from(&self, ring: PublicKey) -> bool {
        (1..=MAX_COPIES).contains(&self.copies)
            && self.extensions.weight() <= Self::MAX_EXTENSION_BYTES
            && ring.verify(CONTEXT, &self.signed_bytes(), &self.signature)
    }

    /// Of two settings the one with the higher rank counts. Two homes with the authority's key may
    /// use one number, and then more copies win.
    pub fn rank(&self) -> (u64, u8) {
        (self.number, self.copies)
    }

    /// Puts them in `current` if they outrank what is there and `ring` signed them, and says
    /// whether it did.
    pub fn merge_into(self, current: &mut Option<Self>, ring: PublicKey) -> bool {
        let is_taken: bool =
            Some(self.rank()) > current.as_ref().map(Self::rank) && self.is_from(ring);
        if is_taken {
            *current = Some(self);
        }
        is_taken
    }

    fn signed_by(mut self, authority: &Authority) -> Self {
        self.signature = authority.key().sign(CONTEXT, &self.signed_bytes());
        self
    }

    fn signed_bytes(&self) -> Vec<u8> {
        codec::encode(&(
            self.number,
            self.copies,
            self.first_copies,
            &self.extensions,
        ))
    }
}

#[cfg(test)]
mod tests {
    use dhtfs_certs::SecretKey;

    use super::*;

    #[test]
    fn the_highest_number_counts_and_then_the_most_copies_in_any_order() {
        let [authority, other] =
            [1, 2].map(|it| Authority::new(SecretKey::from_seed([it; 32]).unwrap()));
        let mut altered = RingSettings::new(&authority, 8, 3, 3);
        altered.copies = 1;
        let mut all = [
            RingSettings::new(&authority, 1, 5, 3),
            RingSettings::new(&authority, 2, 2, 3),
            RingSettings::new(&authority, 2, 4, 3),
            RingSettings::new(&authority, 3, 0, 3),
            RingSettings::new(&other, 9, 1, 3),
            altered,
        ];
        for _ in 0..all.len() {
            all.rotate_left(1);
            let mut current = None;
            for settings in all.clone() {
                settings.merge_into(&mut current, authority.key().public());
            }
            assert_eq!(current.unwrap().rank(), (2, 4));
        }
    }
}
