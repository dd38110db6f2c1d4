//! Dispatch: which part of a node answers each request.

mod access;

use std::sync::Arc;

use bytes::Bytes;
use dhtfs_certs::{MemberId, Peer};
use dhtfs_chord::NodeId;
use dhtfs_rpc::limits::SPEED_TEST_BYTES;
use dhtfs_rpc::{
    Offered, Refusal, Reply, Request, Response, Service, Use, Verdict, digest_of_ids, node_id,
};
use dhtfs_storage::{Fingerprint, Keyspace};
use futures::future::BoxFuture;

use crate::Node;
use crate::disk::FaultKind;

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
            if !access::allows(self.id(), node, &request) {
                return Err(Refusal::NotAllowed);
            }
            self.answer(caller.member, node, request, bodies).await
        })
    }
}

impl Node {
    async fn answer(
        &self,
        member: MemberId,
        node: Option<NodeId>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Result<Reply, Refusal> {
        if matches!(
            request,
            Request::Put { .. }
                | Request::PutRest { .. }
                | Request::Keep { .. }
                | Request::Get { .. }
                | Request::GetRange { .. }
        ) {
            self.upkeep.note_user_request();
        }
        if let Some(response) = node.and_then(|_| self.pose_as_full(&request)) {
            return Ok(response.into());
        }
        let response = match request {
            Request::Enrol { .. }
            | Request::Revocations(_)
            | Request::DialBack(_)
            | Request::Path(_)
            | Request::Knock { .. }
            | Request::Addresses => {
                return Err(Refusal::NotAllowed);
            }
            Request::Ring(request) => Response::Ring(self.chord().handle(node, request).await),
            Request::Members => Response::Members(self.members()),
            Request::Report => Response::Report(Box::new(self.report())),
            Request::Claim { claim, ids } => self.coordinator.claim(member, claim, ids).await?,
            Request::Put {
                shelf: keyspace,
                claim,
                ids,
            } => {
                self.coordinator
                    .put(member, keyspace, claim, ids, bodies, Vec::new())
                    .await?
            }
            Request::PutRest { claim, ids, served } => {
                self.coordinator
                    .put(member, Keyspace::Blocks, Some(claim), ids, bodies, served)
                    .await?
            }
            Request::Keep { claim, ids } => {
                let writes = self
                    .writer
                    .verify_writes(Keyspace::Blocks, Some(claim), ids, bodies)
                    .await?;
                Response::Verdicts(self.writer.hold(member, Keyspace::Blocks, writes).await?)
            }
            Request::SpeedTest => {
                let bodies: Vec<Bytes> = vec![vec![0; SPEED_TEST_BYTES].into()];
                return Ok(Reply {
                    response: Response::Done,
                    bodies,
                });
            }
            Request::Settings(theirs) => {
                self.ring_settings.merge(theirs);
                Response::Settings(self.ring_settings.current())
            }
            Request::Get {
                shelf: keyspace,
                ids,
                max_bytes,
            } => return self.disk.get(keyspace, ids, max_bytes).await,
            Request::GetRange { id, offset, bytes } => {
                return self.disk.get_range(id, offset, bytes).await;
            }
            // A node that is leaving vouches for nothing, as in a write.
            Request::Claimed { prefixes, .. } if self.membership.is_leaving() => {
                Response::Claimed {
                    numbers: vec![0; prefixes.len()],
                    digest: digest_of_ids([]),
                    full: true,
                }
            }
            Request::Claimed {
                owner,
                device,
                prefixes,
            } => self.disk.claimed(owner, device, prefixes).await?,
            Request::Have {
                shelf: keyspace,
                ids,
                verify,
            } => self.disk.have(keyspace, ids, verify).await?,
            Request::Rows {
                shelf: keyspace,
                span,
                owner,
            } => self.disk.rows(keyspace, span, owner).await?,
            Request::Fingerprints {
                shelf: keyspace,
                spans,
            } => Response::Fingerprints {
                prints: self.disk.fingerprints(keyspace, spans).await?,
                full: self.disk.store().usage().full,
            },
            Request::Release(releases) => {
                let owners = releases.iter().map(|(_, release)| release.owner);
                if !self
                    .writer
                    .record_uses(owners.map(|owner| Use { member, owner }).collect())
                    .await?
                {
                    return Err(Refusal::NotAllowed);
                }
                self.writer.release(releases).await?;
                Response::Done
            }
            Request::Hold {
                member,
                shelf: keyspace,
                claim,
                ids,
            } => {
                let writes = self
                    .writer
                    .verify_writes(keyspace, claim, ids, bodies)
                    .await?;
                Response::Verdicts(self.writer.hold(member, keyspace, writes).await?)
            }
            Request::Offer {
                from,
                shelf: keyspace,
                rows,
                handover,
                uses,
            } => {
                self.writer.record_uses(uses).await?;
                Response::Offered(
                    self.repair
                        .take_offer(*from, keyspace, rows, handover)
                        .await?,
                )
            }
            Request::Retire(node) => self.membership.retire(node).await?,
            Request::Leave => self.membership.leave(false)?,
            Request::ForceLeave => self.membership.leave(true)?,
            Request::Health => Response::Health(Box::new(self.health().await)),
            Request::Losses(losses) => {
                if !self.safety.merge_losses(losses) {
                    return Err(Refusal::TooLarge);
                }
                Response::Losses(self.safety.losses())
            }
            Request::OfferTrash { from, rows } => {
                Response::Verdicts(self.repair.take_trash(*from, rows).await?)
            }
        };
        Ok(response.into())
    }

    /// Answers another node's repair as a full node would, once this disk has been faulty for
    /// `repair-after`. In every version of dhtfs, repair waits for a node that refuses but passes
    /// over one that is full, so this is what sends the blocks to a spare.
    fn pose_as_full(&self, request: &Request) -> Option<Response> {
        match request {
            Request::Fingerprints { spans, .. } => {
                let fault = self.lasting_disk_fault()?;
                (fault.kind != FaultKind::ReadOnly).then(|| Response::Fingerprints {
                    prints: vec![Fingerprint::default(); spans.len()],
                    full: true,
                })
            }
            Request::Offer { rows, .. } => {
                self.lasting_disk_fault()?;
                let full = Offered {
                    verdict: Verdict::Full,
                    releases: Vec::new(),
                };
                Some(Response::Offered(vec![full; rows.len()]))
            }
            _ => None,
        }
    }
}
