//! What a record says, and how that is padded, sealed and signed.

use dhtfs_certs::SecretKey;
use dhtfs_rpc::{Grant, Record, codec};
use dhtfs_storage::{Block, BlockId};
use serde::{Deserialize, Serialize};

use super::DeviceId;
use super::pins::Pin;
use super::proposals::Ruling;
use crate::content::Link;
use crate::environment::is_first_release;
use crate::error::Result;
use crate::owner::Owner;
use crate::siv;
use crate::tree::Metadata;

/// The most numbers or ids in one record, which keeps it within what nodes accept.
pub(crate) const MAX_LISTED: usize = 2048;
/// Nearly every record fits in this, so nodes cannot tell their kinds or the lengths of names.
const MIN_PADDED_BYTES: usize = 512;
const EPOCH: u32 = 0;
const FORMAT_2: u8 = 2;

const MAY_UPLOAD: u32 = 1;
const MAY_REMOVE: u32 = 2;
/// A locked device's one right. Releases of format 1 ignore what is signed with it.
pub(crate) const MAY_PROPOSE: u32 = 4;

/// The contents of one record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    /// Finishes one of the signer's numbers with a version.
    Version(Box<Upload>),
    /// Finishes some of the signer's numbers without one.
    Cancelled(Vec<u64>),
    /// Removes the versions whose records have these ids.
    Removed(Vec<BlockId>),
    /// Tells a device to stop.
    Retired(DeviceId),
    /// Voids what a retired device had not finished.
    Closed(Closure),
    /// Finishes one of the signer's numbers by pinning a tree, unpinning others, or both.
    Pin(Box<Pin>),
    /// The owner's word on a locked device.
    Ruling(Ruling),
}

/// A finished upload.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Upload {
    pub number: u64,
    pub name: Vec<u8>,
    pub counter: u64,
    pub link: Link,
    pub root_metadata: RootMetadata,
    pub bytes: u64,
    pub files: u64,
    pub skipped: u64,
    pub seconds: i64,
    pub nanos: u32,
    pub host: Vec<u8>,
    pub path: Vec<u8>,
    /// Whether the release that recorded it knows format 2. It is a byte after the record's body,
    /// where format 1 has padding.
    #[serde(skip)]
    pub knows_format_2: bool,
}

impl Upload {
    /// The roots of all the blocks that it needs.
    pub fn roots(&self) -> impl Iterator<Item = Link> + use<> {
        let top = match self.root_metadata {
            RootMetadata::Stored(link) => Some(link),
            RootMetadata::None | RootMetadata::Inline(_) => None,
        };
        [self.link].into_iter().chain(top)
    }
}

/// The mode, time and attributes of a version's root file or directory, which are no part of its
/// link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum RootMetadata {
    /// A stream has none.
    None,
    Inline(Metadata),
    /// They are too long for a record, and are the bytes of this file.
    Stored(Link),
}

/// Every number of `device` above `last` or among `gaps` is void.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Closure {
    pub device: DeviceId,
    pub last: u64,
    pub gaps: Vec<u64>,
}

impl Closure {
    pub fn voids(&self, number: u64) -> bool {
        number > self.last || self.gaps.contains(&number)
    }
}

/// Why a correctly signed record is not applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unread {
    /// A later release wrote it. It may keep blocks alive, so prune must stop.
    Unknown,
    /// Its signer lacks the right.
    Forbidden,
}

impl Entry {
    /// The record, signed by `signer`. The same arguments give the same record.
    pub fn seal(&self, owner: &Owner, signer: &SecretKey) -> Result<Block> {
        let (kind, body) = match self {
            Self::Version(upload) => (1, codec::encode(upload)),
            Self::Cancelled(numbers) => (2, codec::encode(numbers)),
            Self::Removed(ids) => (3, codec::encode(ids)),
            Self::Retired(device) => (4, codec::encode(device)),
            Self::Closed(closure) => (5, codec::encode(closure)),
            Self::Pin(pin) => (6, codec::encode(pin)),
            Self::Ruling(ruling) => (7, codec::encode(ruling)),
        };
        let after_body: &[u8] = match self {
            Self::Version(upload) if upload.knows_format_2 => &[FORMAT_2],
            _ => &[],
        };
        seal_with(owner, signer, self.right(), kind, &body, after_body)
    }

    /// Reads a record whose signatures hold.
    pub fn open(owner: &Owner, record: &Record) -> Result<Self, Unread> {
        let entry = Self::decode(owner, record).ok_or(Unread::Unknown)?;
        let rights: u32 = if is_proposal(record) {
            MAY_UPLOAD
        } else {
            record.grant.rights
        };
        match rights & entry.right() {
            0 => Err(Unread::Forbidden),
            _ => Ok(entry),
        }
    }

    fn decode(owner: &Owner, record: &Record) -> Option<Self> {
        if record.epoch != EPOCH {
            return None;
        }
        let mut sealed = record.payload.to_vec();
        let plain = siv::open(&owner.catalog_key(), &context(&record.grant), &mut sealed)?;
        let (&[kind, length @ ..], rest) = plain.split_first_chunk::<5>()?;
        let (body, padding) = rest.split_at_checked(u32::from_le_bytes(length) as usize)?;
        match kind {
            1 => Some(Self::Version(Box::new(Upload {
                knows_format_2: padding.first().is_some_and(|&byte| byte >= FORMAT_2),
                ..codec::decode(body).ok()?
            }))),
            2 => codec::decode(body).map(Self::Cancelled).ok(),
            3 => codec::decode(body).map(Self::Removed).ok(),
            4 => codec::decode(body).map(Self::Retired).ok(),
            5 => codec::decode(body).map(Self::Closed).ok(),
            6 if !is_first_release() => codec::decode(body).map(Self::Pin).ok(),
            7 if !is_first_release() => codec::decode(body).map(Self::Ruling).ok(),
            _ => None,
        }
    }

    fn right(&self) -> u32 {
        match self {
            Self::Version(_) | Self::Cancelled(_) | Self::Pin(_) => MAY_UPLOAD,
            Self::Removed(_) | Self::Retired(_) | Self::Closed(_) | Self::Ruling(_) => MAY_REMOVE,
        }
    }
}

/// Whether a locked device signed `record`.
pub(crate) fn is_proposal(record: &Record) -> bool {
    record.grant.rights == MAY_PROPOSE && !is_first_release()
}

/// A record with any kind and body.
#[cfg(any(test, fuzzing, feature = "simulation"))]
pub(crate) fn seal(
    owner: &Owner,
    signer: &SecretKey,
    rights: u32,
    kind: u8,
    body: &[u8],
) -> Result<Block> {
    seal_with(owner, signer, rights, kind, body, &[])
}

fn seal_with(
    owner: &Owner,
    signer: &SecretKey,
    rights: u32,
    kind: u8,
    body: &[u8],
    after_body: &[u8],
) -> Result<Block> {
    let grant: Grant = owner.grant_for(signer.public(), rights)?;
    let mut plain = [
        &[kind][..],
        &(body.len() as u32).to_le_bytes(),
        body,
        after_body,
    ]
    .concat();
    plain.resize(plain.len().next_power_of_two().max(MIN_PADDED_BYTES), 0);
    siv::seal(&owner.catalog_key(), &context(&grant), &mut plain)?;
    let epoch = EPOCH;
    let payload = plain.into();
    Ok(Record {
        grant,
        epoch,
        payload,
    }
    .sign(signer))
}

fn context(grant: &Grant) -> Vec<u8> {
    [&grant.device.0[..], &grant.rights.to_le_bytes()].concat()
}

#[cfg(test)]
pub(crate) mod tests {
    use dhtfs_rpc::limits::MAX_RECORD_BYTES;
    use proptest::prelude::*;

    use super::*;
    use crate::catalog::{Decision, PinnedTree};
    use crate::content::LinkKind;
    use crate::content::memory::seeded;

    pub fn owner() -> Owner {
        Owner::new([1; 32]).unwrap()
    }

    pub fn upload(name: impl AsRef<[u8]>, counter: u64, number: u64) -> Upload {
        let kind = LinkKind::File;
        let root = BlockId::MIN;
        let key = [0; 32];
        Upload {
            number,
            name: name.as_ref().to_vec(),
            counter,
            link: Link { kind, root, key },
            root_metadata: RootMetadata::None,
            bytes: 1,
            files: 1,
            skipped: 0,
            seconds: 0,
            nanos: 0,
            host: b"host".to_vec(),
            path: Vec::new(),
            knows_format_2: true,
        }
    }

    fn open(block: &Block) -> Result<Entry, Unread> {
        Entry::open(&owner(), &Record::verify(block).unwrap())
    }

    #[test]
    fn records_of_every_kind_come_back_and_look_alike() {
        let owner = owner();
        let device = DeviceId([2; 32]);
        for entry in [
            Entry::Version(upload("a", 1, 1).into()),
            Entry::Version(upload("secret".repeat(40), 1, 1).into()),
            Entry::Cancelled(vec![1, 2]),
            Entry::Removed(vec![BlockId::MAX]),
            Entry::Retired(device),
            Decision::Kept([BlockId::MAX].into()).on(device),
            Entry::Pin(Box::new(Pin {
                number: 3,
                tree: Some(PinnedTree {
                    link: upload("a", 1, 1).link,
                    name: b"secret".repeat(40),
                    version: BlockId::MAX,
                }),
                unpins: vec![1],
                more: Vec::new(),
            })),
            Entry::Closed(Closure {
                device,
                last: 9,
                gaps: vec![3],
            }),
        ] {
            let block = entry.seal(&owner, owner.key().unwrap()).unwrap();
            assert_eq!(block.bytes().len(), 729);
            assert!(!block.bytes().windows(6).any(|bytes| bytes == b"secret"));
            assert_eq!(open(&block), Ok(entry));
        }
        let longest = Entry::Removed(vec![BlockId::MAX; MAX_LISTED]);
        assert!(
            longest
                .seal(&owner, owner.key().unwrap())
                .unwrap()
                .bytes()
                .len()
                <= MAX_RECORD_BYTES
        );
    }

    #[test]
    fn a_later_kind_is_unknown_and_an_uploader_cannot_remove() {
        let owner = owner();
        let body = codec::encode(&[BlockId::MAX][..]);
        let sealed =
            |rights, kind| open(&seal(&owner, owner.key().unwrap(), rights, kind, &body).unwrap());
        assert_eq!(
            sealed(MAY_REMOVE, 3),
            Ok(Entry::Removed(vec![BlockId::MAX]))
        );
        assert_eq!(sealed(MAY_UPLOAD, 3), Err(Unread::Forbidden));
        assert_eq!(sealed(MAY_PROPOSE, 3), Err(Unread::Forbidden));
        assert_eq!(sealed(MAY_REMOVE, 8), Err(Unread::Unknown));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn an_altered_body_is_refused_or_read_as_written(
            kind in 0u8..9,
            edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4),
        ) {
            let owner = owner();
            let mut body = codec::encode(&upload("a", 1, 1));
            for (index, byte) in edits {
                *index.get_mut(&mut body) = byte;
            }
            if let Ok(entry) = open(&seal(&owner, owner.key().unwrap(), !0, kind, &body).unwrap()) {
                prop_assert_eq!(open(&entry.seal(&owner, owner.key().unwrap()).unwrap()), Ok(entry));
            }
        }
    }
}
