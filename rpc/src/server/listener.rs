//! The accepting end: takes connections within the limits, and hands them on.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Credentials, Peer};
use futures::future::BoxFuture;
use quinn::rustls::pki_types::CertificateDer;
use quinn::{Connection, Endpoint, Incoming};
use tokio::time::{sleep, timeout};

use super::budget::Budget;
use super::connection_limiter::{ConnectionLimiter, Permit};
use super::exchange::Session;
use crate::limits::{
    MAX_CONNECTIONS, MAX_CONNECTIONS_PER_MEMBER, MAX_HANDSHAKES, STRANGER_LIFETIME,
};
use crate::wire::protocol::Protocol;
use crate::{EndpointError, Refusal, Reply, Request, Revoked, transport};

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
}

/// A node's UDP port.
#[derive(Clone, Debug)]
pub struct Listener {
    endpoint: Endpoint,
    revoked: Revoked,
}

impl Listener {
    /// Binds `address`. Must be called within a tokio runtime.
    pub fn bind(address: SocketAddr, credentials: &Credentials) -> Result<Self, EndpointError> {
        let endpoint = transport::listening(address, credentials)?;
        let revoked = Revoked::new(credentials.ring());
        Ok(Self { endpoint, revoked })
    }

    /// Has it close the connections of the members in `revoked`, now and whenever that grows.
    pub fn shutting_out(self, revoked: Revoked) -> Self {
        Self { revoked, ..self }
    }

    /// The address bound, with the real port.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.endpoint.local_addr()
    }

    /// Has `service` answer requests until [`close`](Self::close).
    pub async fn serve(self, service: Arc<dyn Service>) {
        let handshakes = ConnectionLimiter::new(MAX_HANDSHAKES, MAX_HANDSHAKES);
        let host = Arc::new(Host {
            service,
            revoked: self.revoked,
            budget: Budget::new(),
            limiter: ConnectionLimiter::new(MAX_CONNECTIONS, MAX_CONNECTIONS_PER_MEMBER),
            decoding: Arc::default(),
        });
        while let Some(incoming) = self.endpoint.accept().await {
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
        self.endpoint.close(0u32.into(), b"the node is stopping");
        let _ = timeout(CLOSE_TIMEOUT, self.endpoint.wait_idle()).await;
    }
}

struct Host {
    service: Arc<dyn Service>,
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
            connected = timeout(STRANGER_LIFETIME, incoming) => match connected {
                Ok(Ok(connection)) => connection,
                _ => return,
            },
        };
        drop(handshake);
        let caller = peer_of(&connection);
        let member = caller.map(|peer| peer.member);
        let permit = self.limiter.take(member);
        let session = Arc::new(Session {
            connection: connection.clone(),
            protocol: Protocol::of(&connection),
            caller,
            service: Arc::clone(&self.service),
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
