//! What a ticket does to a home: issuing one, and joining a ring with one.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use dhtfs_certs::{Authority, Credentials, Keyring, KeyringError, Role, Ticket, TicketSecret};
use dhtfs_chord::{Member, MemberState, NodeId};
use dhtfs_rpc::{
    CallError, Dialer, Refusal, Request, Response, StateError, Target, load_state, node_id,
    save_state, verify_member,
};
use tokio::time::timeout;

use super::directions;
use super::enrolment::{Enrolled, Rendezvous, enrol};
use crate::{EnrolError, LastRun, Paths};

/// How long a member waits for fresh addresses from a ticket that it does not need.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);

/// A new ticket to the ring of `authority`, which `node`, the node of the same home, honours.
pub fn invite(
    keyring: &Keyring,
    authority: &Authority,
    node: &Member,
    role: Role,
    uses: u32,
    lifetime: Duration,
) -> Result<Ticket, KeyringError> {
    let now = SystemTime::now();
    let secret: TicketSecret = keyring.invitations().issue(role, uses, now, lifetime)?;
    if !matches!(keyring.authority(), Ok(Some(_))) {
        keyring.invitations().lend(&secret, authority)?;
    }
    Ok(Ticket {
        ring: authority.key().public(),
        role,
        secret,
        addresses: directions::words(
            node,
            keyring
                .credentials()?
                .map(|it| directions::relay_pass(it.key())),
        ),
    })
}

/// The result of [`join`].
#[derive(Clone, Debug)]
pub struct Joined {
    /// The home's credentials.
    pub credentials: Credentials,
    /// Whether the ticket was used; it is not if the home has what it offers.
    pub enrolled: bool,
}

/// Makes a home a member of the ticket's ring. Unless `node_is_running`, the caller must keep
/// the home's node from starting meanwhile.
pub async fn join(
    keyring: &Keyring,
    paths: &Paths,
    ticket: &Ticket,
    node_is_running: bool,
) -> Result<Joined, JoinError> {
    Ok(join_or_reply(keyring, paths, ticket, node_is_running, None)
        .await?
        .0)
}

/// [`join`], which with a `rendezvous` also works where the ticket's node has to call first. It then
/// returns that node too, with the address that it called from.
pub async fn join_or_reply(
    keyring: &Keyring,
    paths: &Paths,
    ticket: &Ticket,
    node_is_running: bool,
    rendezvous: Option<Rendezvous<'_>>,
) -> Result<(Joined, Option<(NodeId, SocketAddr)>), JoinError> {
    let _lock = keyring.lock()?;
    let key = match keyring.credentials()? {
        Some(credentials) if credentials.ring() != ticket.ring => {
            if !is_sole_member(keyring, paths, &credentials)? {
                return Err(JoinError::OtherRing);
            }
            if node_is_running {
                return Err(JoinError::NodeIsRunning);
            }
            if paths.may_hold_data() && !ticket.role.is_node() {
                return Err(JoinError::ClientTicket);
            }
            credentials.key().clone()
        }
        Some(credentials) if credentials.role().is_node() || !ticket.role.is_node() => {
            if !node_is_running {
                refresh_peers(paths, ticket, &credentials).await?;
            }
            return Ok((
                Joined {
                    credentials,
                    enrolled: false,
                },
                None,
            ));
        }
        None if paths.may_hold_data() && paths.is_only_node() && !ticket.role.is_node() => {
            return Err(JoinError::ClientTicket);
        }
        // A client's key may have come from a recovery kit, so it never becomes a node's.
        _ => keyring.applicant_key()?,
    };
    let Enrolled {
        credentials,
        members,
        caller,
    } = enrol(ticket, key, rendezvous).await?;
    keyring.save(&credentials)?;
    paths.forget_ring()?;
    save_state(&paths.peers, &members)?;
    Ok((
        Joined {
            credentials,
            enrolled: true,
        },
        caller,
    ))
}

/// Whether nobody else relies on this home's ring.
pub fn is_sole_member(
    keyring: &Keyring,
    paths: &Paths,
    credentials: &Credentials,
) -> Result<bool, JoinError> {
    let peers = paths.load_peers()?;
    let last: Option<LastRun> = match load_state(&paths.last_run) {
        Err(StateError::Damaged(_)) => None,
        loaded => loaded?,
    };
    let is_gone = |node| {
        node == node_id(credentials.id())
            || (peers.iter()).any(|peer| peer.id == node && peer.standing == MemberState::Left)
            || last.as_ref().is_some_and(|last| last.has_retired(node))
    };
    let admitted = keyring.invitations().admitted()?;
    Ok(keyring.authority()?.is_some()
        && peers.iter().all(|peer| is_gone(peer.id))
        && admitted.iter().all(|key| is_gone(node_id(key.id()))))
}

/// Adds the members that the ticket's node knows, in case all known addresses have changed. Its
/// silence is a failure only in a home that knows no node.
async fn refresh_peers(
    paths: &Paths,
    ticket: &Ticket,
    credentials: &Credentials,
) -> Result<(), JoinError> {
    let dialer = Dialer::new(credentials).map_err(EnrolError::from)?;
    let known = paths.load_peers().unwrap_or_default();
    let target: Target = directions::target(ticket);
    let call = dialer.call_once(&target, Request::Members);
    let reply = if known.is_empty() {
        call.await
    } else {
        let reply = timeout(REFRESH_TIMEOUT, call).await;
        reply.unwrap_or(Err(CallError::Deadline))
    };
    dialer.close().await;
    let members: Vec<Member> = match reply.map(|reply| reply.response) {
        Ok(Response::Members(members)) => members,
        Err(CallError::Refused(Refusal::NotAllowed)) => return Err(EnrolError::Revoked.into()),
        _ if !known.is_empty() => return Ok(()),
        other => {
            let cause = other.err().unwrap_or(CallError::Malformed);
            return Err(EnrolError::unreachable(&target.addresses, cause).into());
        }
    };
    Ok(add_peers(paths, members)?)
}

/// Adds `members` to those that a home knows. Its node must not be running.
pub(super) fn add_peers(paths: &Paths, mut members: Vec<Member>) -> Result<(), StateError> {
    members.retain(|member| member.is_well_formed() && verify_member(member));
    members.extend(paths.load_peers().unwrap_or_default());
    members.sort_by_key(|member| (member.id, std::cmp::Reverse(member.version)));
    members.dedup_by_key(|member| member.id);
    save_state(&paths.peers, &members)
}

/// A home could not join a ring.
#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    /// It shares another ring with others.
    #[error(
        "this home is a member of another ring, and not its only one; use a new --home, or, if \
         that ring has admitted no client, `dhtfs retire` the other nodes that are gone for good"
    )]
    OtherRing,
    /// Its node is serving another ring.
    #[error("this home's node is running in its own ring; stop it first")]
    NodeIsRunning,
    /// Its blocks could not spread from a home that may not run a node.
    #[error("this home holds files, which a --client ticket would strand; ask for a node's ticket")]
    ClientTicket,
    /// The ticket did not work.
    #[error(transparent)]
    Enrol(#[from] EnrolError),
    /// Its keys could not be read or written.
    #[error(transparent)]
    Keys(#[from] KeyringError),
    /// Its list of peers could not be read or written.
    #[error(transparent)]
    State(#[from] StateError),
}
