//! The write path. A block's coordinator sends it to each holder ([`placement`]). A holder verifies
//! it ([`hold`]) and appends it to its store, within the quota ([`local`]).

mod expected;
pub(crate) mod hold;
pub(crate) mod local;
pub(crate) mod placement;

use std::sync::Arc;

use dhtfs_storage::BlockId;
use parking_lot::Mutex;

use self::expected::Expected;
use crate::disk::Disk;
use crate::membership::Membership;
use crate::quota::Quota;
use crate::safety::Safety;
use crate::upkeep::Upkeep;

/// Writes to this node's own store, for clients and for repair.
pub(crate) struct Writer {
    disk: Arc<Disk>,
    quota: Arc<Quota>,
    upkeep: Arc<Upkeep>,
    membership: Arc<Membership>,
    safety: Arc<Safety>,
    expected: Mutex<Expected>,
}

impl Writer {
    pub(crate) fn new(
        disk: Arc<Disk>,
        quota: Arc<Quota>,
        upkeep: Arc<Upkeep>,
        membership: Arc<Membership>,
        safety: Arc<Safety>,
    ) -> Self {
        Self {
            disk,
            quota,
            upkeep,
            membership,
            safety,
            expected: Mutex::default(),
        }
    }

    /// Whether an upload that is under way is about to bring block `id`.
    pub(crate) fn expects(&self, id: BlockId) -> bool {
        self.expected.lock().contains(id)
    }
}
