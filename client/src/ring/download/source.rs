//! Finding a block: the fastest holder first, others when it stalls, and everyone before giving up.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::{Network, PathKind};
use dhtfs_storage::{Block, BlockId, MAX_BLOCK_BYTES};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;

use super::choice::Queues;
use super::fetch::{Found, Want};
use super::range::{self, MAX_RANGES};
use crate::blocks::{BlockSource, Pending};
use crate::error::{Error, Result};
use crate::ring::Ring;
use crate::ring::nodes::{FAN_OUT, Nodes};
use crate::ring::peer_stats::{ARRIVING_BYTES, MAX_HEDGE_TIMEOUT};
use crate::ring::view::holders;

/// A node that answers probes but is this much later than expected may have a stuck disk.
const OVERDUE: Duration = Duration::from_secs(2);
/// The bytes that may be asked for twice because a node is overdue. The cause may as well be a slow
/// link of the client's own, which more requests would only make slower.
const HEDGE_BYTES: usize = MAX_BLOCK_BYTES;

/// Fetches verified blocks. Clones share requests and what they know of the nodes' speed.
#[derive(Clone)]
pub struct RingSource {
    ring: Ring,
    reader: Arc<Reader>,
}

struct Reader {
    nodes: Arc<Nodes>,
    queues: Queues,
    hedges: Semaphore,
    ranges: Semaphore,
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
                queues: Queues::new(Arc::clone(&self.nodes)),
                hedges: Semaphore::new(HEDGE_BYTES),
                ranges: Semaphore::new(MAX_RANGES),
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

    fn fetch_range(&self, id: BlockId, offset: u32, bytes: u32) -> Pending {
        let (delivery, pending) = Pending::channel();
        let reader = Arc::clone(&self.reader);
        self.ring.runtime.spawn(async move {
            let _permit = reader.ranges.acquire().await;
            let part = range::fetch(&reader.nodes, &reader.queues, id, offset, bytes).await;
            delivery.send(part.map(Block::new).ok_or(Error::BlockUnreachable { id }));
        });
        pending.at_most(bytes as usize)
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
        self.queues.note_delivery();
        result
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
        let mut expected_holders = holders(&route, nodes.copies());
        let mut choices = expected_holders.clone();
        let queues: &Queues = &self.reader.queues;
        if let Some((node, turn)) = queues.take_when_free(&mut choices, bytes).await {
            let expected: Duration = self.start(&node);
            drop(turn);
            if let Some(block) = self.wait_for(vec![node], expected).await {
                return Ok(block);
            }
        }
        while let Some(node) = queues.take_fastest(&mut choices, bytes) {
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
        expected_holders.extend(view.holders(id, nodes.copies()));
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
    async fn ask(&mut self, wave: Vec<Arc<Member>>) -> Option<Block> {
        let expected: Duration = wave.iter().map(|node| self.start(node)).max()?;
        self.wait_for(wave, expected).await
    }

    async fn wait_for(&mut self, mut wave: Vec<Arc<Member>>, expected: Duration) -> Option<Block> {
        let reader = self.reader;
        let health = &reader.nodes.health;
        let far = wave
            .iter()
            .filter(|node| health.path(node) != Some(PathKind::Local));
        let far: Vec<NodeId> = far.map(|node| node.id).collect();
        let has_stalled = |node: &Arc<Member>| {
            let is_dialling = || {
                health.path(node) != Some(PathKind::Local)
                    && health.is_being_dialled(node, MAX_HEDGE_TIMEOUT)
            };
            health.has_stalled(node) && !is_dialling()
        };
        let bytes = self.want.1 as u32;
        let may_hedge = self.hedge.is_some();
        let mut overdue = pin!(async move {
            sleep(4 * expected).await;
            // A node that is sending is not stuck, and a second request would only share the line.
            loop {
                let received = || far.iter().map(|&node| health.received(node)).sum::<u64>();
                let before: u64 = received();
                sleep(OVERDUE).await;
                if received().saturating_sub(before) < 4 * ARRIVING_BYTES {
                    break;
                }
            }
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
                () = sleep(health.hedge_timeout() / 2) => wave.retain(|node| !has_stalled(node)),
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
        let (estimate, read) = self.reader.queues.with(node, |queue| {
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
