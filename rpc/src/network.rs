//! The seam between the code that calls nodes and what carries the calls.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::PublicKey;
use dhtfs_chord::{Host, Member, NodeId, Unreachable};
use futures::future::BoxFuture;
use tokio::time::{Instant, sleep};

use crate::{CallError, PathKind, Reply, Request, Response, verify_member};

/// Carries calls: QUIC in the product, a faulty imitation in the simulator.
pub trait Network: Send + Sync + 'static {
    /// Sends a request and waits for the reply. It fails by itself when the node is silent, and
    /// the future may be dropped at any time.
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>>;

    /// Whether a member's record is signed by the node that it describes.
    fn verify(&self, member: &Member) -> bool {
        verify_member(member)
    }

    /// The public key of the ring's authority. Without it, no change of settings is followed.
    fn authority(&self) -> Option<PublicKey> {
        None
    }

    /// The way that calls to `node` take, once one has been made.
    fn path(&self, _node: NodeId) -> Option<PathKind> {
        None
    }

    /// A count of the bytes that have come from `node`, whole replies or not. It starts again with
    /// each connection.
    fn received(&self, _node: NodeId) -> u64 {
        0
    }
}

/// Runs the Chord protocol over a [`Network`] and tokio's clock.
pub struct RingHost {
    network: Arc<dyn Network>,
    start: Instant,
}

impl RingHost {
    /// A host whose clock starts now.
    pub fn new(network: Arc<dyn Network>) -> Self {
        Self {
            network,
            start: Instant::now(),
        }
    }
}

impl Host for RingHost {
    fn call(
        &self,
        to: Arc<Member>,
        request: dhtfs_chord::Request,
    ) -> BoxFuture<'static, Result<dhtfs_chord::Response, Unreachable>> {
        let node = to.id;
        let call = self.network.call(to, Request::Ring(request), Vec::new());
        Box::pin(async move {
            match call.await.map(|reply| reply.response) {
                Ok(Response::Ring(response)) => Ok(response),
                Ok(_) => Err(Unreachable),
                Err(cause) => {
                    tracing::debug!(%node, %cause, "a ring message failed");
                    Err(Unreachable)
                }
            }
        })
    }

    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        Box::pin(sleep(duration))
    }

    fn verify(&self, member: &Member) -> bool {
        self.network.verify(member)
    }
}
