//! The checkpoint file: what the index and the segments should be as of one journal position.

use std::{collections::BTreeMap, io};

use bytes::{Buf, BufMut};

use crate::{
    Error, Result,
    account::Accounts,
    disk::{Disk, Mode, ROOT, Stat, is_damage},
    index::{Bucket, Summary},
    journal::{Position, Segment, SegmentName, Segments},
};

const NAME: &str = "checkpoint";
const DRAFT: &str = "checkpoint.new";
const MAGIC: &[u8; 16] = b"dhtfs checkpoint";
const VERSION: u32 = 1;

/// Enough for sixteen terabytes of segments, and far more of large ones.
const MAX_BYTES: u64 = 256 << 20;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    pub position: Position,
    pub marks: Marks,
    pub segments: Segments,
    pub accounts: Accounts,
    pub buckets: BTreeMap<Bucket, Summary>,
}

/// The store's own metadata. Times are by the store's [`crate::clock::Clock`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Marks {
    /// Which table holds the index.
    pub generation: u64,
    pub scrub_cursor: Position,
    pub scrubbed_at: u64,
    /// When damage was last found that may have destroyed a claim. The trash is held for a while
    /// after it.
    pub doubted_at: Option<u64>,
}

impl Checkpoint {
    /// The checkpoint on `disk`, unless it is missing or damaged.
    pub fn load(disk: &dyn Disk) -> Result<Option<Self>> {
        let bytes = match read(disk) {
            Ok(bytes) => bytes,
            Err(error) if is_damage(&error) => return Ok(None),
            Err(error) => return Err(disk.error("read", NAME, error)),
        };
        Self::decode(&bytes).map_err(|version| Error::Newer {
            path: disk.root().join(NAME),
            what: "checkpoint format",
            version,
        })
    }

    /// Replaces the checkpoint on `disk` with `encoded`, atomically.
    pub fn save(disk: &dyn Disk, encoded: &[u8]) -> Result<()> {
        let save = || {
            let draft = disk.open(DRAFT, Mode::Create)?;
            draft.truncate(0)?;
            draft.write_at(0, &[encoded])?;
            draft.sync()?;
            disk.rename(DRAFT, NAME)?;
            disk.sync_directory(ROOT)
        };
        save().map_err(|error| {
            let _ = disk.remove(DRAFT);
            disk.error("write", NAME, error)
        })
    }

    /// No less than the length of a checkpoint with these many segments, accounts and buckets.
    pub fn estimate(segments: usize, accounts: usize, buckets: usize) -> u64 {
        (128 + 56 * segments + Accounts::ENCODED_BYTES * accounts + 48 * buckets) as u64
    }

    pub fn encode(
        position: Position,
        marks: &Marks,
        segments: &Segments,
        accounts: &Accounts,
        buckets: &BTreeMap<Bucket, Summary>,
    ) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32_le(VERSION);
        position.encode(&mut out);
        out.put_u64_le(marks.generation);
        marks.scrub_cursor.encode(&mut out);
        out.put_u64_le(marks.scrubbed_at);
        out.put_u64_le(marks.doubted_at.unwrap_or(u64::MAX));
        out.put_u32_le(segments.count() as u32);
        for segment in segments.iter() {
            out.put_u32_le(segment.name.number);
            out.put_slice(&segment.name.salt);
            for field in [
                segment.stat.len,
                segment.stat.modified,
                segment.live,
                segment.discards,
            ] {
                out.put_u64_le(field);
            }
            out.put_u8(u8::from(segment.suspect) | u8::from(segment.damaged) << 1);
        }
        accounts.encode(&mut out);
        for (bucket, summary) in buckets {
            out.put_u16_le(bucket.0);
            summary.encode(&mut out);
        }
        out.put_u32_le(crc32fast::hash(&out));
        out
    }

    /// Fails with the version of an intact checkpoint that is too new.
    fn decode(bytes: &[u8]) -> Result<Option<Self>, u32> {
        let intact = bytes
            .split_last_chunk()
            .filter(|(rest, crc)| crc32fast::hash(rest).to_le_bytes() == **crc);
        let Some(mut fields) = intact.and_then(|(rest, _)| rest.strip_prefix(MAGIC)) else {
            return Ok(None);
        };
        match fields.try_get_u32_le() {
            Ok(VERSION) => Ok(Self::fields(&mut fields)),
            Ok(version) if version > VERSION => Err(version),
            _ => Ok(None),
        }
    }

    fn fields(bytes: &mut &[u8]) -> Option<Self> {
        let number = |bytes: &mut &[u8]| bytes.try_get_u64_le().ok();
        let position = Position::decode(bytes)?;
        let marks = Marks {
            generation: number(bytes)?,
            scrub_cursor: Position::decode(bytes)?,
            scrubbed_at: number(bytes)?,
            doubted_at: Some(number(bytes)?).filter(|&time| time != u64::MAX),
        };
        let mut checkpoint = Self {
            position,
            marks,
            ..Self::default()
        };
        for _ in 0..bytes.try_get_u32_le().ok()? {
            let name = SegmentName {
                number: bytes.try_get_u32_le().ok()?,
                salt: bytes.try_get_u128_le().ok()?.to_le_bytes(),
            };
            let stat = Stat {
                len: number(bytes)?,
                modified: number(bytes)?,
            };
            let live = number(bytes)?;
            let discards = number(bytes)?;
            let flags = bytes.try_get_u8().ok()?;
            let suspect = flags & 1 != 0;
            let damaged = flags & 2 != 0;
            checkpoint.segments.insert(Segment {
                name,
                stat,
                live,
                discards,
                suspect,
                damaged,
            });
        }
        checkpoint.accounts = Accounts::decode(bytes)?;
        while !bytes.is_empty() {
            let bucket = bytes
                .try_get_u16_le()
                .ok()
                .filter(|&bucket| bucket < Bucket::COUNT)?;
            checkpoint
                .buckets
                .insert(Bucket(bucket), Summary::decode(bytes)?);
        }
        Some(checkpoint)
    }
}

fn read(disk: &dyn Disk) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; disk.stat(NAME)?.len.min(MAX_BYTES) as usize];
    disk.open(NAME, Mode::Read)?.read_at(0, &mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use proptest::{
        collection::{btree_map, vec},
        prelude::*,
        sample::Index,
        test_runner::{Config, RngSeed},
    };

    use super::*;
    use crate::{Account, Charge};

    fn checkpoints() -> impl Strategy<Value = Checkpoint> {
        let summary = any::<(u64, u8, u128)>().prop_map(|(check, rows, digest)| Summary {
            check,
            rows: rows.into(),
            digest,
            ..Summary::default()
        });
        let buckets = btree_map((0..Bucket::COUNT).prop_map(Bucket), summary, 0..5);
        (
            any::<[u32; 4]>(),
            vec(any::<(u32, [u8; 16], [u64; 4], bool)>(), 0..5),
            buckets,
        )
            .prop_map(|([a, b, c, d], files, buckets)| {
                let mut segments = Segments::default();
                for (number, salt, [len, modified, live, discards], suspect) in files {
                    let name = SegmentName { number, salt };
                    let stat = Stat { len, modified };
                    segments.insert(Segment {
                        name,
                        stat,
                        live,
                        discards,
                        suspect,
                        damaged: len % 2 == 0,
                    });
                }
                let scrub_cursor = Position {
                    segment: c,
                    offset: d,
                };
                let marks = Marks {
                    generation: a.into(),
                    scrub_cursor,
                    scrubbed_at: b.into(),
                    doubted_at: (c > d).then_some(c.into()),
                };
                let charge = Charge {
                    live: a.into(),
                    released: d.into(),
                };
                let accounts = [
                    Account::Owner([b as u8; 32]),
                    Account::Address([c as u8; 16]),
                ];
                Checkpoint {
                    accounts: Accounts(accounts.map(|account| (account, charge)).into()),
                    position: Position {
                        segment: a,
                        offset: b,
                    },
                    marks,
                    segments,
                    buckets,
                }
            })
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_checkpoint_is_read_back_only_unchanged(checkpoint in checkpoints(), at: Index, flip in 1..=255u8) {
            let Checkpoint { position, marks, segments, accounts, buckets } = &checkpoint;
            let mut bytes = Checkpoint::encode(*position, marks, segments, accounts, buckets);
            prop_assert_eq!(Checkpoint::decode(&bytes), Ok(Some(checkpoint)));
            *at.get_mut(&mut bytes) ^= flip;
            prop_assert_eq!(Checkpoint::decode(&bytes), Ok(None));

            // Past the checksum too, wrong bytes yield no more than they could hold.
            if let Some(read) = Checkpoint::fields(&mut &bytes[MAGIC.len() + 4..bytes.len() - 4]) {
                prop_assert!(read.segments.count() + read.buckets.len() < bytes.len() / 27);
            }
        }
    }
}
