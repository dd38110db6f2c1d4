//! Puts sealed small files into packs, and holds back what follows each until its pack has an id.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use super::assemble::{Assembler, Mark};
use super::pack_index::PackIndex;
use crate::blocks::BlockSink;
use crate::content::Convergence;
use crate::content::extent::Extent;
use crate::content::pack::{
    Identity, Location, MAX_PACKED_BYTES, MIN_PACKED_BYTES, Member, MemberRef, PackBuilder,
};
use crate::content::sealing::Sealed;
use crate::error::{Error, Result};
use crate::tree::entry::Content;

/// A pack ends early when this much memory waits behind it...
const MAX_WAITING_BYTES: usize = 8 << 20;
/// ...or this much of larger files, which an upload that is killed would have to read again.
const MAX_UNRECORDED_BYTES: u64 = 16 << 20;

pub(super) struct Packer<'a, 'b> {
    convergence: &'a Convergence,
    sink: &'a dyn BlockSink,
    index: &'b mut PackIndex<'a>,
    assembler: &'b mut Assembler<'a>,
    pack: PackBuilder,
    /// Where each member lies in `pack`, by its key.
    ranges: HashMap<[u8; 32], Range<u32>>,
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    unrecorded_bytes: u64,
}

enum Waiting {
    Member {
        identity: Identity,
        offset: u32,
        bytes: u32,
    },
    Extent(Extent),
    Mark(Mark),
}

impl<'a, 'b> Packer<'a, 'b> {
    pub fn new(
        convergence: &'a Convergence,
        sink: &'a dyn BlockSink,
        index: &'b mut PackIndex<'a>,
        assembler: &'b mut Assembler<'a>,
    ) -> Self {
        Self {
            convergence,
            sink,
            index,
            assembler,
            pack: PackBuilder::default(),
            ranges: HashMap::new(),
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            unrecorded_bytes: 0,
        }
    }

    /// Whether a file of `size` bytes goes into a pack.
    pub fn packs(&self, size: u64) -> bool {
        self.index.is_in_use()
            && (MIN_PACKED_BYTES as u64..=MAX_PACKED_BYTES as u64).contains(&size)
    }

    pub fn take(&mut self, sealed: Sealed<Mark>) -> Result<()> {
        let (next, heap_bytes): (Waiting, usize) = match sealed {
            Sealed::Member(member) => (self.place(member)?, 0),
            Sealed::Extent(extent) => {
                self.unrecorded_bytes += extent.length();
                let bytes: usize = extent.heap_bytes();
                (Waiting::Extent(extent), bytes)
            }
            Sealed::Mark(mark) => {
                if let Mark::Whole(entry) = &mark
                    && let Content::File(file) = &entry.content
                {
                    self.index.note(&file.0);
                }
                let bytes: usize = mark.heap_bytes();
                (Waiting::Mark(mark), bytes)
            }
        };
        // A queue that grows keeps a spare slot for each that it uses.
        self.waiting_bytes += 2 * size_of::<Waiting>() + heap_bytes;
        self.waiting.push_back(next);
        if self.pack.is_empty()
            || self.pack.is_complete()
            || self.waiting_bytes >= MAX_WAITING_BYTES
            || self.unrecorded_bytes >= MAX_UNRECORDED_BYTES
        {
            self.flush()?;
        }
        Ok(())
    }

    /// Ends the pack, and passes on all that waited for it.
    pub fn flush(&mut self) -> Result<()> {
        let mut pack: Option<Location> = None;
        if !self.pack.is_empty() {
            let block = self.pack.finish(self.convergence)?;
            let pack_bytes: u32 = block.bytes().len() as u32;
            pack = Some(Location {
                pack: block.id(),
                pack_bytes,
                offset: 0,
                bytes: 0,
            });
            self.sink.put(block)?;
            self.ranges.clear();
        }
        self.waiting_bytes = 0;
        self.unrecorded_bytes = 0;
        while let Some(next) = self.waiting.pop_front() {
            match (next, pack) {
                (Waiting::Mark(mark), _) => self.assembler.mark(mark)?,
                (Waiting::Extent(extent), _) => self.assembler.extent(extent)?,
                (
                    Waiting::Member {
                        identity,
                        offset,
                        bytes,
                    },
                    Some(pack),
                ) => {
                    let location: Location = Location {
                        offset,
                        bytes,
                        ..pack
                    };
                    let extent: Extent = Extent::Packed(MemberRef { location, identity });
                    self.index.note(&extent);
                    self.assembler.extent(extent)?;
                }
                (Waiting::Member { .. }, None) => return Err(Error::Seal),
            }
        }
        Ok(())
    }

    /// Finds `member` where the ring has it already, or else appends it to the pack.
    fn place(&mut self, member: Member) -> Result<Waiting> {
        let identity: Identity = member.identity;
        let range: Range<u32> = match self.ranges.get(&identity.key) {
            Some(range) => range.clone(),
            None => {
                if let Some(extent) = self.index.find(&identity, self.sink)? {
                    self.index.note(&extent);
                    return Ok(Waiting::Extent(extent));
                }
                let range: Range<u32> = self.pack.push(member)?;
                self.ranges.insert(identity.key, range.clone());
                range
            }
        };
        Ok(Waiting::Member {
            identity,
            offset: range.start,
            bytes: range.end - range.start,
        })
    }
}
