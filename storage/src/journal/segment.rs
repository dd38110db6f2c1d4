//! Segment files: their names, and what the store remembers about each.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};
use data_encoding::HEXLOWER;

use super::Body;
use crate::{
    Error, Result,
    disk::{Disk, Mode, SEGMENTS, Stat, is_damage},
};

/// The first bytes of a segment. They are for people: no reader depends on them.
pub(crate) const HEADER: &[u8; 16] = b"dhtfs journal 1\n";

const VERSION: u32 = 1;

/// A place in the journal. Later entries have greater ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub segment: u32,
    pub offset: u32,
}

impl Position {
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_u32_le(self.segment);
        out.put_u32_le(self.offset);
    }

    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        Some(Self {
            segment: bytes.try_get_u32_le().ok()?,
            offset: bytes.try_get_u32_le().ok()?,
        })
    }
}

/// A segment's number and salt. They are kept in the file's name, so that damage to the contents
/// cannot destroy them, and a copy of the contents does not reveal the salt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SegmentName {
    pub number: u32,
    pub salt: [u8; 16],
}

impl SegmentName {
    /// The segments on `disk`, in order. Files with other names are left alone.
    pub fn list(disk: &dyn Disk) -> Result<Vec<Self>> {
        let mut names = Vec::new();
        for file in disk
            .list(SEGMENTS)
            .map_err(|error| disk.error("list", SEGMENTS, error))?
        {
            let Some((stem, version)) = file.rsplit_once(".v") else {
                continue;
            };
            match version.parse() {
                Ok(VERSION) => {
                    names.extend(Self::parse(stem).filter(|name| name.path().ends_with(&file)))
                }
                Ok(version) if version > VERSION => {
                    let path = disk.root().join(SEGMENTS).join(file);
                    return Err(Error::Newer {
                        path,
                        what: "journal format",
                        version,
                    });
                }
                _ => {}
            }
        }
        names.sort();
        Ok(names)
    }

    fn parse(stem: &str) -> Option<Self> {
        let (number, salt) = stem.split_once('-')?;
        let salt = HEXLOWER.decode(salt.as_bytes()).ok()?.try_into().ok()?;
        Some(Self {
            number: number.parse().ok().filter(|&number| number < u32::MAX)?,
            salt,
        })
    }

    pub fn path(&self) -> String {
        format!(
            "{SEGMENTS}/{:010}-{}.v{VERSION}",
            self.number,
            HEXLOWER.encode(&self.salt)
        )
    }

    /// The file's length and time; those of a missing file are zero.
    pub fn stat(&self, disk: &dyn Disk) -> Result<Stat> {
        match disk.stat(&self.path()) {
            Err(error) if is_damage(&error) => Ok(Stat::default()),
            stat => stat.map_err(|error| disk.error("examine", &self.path(), error)),
        }
    }

    /// A body of `len` bytes from this segment, unless it is gone or fails its checksum.
    pub fn read(&self, disk: &dyn Disk, body: Body, len: u32) -> Result<Option<Bytes>> {
        let mut bytes = vec![0; len as usize];
        let file = disk.open(&self.path(), Mode::Read);
        match file.and_then(|file| file.read_at(body.at.offset.into(), &mut bytes)) {
            Ok(()) => Ok((crc32fast::hash(&bytes) == body.checksum).then(|| bytes.into())),
            Err(error) if is_damage(&error) => Ok(None),
            Err(error) => Err(disk.error("read", &self.path(), error)),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Segment {
    pub name: SegmentName,
    /// The file as the store left it.
    pub stat: Stat,
    /// The bytes that rows point at.
    pub live: u64,
    /// The bytes of discard entries, which are needed while an older segment exists.
    pub discards: u64,
    /// It may be damaged, so it is scrubbed first.
    pub suspect: bool,
    /// It is known to be damaged, so it is compacted first.
    pub damaged: bool,
}

impl Segment {
    pub fn new(name: SegmentName) -> Self {
        Self {
            name,
            stat: Stat::default(),
            live: 0,
            discards: 0,
            suspect: false,
            damaged: false,
        }
    }

    /// The length, as far as a [`Position`] can reach.
    pub fn end(&self) -> u32 {
        u32::try_from(self.stat.len).unwrap_or(u32::MAX)
    }

    /// The bytes that compaction would have to copy.
    pub fn kept(&self) -> u64 {
        self.live + self.discards
    }

    /// The bytes that compaction would free.
    pub fn garbage(&self) -> u64 {
        self.stat
            .len
            .saturating_sub(self.kept() + HEADER.len() as u64)
    }
}

/// The segments by number, with totals that are always at hand.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Segments {
    by_number: BTreeMap<u32, Segment>,
    bytes: u64,
    suspects: usize,
}

impl Segments {
    pub fn get(&self, number: u32) -> Option<Segment> {
        self.by_number.get(&number).copied()
    }

    /// The segments from `number` on, in order.
    pub fn starting_at(&self, number: u32) -> impl DoubleEndedIterator<Item = Segment> {
        self.by_number.range(number..).map(|(_, segment)| *segment)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Segment> {
        self.starting_at(0)
    }

    pub fn count(&self) -> usize {
        self.by_number.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn has_suspects(&self) -> bool {
        self.suspects > 0
    }

    pub fn insert(&mut self, segment: Segment) {
        self.remove(segment.name.number);
        self.bytes = self.bytes.wrapping_add(segment.stat.len);
        self.suspects += usize::from(segment.suspect);
        self.by_number.insert(segment.name.number, segment);
    }

    pub fn remove(&mut self, number: u32) {
        if let Some(segment) = self.by_number.remove(&number) {
            self.bytes = self.bytes.wrapping_sub(segment.stat.len);
            self.suspects -= usize::from(segment.suspect);
        }
    }

    /// Changes a segment, if it is still there.
    pub fn update(&mut self, number: u32, change: impl FnOnce(&mut Segment)) {
        if let Some(segment) = self.by_number.get_mut(&number) {
            let old = *segment;
            change(segment);
            self.bytes = self
                .bytes
                .wrapping_sub(old.stat.len)
                .wrapping_add(segment.stat.len);
            self.suspects = self.suspects - usize::from(old.suspect) + usize::from(segment.suspect);
        }
    }
}
