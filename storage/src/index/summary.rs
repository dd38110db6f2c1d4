//! Sums over buckets of rows, which answer most questions without reading a row.

use bytes::{Buf, BufMut};
use sha2::{Digest, Sha256};

use super::stored::{Stored, inline_bytes, table_bytes};
use crate::{BlockId, Claim, Fingerprint, Keyspace, Span, journal::Key};

/// The rows of one keyspace whose ids share their first twelve bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Bucket(pub u16);

impl Bucket {
    /// How many there are in both keyspaces together.
    pub const COUNT: u16 = 2 << 12;

    pub fn of(key: Key) -> Self {
        let [high, low, ..] = *key.id.as_bytes();
        Self(
            u16::from(key.keyspace == Keyspace::Records) << 12
                | u16::from_be_bytes([high, low]) >> 4,
        )
    }

    pub fn keyspace(self) -> Keyspace {
        if self.0 >> 12 == 0 {
            Keyspace::Blocks
        } else {
            Keyspace::Records
        }
    }

    pub fn span(self) -> Span {
        let prefix = |low_bits: u16| Span::of_prefix(&(self.0 << 4 | low_bits).to_be_bytes());
        Span {
            first: prefix(0).first,
            last: prefix(0xf).last,
        }
    }
}

/// Sums over some rows. Each wraps, so a row can be taken out again in any order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    pub rows: u64,
    /// The sum of the rows' checksums, which shows whether the table still has exactly these rows.
    pub check: u64,
    pub table_bytes: u64,
    pub inline_bytes: u64,
    /// Rows that are live and present, with their bytes and their digest.
    pub held: u64,
    pub held_bytes: u64,
    pub digest: u128,
    /// Rows that are present and not live, with their bytes.
    pub trash: u64,
    pub trash_bytes: u64,
    /// Rows that are live and not present.
    pub wanted: u64,
}

impl Summary {
    pub fn of(key: Key, row: &Stored) -> Self {
        let state = &row.state;
        let mut summary = Self {
            rows: 1,
            check: check(key, row),
            table_bytes: table_bytes(state),
            inline_bytes: inline_bytes(state),
            ..Self::default()
        };
        match (state.is_live(key.keyspace), state.body.is_some()) {
            (true, true) => {
                (summary.held, summary.held_bytes, summary.digest) =
                    (1, state.bytes.into(), digest(key.id, &state.claims))
            }
            (false, true) => (summary.trash, summary.trash_bytes) = (1, state.bytes.into()),
            (true, false) => summary.wanted = 1,
            (false, false) => {}
        }
        summary
    }

    /// Rows that are neither live nor present.
    pub fn spent(&self) -> u64 {
        self.rows
            .wrapping_sub(self.held)
            .wrapping_sub(self.trash)
            .wrapping_sub(self.wanted)
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint {
            digest: self.digest.to_le_bytes(),
            count: self.held,
            bytes: self.held_bytes,
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.combine(*other, u64::wrapping_add);
        self.digest = self.digest.wrapping_add(other.digest);
    }

    pub fn subtract(&mut self, other: &Self) {
        self.combine(*other, u64::wrapping_sub);
        self.digest = self.digest.wrapping_sub(other.digest);
    }

    fn combine(&mut self, mut other: Self, operation: fn(u64, u64) -> u64) {
        for (sum, term) in self.counters().into_iter().zip(other.counters()) {
            *sum = operation(*sum, *term);
        }
    }

    fn counters(&mut self) -> [&mut u64; 9] {
        let Self {
            rows,
            check,
            table_bytes,
            inline_bytes,
            held,
            held_bytes,
            digest: _,
            trash,
            trash_bytes,
            wanted,
        } = self;
        [
            rows,
            check,
            table_bytes,
            inline_bytes,
            held,
            held_bytes,
            trash,
            trash_bytes,
            wanted,
        ]
    }

    /// Counters are LEB128, since most are small and a store has thousands of these.
    pub fn encode(mut self, out: &mut Vec<u8>) {
        out.put_u128_le(self.digest);
        for counter in self.counters() {
            while *counter >= 0x80 {
                out.put_u8(*counter as u8 | 0x80);
                *counter >>= 7;
            }
            out.put_u8(*counter as u8);
        }
    }

    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let mut summary = Self {
            digest: bytes.try_get_u128_le().ok()?,
            ..Self::default()
        };
        for counter in summary.counters() {
            let last = bytes.iter().take(10).position(|byte| byte & 0x80 == 0)?;
            *counter = bytes[..=last]
                .iter()
                .rev()
                .fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f));
            bytes.advance(last + 1);
        }
        Some(summary)
    }
}

pub(super) fn check(key: Key, row: &Stored) -> u64 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&key.encode());
    crc.update(&row.encode_without_body());
    crc.finalize().into()
}

impl Fingerprint {
    /// Counts in a record as a store would, except for its bytes.
    pub fn add_record(&mut self, id: BlockId) {
        let sum = u128::from_le_bytes(self.digest).wrapping_add(digest(id, &[]));
        (self.digest, self.count) = (sum.to_le_bytes(), self.count + 1);
    }
}

fn digest(id: BlockId, claims: &[Claim]) -> u128 {
    let mut hash = Sha256::new_with_prefix(id.as_bytes());
    for claim in claims.iter().filter(|claim| claim.is_live()) {
        hash.update(claim.owner);
        hash.update(claim.device);
        hash.update(claim.number.to_le_bytes());
    }
    let hash = hash.finalize();
    u128::from_le_bytes(std::array::from_fn(|i| hash[i]))
}
