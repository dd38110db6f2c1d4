//! Making one connection to a node that may have several addresses.

use std::net::SocketAddr;
use std::time::Duration;

use dhtfs_certs::tls;
use dhtfs_chord::{Address, NodeId};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quinn::{Connection, ConnectionError, Endpoint, TransportErrorCode};
use tokio::net::lookup_host;
use tokio::time::sleep;

use crate::limits::SILENCE;
use crate::revoked::REVOKED;
use crate::{CallError, Refusal, member_id};

/// How often a silent peer is looked at.
pub(crate) const TICK: Duration = Duration::from_millis(250);
/// The head start of an address over the next in the list.
const STAGGER: Duration = Duration::from_millis(100);
const MAX_RESOLVED: usize = 8;
/// TLS alerts (RFC 8446, section 6).
const NO_APPLICATION_PROTOCOL: u8 = 120;
const CERTIFICATE_ALERTS: [u8; 8] = [42, 43, 44, 45, 46, 48, 49, 51];

/// Connects to `node`, or to any node of the ring, at the first of `addresses` that answers.
pub(crate) async fn connect(
    endpoint: Endpoint,
    node: Option<NodeId>,
    addresses: Vec<Address>,
) -> Result<Connection, CallError> {
    let name = tls::server_name(node.map(member_id));
    let (endpoint, name) = (&endpoint, name.as_str());
    let attempts = (0..).zip(addresses).map(|(rank, address)| async move {
        if rank > 0 {
            sleep(STAGGER * rank).await;
        }
        let resolved = resolve(address).await?.into_iter();
        first(resolved.map(|address| handshake(endpoint, address, name))).await
    });
    let silence = async {
        for _ in 0..SILENCE.div_duration_f32(TICK) as u32 {
            sleep(TICK).await;
        }
    };
    tokio::select! {
        biased;
        connected = first(attempts) => connected,
        () = silence => Err(CallError::Silent),
    }
}

async fn first(
    attempts: impl Iterator<Item = impl Future<Output = Result<Connection, CallError>>>,
) -> Result<Connection, CallError> {
    let mut attempts: FuturesUnordered<_> = attempts.collect();
    let mut failure = CallError::Connection("it has no address that can be dialled".to_owned());
    while let Some(attempt) = attempts.next().await {
        match attempt {
            Ok(connection) => return Ok(connection),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

async fn resolve(address: Address) -> Result<Vec<SocketAddr>, CallError> {
    match address {
        Address::Ip(address) => Ok(vec![address]),
        Address::Name { host, port } => match lookup_host((host.as_str(), port)).await {
            Ok(found) => Ok(found.take(MAX_RESOLVED).collect()),
            Err(cause) => Err(CallError::Connection(format!(
                "cannot resolve {host:?}: {cause}"
            ))),
        },
        _ => Ok(Vec::new()),
    }
}

async fn handshake(
    endpoint: &Endpoint,
    address: SocketAddr,
    name: &str,
) -> Result<Connection, CallError> {
    let connecting = endpoint
        .connect(address, name)
        .map_err(|cause| CallError::Connection(cause.to_string()))?;
    connecting.await.map_err(lost)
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
        // The peer wrote the reason.
        other => CallError::Connection(other.to_string().escape_debug().to_string()),
    }
}
