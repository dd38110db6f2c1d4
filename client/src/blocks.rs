//! The seam between files and the ring: where blocks go, where they come from, who watches.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use dhtfs_storage::{Block, BlockId};
use futures::channel::oneshot::{self, Receiver, Sender};

use crate::environment::wait;
use crate::error::{Error, Result};

/// Takes the blocks of one upload and claims each of them for it.
pub trait BlockSink: Send + Sync {
    /// Queues a data block, waiting while the queue is full. A block that is already held is
    /// claimed, not sent.
    fn put(&self, block: Block) -> Result<()>;

    /// Like [`put`](Self::put), but the block is sent only once the data queued before it is
    /// durable. It is called once or more per directory, so it must not wait for that.
    fn put_manifest(&self, block: Block) -> Result<()>;

    /// Durably claims blocks whose bytes are not at hand. `false` means that the block is gone
    /// and must be put again.
    fn claim(&self, ids: &[BlockId]) -> Result<Vec<bool>>;

    /// Whether the block is known to be kept for this upload already, so that it needs no claim.
    fn is_inherited(&self, _id: BlockId) -> Result<bool> {
        Ok(false)
    }

    /// Waits until everything queued is durable.
    fn flush(&self) -> Result<()>;
}

/// Hands out verified blocks.
pub trait BlockSource: Send + Sync {
    /// Starts fetching a block and returns at once. The caller bounds its read-ahead.
    ///
    /// `size_hint` is the block's length before compression, or 0 if that is unknown. A block
    /// that cannot be had fails with [`Error::BlockAbsent`], [`Error::BlockDamaged`] or
    /// [`Error::BlockUnreachable`].
    fn fetch(&self, id: BlockId, size_hint: u32) -> Pending;

    /// Starts fetching `bytes` of a block from `offset` on, as a block of their own. Nothing vouches
    /// for them, and after any failure the caller fetches the whole block.
    fn fetch_range(&self, id: BlockId, _offset: u32, _bytes: u32) -> Pending {
        Pending::ready(Err(Error::BlockUnreachable { id }))
    }

    /// Counts the good copies of each block without fetching it.
    fn present(&self, ids: &[BlockId]) -> Result<Vec<usize>>;
}

/// A block on its way. It may be dropped unread.
#[derive(Debug)]
pub struct Pending {
    receiver: Receiver<Result<Block>>,
    /// The longest block to accept, once [`at_most`](Self::at_most) has set that.
    limit: Arc<OnceLock<usize>>,
}

/// The sending end of a [`Pending`].
#[derive(Debug)]
pub struct Delivery {
    sender: Sender<Result<Block>>,
    limit: Arc<OnceLock<usize>>,
}

impl Pending {
    /// A fetch that ends when the [`Delivery`] is used or dropped.
    pub fn channel() -> (Delivery, Pending) {
        let (sender, receiver) = oneshot::channel();
        let limit = Arc::default();
        (
            Delivery {
                sender,
                limit: Arc::clone(&limit),
            },
            Pending { receiver, limit },
        )
    }

    /// A fetch that has already ended.
    pub fn ready(result: Result<Block>) -> Pending {
        let (delivery, pending) = Self::channel();
        delivery.send(result);
        pending
    }

    /// Makes a block that is longer than `bytes` fail on arrival. Read-ahead is counted in the
    /// lengths that manifests state, so a forged one could otherwise fill memory with blocks that
    /// it calls small.
    pub(crate) fn at_most(self, bytes: usize) -> Pending {
        self.limit.get_or_init(|| bytes);
        self
    }

    /// Waits for the block. A dropped [`Delivery`] reads as [`Error::Interrupted`].
    pub fn wait(self) -> Result<Block> {
        wait(self.receiver).unwrap_or(Err(Error::Interrupted))
    }
}

impl Delivery {
    /// Ends the fetch. Never blocks.
    pub fn send(self, result: Result<Block>) {
        let result = result.and_then(|block| match self.limit.get() {
            Some(&limit) if block.bytes().len() > limit => Err(Error::Malformed {
                id: block.id(),
                reason: "it is longer than its manifest states",
            }),
            _ => Ok(block),
        });
        // A reader that lost interest has dropped its end.
        let _ = self.sender.send(result);
    }
}

/// Why a fetch failed, in a form that can be told to each of several readers.
#[derive(Clone, Copy, Debug)]
pub(crate) enum FetchFailure {
    Absent,
    Damaged,
    Unreachable,
    Interrupted,
    Malformed(&'static str),
}

impl FetchFailure {
    pub fn of(error: &Error) -> Self {
        match error {
            Error::BlockAbsent { .. } => Self::Absent,
            Error::BlockDamaged { .. } => Self::Damaged,
            Error::Interrupted => Self::Interrupted,
            Error::Malformed { reason, .. } => Self::Malformed(reason),
            _ => Self::Unreachable,
        }
    }

    pub fn error(self, id: BlockId) -> Error {
        match self {
            Self::Absent => Error::BlockAbsent { id },
            Self::Damaged => Error::BlockDamaged { id },
            Self::Unreachable => Error::BlockUnreachable { id },
            Self::Interrupted => Error::Interrupted,
            Self::Malformed(reason) => Error::Malformed { id, reason },
        }
    }
}

/// Watches an upload or a download, and may stop it. `()` watches nothing.
pub trait Progress: Send + Sync {
    /// This many more bytes of files are now known to be part of the work.
    fn add_total(&self, _bytes: u64) {}

    /// This many more bytes of files are dealt with, whether moved or found unchanged.
    fn advance(&self, _bytes: u64) {}

    /// An entry other than a directory is dealt with.
    fn file_done(&self, _path: &Path) {}

    /// Something went wrong with one entry, and the work goes on.
    fn warning(&self, _problem: &Error) {}

    /// An upload leaves out an entry, or what is in it, though no exclude rule names it.
    fn left_out(&self, _path: &Path, _why: Omission) {}

    /// Polled often; `true` ends the work with [`Error::Interrupted`].
    fn cancelled(&self) -> bool {
        false
    }
}

impl Progress for () {}

/// Why an entry, or what is in it, is not stored. None of these is a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Omission {
    /// It is the home of this client, or holds that home's keys, store or cache.
    Home,
    /// It is a `dhtfs mount`, which shows what is stored already.
    DhtfsMount,
    /// Another file system is mounted on it, and the upload is to stay on one.
    OtherFileSystem,
    /// It is a btrfs subvolume, and the upload is to stay on one file system.
    Subvolume,
    /// It is the empty directory that a btrfs snapshot has in place of a nested subvolume.
    NestedSubvolume,
    /// Its name was gone when the upload came to read it. [`Progress::warning`] is told as well.
    Vanished,
}

impl fmt::Display for Omission {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Home => "it is part of the dhtfs home",
            Self::DhtfsMount => "it is a dhtfs mount",
            Self::OtherFileSystem => "it is another file system",
            Self::Subvolume => {
                "it is a btrfs subvolume, which counts as another file system; upload it as a path of its own"
            }
            Self::NestedSubvolume => {
                "a btrfs snapshot does not include nested subvolumes; upload a snapshot of this one too"
            }
            Self::Vanished => "it vanished before it could be read",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_over_its_limit_is_dropped_on_arrival() {
        for (limit, is_kept) in [(4, true), (3, false)] {
            let (delivery, pending) = Pending::channel();
            let pending = pending.at_most(limit);
            delivery.send(Ok(Block::new("four".into())));
            assert_eq!(pending.wait().is_ok(), is_kept);
        }
    }
}
