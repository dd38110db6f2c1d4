//! Choosing the holder to read a block from: the nearest, and among those the soonest.
//!
//! Behind a slow line, a holder is given a block only shortly before it has sent the last. So each
//! gets as many as its uplink carries, and none has a long queue at the end of the download.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::PathKind;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::read_queue::PeerReadQueue;
use crate::ring::nodes::Nodes;
use crate::ring::peer_stats::Condition;

/// How many reads look for a holder at once. The first may have only busy ones.
const CHOOSERS: usize = 16;
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A holder that is free is passed over if it would take twice as long as a busy one, and this more.
const TOLERANCE: Duration = Duration::from_millis(500);

/// The queues of reads for all nodes.
pub(super) struct Queues {
    nodes: Arc<Nodes>,
    queues: Mutex<BTreeMap<NodeId, PeerReadQueue>>,
    choosers: Semaphore,
    /// For each read that is choosing, in the order of their arrival, the holders that it would take.
    waiting: Mutex<BTreeMap<u64, Vec<NodeId>>>,
    changed: Notify,
}

/// A read's place among those that are choosing. Keep it until the read is in its holder's queue.
pub(super) struct Turn<'a> {
    queues: &'a Queues,
    number: u64,
    _permit: Option<SemaphorePermit<'a>>,
}

impl Queues {
    pub fn new(nodes: Arc<Nodes>) -> Self {
        Self {
            nodes,
            queues: Mutex::default(),
            choosers: Semaphore::new(CHOOSERS),
            waiting: Mutex::default(),
            changed: Notify::new(),
        }
    }

    pub fn with<T>(&self, node: &Member, action: impl FnOnce(&PeerReadQueue) -> T) -> T {
        let mut queues = self.queues.lock();
        let open = || PeerReadQueue::new(Arc::clone(&self.nodes));
        action(queues.entry(node.id).or_insert_with(open))
    }

    /// Has the reads that are choosing look again, since a block has arrived.
    pub fn note_delivery(&self) {
        self.changed.notify_waiters();
    }

    /// Removes and returns the node that should deliver `bytes` soonest.
    pub fn take_fastest(
        &self,
        choices: &mut Vec<Arc<Member>>,
        bytes: usize,
    ) -> Option<Arc<Member>> {
        let cost = |node: &Arc<Member>| (self.rank(node), self.estimate(node, bytes));
        let (_, index) = choices.iter().map(cost).zip(0..).min()?;
        Some(choices.remove(index))
    }

    /// As [`take_fastest`](Self::take_fastest), but a node beyond this machine must first have room.
    pub async fn take_when_free(
        &self,
        choices: &mut Vec<Arc<Member>>,
        bytes: usize,
    ) -> Option<(Arc<Member>, Option<Turn<'_>>)> {
        let is_local =
            |node: &Arc<Member>| self.rank(node) == (Condition::Answering, PathKind::Local);
        let is_on_loopback =
            |node: &Arc<Member>| self.nodes.health.path(node) == Some(PathKind::Local);
        if choices.iter().any(is_local) || choices.iter().all(is_on_loopback) {
            return Some((self.take_fastest(choices, bytes)?, None));
        }
        let turn: Turn = self.join().await;
        loop {
            let mut changed = pin!(self.changed.notified());
            changed.as_mut().enable();
            if let Some(index) = self.pick(turn.number, choices, bytes) {
                return Some((choices.remove(index), Some(turn)));
            }
            let _ = timeout(POLL_INTERVAL, changed).await;
        }
    }

    async fn join(&self) -> Turn<'_> {
        let permit: Option<SemaphorePermit> = self.choosers.acquire().await.ok();
        let mut waiting = self.waiting.lock();
        let number: u64 = waiting.last_key_value().map_or(0, |(last, _)| last + 1);
        waiting.insert(number, Vec::new());
        Turn {
            queues: self,
            number,
            _permit: permit,
        }
    }

    /// The index of a good choice that has room, and that no earlier read is waiting for.
    fn pick(&self, number: u64, choices: &[Arc<Member>], bytes: usize) -> Option<usize> {
        let ranks: Vec<(Condition, PathKind)> =
            choices.iter().map(|node| self.rank(node)).collect();
        let best: (Condition, PathKind) = *ranks.iter().min()?;
        let mut good: Vec<(Duration, usize)> = (0..choices.len())
            .filter(|&index| ranks[index] == best)
            .map(|index| (self.estimate(&choices[index], bytes), index))
            .collect();
        good.sort_unstable();
        let is_measured = |(_, index): &&(Duration, usize)| {
            self.with(&choices[*index], PeerReadQueue::is_measured)
        };
        if let Some(&(soonest, _)) = good.iter().find(is_measured) {
            good.retain(|(time, _)| *time <= 2 * soonest + TOLERANCE);
        }
        let mut waiting = self.waiting.lock();
        waiting.insert(
            number,
            good.iter().map(|(_, index)| choices[*index].id).collect(),
        );
        let is_free = |node: &Arc<Member>| {
            // With only dead nodes left, the read had better fail now.
            best.0 == Condition::Down
                || (waiting
                    .range(..number)
                    .all(|(_, wanted)| !wanted.contains(&node.id))
                    && self.with(node, |queue| queue.has_room(node)))
        };
        good.into_iter()
            .map(|(_, index)| index)
            .find(|&index| is_free(&choices[index]))
    }

    /// Lower is better: a holder in this house costs no line at all.
    fn rank(&self, node: &Arc<Member>) -> (Condition, PathKind) {
        let health = &self.nodes.health;
        let path: PathKind = health.path(node).unwrap_or(PathKind::Direct);
        (health.condition(node), path.min(PathKind::Direct))
    }

    fn estimate(&self, node: &Member, bytes: usize) -> Duration {
        self.nodes.health.round_trip(node) + self.with(node, |queue| queue.estimate(bytes))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.queues.waiting.lock().remove(&self.number);
        self.queues.changed.notify_waiters();
    }
}
