//! The memory that a node sets aside for requests. No member gets more than half of any of it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use dhtfs_certs::MemberId;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::{
    BULK_BUDGET_BYTES, MAX_WRITE_CHARGE_BYTES, MIN_CHARGE_BYTES, SMALL_BUDGET_BYTES,
    WRITE_CHARGE_FACTOR,
};
use crate::wire::frame::Lengths;
use crate::wire::message::RequestClass;

/// A pool for each request class, one for replies, and one for the wait queue: the requests that
/// are waiting for room in another pool.
const POOLS: usize = RequestClass::ALL.len() + 2;
const REPLIES: usize = POOLS - 2;
const WAIT_QUEUE: usize = POOLS - 1;

type Pools = [Arc<Semaphore>; POOLS];

pub(crate) struct Budget {
    whole: Pools,
    shares: Mutex<HashMap<Option<MemberId>, Weak<Share>>>,
}

impl Budget {
    pub(crate) fn new() -> Self {
        Self {
            whole: pools(size),
            shares: Mutex::default(),
        }
    }

    /// The share that all of a member's connections draw on. Strangers have one between them.
    pub(crate) fn share(&self, member: Option<MemberId>) -> Arc<Share> {
        let mut shares = self.shares.lock();
        if let Some(share) = shares.get(&member).and_then(Weak::upgrade) {
            return share;
        }
        shares.retain(|_, share| share.strong_count() > 0);
        let share = Arc::new(Share {
            own: pools(share_size),
            whole: self.whole.clone(),
        });
        shares.insert(member, Arc::downgrade(&share));
        share
    }
}

pub(crate) struct Share {
    own: Pools,
    whole: Pools,
}

/// Memory that is set aside until this is dropped.
pub(crate) type Reservation = [OwnedSemaphorePermit; 2];

impl Share {
    /// Waits for memory for a request. `None` if it could never fit.
    pub(crate) async fn request(
        &self,
        class: RequestClass,
        lengths: Lengths,
    ) -> Option<Reservation> {
        // Writes are charged for the rows that they will load as well as for their own bytes.
        let working = match class {
            RequestClass::Write | RequestClass::Place => {
                MAX_WRITE_CHARGE_BYTES.min(WRITE_CHARGE_FACTOR * lengths.header())
            }
            RequestClass::Control | RequestClass::Read | RequestClass::Repair => 0,
        };
        self.reserve(class as usize, lengths.total() + working)
            .await
    }

    /// Room in the wait queue, if there is some now.
    pub(crate) fn wait_queue(&self, bytes: usize) -> Option<Reservation> {
        self.reserve_now(WAIT_QUEUE, bytes)
    }

    /// Memory for a reply that has turned out long, if there is some now.
    pub(crate) fn excess(&self, class: RequestClass, bytes: usize) -> Option<Reservation> {
        self.reserve_now(class as usize, bytes)
    }

    /// Waits for memory for a reply. `None` if it could never fit.
    pub(crate) async fn reply(&self, bytes: usize) -> Option<Reservation> {
        self.reserve(REPLIES, bytes).await
    }

    async fn reserve(&self, pool: usize, bytes: usize) -> Option<Reservation> {
        if bytes > share_size(pool) {
            return None;
        }
        let charge = bytes.max(MIN_CHARGE_BYTES) as u32;
        let take = |pools: &Pools| Arc::clone(&pools[pool]).acquire_many_owned(charge);
        Some([take(&self.own).await.ok()?, take(&self.whole).await.ok()?])
    }

    fn reserve_now(&self, pool: usize, bytes: usize) -> Option<Reservation> {
        let take = |pools: &Pools| Arc::clone(&pools[pool]).try_acquire_many_owned(bytes as u32);
        Some([take(&self.own).ok()?, take(&self.whole).ok()?])
    }
}

fn pools(size: fn(usize) -> usize) -> Pools {
    std::array::from_fn(|pool| Arc::new(Semaphore::new(size(pool))))
}

fn size(pool: usize) -> usize {
    match RequestClass::ALL.get(pool) {
        Some(RequestClass::Control | RequestClass::Read | RequestClass::Repair) => {
            SMALL_BUDGET_BYTES
        }
        Some(RequestClass::Write | RequestClass::Place) | None => BULK_BUDGET_BYTES,
    }
}

fn share_size(pool: usize) -> usize {
    size(pool) / 2
}
