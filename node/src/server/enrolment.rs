//! The joiner's side of trading a ticket for a certificate.

use std::net::SocketAddr;
use std::time::Duration;

use dhtfs_certs::{CertificateError, Credentials, Rejection, SecretKey, Ticket, TicketReply};
use dhtfs_chord::{Address, Member, NodeId};
use dhtfs_rpc::{
    CallError, Dialer, EndpointError, Refusal, Relay, Reply, Request, Response, Target, dialable,
    verify_member,
};
use tokio::time::{sleep, timeout};

use super::directions;
use super::port::until_closed;
use super::reach::advertise::{is_public, own_addresses};
use crate::Settings;

/// How long a joiner waits for its reply to be pasted.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60 * 60);
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// What gives a way between two machines that are both behind routers.
pub const WAYS_THROUGH_ROUTERS: &str = "run one of the two nodes with --map-port, or forward its \
    UDP port on the router; or first invite a machine that can be reached, such as a rented one \
    with `dhtfs node --relay-only`; or give each a dynamic DNS name with --advertise";

/// How a joiner that cannot reach the issuer of its ticket asks to be called instead.
#[derive(Clone, Copy)]
pub struct Rendezvous<'a> {
    /// Those of the joiner's node, which say where it listens.
    pub settings: &'a Settings,
    /// Shows the reply to the user.
    pub show: &'a (dyn Fn(&TicketReply) + Sync),
}

/// A new member's credentials, and what it knows of its ring.
pub(crate) struct Enrolled {
    pub(crate) credentials: Credentials,
    pub(crate) members: Vec<Member>,
    /// The issuer and the address that it called from, if it had to.
    pub(crate) caller: Option<(NodeId, SocketAddr)>,
}

/// Presents `ticket` to have `key` certified.
pub(crate) async fn enrol(
    ticket: &Ticket,
    key: SecretKey,
    rendezvous: Option<Rendezvous<'_>>,
) -> Result<Enrolled, EnrolError> {
    let request = Request::Enrol {
        secret: ticket.secret,
        applicant: Credentials::applicant(&key).map_err(CertificateError::from)?,
    };
    let target: Target = directions::target(ticket);
    let unreachable = |cause| EnrolError::unreachable(&target.addresses, cause);
    let dialer = Dialer::anonymous(ticket.ring)?;
    let mut reply = dialer.call_once(&target, request.clone()).await;
    dialer.close().await;
    let mut called_from: Option<SocketAddr> = None;
    // A client could not reach such a ring after it had joined, either.
    if has_not_arrived(&reply)
        && ticket.role.is_node()
        && directions::takes_reply(ticket)
        && let Some(rendezvous) = rendezvous
        && let Some(answer) = rendezvous.wait(ticket, &request, &mut called_from).await?
    {
        reply = answer;
    }
    match reply.map(|reply| reply.response) {
        Ok(Response::Enrolled {
            admission,
            mut members,
        }) => {
            members.retain(|member| member.is_well_formed() && verify_member(member));
            if members.is_empty() {
                return Err(unreachable(CallError::Malformed));
            }
            Ok(Enrolled {
                credentials: Credentials::new(key, ticket.ring, admission)?,
                members,
                caller: target.node.zip(called_from),
            })
        }
        Ok(_) => Err(unreachable(CallError::Malformed)),
        Err(CallError::Refused(Refusal::Ticket(cause))) => Err(EnrolError::Rejected(cause)),
        Err(CallError::Refused(Refusal::NotAllowed)) => Err(EnrolError::Revoked),
        Err(cause) => Err(unreachable(cause)),
    }
}

fn has_not_arrived(reply: &Result<Reply, CallError>) -> bool {
    matches!(
        reply,
        Err(CallError::Silent | CallError::Impostor | CallError::Connection(_))
    )
}

impl Rendezvous<'_> {
    /// Shows a reply, and sends `request` from the node's port until the issuer has made a way for
    /// it. `None` if this machine has no address to reply with, or nobody has called.
    async fn wait(
        self,
        ticket: &Ticket,
        request: &Request,
        called_from: &mut Option<SocketAddr>,
    ) -> Result<Option<Result<Reply, CallError>>, EndpointError> {
        let given: &[Address] = &self.settings.advertise;
        let reachable_at = |bound: SocketAddr| -> Vec<String> {
            let mut addresses: Vec<Address> = own_addresses(given, bound);
            addresses.retain(|address| !given.is_empty() || is_public(address));
            addresses.iter().map(ToString::to_string).collect()
        };
        let mut listen: SocketAddr = self.settings.listen;
        if reachable_at(listen).is_empty() {
            return Ok(None);
        }
        let dialer: Dialer = Dialer::anonymous_at(ticket.ring, listen)?;
        listen = dialer.address();
        let reply: TicketReply = TicketReply {
            ticket: ticket.secret.hash(),
            addresses: reachable_at(listen),
        };
        let mut knocks = dialer.knocks(reply.token());
        (self.show)(&reply);
        let attempts = async {
            loop {
                let mut target: Target = directions::target(ticket);
                target.addresses.splice(..0, called_from.map(Address::Ip));
                let known: Option<SocketAddr> = *called_from;
                let attempt = async {
                    let answer = dialer.call_once(&target, request.clone()).await;
                    if has_not_arrived(&answer) {
                        sleep(RETRY_DELAY).await;
                    }
                    answer
                };
                let new_knock = async {
                    loop {
                        let from: Option<SocketAddr> = knocks.recv().await;
                        if from != known || from.is_none() {
                            return from;
                        }
                    }
                };
                tokio::select! {
                    answer = attempt => if !has_not_arrived(&answer) {
                        return answer;
                    },
                    Some(from) = new_knock => *called_from = Some(from),
                }
            }
        };
        let answer = timeout(REPLY_TIMEOUT, attempts).await.ok();
        dialer.close().await;
        drop(dialer);
        until_closed(listen).await;
        Ok(answer)
    }
}

/// A ticket did not lead to membership.
#[derive(Debug, thiserror::Error)]
pub enum EnrolError {
    /// The node that issued the ticket does not honour it.
    #[error("{0}; ask for a new one from `dhtfs invite`")]
    Rejected(Rejection),
    /// The ring has shut this key out.
    #[error("this home has been revoked by the ring")]
    Revoked,
    /// The node that issued the ticket gave no proper answer.
    #[error(
        "cannot reach the ring's node at {addresses}: {cause}; check that it runs and that its UDP port is open. If it is behind a router, {WAYS_THROUGH_ROUTERS}; then get a new ticket"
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

impl EnrolError {
    pub(crate) fn unreachable(addresses: &[Address], cause: CallError) -> Self {
        let relays = Relay::among(addresses)
            .into_iter()
            .flat_map(|relay| relay.addresses);
        let relays = relays.map(|address| format!("its relay {address}"));
        let all = dialable(addresses).map(ToString::to_string).chain(relays);
        let addresses: String = Vec::from_iter(all).join(", ");
        Self::Unreachable { addresses, cause }
    }
}
