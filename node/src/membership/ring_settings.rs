//! Following the ring's settings, and spreading them to every node.

use std::sync::Arc;

use dhtfs_chord::Member;
use dhtfs_rpc::{CallError, Request, Response, RingSettings};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::peers::Peers;
use crate::peers::told::{ROUND, Told};
use crate::safety::Safety;

/// The newest settings that this node has heard of.
pub(crate) struct SharedSettings {
    peers: Arc<Peers>,
    safety: Arc<Safety>,
    current: Mutex<Option<RingSettings>>,
}

impl SharedSettings {
    /// `peers` must go by `current` already.
    pub(crate) fn new(
        current: Option<RingSettings>,
        peers: Arc<Peers>,
        safety: Arc<Safety>,
    ) -> Self {
        Self {
            peers,
            safety,
            current: Mutex::new(current),
        }
    }

    pub(crate) fn current(&self) -> Option<RingSettings> {
        self.current.lock().clone()
    }

    /// Whether a node of `dhtfs/1`, which knows only the first number of copies, would go wrong.
    pub(crate) fn differ_from_first(&self) -> bool {
        self.current()
            .is_some_and(|it| it.copies != it.first_copies)
    }

    /// Follows `theirs` if they are newer and the authority signed them.
    pub(crate) fn merge(&self, theirs: Option<RingSettings>) {
        let Some((theirs, ring)) = theirs.zip(self.peers.network().authority()) else {
            return;
        };
        let copies: usize = theirs.copies.into();
        let current: &mut Option<RingSettings> = &mut self.current.lock();
        if theirs.merge_into(current, ring) && copies != self.peers.copies() {
            tracing::info!(copies, "the ring's number of copies has changed");
            // This node may now be a holder of blocks that only a node that is down has. So it must
            // stop vouching for its arcs before anyone sees it go by the new number.
            self.safety.restart_catching_up();
            self.peers.set_copies(copies);
        }
    }

    /// Tells each member of the settings, once per run of that member and once per change.
    pub(crate) async fn keep_spreading(&self) {
        let mut told: Told<(u64, u8)> = Told::default();
        loop {
            sleep(ROUND).await;
            let Some(current) = self.current() else {
                continue;
            };
            let members: Vec<Arc<Member>> = told.due(&self.peers, current.rank());
            let request: Request = Request::Settings(Some(current.clone()));
            let tell = |member| self.peers.call(member, request.clone(), Vec::new());
            for (member, reply) in members.iter().zip(join_all(members.iter().map(tell)).await) {
                match reply.map(|reply| reply.response) {
                    Ok(Response::Settings(theirs)) => self.merge(theirs),
                    // Asking again before the member restarts would get the same answer.
                    Err(CallError::OldNode | CallError::Refused(_)) => {}
                    _ => continue,
                }
                told.note(member, current.rank());
            }
        }
    }
}
