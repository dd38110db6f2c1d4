//! Claims and releases, and the rule that merges them in any order.

use std::fmt;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A device's statement that one of its uploads needs a block, or its owner's release of that.
///
/// A row keeps one claim per owner and device: the greatest by number, and at equal numbers the
/// released one. So a release of N beats claims up to N and loses to N + 1, whichever comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Claim {
    /// The owner's public key.
    pub owner: [u8; 32],
    /// The device's public key.
    pub device: [u8; 32],
    /// The device's number for the upload.
    pub number: u64,
    /// Set on a release. The store does not check it: the node does, before it writes.
    pub release: Option<ReleaseSignature>,
}

impl Claim {
    /// Whether this keeps the block alive.
    pub fn is_live(&self) -> bool {
        self.release.is_none()
    }

    /// Merges this claim into sorted `claims`, and says whether that changed them.
    pub fn merge_into(self, claims: &mut Vec<Claim>) -> bool {
        let holder = (&self.owner, &self.device);
        match claims.binary_search_by(|claim| (&claim.owner, &claim.device).cmp(&holder)) {
            Ok(at) if claims[at].rank() >= self.rank() => return false,
            Ok(at) => claims[at] = self,
            Err(at) => claims.insert(at, self),
        }
        true
    }

    fn rank(&self) -> (u64, bool) {
        (self.number, self.release.is_some())
    }
}

/// The owner's signature over a block id, a device and a number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReleaseSignature(pub [u8; 64]);

impl fmt::Debug for ReleaseSignature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ReleaseSignature({}…)", HEXLOWER.encode(&self.0[..4]))
    }
}

// serde covers arrays only up to 32 items, so the signature travels as two halves.
impl Serialize for ReleaseSignature {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let half = |from: usize| -> [u8; 32] { std::array::from_fn(|i| self.0[from + i]) };
        [half(0), half(32)].serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for ReleaseSignature {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let halves = <[[u8; 32]; 2]>::deserialize(deserializer)?;
        Ok(Self(std::array::from_fn(|i| halves[i / 32][i % 32])))
    }
}
