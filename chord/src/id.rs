//! Points on the 256-bit circle, and the names of nodes.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use data_encoding::HEXLOWER_PERMISSIVE;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest, Sha256};

/// A point on the circle: a key, or a position of a node. Big-endian.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Id([u8; 32]);

/// The name of a node: the hash of its public key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId([u8; 32]);

/// Text that is not an id.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an id: an id is 64 hexadecimal digits")]
pub struct ParseIdError(String);

impl Id {
    /// Whether this lies in the clockwise arc `(after, through]`. Equal ends are the whole circle.
    pub fn is_in(self, after: Id, through: Id) -> bool {
        self == through || self.is_between(after, through)
    }

    /// Whether this lies in the clockwise arc `(after, before)`.
    pub fn is_between(self, after: Id, before: Id) -> bool {
        let point = self.halves();
        let after = after.halves();
        let before = before.halves();
        if after < before {
            after < point && point < before
        } else {
            after < point || point < before
        }
    }

    /// The following point, wrapping at the top.
    pub fn next(self) -> Id {
        self.plus_power_of_two(0)
    }

    /// The preceding point, wrapping at zero.
    pub(crate) fn previous(self) -> Id {
        let mut bytes = self.0;
        for byte in bytes.iter_mut().rev() {
            *byte = byte.wrapping_sub(1);
            if *byte != u8::MAX {
                break;
            }
        }
        Id(bytes)
    }

    /// The clockwise distance to `other`, as a value to order by.
    pub(crate) fn distance_to(self, other: Id) -> (u128, u128) {
        let from = self.halves();
        let to = other.halves();
        let (low, borrow) = to.1.overflowing_sub(from.1);
        (to.0.wrapping_sub(from.0).wrapping_sub(borrow.into()), low)
    }

    /// The share of the circle that lies before this point.
    pub fn fraction(self) -> f64 {
        self.halves().0 as f64 / 2f64.powi(128)
    }

    /// The point `2^exponent` further on.
    pub(crate) fn plus_power_of_two(self, exponent: u8) -> Id {
        let (high, low) = self.halves();
        let (high, low) = if exponent >= 128 {
            (high.wrapping_add(1 << (exponent - 128)), low)
        } else {
            let (low, carry) = low.overflowing_add(1 << exponent);
            (high.wrapping_add(carry.into()), low)
        };
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&high.to_be_bytes());
        bytes[16..].copy_from_slice(&low.to_be_bytes());
        Id(bytes)
    }
}

impl NodeId {
    /// Where this node stands when it takes `slot`.
    pub fn position(self, slot: u16) -> Id {
        let hash = Sha256::new()
            .chain_update(b"dhtfs-position-v1")
            .chain_update(self.0)
            .chain_update(slot.to_le_bytes());
        Id(hash.finalize().into())
    }
}

macro_rules! thirty_two_bytes {
    ($name:ident) => {
        impl $name {
            /// Any 32 bytes are valid.
            pub const fn from_bytes(bytes: [u8; 32]) -> Self {
                Self(bytes)
            }

            /// The bytes, most significant first.
            pub const fn as_bytes(&self) -> &[u8; 32] {
                &self.0
            }

            #[inline]
            fn halves(self) -> (u128, u128) {
                let mut high = [0; 16];
                let mut low = [0; 16];
                high.copy_from_slice(&self.0[..16]);
                low.copy_from_slice(&self.0[16..]);
                (u128::from_be_bytes(high), u128::from_be_bytes(low))
            }
        }

        /// The order of the bytes, without the call to `memcmp` that deriving it gives.
        impl Ord for $name {
            #[inline]
            fn cmp(&self, other: &Self) -> Ordering {
                self.halves().cmp(&other.halves())
            }
        }

        impl PartialOrd for $name {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&HEXLOWER_PERMISSIVE.encode(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{self:.8}")
            }
        }

        impl FromStr for $name {
            type Err = ParseIdError;

            fn from_str(text: &str) -> Result<Self, ParseIdError> {
                let bytes = HEXLOWER_PERMISSIVE.decode(text.trim().as_bytes()).ok();
                bytes
                    .and_then(|bytes| bytes.try_into().ok())
                    .map(Self)
                    .ok_or_else(|| ParseIdError(text.to_owned()))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    self.0.serialize(serializer)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    let text = String::deserialize(deserializer)?;
                    text.parse().map_err(de::Error::custom)
                } else {
                    Deserialize::deserialize(deserializer).map(Self)
                }
            }
        }
    };
}

thirty_two_bytes!(Id);
thirty_two_bytes!(NodeId);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const ZERO: Id = Id([0; 32]);
    const TOP: Id = Id([0xff; 32]);

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn arcs_agree_with_distances_and_order_with_bytes(a: [u8; 32], b: [u8; 32], c: [u8; 32]) {
            prop_assert_eq!(Id(a).cmp(&Id(b)), a.cmp(&b));
            let a = Id(a);
            let b = Id(b);
            let c = Id(c);
            prop_assert_eq!(b.is_between(a, c), a.distance_to(b) < a.distance_to(c));
            prop_assert!(c.is_in(a, c) && !a.is_in(a, c) && b.is_in(a, a));
        }

        #[test]
        fn text_is_an_id_or_an_error(bytes: [u8; 32], text in ".{0,63}") {
            let shouted = format!(" {}\n", Id(bytes)).to_uppercase();
            prop_assert_eq!(shouted.parse(), Ok(Id(bytes)));
            prop_assert!(text.parse::<Id>().is_err());
        }
    }

    #[test]
    fn steps_carry_and_wrap() {
        assert_eq!((TOP.next(), ZERO.previous()), (ZERO, TOP));
        let middle = ZERO.plus_power_of_two(128);
        assert_eq!(middle.previous().next(), middle);
        assert_eq!(ZERO.plus_power_of_two(127).plus_power_of_two(127), middle);
        assert_eq!(ZERO.plus_power_of_two(255).fraction(), 0.5);
    }

    #[test]
    fn positions_are_the_documented_hash() {
        let position = NodeId([7; 32]).position(258).to_string();
        assert_eq!(
            position,
            "f77c8f16a34bccfa32e6ce99c9c904841ce7e3bfed292cc3779ba5d80e195f43"
        );
    }
}
