//! How much of one tree's data another no longer has, wherever in it that data may now lie.

use dhtfs_storage::BlockId;

use super::diff::{Pair, pairs};
use super::walk::{Event, Walk};
use crate::blocks::{BlockSource, Progress};
use crate::content::Totals;
use crate::content::extent::Extent;
use crate::error::{Error, Result};
use crate::spill::{BlockSet, Scratch, SpillMap};
use crate::tree::entry::{Content, Node};

/// A few pages can describe an endless tree. So a comparison takes at most this many steps, and four
/// for each entry and each 64 KiB of the old tree.
const FREE_STEPS: u64 = 16 << 20;

/// What the new tree lacks of the old one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lost {
    pub bytes: u64,
    /// The files whose first bytes are among those.
    pub files: u64,
}

impl Lost {
    fn encode(self) -> [u8; 16] {
        (u128::from(self.bytes) << 64 | u128::from(self.files)).to_le_bytes()
    }

    fn decode(bytes: [u8; 16]) -> Self {
        let both: u128 = u128::from_le_bytes(bytes);
        Self {
            bytes: (both >> 64) as u64,
            files: both as u64,
        }
    }

    fn add(&mut self, other: Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.files = self.files.saturating_add(other.files);
    }
}

/// Compares the files that differ by the keys of their extents, which equal bytes share. `None` if
/// `new` is too large beside `old` to go through.
pub(crate) fn lost(
    source: &dyn BlockSource,
    old: &Node,
    new: &Node,
    scratch: &Scratch,
    progress: &dyn Progress,
) -> Result<Option<Lost>> {
    let totals: Totals = old.content.totals();
    let size: u64 = totals.entries.saturating_add(totals.data >> 16);
    let mut comparison: Comparison = Comparison {
        source,
        progress,
        steps_left: FREE_STEPS.saturating_add(size.saturating_mul(4)),
        replaced: SpillMap::new(scratch),
        added: BlockSet::new(scratch),
    };
    match pairs(source, old, new, &mut |_, pair| comparison.take(pair)) {
        Err(_) if comparison.steps_left == 0 => return Ok(None),
        compared => compared?,
    }
    let mut lost: Lost = Lost::default();
    for pair in comparison.replaced.iter() {
        let (key, share): ([u8; 32], [u8; 16]) = pair?;
        if comparison.added.get(&key)?.is_none() {
            lost.add(Lost::decode(share));
        }
    }
    Ok(Some(lost))
}

struct Comparison<'a> {
    source: &'a dyn BlockSource,
    progress: &'a dyn Progress,
    steps_left: u64,
    /// The extents of the old side of each difference, with what their loss would be.
    replaced: SpillMap<32, 16>,
    added: BlockSet,
}

impl Comparison<'_> {
    fn take(&mut self, (old, new): &Pair) -> Result<()> {
        self.step()?;
        let [old, new]: [Option<&Content>; 2] = [old, new].map(|node| {
            let content: Option<&Content> = node.as_ref().map(|node| &node.content);
            content.filter(|content| matches!(content, Content::File(_)))
        });
        if old == new {
            return Ok(());
        }
        let mut files: u64 = 1;
        self.for_each_extent(old, &mut |this, key, bytes| {
            let mut share: Lost = this
                .replaced
                .get(&key)?
                .map(Lost::decode)
                .unwrap_or_default();
            share.add(Lost {
                bytes,
                files: std::mem::take(&mut files),
            });
            this.replaced.insert(key, share.encode());
            Ok(())
        })?;
        self.for_each_extent(new, &mut |this, key, _| {
            this.added.insert(key, []);
            Ok(())
        })
    }

    /// Calls `each` with the key and length of every extent that is no hole.
    fn for_each_extent(
        &mut self,
        file: Option<&Content>,
        each: &mut impl FnMut(&mut Self, [u8; 32], u64) -> Result<()>,
    ) -> Result<()> {
        let Some(file) = file else {
            return Ok(());
        };
        let mut walk: Walk = Walk::new(self.source, file);
        while let Some(event) = walk.next() {
            self.step()?;
            match event {
                Event::Extent(Extent::Inline(bytes)) => {
                    each(self, *BlockId::of(&bytes).as_bytes(), bytes.len() as u64)?;
                }
                Event::Extent(extent) => {
                    if let Some(key) = extent.key() {
                        each(self, *key, extent.length())?;
                    }
                }
                Event::Lost(_, error) => return Err(error),
                Event::Begin(_) | Event::End | Event::Manifest(_) => {}
            }
        }
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        self.steps_left = self.steps_left.saturating_sub(1);
        if self.steps_left == 0 || self.progress.cancelled() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }
}
