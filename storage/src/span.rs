//! Ranges of block ids.

use serde::{Deserialize, Serialize};

use crate::BlockId;

/// The ids from `first` to `last`, both included. It never wraps: with `first > last` it is empty.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Span {
    /// The lowest id in the span.
    pub first: BlockId,
    /// The highest id in the span.
    pub last: BlockId,
}

impl Span {
    /// Every id.
    pub const ALL: Self = Self {
        first: BlockId::MIN,
        last: BlockId::MAX,
    };

    /// The ids that records at `address` can have.
    pub fn of_address(address: [u8; 16]) -> Self {
        Self::of_prefix(&address)
    }

    /// The ids that start with `prefix`.
    pub(crate) fn of_prefix(prefix: &[u8]) -> Self {
        let padded = |fill| std::array::from_fn(|i| prefix.get(i).copied().unwrap_or(fill));
        Self {
            first: BlockId::from_bytes(padded(0)),
            last: BlockId::from_bytes(padded(0xff)),
        }
    }

    /// Whether `id` lies in the span.
    pub fn contains(&self, id: BlockId) -> bool {
        self.first <= id && id <= self.last
    }

    /// Whether the span holds no id.
    pub fn is_empty(&self) -> bool {
        self.first > self.last
    }

    /// The part of the span above `id`, for paging.
    pub fn after(&self, id: BlockId) -> Option<Self> {
        let rest = Self {
            first: id.next()?.max(self.first),
            last: self.last,
        };
        (!rest.is_empty()).then_some(rest)
    }

    /// Cuts the span into at most `parts` adjoining spans, in order.
    ///
    /// The cuts fall on multiples of a power of two, where a store keeps fingerprints ready-made.
    /// That can halve the number of parts, but with `parts >= 2` any span of two or more ids is
    /// cut.
    pub fn split(&self, parts: usize) -> Vec<Self> {
        if self.is_empty() {
            return Vec::new();
        }
        let first = Wide::of(self.first);
        let last = Wide::of(self.last);
        let fits = |&bits: &u32| {
            last.shift_down(bits).minus(first.shift_down(bits)) < Wide(0, parts as u128)
        };
        let Some(bits) = (0..256).find(fits) else {
            return vec![*self];
        };
        let mut spans = Vec::new();
        let mut rest = Some(*self);
        while let Some(Self { first, .. }) = rest {
            let last = Wide::of(first).with_ones(bits).id().min(self.last);
            spans.push(Self { first, last });
            rest = self.after(last);
        }
        spans
    }
}

/// An id as a number: its high and low halves.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Wide(u128, u128);

impl Wide {
    fn of(id: BlockId) -> Self {
        let half =
            |from: usize| u128::from_be_bytes(std::array::from_fn(|i| id.as_bytes()[from + i]));
        Self(half(0), half(16))
    }

    fn id(self) -> BlockId {
        let halves = [self.0.to_be_bytes(), self.1.to_be_bytes()];
        BlockId::from_bytes(std::array::from_fn(|i| halves[i / 16][i % 16]))
    }

    fn shift_down(self, bits: u32) -> Self {
        match bits {
            0 => self,
            1..128 => Self(self.0 >> bits, self.1 >> bits | self.0 << (128 - bits)),
            _ => Self(0, self.0 >> (bits - 128)),
        }
    }

    fn with_ones(self, low_bits: u32) -> Self {
        match low_bits {
            0..128 => Self(self.0, self.1 | ((1 << low_bits) - 1)),
            _ => Self(self.0 | ((1 << (low_bits - 128)) - 1), u128::MAX),
        }
    }

    /// `smaller` must not be greater than `self`.
    fn minus(self, smaller: Self) -> Self {
        let (low, borrow) = self.1.overflowing_sub(smaller.1);
        Self(self.0 - smaller.0 - u128::from(borrow), low)
    }
}
