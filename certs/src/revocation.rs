//! The authority's word that a member is shut out for good.

use serde::{Deserialize, Serialize};

use crate::{Authority, MemberId, PublicKey, Signature};

const CONTEXT: &str = "dhtfs-revocation-v1";

/// Shuts out a member, and the recovery kits made from its home. Anyone may pass it on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    /// The member.
    pub member: MemberId,
    /// In two halves, because serde covers arrays only up to 32 items.
    signature: [[u8; 32]; 2],
}

impl Revocation {
    /// Signs one.
    pub fn new(authority: &Authority, member: MemberId) -> Self {
        let Signature(bytes) = authority.key().sign(CONTEXT, &member.0);
        let signature = [0, 32].map(|half| std::array::from_fn(|i| bytes[half + i]));
        Self { member, signature }
    }

    /// Whether the authority of `ring` signed it.
    pub fn is_from(&self, ring: PublicKey) -> bool {
        let signature = Signature(std::array::from_fn(|i| self.signature[i / 32][i % 32]));
        ring.verify(CONTEXT, &self.member.0, &signature)
    }
}
