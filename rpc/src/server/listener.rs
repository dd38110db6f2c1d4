//! The accepting end: takes connections within the limits, and hands them on.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use dhtfs_certs::{Credentials, MemberId, Peer};
use futures::future::BoxFuture;
use quinn::rustls::pki_types::CertificateDer;
use quinn::{Connection, Incoming};
use tokio::time::{sleep, timeout};

use super::budget::Budget;
use super::connection_limiter::{ConnectionLimiter, Permit};
use super::exchange::Session;
use crate::limits::{
    MAX_CONNECTIONS, MAX_CONNECTIONS_PER_MEMBER, MAX_HANDSHAKES, STRANGER_LIFETIME,
};
use crate::relay::switchboard::Switchboard;
use crate::transport::Endpoint;
use crate::udp::interfaces::path_to;
use crate::udp::limits::Limits;
use crate::udp::packet::direct_address;
use crate::wire::protocol::Protocol;
use crate::{Dialer, EndpointError, PathKind, Rates, Refusal, Reply, Request, Revoked};

/// How long a closing endpoint waits for its close frames to go out.
pub(crate) const CLOSE_TIMEOUT: Duration = Duration::from_millis(20);

/// What answers requests.
pub trait Service: Send + Sync + 'static {
    /// Answers a request from `caller`, who is `None` without a certificate.
    fn handle(
        self: Arc<Self>,
        caller: Option<Peer>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, Refusal>>;

    /// Why a peer that speaks only `dhtfs/1` may not send `request`, if it may not. Its connection is
    /// closed with this text, since that protocol has no refusal that could carry one.
    fn excludes_old_peer(&self, _caller: Option<Peer>, _request: &Request) -> Option<String> {
        None
    }
}

/// A node's UDP port.
#[derive(Clone)]
pub struct Listener {
    own: MemberId,
    endpoint: Endpoint,
    dialer: Dialer,
    revoked: Revoked,
}

impl Listener {
    /// Binds `address`. Must be called within a tokio runtime.
    pub fn bind(address: SocketAddr, credentials: &Credentials) -> Result<Self, EndpointError> {
        let endpoint: Endpoint = Endpoint::listening(address, credentials)?;
        let dialer: Dialer = Dialer::on(endpoint.clone(), credentials.ring(), Some(credentials))?;
        Ok(Self {
            own: credentials.id(),
            endpoint,
            revoked: dialer.revoked().clone(),
            dialer,
        })
    }

    /// The dialer that calls from this port.
    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Limits all the traffic of the port and its dialer, but for that with its own home's commands.
    pub fn limit(&self, rates: Rates) {
        self.endpoint.socket.limits.set(rates);
    }

    /// Has it close the connections of the members in `revoked`, now and whenever that grows.
    pub fn shutting_out(self, revoked: Revoked) -> Self {
        Self { revoked, ..self }
    }

    /// The address bound, with the real port.
    pub fn address(&self) -> io::Result<SocketAddr> {
        Ok(self.endpoint.socket.bound())
    }

    /// Has `service` answer requests until [`close`](Self::close).
    pub async fn serve(self, service: Arc<dyn Service>) {
        let handshakes = ConnectionLimiter::new(MAX_HANDSHAKES, MAX_HANDSHAKES);
        let host = Arc::new(Host {
            endpoint: self.endpoint.clone(),
            service,
            own: self.own,
            limits: Arc::clone(&self.endpoint.socket.limits),
            switchboard: Arc::new(Switchboard::new(self.own, self.dialer)),
            revoked: self.revoked,
            budget: Budget::new(),
            limiter: ConnectionLimiter::new(MAX_CONNECTIONS, MAX_CONNECTIONS_PER_MEMBER),
            decoding: Arc::default(),
        });
        while let Some(incoming) = self.endpoint.quic.accept().await {
            if handshakes.taken() >= MAX_HANDSHAKES / 2 && !incoming.remote_address_validated() {
                // Under load, ask for a QUIC retry: a forged source address cannot answer it, and
                // so evicts no real handshake.
                let _ = incoming.retry();
            } else {
                tokio::spawn(Arc::clone(&host).admit(incoming, handshakes.take(None)));
            }
        }
    }

    /// Closes every connection, so that peers need not wait to find the node gone.
    pub async fn close(&self) {
        self.endpoint
            .quic
            .close(0u32.into(), b"the node is stopping");
        let _ = timeout(CLOSE_TIMEOUT, self.endpoint.quic.wait_idle()).await;
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Listener({})", self.endpoint.socket.bound())
    }
}

struct Host {
    endpoint: Endpoint,
    service: Arc<dyn Service>,
    own: MemberId,
    limits: Arc<Limits>,
    switchboard: Arc<Switchboard>,
    revoked: Revoked,
    budget: Budget,
    limiter: ConnectionLimiter,
    decoding: Arc<tokio::sync::Mutex<()>>,
}

impl Host {
    async fn admit(self: Arc<Self>, incoming: Incoming, handshake: Permit) {
        let connection = tokio::select! {
            biased;
            () = handshake.evicted() => return,
            connected = timeout(STRANGER_LIFETIME, async { self.endpoint.accept(incoming)?.await }) => match connected {
                Ok(Ok(connection)) => connection,
                _ => return,
            },
        };
        drop(handshake);
        let caller = peer_of(&connection);
        let member = caller.map(|peer| peer.member);
        let permit = self.limiter.take(member);
        let is_own_command: bool = member == Some(self.own)
            && direct_address(&connection).is_some_and(|it| path_to(it.ip()) == PathKind::Local);
        let _exemption = is_own_command.then(|| self.limits.exempt(connection.remote_address()));
        let session = Arc::new(Session {
            connection: connection.clone(),
            protocol: Protocol::of(&connection),
            caller,
            service: Arc::clone(&self.service),
            switchboard: Arc::clone(&self.switchboard),
            share: self.budget.share(member),
            decoding: Arc::clone(&self.decoding),
            window: Default::default(),
        });
        // A member may stay until it is revoked, a stranger only for a short time.
        let welcome = async {
            match member {
                Some(member) => self.revoked.enforce(member, &connection).await,
                None => {
                    sleep(STRANGER_LIFETIME).await;
                    connection.close(0u32.into(), b"no certificate");
                }
            }
        };
        tokio::select! {
            biased;
            () = welcome => {}
            () = permit.evicted() => connection.close(0u32.into(), b"too many connections"),
            () = accept_requests(session, &permit) => {}
        }
    }
}

async fn accept_requests(session: Arc<Session>, permit: &Permit) {
    let connection = &session.connection;
    loop {
        tokio::select! {
            streams = connection.accept_bi() => {
                let Ok((send, receive)) = streams else { return };
                permit.touch();
                match Arc::clone(&session).start(send, receive) {
                    // A stranger's requests are taken one at a time.
                    Some(exchange) if session.caller.is_none() => drop(exchange.await),
                    _ => {}
                }
            }
            probe = connection.read_datagram() => if probe.is_err() { return },
        }
    }
}

fn peer_of(connection: &Connection) -> Option<Peer> {
    let identity = connection.peer_identity()?;
    Peer::of(identity.downcast_ref::<Vec<CertificateDer>>()?.first()?)
}
