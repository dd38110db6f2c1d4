//! The requests that concern a node's home and port rather than its blocks: tickets,
//! revocations and checks of reachability.

use std::sync::Arc;

use bytes::Bytes;
use dhtfs_certs::{
    Applicant, Authority, Keyring, KeyringError, Peer, Rejection, Revocation, TicketSecret,
};
use dhtfs_rpc::{Dialer, Refusal, Reply, Request, Response, Service, is_closed, member_id};
use futures::future::BoxFuture;

use super::reach::Reachability;
use super::state_writer::StateWriter;
use crate::Node;
use crate::server::tickets::Tickets;

/// Answers those requests, and passes every other to the node.
pub(crate) struct ControlService {
    pub(crate) state_writer: Arc<StateWriter>,
    pub(crate) dialer: Dialer,
    pub(crate) keyring: Keyring,
    pub(crate) tickets: Arc<Tickets>,
    pub(crate) reachability: Arc<Reachability>,
}

impl Service for ControlService {
    fn handle(
        self: Arc<Self>,
        caller: Option<Peer>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
        let node = Arc::clone(&self.state_writer.node);
        let caller_node = caller
            .filter(|peer| peer.role.is_node())
            .map(|peer| peer.member);
        let is_own_home: bool = caller_node == Some(member_id(node.id()));
        match request {
            // A node that has lost its list of members would pass for a ring of one.
            Request::Members | Request::Enrol { .. } if self.state_writer.has_lost_ring() => {
                Box::pin(async { Err(Refusal::Lost) })
            }
            Request::Enrol { secret, applicant } => Box::pin(async move {
                self.tickets.consult_ring().await;
                node.disk
                    .compute(move || self.admit(secret, applicant))
                    .await
            }),
            Request::Revocations(theirs) if caller.is_some() => Box::pin(self.revoke(theirs)),
            Request::DialBack(member) if caller_node == Some(member_id(member.id)) => {
                Box::pin(async move {
                    let reached = self.dialer.can_reach(&member).await;
                    Ok(Response::Reached(reached).into())
                })
            }
            Request::Addresses if is_own_home => Box::pin(async move {
                Ok(Response::Addresses(self.reachability.current_addresses().await).into())
            }),
            Request::Knock { addresses, token } if is_own_home => Box::pin(async move {
                if self.reachability.knock(addresses, token) {
                    Ok(Response::Done.into())
                } else {
                    Err(Refusal::TooLarge)
                }
            }),
            Request::Losses(_) | Request::Settings(Some(_)) => Box::pin(async move {
                let reply = node.handle(caller, request, bodies).await?;
                if !self.state_writer.save().await {
                    return Err(Refusal::Disk("cannot save its state files".to_owned()));
                }
                Ok(reply)
            }),
            request => node.handle(caller, request, bodies),
        }
    }

    fn excludes_old_peer(&self, caller: Option<Peer>, request: &Request) -> Option<String> {
        let node: &Node = &self.state_writer.node;
        let is_joining_node: bool =
            matches!(request, Request::Enrol { secret, .. } if self.tickets.is_for_node(secret));

        // The commands on an old node's home are clients like any other.
        let is_from_node: bool = caller.is_some()
            && match request {
                Request::Ring(request) => !request.is_lookup(),
                _ => matches!(
                    request,
                    Request::Hold { .. } | Request::Offer { .. } | Request::DialBack(_)
                ),
            };
        let reason: &str =
            if (is_joining_node || is_from_node) && node.ring_settings.differ_from_first() {
                "has changed its number of copies"
            } else if is_joining_node && node.chord().members().iter().any(|it| is_closed(it)) {
                "has nodes behind routers"
            } else {
                return None;
            };
        Some(format!(
            "this ring {reason}, so its nodes need a newer dhtfs; upgrade this one"
        ))
    }
}

impl ControlService {
    fn admit(&self, secret: TicketSecret, applicant: Applicant) -> Result<Reply, Refusal> {
        // The details go to the log only: whoever asks has shown no certificate.
        let failed = |cause: &dyn std::error::Error| {
            tracing::error!(%cause, "cannot admit a new member");
            Refusal::Disk("see its log".to_owned())
        };
        let node = &self.state_writer.node;
        let member = applicant.key.id();
        let unknown = Refusal::Ticket(Rejection::Unknown);
        let authority: Authority = self
            .authority(&secret)
            .map_err(|e| failed(&e))?
            .ok_or(unknown)?;
        if !applicant.is_genuine() {
            return Err(Refusal::Malformed);
        }
        let redeemed = self.tickets.redeem(&secret, applicant.key);
        let role = redeemed.map_err(|e| failed(&e))?.map_err(Refusal::Ticket)?;
        if self.state_writer.revoked.contains(member) {
            return Err(Refusal::NotAllowed);
        }
        let admission = authority.admit(&applicant, role, node.peers.copies() as u8);
        tracing::info!(%member, ?role, "admitted a member");
        let response = Response::Enrolled {
            admission: admission.map_err(|e| failed(&e))?,
            members: node.members(),
        };
        Ok(response.into())
    }

    /// The key is read for each admission, so that locking the home takes it from a running node too.
    fn authority(&self, secret: &TicketSecret) -> Result<Option<Authority>, KeyringError> {
        match self.keyring.authority() {
            Ok(None) | Err(KeyringError::DamagedAuthority(_)) => {
                self.keyring.invitations().borrow(secret)
            }
            kept => kept,
        }
    }

    async fn revoke(self: Arc<Self>, theirs: Vec<Revocation>) -> Result<Reply, Refusal> {
        let revoked = self.state_writer.revoked.clone();
        let has_news = !theirs.is_empty();
        if has_news {
            let learnt = self
                .state_writer
                .node
                .disk
                .compute(move || Ok(revoked.learn(&theirs)));
            if !learnt.await? {
                return Err(Refusal::NotAllowed);
            }
            if !self.state_writer.save().await {
                return Err(Refusal::Disk("cannot save the revocations".to_owned()));
            }
        }
        Ok(Response::Revocations(self.state_writer.revoked.all()).into())
    }
}
