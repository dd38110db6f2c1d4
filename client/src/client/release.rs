//! The last part of a prune: signing releases, and sending them to several nodes at once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use dhtfs_certs::SecretKey;
use dhtfs_chord::NodeId;
use dhtfs_rpc::sign_release;
use dhtfs_storage::{BlockId, Claim};

use crate::blocks::Progress;
use crate::ring::{Releasing, Ring};

/// Checking the signatures is most of a prune's work, so the nodes should all be at it.
const MAX_UNDER_WAY: usize = 8;
/// Several pages of rows, among which lie a block's other copies.
const MAX_REMEMBERED: usize = 16 << 10;

/// A block, a device, and the number up to which that device's claims on it are to go.
pub(super) type Release = (BlockId, [u8; 32], u64);

pub(super) struct Releaser<'a> {
    ring: &'a Ring,
    key: &'a SecretKey,
    progress: &'a dyn Progress,
    /// Those with the highest ids so far.
    signed: BTreeMap<Release, Claim>,
    under_way: VecDeque<Releasing>,
    failed: BTreeSet<NodeId>,
}

impl<'a> Releaser<'a> {
    pub fn new(ring: &'a Ring, key: &'a SecretKey, progress: &'a dyn Progress) -> Self {
        Self {
            ring,
            key,
            progress,
            signed: BTreeMap::new(),
            under_way: VecDeque::new(),
            failed: BTreeSet::new(),
        }
    }

    /// A node that has failed is sent no more.
    pub fn send(&mut self, node: NodeId, releases: Vec<Release>) {
        if releases.is_empty() || self.failed.contains(&node) {
            return;
        }
        let signed: Vec<(BlockId, Claim)> = releases.into_iter().map(|it| self.sign(it)).collect();
        self.wait_until_fewer_than(MAX_UNDER_WAY);
        self.under_way.push_back(self.ring.release(node, signed));
    }

    /// Waits for all, and returns the nodes that did not take theirs.
    pub fn finish(mut self) -> BTreeSet<NodeId> {
        self.wait_until_fewer_than(1);
        self.failed
    }

    fn sign(&mut self, release: Release) -> (BlockId, Claim) {
        let (id, device, through): Release = release;
        if self.signed.len() >= MAX_REMEMBERED {
            self.signed.pop_first();
        }
        (
            id,
            *self
                .signed
                .entry(release)
                .or_insert_with(|| sign_release(self.key, id, device, through)),
        )
    }

    fn wait_until_fewer_than(&mut self, count: usize) {
        while self.under_way.len() >= count
            && let Some(releasing) = self.under_way.pop_front()
        {
            let node: NodeId = releasing.node;
            if let Err(cause) = releasing.wait()
                && self.failed.insert(node)
            {
                self.progress.warning(&cause);
            }
        }
    }
}
