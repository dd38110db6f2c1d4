//! Fetching bodies from one node, and verifying each before anyone sees it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_chord::Member;
use dhtfs_rpc::limits::{MAX_BATCH_BYTES, MAX_BATCH_ITEMS};
use dhtfs_rpc::{CallError, Fetched, Request, Response};
use dhtfs_storage::{Block, BlockId, Keyspace, MAX_BLOCK_BYTES};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::error::RingError;
use crate::ring::nodes::Nodes;

/// The least room asked for in a reply, so that blocks of unknown length seldom take two requests.
const MIN_REPLY_BYTES: usize = 512 << 10;
/// Hashing this much costs less than handing it to another thread.
const MAX_INLINE_HASH_BYTES: usize = 64 << 10;
/// The wait for a node to take note of its bad copies before the next holder is tried.
const REPORT_DEADLINE: Duration = Duration::from_secs(3);

/// A block to fetch, with an estimate of its stored length.
pub(crate) type Want = (BlockId, usize);

/// What one node had under an id.
#[derive(Clone, Debug)]
pub(crate) enum Found {
    Block(Block),
    Absent,
    Damaged,
    /// The node did not answer as it should.
    Unknown,
}

impl Nodes {
    /// Fetches `wants` from `node`, in as many requests as it takes.
    pub async fn fetch(
        &self,
        node: &Arc<Member>,
        keyspace: Keyspace,
        wants: &[Want],
    ) -> Vec<Found> {
        let mut found = vec![Found::Unknown; wants.len()];
        if let Err(cause) = self.fetch_into(node, keyspace, wants, &mut found).await {
            tracing::debug!(node = %node.id, %cause, "a fetch failed");
        }
        let outcomes = wants.iter().zip(&found);
        for (&(id, _), _) in outcomes.filter(|(_, found)| matches!(found, Found::Damaged)) {
            self.warn(&RingError::BadCopy { id, node: node.id }.into());
        }
        found
    }

    async fn fetch_into(
        &self,
        node: &Arc<Member>,
        keyspace: Keyspace,
        wants: &[Want],
        found: &mut [Found],
    ) -> Result<(), CallError> {
        let mut left: VecDeque<_> = wants.iter().copied().enumerate().collect();
        let mut put_off = vec![false; wants.len()];
        while !left.is_empty() {
            let (count, room) = fitting(left.iter().map(|(_, (_, bytes))| *bytes));
            let batch: Vec<_> = left.drain(..count).collect();
            let ids = batch.iter().map(|(_, (id, _))| *id).collect();
            let (outcomes, bodies) = self.get(node, keyspace, ids, room).await?;

            let is_exact = batch.iter().all(|(index, _)| put_off[*index]);
            let mut bodies = bodies.into_iter();
            let mut arrived = Vec::new();
            for ((index, (id, _)), outcome) in batch.into_iter().zip(outcomes) {
                match outcome {
                    Fetched::Body => arrived.extend(bodies.next().map(|body| (index, id, body))),
                    Fetched::Absent => found[index] = Found::Absent,
                    Fetched::Damaged => found[index] = Found::Damaged,
                    // There was room for every length that the node itself had given.
                    Fetched::Later(_) if is_exact => return Err(self.malformed(node)),
                    Fetched::Later(bytes) => {
                        put_off[index] = true;
                        left.push_back((index, (id, bytes as usize)));
                    }
                }
            }
            self.accept(node, keyspace, arrived, found).await;
        }
        Ok(())
    }

    async fn get(
        &self,
        node: &Arc<Member>,
        keyspace: Keyspace,
        ids: Vec<BlockId>,
        room: usize,
    ) -> Result<(Vec<Fetched>, Vec<Bytes>), CallError> {
        let count = ids.len();
        let max_bytes = room as u32;
        let request = Request::Get {
            shelf: keyspace,
            ids,
            max_bytes,
        };
        let call = self.call(node, request, Vec::new(), |reply| {
            let Response::Fetched(outcomes) = reply.response else {
                return None;
            };
            let announced = outcomes.iter().filter(|&&o| o == Fetched::Body).count();
            (outcomes.len() == count && announced == reply.bodies.len())
                .then_some((outcomes, reply.bodies))
        });
        call.await
    }

    /// Verifies bodies, and has the node check its copies of those that fail.
    async fn accept(
        &self,
        node: &Arc<Member>,
        keyspace: Keyspace,
        arrived: Vec<(usize, BlockId, Bytes)>,
        found: &mut [Found],
    ) {
        let verify = move |(index, id, body)| (index, Block::verify(keyspace, id, body));
        let bytes: usize = arrived.iter().map(|(_, _, body)| body.len()).sum();
        let verify_all = move || arrived.into_iter().map(verify).collect::<Vec<_>>();
        let verified = if bytes <= MAX_INLINE_HASH_BYTES {
            verify_all()
        } else {
            spawn_blocking(verify_all).await.unwrap_or_default()
        };
        let mut ids = Vec::new();
        for (index, block) in verified {
            found[index] = block.map(Found::Block).unwrap_or_else(|mismatch| {
                ids.push(mismatch.id);
                Found::Damaged
            });
        }
        if !ids.is_empty() {
            self.health.fault(node);
            let verify = true;
            let report = self.ask(
                node,
                Request::Have {
                    shelf: keyspace,
                    ids,
                    verify,
                },
                Some,
            );
            let _ = timeout(REPORT_DEADLINE, report).await;
        }
    }
}

/// How many of these lengths go into one request, and the room to ask for.
fn fitting(lengths: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut count = 0;
    let mut room = 0;
    for length in lengths.take(MAX_BATCH_ITEMS) {
        // Sealing and padding make a block a little longer than its content.
        let length = length.min(MAX_BLOCK_BYTES);
        let length = length + length / 16 + 128;
        if room + length > MAX_BATCH_BYTES {
            break;
        }
        (count, room) = (count + 1, room + length);
    }
    (count, room.max(MIN_REPLY_BYTES))
}
