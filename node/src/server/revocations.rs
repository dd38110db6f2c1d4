//! Spreading revocations to every node, also to those that were away, and acting on them.

use std::sync::Arc;

use dhtfs_chord::Member;
use dhtfs_rpc::{Request, Response, Revoked, member_id};
use futures::future::join_all;
use tokio::time::sleep;

use crate::peers::Peers;
use crate::peers::told::{ROUND, Told};

/// Tells each member of all revocations once per run of that member, and retires revoked nodes.
pub(crate) async fn keep_spreading(peers: Arc<Peers>, revoked: Revoked) {
    let mut told: Told<usize> = Told::default();
    loop {
        sleep(ROUND).await;
        let count = revoked.count();
        if count == 0 {
            continue;
        }
        for member in peers.chord().members() {
            if revoked.contains(member_id(member.id)) {
                peers.chord().retire(member.id);
            }
        }
        let members: Vec<Arc<Member>> = told.due(&peers, count);
        let calls = members
            .iter()
            .map(|member| exchange(&peers, member, &revoked));
        for (member, answered) in members.iter().zip(join_all(calls).await) {
            if answered {
                told.note(member, count);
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
