//! Getting verified bodies from one node, which may be this one.

use std::sync::Arc;

use dhtfs_chord::Member;
use dhtfs_rpc::limits::MAX_BATCH_BYTES;
use dhtfs_rpc::{Fetched, Reply, Request, Response};
use dhtfs_storage::{Block, BlockId, Keyspace};

use super::Peers;
use crate::write::hold::verified;

/// What one request for bodies gave for one id.
pub(crate) enum FetchResult {
    Body(Block),
    /// The reply had no room for it.
    Later,
    /// The node has no good copy, or did not answer.
    Nothing,
}

impl Peers {
    /// Asks `source` for `ids`, once. The result has an entry for each.
    pub(crate) async fn fetch(
        &self,
        source: &Arc<Member>,
        keyspace: Keyspace,
        ids: Vec<BlockId>,
    ) -> Vec<FetchResult> {
        let count = ids.len();
        let max_bytes = MAX_BATCH_BYTES as u32;
        let reply = if source.id == self.id {
            self.disk.get(keyspace, ids.clone(), max_bytes).await.ok()
        } else {
            let request = Request::Get {
                shelf: keyspace,
                ids: ids.clone(),
                max_bytes,
            };
            self.call(source, request, Vec::new()).await.ok()
        };
        let (mut got, bad) = match reply {
            Some(reply) => {
                let unpacked = self.disk.compute(move || Ok(unpack(keyspace, ids, reply)));
                unpacked.await.unwrap_or_default()
            }
            None => Default::default(),
        };
        if !bad.is_empty() {
            tracing::warn!(node = %source.id, blocks = bad.len(), "a node sent bad copies");
            let report = Request::Have {
                shelf: keyspace,
                ids: bad,
                verify: true,
            };
            let _ = self.call(source, report, Vec::new()).await;
        }
        got.resize_with(count, || FetchResult::Nothing);
        got
    }
}

/// What the reply has for each id, and the ids whose bodies were wrong.
fn unpack(keyspace: Keyspace, ids: Vec<BlockId>, reply: Reply) -> (Vec<FetchResult>, Vec<BlockId>) {
    let Response::Fetched(found) = reply.response else {
        return Default::default();
    };
    // With room for any block, a reply that carries none has no reason to put one off.
    let may_defer = !reply.bodies.is_empty()
        && found
            .iter()
            .take(ids.len())
            .any(|found| *found == Fetched::Body);
    let mut bodies = reply.bodies.into_iter();
    let mut bad = Vec::new();
    let each = ids.into_iter().zip(found).map(|(id, found)| match found {
        Fetched::Body => match bodies.next().map(|body| verified(keyspace, id, body)) {
            Some(Ok(block)) => FetchResult::Body(block),
            _ => {
                bad.push(id);
                FetchResult::Nothing
            }
        },
        Fetched::Later(_) if may_defer => FetchResult::Later,
        _ => FetchResult::Nothing,
    });
    (each.collect(), bad)
}
