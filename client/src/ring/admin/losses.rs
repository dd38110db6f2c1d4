//! Having the ring remember a possible loss, and forget it once it is accepted.

use std::sync::Arc;

use dhtfs_chord::Member;
use dhtfs_rpc::{CallError, Loss, LossCause, Refusal, Request, Response};
use futures::{StreamExt, stream};

use super::status::Status;
use crate::error::{Result, RingError};
use crate::ring::Ring;
use crate::ring::nodes::{FAN_OUT, unreachable};

impl Status {
    /// The possible losses that nobody has accepted.
    pub fn open_losses(&self) -> impl Iterator<Item = &Loss> {
        self.losses.iter().filter(|loss| !loss.is_closed)
    }

    /// The loss to record for giving up `node`. It differs from each that is already closed.
    pub fn new_loss(&self, node: &Member, cause: LossCause) -> Loss {
        let closed = (self.losses.iter()).filter(|loss| loss.node == node.id && loss.is_closed);
        let unused = closed.map(|loss| loss.version.saturating_add(1));
        Loss::new(node.id, unused.fold(node.version, u64::max), cause)
    }
}

impl Ring {
    /// Hands `losses` to each of `nodes`, and fails unless one has saved them. The nodes pass
    /// them on to the rest.
    pub fn record_losses(&self, nodes: Vec<Member>, losses: &[Loss]) -> Result<()> {
        let nodes: Vec<_> = nodes.into_iter().map(Arc::new).collect();
        let tell = |node| {
            let saved = |response| matches!(response, Response::Losses(_)).then_some(());
            (self.nodes).ask(node, Request::Losses(losses.to_vec()), saved)
        };
        let answers = stream::iter(&nodes).map(tell).buffered(FAN_OUT);
        let answers: Vec<_> = self.runtime.block_on(answers.collect());
        if answers.iter().any(Result::is_ok) {
            return Ok(());
        }
        let failures =
            (nodes.iter().zip(answers)).filter_map(|(node, it)| Some((node.id, it.err()?)));
        let most_telling = failures.min_by_key(|(_, cause)| match cause {
            CallError::Refused(Refusal::NotAllowed) => 0,
            CallError::Refused(_) | CallError::OldNode => 1,
            _ => 2,
        });
        Err(match most_telling {
            Some((node, cause)) => RingError::Node { node, cause }.into(),
            None => unreachable(&nodes, CallError::Silent).into(),
        })
    }
}
