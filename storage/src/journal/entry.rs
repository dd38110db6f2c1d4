//! The bytes of a journal entry's head.

use bytes::{Buf, BufMut};
use sha2::{Digest, Sha256};

use super::{Position, SegmentName};
use crate::{BlockId, Claim, Keyspace, MAX_BLOCK_BYTES, MAX_CLAIMS, ReleaseSignature};

const VERSION: u8 = 1;
/// The storage class of whole copies, which is the only one.
const REPLICATED: u8 = 0;

const KIND_BODY: u8 = 1;
const KIND_ROW: u8 = 2;
const KIND_DISCARD: u8 = 3;

/// A head starts with this many bytes of its segment's salt.
pub(super) const MARKER_BYTES: usize = 4;
const CHECK_BYTES: usize = 8;
/// The marker, the check and the head's length.
pub(crate) const PREFIX_BYTES: usize = MARKER_BYTES + CHECK_BYTES + 2;
/// The prefix; the version, class and kind; the key.
const FIXED_BYTES: usize = PREFIX_BYTES + 3 + Key::BYTES;

/// The name of a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub keyspace: Keyspace,
    pub id: BlockId,
}

impl Key {
    pub const BYTES: usize = 33;

    /// Bytes that sort as the keys do.
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [u8::from(self.keyspace == Keyspace::Records); Self::BYTES];
        bytes[1..].copy_from_slice(self.id.as_bytes());
        bytes
    }

    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let keyspace = *Keyspace::ALL.get(usize::from(bytes.try_get_u8().ok()?))?;
        Some(Self {
            keyspace,
            id: BlockId::from_bytes(take(bytes)?),
        })
    }
}

/// Where a body's bytes lie, and their CRC-32.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Body {
    pub at: Position,
    pub checksum: u32,
    /// The index keeps a copy in the row.
    pub inline: bool,
}

/// All there is to know about a row.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct RowState {
    pub bytes: u32,
    /// When the last live claim went, in milliseconds by the store's clock.
    pub trashed_at: u64,
    pub body: Option<Body>,
    pub claims: Vec<Claim>,
}

impl RowState {
    pub fn is_live(&self, keyspace: Keyspace) -> bool {
        keyspace.keeps(&self.claims)
    }

    /// The length of the head of an entry with this state.
    pub fn head_bytes(&self) -> usize {
        let claims = self
            .claims
            .iter()
            .map(|claim| if claim.is_live() { 73 } else { 137 });
        FIXED_BYTES + 27 + claims.sum::<usize>()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32_le(self.bytes);
        out.put_u64_le(self.trashed_at);
        out.put_u8(self.body.map_or(0, |body| 1 + u8::from(body.inline)));
        let body = self.body.unwrap_or_default();
        body.at.encode(out);
        out.put_u32_le(body.checksum);
        out.put_u16_le(self.claims.len() as u16);
        for claim in &self.claims {
            out.put_slice(&claim.owner);
            out.put_slice(&claim.device);
            out.put_u64_le(claim.number);
            out.put_u8(claim.release.is_some().into());
            out.put_slice(claim.release.as_ref().map_or(&[], |signature| &signature.0));
        }
    }

    pub fn decode(input: &mut &[u8]) -> Option<Self> {
        let bytes = input
            .try_get_u32_le()
            .ok()
            .filter(|&len| len as usize <= MAX_BLOCK_BYTES)?;
        let trashed_at = input.try_get_u64_le().ok()?;
        let held = input.try_get_u8().ok().filter(|&held| held <= 2)?;
        let body = Body {
            at: Position::decode(input)?,
            checksum: input.try_get_u32_le().ok()?,
            inline: held == 2,
        };
        let count = input
            .try_get_u16_le()
            .ok()
            .filter(|&count| usize::from(count) <= MAX_CLAIMS)?;
        let mut claims = Vec::with_capacity(count.into());
        for _ in 0..count {
            let owner = take(input)?;
            let device = take(input)?;
            let number = input.try_get_u64_le().ok()?;
            let release = match input.try_get_u8().ok()? {
                0 => None,
                1 => Some(ReleaseSignature(take(input)?)),
                _ => return None,
            };
            claims.push(Claim {
                owner,
                device,
                number,
                release,
            });
        }
        Some(Self {
            bytes,
            trashed_at,
            body: (held > 0).then_some(body),
            claims,
        })
    }
}

/// One entry. It replaces whatever earlier entries said about its row.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    pub key: Key,
    /// `None` discards the row.
    pub state: Option<RowState>,
    /// The body's bytes follow the head.
    pub has_body: bool,
}

/// A field of an intact head that this release does not know, and its value.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Unknown(pub &'static str, pub u8);

impl Entry {
    /// The length of the head of an entry that discards a row.
    pub const DISCARD_BYTES: usize = FIXED_BYTES;

    pub fn head_bytes(&self) -> usize {
        self.state
            .as_ref()
            .map_or(Self::DISCARD_BYTES, RowState::head_bytes)
    }

    /// The length of the body that follows the head.
    pub fn body_bytes(&self) -> usize {
        self.state
            .as_ref()
            .filter(|_| self.has_body)
            .map_or(0, |state| state.bytes as usize)
    }

    /// The head, which is valid only at `offset` in that segment.
    pub fn encode(&self, segment: &SegmentName, offset: u32) -> Vec<u8> {
        let mut head = Vec::with_capacity(self.head_bytes());
        head.put_slice(&segment.salt[..MARKER_BYTES]);
        head.put_slice(&[0; CHECK_BYTES]);
        head.put_u16_le(self.head_bytes() as u16);
        let kind = match self.state {
            Some(_) if self.has_body => KIND_BODY,
            Some(_) => KIND_ROW,
            None => KIND_DISCARD,
        };
        head.put_slice(&[VERSION, REPLICATED, kind]);
        head.put_slice(&self.key.encode());
        self.state.iter().for_each(|state| state.encode(&mut head));
        seal(&mut head, segment, offset);
        head
    }

    /// The length that a head which starts with `prefix` says it has.
    pub fn stated_len(prefix: &[u8]) -> Option<usize> {
        let mut field = prefix.get(MARKER_BYTES + CHECK_BYTES..)?;
        field.try_get_u16_le().ok().map(usize::from)
    }

    /// The entry, unless `head` is not one that was written at this very place.
    pub(super) fn decode(
        head: &[u8],
        segment: &SegmentName,
        offset: u32,
    ) -> Result<Option<Self>, Unknown> {
        let Some([version, class, kind, rest @ ..]) = head.get(PREFIX_BYTES..) else {
            return Ok(None);
        };
        if head[MARKER_BYTES..][..CHECK_BYTES] != check(head, segment, offset) {
            return Ok(None);
        }
        match (*version, *class, *kind) {
            (VERSION, REPLICATED, KIND_BODY | KIND_ROW | KIND_DISCARD) => match rest.first() {
                Some(&keyspace) if usize::from(keyspace) >= Keyspace::ALL.len() => {
                    Err(Unknown("keyspace", keyspace))
                }
                _ => Ok(Self::fields(*kind, rest)),
            },
            (VERSION, REPLICATED, kind) => Err(Unknown("entry kind", kind)),
            (VERSION, class, _) => Err(Unknown("storage class", class)),
            (version, ..) => Err(Unknown("entry format", version)),
        }
    }

    fn fields(kind: u8, mut rest: &[u8]) -> Option<Self> {
        let key = Key::decode(&mut rest)?;
        let state = if kind == KIND_DISCARD {
            None
        } else {
            Some(RowState::decode(&mut rest)?)
        };
        rest.is_empty().then_some(Self {
            key,
            state,
            has_body: kind == KIND_BODY,
        })
    }
}

pub(crate) fn seal(head: &mut [u8], segment: &SegmentName, offset: u32) {
    let check = check(head, segment, offset);
    head[MARKER_BYTES..][..CHECK_BYTES].copy_from_slice(&check);
}

/// Covers the salt and the place, so that a head inside a body, copied or forged, never passes.
/// A CRC would not do: one known head would let anyone compute the others.
fn check(head: &[u8], segment: &SegmentName, offset: u32) -> [u8; CHECK_BYTES] {
    let digest = Sha256::new()
        .chain_update(segment.salt)
        .chain_update(segment.number.to_le_bytes())
        .chain_update(offset.to_le_bytes())
        .chain_update(&head[MARKER_BYTES + CHECK_BYTES..])
        .finalize();
    std::array::from_fn(|i| digest[i])
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (taken, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*taken)
}

#[cfg(test)]
mod tests {
    use proptest::{
        collection::vec,
        option,
        prelude::*,
        sample::Index,
        test_runner::{Config, RngSeed},
    };

    use super::*;
    use crate::index::Stored;

    const SEGMENT: SegmentName = SegmentName {
        number: 3,
        salt: [5; 16],
    };

    fn entries() -> impl Strategy<Value = Entry> {
        let claim = any::<(u8, u64, Option<u8>)>().prop_map(|(key, number, signature)| Claim {
            owner: [key; 32],
            device: [!key; 32],
            number,
            release: signature.map(|byte| ReleaseSignature([byte; 64])),
        });
        let body =
            any::<(u32, u32, u32, bool)>().prop_map(|(segment, offset, checksum, inline)| Body {
                at: Position { segment, offset },
                checksum,
                inline,
            });
        let state = (
            0..=MAX_BLOCK_BYTES as u32,
            any::<u64>(),
            option::of(body),
            vec(claim, 0..4),
        )
            .prop_map(|(bytes, trashed_at, body, claims)| RowState {
                bytes,
                trashed_at,
                body,
                claims,
            });
        (
            0..2usize,
            any::<[u8; 32]>(),
            option::of(state),
            any::<bool>(),
        )
            .prop_map(|(keyspace, id, state, has_body)| Entry {
                key: Key {
                    keyspace: Keyspace::ALL[keyspace],
                    id: BlockId::from_bytes(id),
                },
                has_body: has_body && state.is_some(),
                state,
            })
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_head_is_read_only_unchanged_and_in_its_own_place(entry in entries(), at: Index, flip in 1..=255u8) {
            let mut head = entry.encode(&SEGMENT, 16);
            prop_assert_eq!(Entry::stated_len(&head), Some(head.len()));
            prop_assert_eq!(Entry::decode(&head, &SEGMENT, 16), Ok(Some(entry)));
            prop_assert_eq!(Entry::decode(&head, &SEGMENT, 17), Ok(None));
            prop_assert_eq!(Entry::decode(&head, &SegmentName { number: 4, ..SEGMENT }, 16), Ok(None));
            prop_assert_eq!(Entry::decode(&head, &SegmentName { salt: [6; 16], ..SEGMENT }, 16), Ok(None));
            *at.get_mut(&mut head[MARKER_BYTES..]) ^= flip;
            prop_assert_eq!(Entry::decode(&head, &SEGMENT, 16), Ok(None));
        }

        #[test]
        fn a_mangled_head_with_a_good_check_stays_within_bounds(entry in entries(), changes in vec(any::<(Index, u8)>(), 1..4), cut in 0..3usize) {
            let mut head = entry.encode(&SEGMENT, 16);
            changes.iter().for_each(|(at, byte)| *at.get_mut(&mut head) = *byte);
            head.truncate(head.len() - cut);
            seal(&mut head, &SEGMENT, 16);
            if let Ok(Some(read)) = Entry::decode(&head, &SEGMENT, 16) {
                prop_assert!(read.head_bytes() == head.len() && read.body_bytes() <= MAX_BLOCK_BYTES);
            }
        }

        #[test]
        fn a_row_of_the_index_is_read_back_only_whole(entry in entries(), cut: Index) {
            let row = Stored { head: Position { segment: 1, offset: 2 }, state: entry.state.unwrap_or_default(), inline: None };
            let value = row.encode();
            prop_assert_eq!(Stored::decode(&value[..cut.index(value.len())]), None);
            prop_assert_eq!(Stored::decode(&value).map(|read| (read.head, read.state)), Some((row.head, row.state)));
        }
    }
}
