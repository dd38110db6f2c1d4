//! Inheriting the blocks of a pinned tree, in place of claiming each again.
//!
//! An upload that pins its tree saves the list of that tree's blocks, each with the number under
//! which it was last claimed. The next one has the nodes prove that they still hold those, and then
//! neither claims nor sends them. "Inheriting" in `docs/format-catalog.md` says why that is safe.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use dhtfs_home::Home;
use dhtfs_storage::{Block, BlockId};

use super::attempt::Attempt;
use crate::blocks::{BlockSink, Progress};
use crate::catalog::DeviceId;
use crate::content::Link;
use crate::error::{Error, Result};
use crate::ring::{Claimed, Proof, RingSink};
use crate::spill::{BlockSet, Pair, Scratch, SortedFile, SpillMap};
use crate::tree::index_path;

const EXTENSION: &str = "blocks";
/// How many blocks the nodes are asked about at a time.
const PROOF_BATCH: usize = 32 << 10;

/// Each block's id, and the number of its last claim.
type SavedList = SortedFile<32, 8>;

/// A sink that passes on only the blocks which are not inherited.
pub(super) struct Inheritance<'a> {
    sink: &'a RingSink,
    /// The blocks of the pinned tree that passed the proof: the number of each one's claim, and then
    /// its copies.
    proven: SpillMap<32, 9>,
    proof: Proof,
}

/// The blocks of a tree that is to be pinned, each with the number of its last claim.
pub(super) struct BlockList(SpillMap<32, 8>);

impl Attempt<'_> {
    /// Proves what this upload may inherit under `name`. That is nothing unless it has chosen a pin,
    /// and the cache has the list of that very pin.
    pub(super) fn inheritance(
        &self,
        name: &OsStr,
        progress: &dyn Progress,
    ) -> Result<Inheritance<'_>> {
        let mut inheritance: Inheritance = Inheritance {
            sink: &self.sink,
            proven: SpillMap::new(&self.client.scratch()),
            proof: Proof::default(),
        };
        let list: Option<SavedList> = self.open_upload.inherits.and_then(|(pin, link)| {
            SavedList::open(
                &self.list_path(name.as_bytes()),
                &label(self.open_upload.device, pin, &link),
            )
        });
        let mut blocks = list
            .iter()
            .flat_map(SavedList::iter)
            .map_while(io::Result::ok);
        loop {
            let claimed =
                |(id, number): Pair<32, 8>| (BlockId::from_bytes(id), u64::from_le_bytes(number));
            let batch: Vec<Claimed> = blocks.by_ref().take(PROOF_BATCH).map(claimed).collect();
            if batch.is_empty() {
                return Ok(inheritance);
            }
            if progress.cancelled() {
                return Err(Error::Interrupted);
            }
            inheritance.prove(&batch);
        }
    }

    /// Saves `list` as that of the pin which has just been signed. Without it, the next upload
    /// claims every block.
    pub(super) fn save_list(&self, name: &[u8], link: &Link, list: &BlockList) {
        let label: Vec<u8> = label(self.open_upload.device, self.open_upload.number, link);
        let blocks = list.0.iter().map(|pair| pair.map_err(io::Error::other));
        if let Err(cause) = SavedList::save(&self.list_path(name), &label, blocks) {
            tracing::debug!(%cause, "the list of the pinned blocks is not saved");
        }
    }

    fn list_path(&self, name: &[u8]) -> PathBuf {
        let cache: PathBuf = Home::at(&self.client.home).cache();
        index_path(
            &cache,
            OsStr::from_bytes(name),
            &self.catalog.owner.convergence(),
            EXTENSION,
        )
    }
}

fn label(device: DeviceId, pin: u64, link: &Link) -> Vec<u8> {
    [
        b"dhtfs-pinned-blocks-v1",
        &device.0[..],
        &pin.to_le_bytes(),
        link.root.as_bytes(),
    ]
    .concat()
}

impl Inheritance<'_> {
    /// Ends an upload whose tree reaches `blocks` and whose claims have `number`. The sink then knows
    /// the copies of the inherited blocks too.
    pub fn settle(self, blocks: &BlockSet, number: u64, scratch: &Scratch) -> Result<BlockList> {
        let mut list: BlockList = BlockList(SpillMap::new(scratch));
        let mut fewest: Option<(u8, [u8; 32])> = None;
        let mut proven = self.proven.iter();
        let mut next: Option<Pair<32, 9>> = proven.next().transpose()?;
        for pair in blocks.iter() {
            let (id, []): Pair<32, 0> = pair?;
            while next.is_some_and(|(other, _)| other < id) {
                next = proven.next().transpose()?;
            }
            match next.filter(|(other, _)| *other == id) {
                Some((_, [claimed @ .., copies])) => {
                    list.0.insert(id, claimed);
                    fewest = fewest.into_iter().chain([(copies, id)]).min();
                }
                None => list.0.insert(id, number.to_le_bytes()),
            }
        }
        if let Some((copies, id)) = fewest {
            self.sink
                .count_inherited(BlockId::from_bytes(id), copies, &self.proof);
        }
        Ok(list)
    }

    fn prove(&mut self, batch: &[Claimed]) {
        for ((id, number), copies) in batch.iter().zip(self.sink.prove(batch, &mut self.proof)) {
            if let Some(copies) = copies {
                let mut value: [u8; 9] = [copies; 9];
                value[..8].copy_from_slice(&number.to_le_bytes());
                self.proven.insert(*id.as_bytes(), value);
            }
        }
    }
}

impl BlockList {
    pub fn len(&self) -> u64 {
        self.0.size()
    }
}

impl BlockSink for Inheritance<'_> {
    fn put(&self, block: Block) -> Result<()> {
        if self.is_inherited(block.id())? {
            Ok(())
        } else {
            self.sink.put(block)
        }
    }

    fn put_manifest(&self, block: Block) -> Result<()> {
        if self.is_inherited(block.id())? {
            Ok(())
        } else {
            self.sink.put_manifest(block)
        }
    }

    fn claim(&self, ids: &[BlockId]) -> Result<Vec<bool>> {
        let inherited: Vec<bool> = ids
            .iter()
            .map(|id| self.is_inherited(*id))
            .collect::<Result<_>>()?;
        let others = ids
            .iter()
            .zip(&inherited)
            .filter(|(_, is_inherited)| !**is_inherited);
        let others: Vec<BlockId> = others.map(|(id, _)| *id).collect();
        let mut held = self.sink.claim(&others)?.into_iter();
        Ok(inherited
            .into_iter()
            .map(|is_inherited| is_inherited || held.next() == Some(true))
            .collect())
    }

    fn is_inherited(&self, id: BlockId) -> Result<bool> {
        Ok(self.proven.get(id.as_bytes())?.is_some())
    }

    fn flush(&self) -> Result<()> {
        self.sink.flush()
    }
}
