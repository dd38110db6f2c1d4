//! Requests that change or list who is in the ring.

use std::sync::Arc;

use dhtfs_certs::{MemberId, Revocation};
use dhtfs_chord::{Address, Member, NodeId};
use dhtfs_rpc::{CallError, Dialer, Request, Response, Revoked};
use futures::future::join_all;

use crate::ring::Ring;

impl Ring {
    /// Declares `node` gone for good. It does not look whether that gives up a last copy.
    pub fn retire(&self, node: NodeId) -> Result<(), CallError> {
        let mut members: Vec<Member> = self.members();
        members.sort_by_key(|member| member.id == node);
        self.ask_in_turn(members, &Request::Retire(node)).map(drop)
    }

    /// Hands `revocation` to all of `nodes` at once, and returns the outcome for each.
    pub fn revoke(&self, nodes: Vec<Member>, revocation: Revocation) -> Vec<Result<(), CallError>> {
        let nodes: Vec<Arc<Member>> = nodes.into_iter().map(Arc::new).collect();
        let tell =
            |node| (self.nodes).ask(node, Request::Revocations(vec![revocation]), |_| Some(()));
        self.runtime.block_on(join_all(nodes.iter().map(tell)))
    }

    /// The members that are shut out, as far as this home and the first node that answers know.
    pub fn revoked(&self) -> Vec<MemberId> {
        let Some(connection) = &self.connection else {
            return Vec::new();
        };
        let known: &Revoked = connection.dialer.revoked();
        let request: Request = Request::Revocations(Vec::new());
        if let Ok(Response::Revocations(theirs)) = self.ask_in_turn(self.members(), &request) {
            known.learn(&theirs);
        }
        known.all().iter().map(|revoked| revoked.member).collect()
    }

    /// Sends `request` to one of `nodes` after another, until one answers or refuses.
    fn ask_in_turn(&self, nodes: Vec<Member>, request: &Request) -> Result<Response, CallError> {
        let mut failure: CallError = CallError::Silent;
        for node in nodes.into_iter().map(Arc::new) {
            match (self.runtime).block_on(self.nodes.ask(&node, request.clone(), Some)) {
                Err(error) if !matches!(error, CallError::Refused(_)) => failure = error,
                answer => return answer,
            }
        }
        Err(failure)
    }
}

/// The members that the node at `address` knows. It closes `dialer`.
pub async fn members_at(address: Address, dialer: Dialer) -> Result<Vec<Member>, CallError> {
    let reply = dialer.call_any(vec![address], Request::Members).await;
    dialer.close().await;
    match reply?.response {
        Response::Members(members) => Ok(members),
        _ => Err(CallError::Malformed),
    }
}
