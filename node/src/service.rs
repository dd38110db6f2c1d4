//! Who may ask a node for what, and which part of it answers.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use dhtfs_certs::{MemberId, Peer};
use dhtfs_chord::NodeId;
use dhtfs_rpc::{Refusal, Reply, Request, Response, Service, Use, node_id};
use futures::future::BoxFuture;

use crate::Node;

impl Service for Node {
    fn handle(
        self: Arc<Self>,
        caller: Option<Peer>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
        Box::pin(async move {
            let caller = caller.ok_or(Refusal::NotAllowed)?;
            let node = caller.role.is_node().then(|| node_id(caller.member));
            if !self.allows(node, &request) {
                return Err(Refusal::NotAllowed);
            }
            self.answer(caller.member, node, request, bodies).await
        })
    }
}

impl Node {
    /// Whether a member may send `request`. `node` is `None` for a client.
    fn allows(&self, node: Option<NodeId>, request: &Request) -> bool {
        match request {
            Request::Enrol { .. } | Request::Revocations(_) | Request::DialBack(_) => false,
            Request::Members
            | Request::Report
            | Request::Claim { .. }
            | Request::Put { .. }
            | Request::Get { .. }
            | Request::Have { .. }
            | Request::Rows { .. }
            | Request::Fingerprints { .. }
            | Request::Release(_) => true,
            Request::Ring(request) => node.is_some() || request.is_lookup(),
            Request::Hold { .. } | Request::Retire(_) => node.is_some(),
            Request::Offer { from, .. } => node == Some(from.id),
            Request::Leave => node == Some(self.id),
        }
    }

    async fn answer(
        &self,
        member: MemberId,
        node: Option<NodeId>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Result<Reply, Refusal> {
        if matches!(request, Request::Put { .. } | Request::Get { .. }) {
            self.user_requests.fetch_add(1, Ordering::Relaxed);
        }
        let response = match request {
            Request::Enrol { .. } | Request::Revocations(_) | Request::DialBack(_) => {
                return Err(Refusal::NotAllowed);
            }
            Request::Ring(request) => Response::Ring(self.chord.handle(node, request).await),
            Request::Members => Response::Members(self.members()),
            Request::Report => Response::Report(Box::new(self.report())),
            Request::Claim { claim, ids } => self.claim(member, claim, ids).await?,
            Request::Put { shelf, claim, ids } => {
                self.put(member, shelf, claim, ids, bodies).await?
            }
            Request::Get {
                shelf,
                ids,
                max_bytes,
            } => return self.get(shelf, ids, max_bytes).await,
            Request::Have { shelf, ids, verify } => self.have(shelf, ids, verify).await?,
            Request::Rows { shelf, span, owner } => self.rows(shelf, span, owner).await?,
            Request::Fingerprints { shelf, spans } => Response::Fingerprints {
                prints: self.fingerprints(shelf, spans).await?,
                full: self.store().usage().full,
            },
            Request::Release(releases) => {
                let owners = releases.iter().map(|(_, release)| release.owner);
                if !self
                    .note(owners.map(|owner| Use { member, owner }).collect())
                    .await?
                {
                    return Err(Refusal::NotAllowed);
                }
                self.release(releases).await?;
                Response::Done
            }
            Request::Hold {
                member,
                shelf,
                claim,
                ids,
            } => {
                let writes = self.checked(shelf, claim, ids, bodies).await?;
                Response::Verdicts(self.hold(member, shelf, writes).await?)
            }
            Request::Offer {
                from,
                shelf,
                rows,
                handover,
                uses,
            } => {
                self.note(uses).await?;
                Response::Offered(self.take_offer(*from, shelf, rows, handover).await?)
            }
            Request::Retire(node) => self.retire(node).await?,
            Request::Leave => self.leave()?,
        };
        Ok(response.into())
    }
}
