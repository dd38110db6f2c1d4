//! The joiner's side of trading a ticket for a certificate.

use dhtfs_certs::{CertificateError, Credentials, Rejection, SecretKey, Ticket};
use dhtfs_chord::{Address, Member};
use dhtfs_rpc::{CallError, Dialer, EndpointError, Refusal, Request, Response, verify_member};

use crate::{Settings, parse_address};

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
    let unreachable = |cause| EnrolError::unreachable(&addresses, cause);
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
        Err(CallError::Refused(Refusal::NotAllowed)) => Err(EnrolError::Revoked),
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
    /// The ring has shut this key out.
    #[error("this home has been revoked by the ring")]
    Revoked,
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

impl EnrolError {
    pub(crate) fn unreachable(addresses: &[Address], cause: CallError) -> Self {
        let addresses = Vec::from_iter(addresses.iter().map(ToString::to_string)).join(", ");
        Self::Unreachable { addresses, cause }
    }
}
