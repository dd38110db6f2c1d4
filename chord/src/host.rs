//! All that the protocol needs from the world around it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;

use crate::{Member, Request, Response};

/// The network, the clock and the signature check: real in a node, made up in the simulator.
pub trait Host: Send + Sync + 'static {
    /// Sends a request and waits for the answer. It must fail by itself when the peer stays
    /// silent, and the future may be dropped at any time.
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
    ) -> BoxFuture<'static, Result<Response, Unreachable>>;

    /// Time since any fixed moment. It never runs backwards and is never sent to a peer.
    fn now(&self) -> Duration;

    /// Resolves once `duration` has passed.
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;

    /// Whether the record's proof shows that the node it names wrote it.
    fn verify(&self, member: &Member) -> bool;
}

/// A call got no usable answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the peer did not answer")]
pub struct Unreachable;
