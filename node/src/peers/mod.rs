//! The other nodes, as this one sees them: calling them, fetching from them ([`fetch`]),
//! choosing among them ([`preference`]), and spreading news to all of them ([`told`]).

pub(crate) mod fetch;
mod preference;
pub(crate) mod told;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use dhtfs_chord::{Chord, Member, NodeId};
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{CallError, Network, NodeHealth, Reply, Request, Response};
use dhtfs_storage::{Fingerprint, Keyspace, Span};

use crate::disk::Disk;

pub(crate) struct Peers {
    id: NodeId,
    copies: AtomicUsize,
    chord: Arc<Chord>,
    network: Arc<dyn Network>,
    /// For fetches from this node itself, and for hashing what is fetched.
    disk: Arc<Disk>,
}

impl Peers {
    pub(crate) fn new(
        chord: Arc<Chord>,
        network: Arc<dyn Network>,
        disk: Arc<Disk>,
        copies: usize,
    ) -> Self {
        Self {
            id: chord.me().id,
            copies: copies.into(),
            chord,
            network,
            disk,
        }
    }

    /// This node's own id.
    pub(crate) fn id(&self) -> NodeId {
        self.id
    }

    /// How many copies of each block the ring keeps.
    pub(crate) fn copies(&self) -> usize {
        self.copies.load(Ordering::SeqCst)
    }

    pub(crate) fn set_copies(&self, copies: usize) {
        self.copies.store(copies, Ordering::SeqCst);
        self.chord.set_copies(copies);
    }

    pub(crate) fn chord(&self) -> &Arc<Chord> {
        &self.chord
    }

    /// For calls whose failure must not make a member suspect.
    pub(crate) fn network(&self) -> &dyn Network {
        &*self.network
    }

    /// Calls another node, and tells the ring protocol if it is silent.
    pub(crate) async fn call(
        &self,
        to: &Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Result<Reply, CallError> {
        let reply = self.network.call(Arc::clone(to), request, bodies).await;
        if let Err(cause) = &reply {
            tracing::debug!(node = %to.id, %cause, "a call failed");
            if *cause == CallError::Silent {
                self.chord.suspect(to.id);
            }
        }
        reply
    }

    /// A peer's fingerprint of each span, and whether it is full.
    pub(crate) async fn fingerprints_of(
        &self,
        peer: &Arc<Member>,
        keyspace: Keyspace,
        spans: &[Span],
    ) -> Option<(Vec<Fingerprint>, bool)> {
        let mut all = Vec::new();
        let mut is_full = false;
        for batch in spans.chunks(MAX_BATCH_ITEMS) {
            let spans = batch.to_vec();
            let reply = self.call(
                peer,
                Request::Fingerprints {
                    shelf: keyspace,
                    spans,
                },
                Vec::new(),
            );
            match reply.await.ok()?.response {
                Response::Fingerprints { prints, full } if prints.len() == batch.len() => {
                    all.extend(prints);
                    is_full = full;
                }
                _ => return None,
            }
        }
        Some((all, is_full))
    }

    /// Another node's health. One of an older release has nothing to report.
    pub(crate) async fn health_of(&self, node: &Arc<Member>) -> Option<NodeHealth> {
        let reply = self.call(node, Request::Health, Vec::new()).await;
        match reply.map(|reply| reply.response) {
            Ok(Response::Health(health)) => Some(*health),
            Err(CallError::OldNode) => Some(NodeHealth::default()),
            _ => None,
        }
    }
}
