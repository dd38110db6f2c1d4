//! Asking one holder for a part of a block.
//!
//! It is a short cut that may fail for any reason. The reader then fetches the whole block, which
//! tries every holder and reports the bad ones.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_chord::Member;
use dhtfs_rpc::{Reply, Request};
use dhtfs_storage::BlockId;
use tokio::time::timeout;

use super::choice::Queues;
use crate::ring::nodes::Nodes;
use crate::ring::peer_stats::Condition;
use crate::ring::view::holders;

/// How many ranges are under way at once.
pub(super) const MAX_RANGES: usize = 32;
/// A range may wait behind whole blocks on a slow line.
const RANGE_TIMEOUT: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// What the nearest holder of `id` gives as `bytes` of it from `offset` on.
pub(super) async fn fetch(
    nodes: &Nodes,
    queues: &Queues,
    id: BlockId,
    offset: u32,
    bytes: u32,
) -> Option<Bytes> {
    let mut choices: Vec<Arc<Member>> = holders(&nodes.route(id).await, nodes.copies());
    let node: Arc<Member> = queues.take_fastest(&mut choices, bytes as usize)?;
    if nodes.health.condition(&node) > Condition::Unheard {
        return None;
    }
    nodes.download.pay(bytes as usize).await;
    let request: Request = Request::GetRange { id, offset, bytes };
    let call = nodes.call(&node, request, Vec::new(), |mut reply: Reply| {
        Some(reply.bodies.pop())
    });
    let stalls = async {
        while !nodes.health.has_stalled(&node) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    };
    tokio::select! {
        biased;
        answer = timeout(RANGE_TIMEOUT, call) => answer.ok()?.ok()?,
        () = stalls => None,
    }
}
