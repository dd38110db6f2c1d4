//! Finding a block: the fastest holder first, others when it stalls, and everyone before giving up.

use std::collections::{BTreeMap, HashMap};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_storage::{Block, BlockId, MAX_BLOCK_BYTES};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;

use super::fetch::{Found, Want};
use super::read_queue::PeerReadQueue;
use crate::blocks::{BlockSource, Pending};
use crate::error::{Error, Result};
use crate::ring::Ring;
use crate::ring::nodes::{FAN_OUT, Nodes};
use crate::ring::view::holders;

/// A node that answers probes but is this much later than expected may have a stuck disk.
const OVERDUE: Duration = Duration::from_secs(2);
/// The bytes that may be asked for twice on that suspicion. The cause may as well be a slow link
/// of the client's own, which more requests would only make slower.
const HEDGE_BYTES: usize = MAX_BLOCK_BYTES;

/// Fetches verified blocks. Clones share requests and what they know of the nodes' speed.
#[derive(Clone)]
pub struct RingSource {
    ring: Ring,
    reader: Arc<Reader>,
}

struct Reader {
    nodes: Arc<Nodes>,
    queues: Mutex<BTreeMap<NodeId, PeerReadQueue>>,
    hedges: Semaphore,
}

/// The search for one block.
struct Search<'a> {
    reader: &'a Reader,
    want: Want,
    /// The last answer of each node that has been asked.
    said: HashMap<NodeId, Found>,
    open: FuturesUnordered<BoxFuture<'static, (NodeId, Found)>>,
    hedge: Option<SemaphorePermit<'a>>,
}

impl Ring {
    /// A source of this ring's blocks.
    pub(crate) fn source(&self) -> RingSource {
        RingSource {
            ring: self.clone(),
            reader: Arc::new(Reader {
                nodes: Arc::clone(&self.nodes),
                queues: Mutex::default(),
                hedges: Semaphore::new(HEDGE_BYTES),
            }),
        }
    }
}

impl BlockSource for RingSource {
    fn fetch(&self, id: BlockId, size_hint: u32) -> Pending {
        let (delivery, pending) = Pending::channel();
        let reader = Arc::clone(&self.reader);
        let bytes = size_hint as usize;
        self.ring.runtime.spawn(async move {
            delivery.send(reader.read((id, bytes.min(MAX_BLOCK_BYTES))).await);
        });
        pending
    }

    fn present(&self, ids: &[BlockId]) -> Result<Vec<usize>> {
        let blocks = self.ring.holders(ids)?.blocks;
        Ok(blocks.iter().map(|held| held.nodes.len()).collect())
    }
}

impl Reader {
    async fn read(&self, want: Want) -> Result<Block> {
        let nodes = &self.nodes;
        nodes.download.pay(want.1).await;
        let mut result = Search::new(self, want).run().await;
        if matches!(result, Err(Error::BlockUnreachable { .. }))
            && nodes.health.outlast_outage(&nodes.view().members()).await
        {
            result = Box::pin(Search::new(self, want).run()).await;
        }
        let used = result.as_ref().map_or(0, |block| block.bytes().len());
        nodes.download.correct(want.1, used);
        result
    }

    /// Removes and returns the node that should deliver `bytes` soonest.
    fn take_fastest(&self, choices: &mut Vec<Arc<Member>>, bytes: usize) -> Option<Arc<Member>> {
        let health = &self.nodes.health;
        let cost = |node: &Arc<Member>| {
            let time =
                health.round_trip(node) + self.with_queue(node, |queue| queue.estimate(bytes));
            (health.condition(node), time)
        };
        let (_, index) = choices.iter().map(cost).zip(0..).min()?;
        Some(choices.remove(index))
    }

    fn with_queue<T>(&self, node: &Member, action: impl FnOnce(&PeerReadQueue) -> T) -> T {
        let mut queues = self.queues.lock();
        let open = || PeerReadQueue::new(Arc::clone(&self.nodes));
        action(queues.entry(node.id).or_insert_with(open))
    }
}

impl<'a> Search<'a> {
    fn new(reader: &'a Reader, want: Want) -> Self {
        Self {
            reader,
            want,
            said: HashMap::new(),
            open: FuturesUnordered::new(),
            hedge: None,
        }
    }

    async fn run(mut self) -> Result<Block> {
        let (nodes, (id, bytes)) = (&self.reader.nodes, self.want);
        let route = nodes.route(id).await;
        // First the holders, one at a time and fastest first.
        let mut expected_holders = holders(&route, nodes.copies);
        let mut choices = expected_holders.clone();
        while let Some(node) = self.reader.take_fastest(&mut choices, bytes) {
            if let Some(block) = self.ask(vec![node]).await {
                return Ok(block);
            }
        }

        // Then the spares and every other member: repair may not have moved the block yet.
        let view = nodes.view();
        let everyone = view.order(id);
        for wave in route.chunks(FAN_OUT).chain(everyone.chunks(FAN_OUT)) {
            let wave = wave.iter().map(|(_, node)| Arc::clone(node));
            let unasked = wave.filter(|node| !self.said.contains_key(&node.id));
            if let Some(block) = self.ask(unasked.collect()).await {
                return Ok(block);
            }
        }
        if let Some(block) = self.finish().await {
            return Ok(block);
        }

        // A node that had the block may have handed it to the holders after they were asked.
        expected_holders.extend(view.holders(id, nodes.copies));
        expected_holders.sort_by_key(|node| node.id);
        expected_holders.dedup_by_key(|node| node.id);
        for node in &expected_holders {
            if matches!(self.said.get(&node.id), Some(Found::Absent)) {
                self.start(node);
            }
        }
        self.finish()
            .await
            .ok_or_else(|| self.failure(&expected_holders))
    }

    /// Asks `wave`, and waits until a node delivers or none of these is worth waiting for.
    async fn ask(&mut self, mut wave: Vec<Arc<Member>>) -> Option<Block> {
        let reader = self.reader;
        let health = &reader.nodes.health;
        let expected = wave.iter().map(|node| self.start(node)).max()?;
        let bytes = self.want.1 as u32;
        let may_hedge = self.hedge.is_some();
        let mut overdue = pin!(async move {
            sleep(OVERDUE + 4 * expected).await;
            if may_hedge {
                return None;
            }
            reader.hedges.acquire_many(bytes).await.ok()
        });
        while !wave.is_empty() {
            tokio::select! {
                biased;
                answer = self.open.next() => match answer? {
                    (_, Found::Block(block)) => return Some(block),
                    (node, found) => {
                        self.said.insert(node, found);
                        wave.retain(|other| other.id != node);
                    }
                },
                permit = &mut overdue => {
                    self.hedge = self.hedge.take().or(permit);
                    break;
                }
                () = sleep(health.hedge_timeout() / 2) => wave.retain(|node| !health.has_stalled(node)),
            }
        }
        None
    }

    /// Sends the question to `node`, and says when to expect the block.
    fn start(&mut self, node: &Arc<Member>) -> Duration {
        let id = node.id;
        let want = self.want;
        if !self.open.is_empty() {
            tracing::debug!(block = %want.0, node = %id, "asking one more node");
        }
        let round_trip = self.reader.nodes.health.round_trip(node);
        let (estimate, read) = self.reader.with_queue(node, |queue| {
            let estimate = queue.estimate(want.1);
            (estimate, queue.read(Arc::clone(node), want, round_trip))
        });
        self.said.insert(id, Found::Unknown);
        self.open.push(read.map(move |found| (id, found)).boxed());
        round_trip + estimate
    }

    /// Waits for every node that has been asked.
    async fn finish(&mut self) -> Option<Block> {
        while let Some((node, found)) = self.open.next().await {
            if let Found::Block(block) = found {
                return Some(block);
            }
            self.said.insert(node, found);
        }
        None
    }

    /// Absent or damaged only if every holder said so. Otherwise the block may be on one that is
    /// down.
    fn failure(&self, expected_holders: &[Arc<Member>]) -> Error {
        let id = self.want.0;
        let answered = |node: &Arc<Member>| {
            matches!(
                self.said.get(&node.id),
                Some(Found::Absent | Found::Damaged)
            )
        };
        if expected_holders.is_empty() || !expected_holders.iter().all(answered) {
            Error::BlockUnreachable { id }
        } else if self.said.values().any(|f| matches!(f, Found::Damaged)) {
            Error::BlockDamaged { id }
        } else {
            Error::BlockAbsent { id }
        }
    }
}
