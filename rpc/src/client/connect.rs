//! Making one connection to a node that may have several addresses.

pub(super) mod resolver;

use std::net::SocketAddr;
use std::time::Duration;

use dhtfs_certs::tls;
use dhtfs_chord::{Address, NodeId};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quinn::{Connection, ConnectionError, TransportErrorCode};
use tokio::time::sleep;

use super::endpoints::Endpoints;
use crate::limits::SILENCE;
use crate::revoked::REVOKED;
use crate::{CallError, Refusal, member_id};

/// The interval at which a silent peer is checked and probed.
pub(crate) const TICK: Duration = Duration::from_millis(250);
/// The head start of an address over the next in the list.
const STAGGER: Duration = Duration::from_millis(100);
/// TLS alerts (RFC 8446, section 6).
const NO_APPLICATION_PROTOCOL: u8 = 120;
const CERTIFICATE_ALERTS: [u8; 8] = [42, 43, 44, 45, 46, 48, 49, 51];

/// Connects to `node`, or to any node of the ring, at the first of `addresses` that answers.
pub(super) async fn connect(
    endpoints: &Endpoints,
    node: Option<NodeId>,
    addresses: Vec<Address>,
) -> Result<Connection, CallError> {
    let name = tls::server_name(node.map(member_id));

    let name = name.as_str();
    let addresses = addresses
        .into_iter()
        .filter(|it| !matches!(it, Address::Unknown { .. }));
    let attempts = (0..).zip(addresses).map(|(rank, address)| async move {
        if rank > 0 {
            sleep(STAGGER * rank).await;
        }
        match address {
            Address::Ip(address) => handshake(endpoints, address, name).await,
            Address::Name { host, port } => connect_by_name(endpoints, &host, port, name).await,
            _ => Err(no_address()),
        }
    });
    first(attempts).await
}

/// Dials where `host` was last found while it is looked up again, so that a slow or dead DNS
/// server delays only a process's first connection, and a changed address is still followed.
async fn connect_by_name(
    endpoints: &Endpoints,
    host: &str,
    port: u16,
    name: &str,
) -> Result<Connection, CallError> {
    let dial = |addresses: Vec<SocketAddr>| {
        first(addresses.into_iter().map(move |mut address| {
            address.set_port(port);
            handshake(endpoints, address, name)
        }))
    };
    let known = resolver::last_known(host);
    let at_known = dial(known.clone());
    let at_fresh = async {
        let mut fresh = resolver::resolve(host).await?;
        fresh.retain(|address| !known.contains(address));
        dial(fresh).await
    };
    if known.is_empty() {
        return at_fresh.await;
    }
    tokio::pin!(at_known, at_fresh);
    tokio::select! {
        connected = &mut at_known => match connected {
            Err(error) => at_fresh.await.map_err(|_| error),
            connected => connected,
        },
        connected = &mut at_fresh => match connected {
            Err(_) => at_known.await,
            connected => connected,
        },
    }
}

fn no_address() -> CallError {
    CallError::Connection("it has no address that can be dialled".to_owned())
}

/// The first of `attempts` that connects.
pub(super) async fn first<T>(
    attempts: impl IntoIterator<Item = impl Future<Output = Result<T, CallError>>>,
) -> Result<T, CallError> {
    let mut attempts: FuturesUnordered<_> = attempts.into_iter().collect();
    let mut failure = no_address();
    while let Some(attempt) = attempts.next().await {
        match attempt {
            Ok(connection) => return Ok(connection),
            // Report silence in preference to other errors: the silent address may be the node's
            // real one, while one that refuses probably belongs to something else.
            Err(_) if failure == CallError::Silent => {}
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Gives the node at `address` [`SILENCE`] to answer, counted in ticks so that a pause of this
/// process does not count against it.
async fn handshake(
    endpoints: &Endpoints,
    address: SocketAddr,
    name: &str,
) -> Result<Connection, CallError> {
    let connecting = endpoints.connect(address, name)?;
    let silence = async {
        for _ in 0..SILENCE.div_duration_f32(TICK) as u32 {
            sleep(TICK).await;
        }
    };
    tokio::select! {
        biased;
        connected = connecting => connected.map_err(lost),
        () = silence => Err(CallError::Silent),
    }
}

/// What the end of a connection means for the calls on it.
pub(crate) fn lost(cause: ConnectionError) -> CallError {
    let is_about_certificate = |code| {
        CERTIFICATE_ALERTS
            .map(TransportErrorCode::crypto)
            .contains(&code)
    };
    match cause {
        ConnectionError::TimedOut | ConnectionError::LocallyClosed => CallError::Silent,
        ConnectionError::TransportError(error) if is_about_certificate(error.code) => {
            CallError::Impostor
        }
        ConnectionError::ConnectionClosed(close) if is_about_certificate(close.error_code) => {
            CallError::Refused(Refusal::NotAllowed)
        }
        ConnectionError::ConnectionClosed(close)
            if close.error_code == TransportErrorCode::crypto(NO_APPLICATION_PROTOCOL) =>
        {
            CallError::Version
        }
        ConnectionError::ApplicationClosed(close) if close.error_code == REVOKED => {
            CallError::Refused(Refusal::NotAllowed)
        }
        // The peer may have written the reason, so it is escaped.
        other => CallError::Connection(other.to_string().escape_debug().to_string()),
    }
}
