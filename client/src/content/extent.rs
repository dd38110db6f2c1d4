//! A file's manifest: its bytes as a list of extents.

use dhtfs_storage::BlockId;

use super::layout::{Flaw, Input, put_bytes, put_number};
use super::pack::MemberRef;
use super::page::{FIRST_VERSION, PACKED_VERSION, PageRef, Record, Totals};
use super::seal::BlockRef;

/// A chunk up to this long lies in its manifest, where it shares a block with its neighbours.
pub(crate) const MAX_INLINE_BYTES: usize = 4096;

const HOLE: u8 = 0;
const INLINE: u8 = 1;
const CHUNK: u8 = 2;
const PAGE: u8 = 3;
const PACKED: u8 = 4;

/// The stored bytes of a file, without its name or metadata.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File(pub(crate) Extent);

impl File {
    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.0.length()
    }

    /// How many of those bytes are not in holes.
    pub fn data_bytes(&self) -> u64 {
        self.0.totals().data
    }
}

/// A stretch of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    Hole(u64),
    Inline(Vec<u8>),
    Chunk(BlockRef),
    /// More extents.
    Page(PageRef),
    /// A small file that shares a block with others.
    Packed(MemberRef),
}

impl Extent {
    pub fn length(&self) -> u64 {
        self.totals().bytes
    }

    /// The block that holds its bytes, with the length that a fetch of it counts for.
    pub fn block(&self) -> Option<(BlockId, u32)> {
        match self {
            Self::Chunk(block) => Some((block.id, block.length)),
            Self::Packed(member) => Some((member.location.pack, member.location.pack_bytes)),
            Self::Hole(_) | Self::Inline(_) | Self::Page(_) => None,
        }
    }

    /// The key that its bytes are sealed under. One owner's equal bytes have equal keys, in
    /// whichever block they lie.
    pub fn key(&self) -> Option<&[u8; 32]> {
        match self {
            Self::Chunk(block) => Some(&block.key),
            Self::Packed(member) => Some(&member.identity.key),
            Self::Hole(_) | Self::Inline(_) | Self::Page(_) => None,
        }
    }

    /// The memory it holds outside itself.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Inline(bytes) => bytes.len(),
            _ => 0,
        }
    }
}

impl Record for Extent {
    const KIND: u8 = 0;

    fn for_page(_first: Vec<u8>, page: PageRef) -> Self {
        Self::Page(page)
    }

    fn name(&self) -> &[u8] {
        &[]
    }

    fn totals(&self) -> Totals {
        let (bytes, data) = match self {
            Self::Hole(length) => (*length, 0),
            Self::Inline(bytes) => (bytes.len() as u64, bytes.len() as u64),
            Self::Chunk(block) => (block.length.into(), block.length.into()),
            Self::Packed(member) => (member.identity.length.into(), member.identity.length.into()),
            Self::Page(page) => return page.totals,
        };
        Totals {
            bytes,
            data,
            ..Totals::default()
        }
    }

    fn version(&self) -> u8 {
        if matches!(self, Self::Packed(_)) {
            PACKED_VERSION
        } else {
            FIRST_VERSION
        }
    }

    /// A last hole would otherwise get a page with no data, which readers refuse.
    fn clings(&self) -> bool {
        matches!(self, Self::Hole(_))
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Hole(length) => {
                out.push(HOLE);
                put_number(out, *length);
            }
            Self::Inline(bytes) => {
                out.push(INLINE);
                put_bytes(out, bytes);
            }
            Self::Chunk(block) => {
                out.push(CHUNK);
                block.write(out);
            }
            Self::Packed(member) => {
                out.push(PACKED);
                member.write(out);
            }
            Self::Page(page) => {
                out.push(PAGE);
                page.block.write(out);
                put_number(out, page.totals.bytes);
                put_number(out, page.totals.data);
            }
        }
    }

    fn read(input: &mut Input) -> Result<Self, Flaw> {
        let extent = match input.byte()? {
            HOLE => Self::Hole(input.number()?),
            INLINE => Self::Inline(input.bytes()?.to_vec()),
            CHUNK => Self::Chunk(BlockRef::read(input)?),
            PACKED => Self::Packed(MemberRef::read(input)?),
            PAGE => {
                let block = BlockRef::read(input)?;
                let bytes = input.number()?;
                let data = input.number()?;
                // A page without data could be repeated without end at no cost in space.
                if data == 0 || data > bytes {
                    return Err("a page's totals are impossible");
                }
                Self::Page(PageRef {
                    block,
                    totals: Totals {
                        bytes,
                        data,
                        ..Totals::default()
                    },
                })
            }
            _ => return Err("an extent is of a kind that only a newer dhtfs knows"),
        };
        if i64::try_from(extent.length()).is_err() {
            return Err("a file is longer than any file can be");
        }
        Ok(extent)
    }

    fn check(&self, previous: Option<&Self>) -> Result<(), Flaw> {
        match (previous, self) {
            (Some(Self::Hole(_)), Self::Hole(_)) => Err("a hole follows a hole"),
            _ if self.length() == 0 => Err("an extent is empty"),
            _ => Ok(()),
        }
    }
}
