//! The accepting end: takes connections and requests within the limits, and hands them on.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Credentials, Peer};
use futures::future::BoxFuture;
use quinn::rustls::pki_types::CertificateDer;
use quinn::{Connection, Endpoint, Incoming, RecvStream, SendStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::budget::{Budget, Reservation, Share};
use crate::frame::{self, Frame, FrameError, PROCEED, REPLY, Reader};
use crate::limits::{
    CONNECTION_WINDOW_BYTES, DISK_DEADLINE, MAX_CONNECTIONS, MAX_STRANGER_BYTES, MAX_STRANGERS,
    STALL, STRANGER_LIFETIME,
};
use crate::message::Lane;
use crate::{EndpointError, Refusal, Reply, Request, Response, Revoked, codec, transport};

/// How long a closing endpoint waits for its farewells to go out.
pub(crate) const FAREWELL: Duration = Duration::from_millis(20);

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
        let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
        let host = Arc::new(Host {
            service,
            revoked: self.revoked,
            budget: Budget::new(),
            members: Semaphore::new(MAX_CONNECTIONS),
        });
        while let Some(incoming) = self.endpoint.accept().await {
            let crowded = strangers.available_permits() < MAX_STRANGERS / 2;
            if crowded && !incoming.remote_address_validated() {
                // Forged source addresses cannot answer a retry, so they take up no place.
                let _ = incoming.retry();
            } else if let Ok(place) = Arc::clone(&strangers).try_acquire_owned() {
                tokio::spawn(Arc::clone(&host).admit(incoming, place));
            } else {
                incoming.refuse();
            }
        }
    }

    /// Closes every connection, so that peers need not wait to find the node gone.
    pub async fn close(&self) {
        self.endpoint.close(0u32.into(), b"the node is stopping");
        let _ = timeout(FAREWELL, self.endpoint.wait_idle()).await;
    }
}

struct Host {
    service: Arc<dyn Service>,
    revoked: Revoked,
    budget: Budget,
    members: Semaphore,
}

impl Host {
    async fn admit(self: Arc<Self>, incoming: Incoming, stranger: OwnedSemaphorePermit) {
        let Ok(Ok(connection)) = timeout(STRANGER_LIFETIME, incoming).await else {
            return;
        };
        let Some(peer) = peer_of(&connection) else {
            let _ = timeout(STRANGER_LIFETIME, self.converse(&connection, None)).await;
            return connection.close(0u32.into(), b"no certificate");
        };
        drop(stranger);
        let Ok(_place) = self.members.try_acquire() else {
            return connection.close(0u32.into(), b"the node has too many connections");
        };
        connection.set_receive_window(CONNECTION_WINDOW_BYTES.into());
        tokio::select! {
            biased;
            () = self.revoked.enforce(peer.member, &connection) => {}
            () = self.converse(&connection, Some(peer)) => {}
        }
    }

    async fn converse(&self, connection: &Connection, caller: Option<Peer>) {
        let session = Arc::new(Session {
            service: Arc::clone(&self.service),
            share: self.budget.share(caller.map(|peer| peer.member)),
            caller,
        });
        loop {
            tokio::select! {
                streams = connection.accept_bi() => {
                    let Ok((send, receive)) = streams else { return };
                    tokio::spawn(Arc::clone(&session).exchange(send, receive));
                }
                probe = connection.read_datagram() => if probe.is_err() { return },
            }
        }
    }
}

fn peer_of(connection: &Connection) -> Option<Peer> {
    let identity = connection.peer_identity()?;
    Peer::of(identity.downcast_ref::<Vec<CertificateDer>>()?.first()?)
}

struct Session {
    service: Arc<dyn Service>,
    share: Arc<Share>,
    caller: Option<Peer>,
}

impl Session {
    async fn exchange(self: Arc<Self>, mut send: SendStream, receive: RecvStream) {
        let mut reserved = Vec::new();
        let received = self.receive(&mut send, receive, &mut reserved);
        let answer = match timeout(DISK_DEADLINE, received).await {
            Ok(Ok((request, bodies))) => {
                let service = Arc::clone(&self.service);
                service.handle(self.caller, request, bodies).await
            }
            Ok(Err(FrameError::TooLarge)) => Err(Refusal::TooLarge),
            _ => Err(Refusal::Malformed),
        };
        let reply = answer.unwrap_or_else(|refusal| Response::Refused(refusal).into());
        if !matches!(
            timeout(DISK_DEADLINE, respond(&mut send, reply)).await,
            Ok(Ok(()))
        ) {
            // A stream that is merely dropped would go on holding what it has not sent.
            let _ = send.reset(0u32.into());
        }
    }

    async fn receive(
        &self,
        send: &mut SendStream,
        stream: RecvStream,
        reserved: &mut Vec<Reservation>,
    ) -> Result<(Request, Vec<Bytes>), FrameError> {
        let mut reader = Reader {
            stream,
            patience: STALL,
        };
        let tag = usize::from(reader.tag().await?);
        let lane = *Lane::ALL.get(tag).ok_or(FrameError::Malformed)?;
        let lengths = reader.lengths().await?;
        if self.caller.is_none() && lengths.total() > MAX_STRANGER_BYTES {
            return Err(FrameError::TooLarge);
        }
        let memory = self.share.request(lane, lengths.total()).await;
        reserved.push(memory.ok_or(FrameError::TooLarge)?);
        if lengths.needs_leave() {
            frame::write(send, &mut [Bytes::from_static(&[PROCEED])], STALL).await?;
        }
        let (header, bodies) = reader.rest(lengths).await?;
        let request: Request = codec::decode(&header).map_err(|_| FrameError::Malformed)?;
        if request.lane() != lane {
            return Err(FrameError::Malformed);
        }
        if !request.is_within_limits() {
            return Err(FrameError::TooLarge);
        }
        if let Some(bytes) = request.reply_bytes().filter(|_| self.caller.is_some()) {
            reserved.push(self.share.reply(bytes).await.ok_or(FrameError::TooLarge)?);
        }
        Ok((request, bodies))
    }
}

/// Sends the reply and waits until the peer has it, for until then it takes up memory.
async fn respond(send: &mut SendStream, reply: Reply) -> Result<(), FrameError> {
    let too_large = Response::Refused(Refusal::TooLarge);
    let mut frame = Frame::new(REPLY, &reply.response, reply.bodies)
        .or_else(|_| Frame::new(REPLY, &too_large, Vec::new()))?;
    frame.rest.insert(0, frame.prefix);
    frame::write(send, &mut frame.rest, STALL).await?;
    let _ = send.finish();
    let _ = send.stopped().await;
    Ok(())
}
