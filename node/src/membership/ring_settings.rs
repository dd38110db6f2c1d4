//! Following the ring's settings, and spreading them to every node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::{CallError, Request, Response, RingSettings};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::peers::Peers;
use crate::safety::Safety;

const ROUND: Duration = Duration::from_millis(500);
const MAX_CALLS_PER_ROUND: usize = 32;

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
        let mut told: BTreeMap<NodeId, (u64, (u64, u8))> = BTreeMap::new();
        loop {
            sleep(ROUND).await;
            let Some(current) = self.current() else {
                continue;
            };
            let mut members: Vec<Arc<Member>> = self.peers.chord().members();
            told.retain(|node, _| members.binary_search_by_key(node, |it| it.id).is_ok());
            members.retain(|member| {
                member.id != self.peers.id()
                    && !self.peers.chord().is_suspect(member.id)
                    && told.get(&member.id) != Some(&(member.version, current.rank()))
            });
            members.truncate(MAX_CALLS_PER_ROUND);
            let request: Request = Request::Settings(Some(current.clone()));
            let tell = |member| self.peers.call(member, request.clone(), Vec::new());
            for (member, reply) in members.iter().zip(join_all(members.iter().map(tell)).await) {
                match reply.map(|reply| reply.response) {
                    Ok(Response::Settings(theirs)) => self.merge(theirs),
                    // Asking again before the member restarts would get the same answer.
                    Err(CallError::OldNode | CallError::Refused(_)) => {}
                    _ => continue,
                }
                told.insert(member.id, (member.version, current.rank()));
            }
        }
    }
}
