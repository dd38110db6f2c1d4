//! What `dhtfs invite` and `dhtfs join --peer` ask of their home's running node.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dhtfs_certs::{Invitations, KeyringError, MemberId, PublicKey, Rejection, TicketReply};
use dhtfs_chord::{Address, Member};
use dhtfs_home::{Home, HomeError};
use dhtfs_rpc::{CallError, Dialer, EndpointError, Network, Request, Response, node_id};
use tokio::time::{Instant, sleep};

use super::directions;
use super::joining::add_peers;
use crate::{LastRun, WAYS_THROUGH_ROUTERS};

/// How long the joiner has to enrol, and after that to show up as a node.
const ENROL_TIMEOUT: Duration = Duration::from_secs(30);
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The record of the node that runs as `run`, with only the addresses that work just now.
pub async fn current_record(home: &Home, run: LastRun) -> Member {
    match ask(home, &run, Request::Addresses).await {
        Ok(Response::Addresses(addresses)) => Member {
            addresses,
            ..run.member
        },
        // A node of the first release keeps the addresses that it started with.
        _ => run.member,
    }
}

/// Has the node that runs as `run` call the writer of `reply`, and returns that once it has joined.
pub async fn accept_reply(
    home: &Home,
    run: &LastRun,
    reply: &TicketReply,
) -> Result<MemberId, AcceptError> {
    let invitations: Invitations = home.keyring().invitations();
    (invitations.inspect(&reply.ticket, SystemTime::now())?).map_err(AcceptError::Rejected)?;
    let before: Vec<PublicKey> = invitations.admitted()?;
    let addresses: Vec<Address> = reply
        .addresses
        .iter()
        .filter_map(|word| directions::address(word))
        .collect();
    let tried: String = Vec::from_iter(addresses.iter().map(ToString::to_string)).join(", ");
    ask(
        home,
        run,
        Request::Knock {
            addresses,
            token: reply.token(),
        },
    )
    .await?;

    let began: Instant = Instant::now();
    let joiner: MemberId = loop {
        if let Some(key) = invitations
            .admitted()?
            .iter()
            .find(|key| !before.contains(key))
        {
            break key.id();
        }
        if began.elapsed() > ENROL_TIMEOUT {
            return Err(AcceptError::NoAnswer { tried });
        }
        sleep(POLL_INTERVAL).await;
    };
    // The next ticket should name the joiner as a relay, if it can be one.
    let began: Instant = Instant::now();
    let has_joined = || {
        home.peers()
            .is_ok_and(|all| all.iter().any(|it| it.id == node_id(joiner)))
    };
    while !has_joined() && began.elapsed() < JOIN_TIMEOUT {
        sleep(POLL_INTERVAL).await;
    }
    Ok(joiner)
}

/// Tells a home of `members`, which the node at `address` has listed. If the home's node runs as
/// `run`, that calls the address until the two have met.
pub async fn introduce(
    home: &Home,
    run: Option<&LastRun>,
    address: Address,
    members: Vec<Member>,
) -> Result<(), AcceptError> {
    let Some(run) = run else {
        return Ok(add_peers(&home.paths(), members).map_err(HomeError::from)?);
    };
    let knock: Request = Request::Knock {
        addresses: vec![address],
        token: [0; 8],
    };
    ask(home, run, knock).await.map(drop)
}

async fn ask(home: &Home, run: &LastRun, request: Request) -> Result<Response, AcceptError> {
    let dialer: Dialer = Dialer::new(&home.credentials()?)?;
    let node: Arc<Member> = run.local_member();
    let reply = dialer.call(node, request, Vec::new()).await;
    dialer.close().await;
    Ok(reply?.response)
}

/// A reply did not lead to a new member.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum AcceptError {
    #[error("cannot accept the reply: {0}; make a new ticket with `dhtfs invite`")]
    Rejected(Rejection),
    #[error(
        "nothing has come back from {tried}, though this home's node goes on trying; check that the joiner still waits. If routers are in the way, {WAYS_THROUGH_ROUTERS}"
    )]
    NoAnswer { tried: String },
    #[error("cannot ask this home's node to call the other: {0}")]
    Call(#[from] CallError),
    #[error(transparent)]
    Home(#[from] HomeError),
    #[error(transparent)]
    Keys(#[from] KeyringError),
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
}
