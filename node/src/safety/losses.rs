//! Keeping the ring's possible losses, and spreading them to every node.

use std::sync::Arc;

use dhtfs_chord::{Member, MemberState};
use dhtfs_rpc::limits::MAX_LOSSES;
use dhtfs_rpc::{CallError, Loss, LossCause, Request, Response, StoreHistory};
use futures::future::join_all;
use tokio::time::sleep;

use super::Safety;
use crate::peers::told::{ROUND, Told};

impl Safety {
    pub(crate) fn losses(&self) -> Vec<Loss> {
        self.state.lock().losses.clone()
    }

    /// Takes in `losses`, and says whether there was room for all of them.
    pub(crate) fn merge_losses(&self, losses: Vec<Loss>) -> bool {
        let known = &mut self.state.lock().losses;
        let mut had_room = true;
        for loss in losses {
            let is_same = |it: &Loss| (it.node, it.version) == (loss.node, loss.version);
            let is_new = !known.iter().any(is_same);
            if is_new && known.len() >= MAX_LOSSES {
                had_room = false;
                continue;
            }
            if is_new && !loss.is_closed {
                let node = loss.node;
                let cause = loss.cause;
                tracing::warn!(%node, ?cause, "data may have been lost; see `dhtfs status`");
            }
            loss.merge_into(known);
        }
        had_room
    }

    /// Tells each member of all losses, once per run of that member and once per change.
    pub(crate) async fn keep_spreading_losses(&self) {
        let mut told: Told<usize> = Told::default();
        loop {
            sleep(ROUND).await;
            self.close_own_losses();
            self.spread_losses(&mut told).await;
        }
    }

    /// A node that was given up, and is back with its store, has lost nothing.
    fn close_own_losses(&self) {
        let me = self.chord.me();
        let state = &mut *self.state.lock();
        if self.has_started_empty {
            // A node that has lost `last-run` learns only from the others what versions it has
            // used.
            state.intact_since = me.version;
            return;
        }
        if me.standing != MemberState::Active || state.history != StoreHistory::Kept {
            return;
        }
        for loss in &mut state.losses {
            loss.is_closed |= loss.node == me.id
                && loss.version < me.version
                && state.intact_since <= loss.version
                && matches!(loss.cause, LossCause::Retired | LossCause::Left);
        }
    }

    /// Makes rounds until some member has been told, if there is another.
    pub(crate) async fn spread_losses_to_one(&self, told: &mut Told<usize>) {
        self.spread_losses(told).await;
        while told.is_empty() && self.chord.members().len() > 1 {
            sleep(ROUND).await;
            self.spread_losses(told).await;
        }
    }

    /// One round of telling the members of the losses, and of taking in those that they know.
    pub(crate) async fn spread_losses(&self, told: &mut Told<usize>) {
        let losses = self.losses();
        if losses.is_empty() {
            return;
        }
        let revision = revision(&losses);
        let members: Vec<Arc<Member>> = told.due(&self.peers, revision);
        let tell = |member| {
            self.peers
                .call(member, Request::Losses(losses.clone()), Vec::new())
        };
        let replies = join_all(members.iter().map(tell)).await;
        for (member, reply) in members.iter().zip(replies) {
            match reply.map(|reply| reply.response) {
                // What comes back is passed on in turn, so it has to be within the limits.
                Ok(Response::Losses(mut theirs)) => {
                    theirs.truncate(MAX_LOSSES);
                    theirs.retain(Loss::is_within_limits);
                    self.merge_losses(theirs);
                }
                // Asking again before the member restarts would get the same answer.
                Err(CallError::OldNode | CallError::Refused(_)) => {}
                _ => continue,
            }
            told.note(member, revision);
        }
    }
}

/// A number that rises with every change, since losses are only ever added and closed.
fn revision(losses: &[Loss]) -> usize {
    losses.len() + losses.iter().filter(|loss| loss.is_closed).count()
}
