//! The authority's signed statement that a member is shut out for good.

use serde::{Deserialize, Serialize};

use crate::{Authority, MemberId, PublicKey, Signature};

const CONTEXT: &str = "dhtfs-revocation-v1";

/// Shuts out a member, and the recovery kits made from its home. Anyone may pass it on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    /// The member.
    pub member: MemberId,
    signature: Signature,
}

impl Revocation {
    /// Signs one.
    pub fn new(authority: &Authority, member: MemberId) -> Self {
        let signature = authority.key().sign(CONTEXT, &member.0);
        Self { member, signature }
    }

    /// Whether the authority of `ring` signed it.
    pub fn is_from(&self, ring: PublicKey) -> bool {
        ring.verify(CONTEXT, &self.member.0, &self.signature)
    }
}
