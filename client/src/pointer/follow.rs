//! Writing a label's pointer to a majority of its holders, and finding the highest one again.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use dhtfs_certs::file;
use dhtfs_chord::MemberState;
use dhtfs_home::Home;
use dhtfs_rpc::limits::record_copies;
use dhtfs_rpc::{load_state, record_address, save_state};
use dhtfs_storage::{Block, BlockId};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::{Pointer, PublishedLink};
use crate::error::{Error, Result};
use crate::ring::{Digest, Ring};

/// The pointers of one published link: those in the ring, and the highest that this home has seen.
pub(crate) struct Pointers<'a> {
    ring: &'a Ring,
    link: PublishedLink,
    path: PathBuf,
}

/// What a search for the highest pointer found.
pub(crate) struct Found {
    pub highest: Option<Pointer>,
    /// Whether a majority of the holders is silent. An acknowledged pointer may lie on those alone.
    pub lacks_majority: bool,
    /// Whether a higher one could have been missed.
    pub is_partial: bool,
}

/// What a home keeps of one link. It holds no key.
#[derive(Default, Serialize, Deserialize)]
struct Seen {
    highest: Bytes,
    /// Those that need not be fetched again.
    ids: BTreeSet<BlockId>,
}

impl<'a> Pointers<'a> {
    pub fn new(home: &Path, ring: &'a Ring, link: PublishedLink) -> Self {
        let name = Sha256::digest([link.signer.0, link.key].concat());
        let name = HEXLOWER.encode(&name[..16]);
        let path = Home::at(home).pointer_cache().join(name);
        Self { ring, link, path }
    }

    pub fn find(&self) -> Result<Found> {
        let seen = self.load();
        let remembered = self.block(seen.highest);
        let address = record_address(self.link.signer);
        let is_seen = |id: &_| seen.ids.contains(id);
        let records = self.ring.records(address, &Digest::default(), &is_seen)?;
        let highest = self.remember(remembered, &records.new)?;
        let lacks_majority = records.silent.len() >= self.majority();
        if let Some((pointer, block)) = &highest
            && records.ids.binary_search(&block.id()).is_err()
        {
            let number = pointer.number;
            self.ring.warn(&Error::PointerOnlyHere { number });
            if let Err(cause) = self.ring.put_records(vec![block.clone()], Some(1)) {
                tracing::debug!(%cause, "cannot give a pointer back to the ring");
            }
        }
        Ok(Found {
            highest: highest.map(|(pointer, _)| pointer),
            lacks_majority,
            is_partial: lacks_majority || !records.unreadable.is_empty(),
        })
    }

    /// Stores a pointer, so that whoever hears most of its holders will find it.
    pub fn put(&self, block: Block) -> Result<()> {
        (self.ring).put_records(vec![block.clone()], Some(self.majority()))?;
        self.remember(self.block(self.load().highest), &[block])?;
        Ok(())
    }

    fn majority(&self) -> usize {
        let mut members = self.ring.members();
        members.retain(|member| member.standing == MemberState::Active);
        members.len().min(record_copies(self.ring.copies())) / 2 + 1
    }

    /// The highest of all these, which is kept for next time if the home can be written.
    fn remember(&self, remembered: Block, new: &[Block]) -> Result<Option<(Pointer, Block)>> {
        let known = highest(&self.link, new.iter().chain([&remembered]))?;
        let Some((_, block)) = known.as_ref().filter(|_| !new.is_empty()) else {
            return Ok(known);
        };
        let save = || -> Result<()> {
            let _lock = file::lock(&self.path.with_file_name(Home::POINTER_LOCK))?;
            // Another process may have seen a higher one meanwhile.
            let Seen {
                highest: theirs,
                mut ids,
            } = self.load();
            let best = highest(&self.link, [block, &self.block(theirs)])?;
            let highest = best
                .map(|(_, block)| block.into_bytes())
                .unwrap_or_default();
            ids.extend(new.iter().map(Block::id));
            Ok(save_state(&self.path, &Seen { highest, ids })?)
        };
        if let Err(cause) = save() {
            self.ring
                .warn(&cause.within("this home cannot remember how far the link has moved"));
        }
        Ok(known)
    }

    /// A file that cannot be read costs only what it remembered.
    fn load(&self) -> Seen {
        load_state(&self.path).ok().flatten().unwrap_or_default()
    }

    fn block(&self, bytes: Bytes) -> Block {
        Block::record(record_address(self.link.signer), bytes)
    }
}

/// The pointer with the highest number, and among equals the highest id.
fn highest<'b>(
    link: &PublishedLink,
    blocks: impl IntoIterator<Item = &'b Block>,
) -> Result<Option<(Pointer, Block)>> {
    let mut opened = Vec::new();
    for block in blocks {
        opened.extend(Pointer::open(link, block)?.map(|pointer| (pointer, block.clone())));
    }
    let rank = |(pointer, block): &(Pointer, Block)| (pointer.number, block.id());
    Ok(opened.into_iter().max_by_key(rank))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pointer::tests::{keys, pointer};

    #[test]
    fn the_highest_number_wins_and_then_the_highest_id() {
        let site = keys("site");
        let pointers = [
            pointer(1, 1),
            pointer(256, 2),
            pointer(256, 3),
            pointer(2, 4),
        ];
        let mut blocks = pointers.map(|pointer| site.sign(pointer).unwrap());
        let winner = blocks[1].id().max(blocks[2].id());
        for seed in 0..12 {
            fastrand::Rng::with_seed(seed).shuffle(&mut blocks);
            assert_eq!(
                highest(&site.link, &blocks).unwrap().unwrap().1.id(),
                winner
            );
        }
    }
}
