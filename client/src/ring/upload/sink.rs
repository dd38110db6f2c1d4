//! One upload's queue: bounded in bytes, sent in batches, with manifests behind their data.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dhtfs_storage::{Block, BlockId, Claim};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, timeout_at};

use super::batch::Item;
use super::place::Placer;
use super::proof::{Claimed, Proof};
use crate::blocks::BlockSink;
use crate::environment::{Runtime, wait};
use crate::error::{Result, RingError, Shortage};
use crate::ring::Ring;

/// Blocks that are queued or on their way. A block takes about six round trips from its claim to
/// its last fsync, so at 50 ms this allows under 200 MB/s. It is half of an upload's memory.
const QUEUE_BYTES: usize = 56 << 20;
/// The overhead that each block is charged against `QUEUE_BYTES`, on top of its body.
const ITEM_BYTES: usize = 1 << 10;
/// A batch leaves when it has this much, or when its first block has waited for `LINGER`. Each
/// costs every holder an fsync for each coordinator.
const BATCH_BYTES: usize = 8 << 20;
const LINGER: Duration = Duration::from_millis(150);
/// The most blocks in one batch, before it is split among their coordinators.
const BATCH_ITEMS: usize = 8 << 10;
const MAX_BATCHES: usize = 32;

/// Stores the blocks of one upload. Its first failure is the answer to every later call, and
/// dropping it abandons what is queued.
pub struct RingSink {
    upload: Arc<Upload>,
    runtime: Runtime,
    dispatcher: JoinHandle<()>,
}

struct Upload {
    placer: Placer,
    queue: Mutex<Queue>,
    /// Wakes the threads that wait for room in the queue, or for a flush.
    drained: Notify,
    /// Wakes the dispatcher when blocks are ready or a flush begins.
    filled: Notify,
}

#[derive(Default)]
struct Queue {
    /// The serial number and the cost of every block that is not durable yet.
    pending: HashMap<BlockId, (u64, usize)>,
    bytes: usize,
    serial: u64,
    /// The serial numbers of the data blocks among them.
    data: BTreeSet<u64>,
    /// Manifests that wait until the data queued before them is durable.
    waiting_manifests: VecDeque<(u64, Item)>,
    ready: VecDeque<Item>,
    ready_bytes: usize,
    /// How many threads wait in `flush`. While any does, batches leave without lingering.
    flushing: usize,
    failure: Option<RingError>,
}

impl Ring {
    /// A sink that puts `claim` on every block, and fails if one gets fewer than `min_copies`
    /// (by default, [`default_min_copies`](Self::default_min_copies)).
    pub(crate) fn sink(&self, claim: Claim, min_copies: Option<usize>) -> RingSink {
        let min_copies = min_copies.unwrap_or_else(|| self.default_min_copies());
        let upload = Arc::new(Upload {
            placer: Placer::new(Arc::clone(&self.nodes), Some(claim), min_copies),
            queue: Mutex::default(),
            drained: Notify::new(),
            filled: Notify::new(),
        });
        RingSink {
            dispatcher: self.runtime.spawn(Arc::clone(&upload).dispatch()),
            runtime: self.runtime.clone(),
            upload,
        }
    }
}

impl RingSink {
    /// The block bytes sent so far.
    pub fn sent_bytes(&self) -> u64 {
        self.upload.placer.tally().sent_bytes
    }

    /// The fewest nodes on which a block has been fsynced, once there is a block.
    pub fn copies(&self) -> Option<usize> {
        self.upload.placer.tally().copies
    }

    /// Why [`copies`](Self::copies) is fewer than the ring keeps, if it is.
    pub fn shortage(&self) -> Option<Shortage> {
        self.upload.placer.tally().shortage
    }

    /// The copies of each of `blocks`, in order of id, that this upload's device has claimed before.
    /// `None` for one that has to be claimed again.
    pub(crate) fn prove(&self, blocks: &[Claimed], proof: &mut Proof) -> Vec<Option<u8>> {
        let placer: &Placer = &self.upload.placer;
        match placer.claim {
            Some(claim) => self.runtime.block_on(placer.prove(claim, blocks, proof)),
            None => vec![None; blocks.len()],
        }
    }

    /// Counts a block that was proven, and not claimed, toward [`copies`](Self::copies).
    pub(crate) fn count_inherited(&self, id: BlockId, copies: u8, proof: &Proof) {
        let full: Option<Shortage> = proof.has_met_full_node().then_some(Shortage::Full);
        self.runtime
            .block_on(self.upload.placer.count(id, copies.into(), full));
    }

    fn enqueue(&self, block: Block, is_manifest: bool) -> Result<()> {
        let item = Item::put(block);
        let mut queue = self.upload.wait_until(|queue| queue.bytes < QUEUE_BYTES);
        queue.check()?;
        let was_idle = queue.ready.is_empty();
        queue.push(item, is_manifest);
        if was_idle || queue.is_due() {
            self.upload.filled.notify_one();
        }
        Ok(())
    }
}

impl BlockSink for RingSink {
    fn put(&self, block: Block) -> Result<()> {
        self.enqueue(block, false)
    }

    fn put_manifest(&self, block: Block) -> Result<()> {
        self.enqueue(block, true)
    }

    fn claim(&self, ids: &[BlockId]) -> Result<Vec<bool>> {
        self.upload.queue.lock().check()?;
        let mut unique = ids.to_vec();
        unique.sort_unstable();
        unique.dedup();
        let gone = Mutex::new(HashSet::new());
        let done = |id, held: bool| {
            if !held {
                gone.lock().insert(id);
            }
        };
        for batch in unique.chunks(BATCH_ITEMS) {
            let items = batch.iter().copied().map(Item::claim).collect();
            let placed = self.upload.placer.place(items, &done);
            (self.runtime.block_on(placed)).inspect_err(|error| self.upload.fail(error))?;
        }
        let gone = gone.into_inner();
        Ok(ids.iter().map(|id| !gone.contains(id)).collect())
    }

    fn flush(&self) -> Result<()> {
        self.upload.queue.lock().flushing += 1;
        self.upload.filled.notify_one();
        let mut queue = self.upload.wait_until(|queue| queue.pending.is_empty());
        queue.flushing -= 1;
        queue.check()
    }
}

impl Drop for RingSink {
    fn drop(&mut self) {
        self.dispatcher.abort();
    }
}

impl Upload {
    /// Blocks until the queue `is_ready` or the upload has failed.
    fn wait_until(&self, is_ready: impl Fn(&Queue) -> bool) -> MutexGuard<'_, Queue> {
        loop {
            // Made before the queue is looked at, so that it misses no later change.
            let drained = self.drained.notified();
            let queue = self.queue.lock();
            if queue.failure.is_some() || is_ready(&queue) {
                return queue;
            }
            drop(queue);
            wait(drained);
        }
    }

    /// Cuts the ready blocks into batches and starts placing each, until the upload fails.
    async fn dispatch(self: Arc<Self>) {
        let mut batches = JoinSet::new();
        loop {
            while self.queue.lock().ready.is_empty() {
                self.filled.notified().await;
            }
            let deadline = Instant::now() + LINGER;
            while !self.queue.lock().is_due()
                && timeout_at(deadline, self.filled.notified()).await.is_ok()
            {}
            while batches.len() >= MAX_BATCHES {
                batches.join_next().await;
            }
            let Some(items) = self.queue.lock().take() else {
                return;
            };
            let upload = Arc::clone(&self);
            batches.spawn(async move {
                if let Err(error) = upload.placer.place(items, &|id, _| upload.finish(id)).await {
                    upload.fail(&error);
                }
            });
        }
    }

    fn finish(&self, id: BlockId) {
        let mut queue = self.queue.lock();
        let was_full = queue.bytes >= QUEUE_BYTES;
        let waiting = queue.waiting_manifests.len();
        queue.remove(id);
        if queue.waiting_manifests.len() < waiting {
            self.filled.notify_one();
        }
        if was_full || queue.pending.is_empty() {
            self.drained.notify_waiters();
        }
    }

    fn fail(&self, error: &RingError) {
        let mut queue = self.queue.lock();
        queue.failure.get_or_insert_with(|| error.clone());
        self.drained.notify_waiters();
    }
}

impl Queue {
    fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), |e| Err(e.into()))
    }

    fn push(&mut self, item: Item, is_manifest: bool) {
        if self.pending.contains_key(&item.id) {
            return;
        }
        self.serial += 1;
        self.bytes += cost(&item);
        self.pending.insert(item.id, (self.serial, cost(&item)));
        if is_manifest {
            self.waiting_manifests.push_back((self.serial, item));
            self.release_manifests();
        } else {
            self.data.insert(self.serial);
            self.make_ready(item);
        }
    }

    fn remove(&mut self, id: BlockId) {
        if let Some((serial, cost)) = self.pending.remove(&id) {
            self.bytes -= cost;
            self.data.remove(&serial);
            self.release_manifests();
        }
    }

    /// Makes ready each manifest whose earlier data blocks are all durable. A manifest does not
    /// wait for other manifests, so a parent may reach the ring before its child: a tree is known
    /// to be whole only once `flush` has returned.
    fn release_manifests(&mut self) {
        let oldest = self.data.first().copied().unwrap_or(u64::MAX);
        while self
            .waiting_manifests
            .front()
            .is_some_and(|(at, _)| *at < oldest)
            && let Some((_, item)) = self.waiting_manifests.pop_front()
        {
            self.make_ready(item);
        }
    }

    fn make_ready(&mut self, item: Item) {
        self.ready_bytes += cost(&item);
        self.ready.push_back(item);
    }

    fn is_due(&self) -> bool {
        self.ready_bytes >= BATCH_BYTES || self.flushing > 0
    }

    /// The next batch, unless the upload has failed.
    fn take(&mut self) -> Option<Vec<Item>> {
        let count = self.ready.len().min(BATCH_ITEMS);
        let items: Vec<_> = self.ready.drain(..count).collect();
        self.ready_bytes -= items.iter().map(cost).sum::<usize>();
        self.failure.is_none().then_some(items)
    }
}

fn cost(item: &Item) -> usize {
    item.bytes() + ITEM_BYTES
}
