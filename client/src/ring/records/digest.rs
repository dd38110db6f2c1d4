//! Fingerprints of the records that a client has, so that a node lists only where it differs.

use std::sync::Arc;

use dhtfs_chord::Member;
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{CallError, Request, Response};
use dhtfs_storage::{BlockId, Fingerprint, Keyspace, Span};

use crate::ring::nodes::Nodes;

/// One for each value of the first byte after the address.
const PARTS: usize = 256;

/// A summary of some of the records at one address.
#[derive(Clone, Debug)]
pub struct Digest([Fingerprint; PARTS]);

impl Default for Digest {
    fn default() -> Self {
        Self([Fingerprint::default(); PARTS])
    }
}

impl Digest {
    /// Adds a record that is not in it yet.
    pub fn add(&mut self, id: BlockId) {
        self.0[usize::from(id.as_bytes()[16])].add_record(id);
    }

    /// Divides `span`, the whole of an address, into the parts that `node` has to list and those
    /// in which it has just these records.
    pub(super) async fn compare(
        &self,
        nodes: &Nodes,
        node: &Arc<Member>,
        span: Span,
    ) -> Result<(Vec<Span>, Vec<Span>), CallError> {
        // A listing of one page takes fewer round trips than comparing first.
        if self.0.iter().map(|part| part.count).sum::<u64>() < MAX_BATCH_ITEMS as u64 {
            return Ok((vec![span], Vec::new()));
        }
        let parts = span.split(PARTS);
        let request = Request::Fingerprints {
            shelf: Keyspace::Records,
            spans: parts.clone(),
        };
        let prints = nodes.ask(node, request, |response| match response {
            Response::Fingerprints { prints, .. } if prints.len() == PARTS => Some(prints),
            _ => None,
        });
        let mut different = Vec::new();
        let mut same = Vec::new();
        for ((part, theirs), ours) in parts.into_iter().zip(prints.await?).zip(&self.0) {
            if (theirs.digest, theirs.count) == (ours.digest, ours.count) {
                same.push(part);
            } else if theirs.count > 0 {
                different.push(part);
            }
        }
        Ok((different, same))
    }
}
