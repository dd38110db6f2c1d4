//! Trading a ticket for a certificate: the joiner's side, and the side of the node that issued it.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use dhtfs_certs::{
    Applicant, Authority, CertificateError, Credentials, Invitations, Peer, Rejection, SecretKey,
    Ticket, TicketSecret,
};
use dhtfs_chord::{Address, Member};
use dhtfs_rpc::{
    CallError, Dialer, EndpointError, Refusal, Reply, Request, Response, Service, verify_member,
};
use futures::future::BoxFuture;

use crate::{Node, Settings, parse_address};

/// Presents `ticket` to have `key` certified. Gives the credentials and the ring's nodes.
pub(crate) async fn enrol(
    ticket: &Ticket,
    key: SecretKey,
) -> Result<(Credentials, Vec<Member>), EnrolError> {
    let request = Request::Enrol {
        secret: ticket.secret,
        applicant: Credentials::applicant(&key).map_err(CertificateError::from)?,
    };
    let addresses = addresses_in(ticket);
    let unreachable = |cause| EnrolError::Unreachable {
        addresses: Vec::from_iter(addresses.iter().map(ToString::to_string)).join(", "),
        cause,
    };
    let dialer = Dialer::anonymous(ticket.ring)?;
    let reply = dialer.call_any(addresses.clone(), request).await;
    dialer.close().await;
    match reply.map(|reply| reply.response) {
        Ok(Response::Enrolled {
            admission,
            mut members,
        }) => {
            members.retain(|member| member.is_well_formed() && verify_member(member));
            if members.is_empty() {
                return Err(unreachable(CallError::Malformed));
            }
            Ok((Credentials::new(key, ticket.ring, admission)?, members))
        }
        Ok(_) => Err(unreachable(CallError::Malformed)),
        Err(CallError::Refused(Refusal::Ticket(cause))) => Err(EnrolError::Rejected(cause)),
        Err(cause) => Err(unreachable(cause)),
    }
}

pub(crate) fn addresses_in(ticket: &Ticket) -> Vec<Address> {
    let parse = |text: &String| parse_address(text, Settings::DEFAULT_PORT).ok();
    ticket.addresses.iter().filter_map(parse).collect()
}

/// A ticket did not lead to membership.
#[derive(Debug, thiserror::Error)]
pub enum EnrolError {
    /// The node that issued the ticket does not honour it.
    #[error("{0}; ask for a new one from `dhtfs invite`")]
    Rejected(Rejection),
    /// The node that issued the ticket gave no proper answer.
    #[error(
        "cannot reach the ring's node at {addresses}: {cause}; check that it runs and that its UDP port is open"
    )]
    Unreachable {
        /// The addresses in the ticket.
        addresses: String,
        /// What went wrong.
        cause: CallError,
    },
    /// No socket could be opened.
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
    /// The certificate is of no use.
    #[error(transparent)]
    Certificate(#[from] CertificateError),
}

/// Answers tickets, and passes every other request to the node.
pub(crate) struct Reception {
    pub(crate) node: Arc<Node>,
    pub(crate) authority: Option<Authority>,
    pub(crate) invitations: Invitations,
}

impl Service for Reception {
    fn handle(
        self: Arc<Self>,
        caller: Option<Peer>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, Refusal>> {
        let node = Arc::clone(&self.node);
        match request {
            Request::Enrol { secret, applicant } => Box::pin(async move {
                node.disk
                    .compute(move || self.admit(secret, applicant))
                    .await
            }),
            request => node.handle(caller, request, bodies),
        }
    }
}

impl Reception {
    fn admit(&self, secret: TicketSecret, applicant: Applicant) -> Result<Reply, Refusal> {
        // The details go to the log only: whoever asks has shown no certificate.
        let failed = |cause: &dyn std::error::Error| {
            tracing::error!(%cause, "cannot admit a new member");
            Refusal::Disk("see its log".to_owned())
        };
        let authority = (self.authority.as_ref()).ok_or(Refusal::Ticket(Rejection::Unknown))?;
        let redeemed = (self.invitations).redeem(&secret, applicant.key, SystemTime::now());
        let role = redeemed.map_err(|e| failed(&e))?.map_err(Refusal::Ticket)?;
        let admission = authority.admit(&applicant, role, self.node.copies as u8);
        tracing::info!(member = %applicant.key.id(), ?role, "admitted a member");
        let response = Response::Enrolled {
            admission: admission.map_err(|e| failed(&e))?,
            members: self.node.members(),
        };
        Ok(response.into())
    }
}
