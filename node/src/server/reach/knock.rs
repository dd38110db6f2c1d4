//! Calling a joiner that cannot reach this node, after `dhtfs invite --accept`, or a member
//! after `dhtfs join --peer`.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Address, Member, NodeId};
use dhtfs_rpc::{Backoff, Dialer, OpenerToken, PathRequest, Request};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Reachability;
use crate::peers::Peers;

/// The joiner's node may be started long after `dhtfs join`.
const LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);
/// The pauses stay below the 30 s after which a router forgets a flow.
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(4));
/// A handshake is given up after this, and tried again in the next round.
const CALL_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_JOINERS: usize = 16;

impl Reachability {
    /// Keeps a way open from `addresses` until the node there has joined. Says whether there was
    /// room for one more joiner.
    pub(crate) fn knock(&self, addresses: Vec<Address>, token: OpenerToken) -> bool {
        let knocking: &mut JoinSet<()> = &mut self.knocking.lock();
        while knocking.try_join_next().is_some() {}
        let has_room: bool = knocking.len() < MAX_JOINERS;
        if has_room {
            let knock = knock(
                Arc::clone(&self.peers),
                self.dialer.clone(),
                addresses,
                token,
            );
            knocking.spawn(async { _ = timeout(LIFETIME, knock).await });
        }
        has_room
    }
}

async fn knock(peers: Arc<Peers>, dialer: Dialer, addresses: Vec<Address>, token: OpenerToken) {
    let before: Vec<Arc<Member>> = peers.chord().members();
    let down: Vec<NodeId> = before
        .iter()
        .map(|it| it.id)
        .filter(|&it| peers.chord().is_suspect(it))
        .collect();
    let has_joined = |member: &Arc<Member>| {
        let is_back: bool = down.contains(&member.id) && !peers.chord().is_suspect(member.id);
        (is_back || !before.contains(member))
            && member.addresses.iter().any(|it| addresses.contains(it))
    };
    let mut backoff: Backoff = BACKOFF;
    while !peers.chord().members().iter().any(has_joined) {
        // The opener is for a joiner that has no certificate yet. The call is for its node, which
        // learns from it where this one can be reached.
        dialer.knock(&addresses, token).await;
        let call = dialer.call_any(addresses.clone(), Request::Path(PathRequest::Observe));
        let _ = timeout(CALL_TIMEOUT, call).await;
        sleep(backoff.next_delay()).await;
    }
}
