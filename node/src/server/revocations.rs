//! Spreading revocations to every node, also to those that were away, and acting on them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::{Request, Response, Revoked, member_id};
use futures::future::join_all;
use tokio::time::sleep;

use crate::peers::Peers;

const ROUND: Duration = Duration::from_millis(500);
const MAX_CALLS_PER_ROUND: usize = 32;

/// Tells each member of all revocations once per run of that member, and retires revoked nodes.
pub(crate) async fn keep_spreading(peers: Arc<Peers>, revoked: Revoked) {
    let mut told: BTreeMap<NodeId, (u64, usize)> = BTreeMap::new();
    loop {
        sleep(ROUND).await;
        let count = revoked.count();
        if count == 0 {
            continue;
        }
        let mut members = peers.chord().members();
        told.retain(|node, _| members.binary_search_by_key(node, |m| m.id).is_ok());
        members.retain(|member| {
            if revoked.contains(member_id(member.id)) {
                peers.chord().retire(member.id);
                return false;
            }
            member.id != peers.id()
                && !peers.chord().is_suspect(member.id)
                && told.get(&member.id) != Some(&(member.version, count))
        });
        members.truncate(MAX_CALLS_PER_ROUND);
        let calls = members
            .iter()
            .map(|member| exchange(&peers, member, &revoked));
        for (member, answered) in members.iter().zip(join_all(calls).await) {
            if answered {
                told.insert(member.id, (member.version, count));
            }
        }
    }
}

async fn exchange(peers: &Peers, member: &Arc<Member>, revoked: &Revoked) -> bool {
    let request = Request::Revocations(revoked.all());
    match peers
        .call(member, request, Vec::new())
        .await
        .map(|reply| reply.response)
    {
        Ok(Response::Revocations(theirs)) => {
            revoked.learn(&theirs);
            true
        }
        _ => false,
    }
}
