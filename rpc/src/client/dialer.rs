//! The calling end: a pool of connections, and requests that notice a dead peer.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Credentials, PublicKey};
use dhtfs_chord::{Address, Member, NodeId};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use quinn::{Connection, Endpoint, ReadError, WriteError};
use tokio::time::{sleep, timeout};

use super::connect::{TICK, connect, lost};
use crate::limits::SILENCE;
use crate::server::listener::CLOSE_TIMEOUT;
use crate::wire::codec;
use crate::wire::frame::{BUSY, Frame, FrameError, PROCEED, REPLY, Reader};
use crate::wire::protocol::Protocol;
use crate::{
    Backoff, CallError, EndpointError, Network, Refusal, Reply, Request, Response, Revoked,
    member_id, transport,
};

/// The delays before a busy node is asked again.
const BUSY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(1));

type Dial = Shared<BoxFuture<'static, Result<Connection, CallError>>>;

/// Calls the nodes of one ring over QUIC. Clones share their connections.
#[derive(Clone)]
pub struct Dialer {
    endpoint: Endpoint,
    pool: Arc<Mutex<HashMap<NodeId, Slot>>>,
    revoked: Revoked,
}

struct Slot {
    /// The newest record seen, so that a caller with an older one does not dial old addresses.
    member: Arc<Member>,
    dial: Dial,
}

impl Dialer {
    /// A dialer that presents `credentials`. Must be called within a tokio runtime.
    pub fn new(credentials: &Credentials) -> Result<Self, EndpointError> {
        Self::on(credentials.ring(), Some(credentials))
    }

    /// A dialer with no certificate, which can only present a ticket to `ring`.
    pub fn anonymous(ring: PublicKey) -> Result<Self, EndpointError> {
        Self::on(ring, None)
    }

    fn on(ring: PublicKey, credentials: Option<&Credentials>) -> Result<Self, EndpointError> {
        Ok(Self {
            endpoint: transport::dialling(ring, credentials)?,
            pool: Arc::default(),
            revoked: Revoked::new(ring),
        })
    }

    /// Sends one request to whichever node of the ring answers at one of `addresses`.
    pub async fn call_any(
        &self,
        addresses: Vec<Address>,
        request: Request,
    ) -> Result<Reply, CallError> {
        let ask = EncodedRequest::new(&request, Vec::new())?;
        let connection = connect(self.endpoint.clone(), None, addresses).await?;
        call(&connection, &ask).await
    }

    /// A new connection to `node` at `address`, outside the pool and with no protocol on it.
    pub async fn connect(
        &self,
        node: NodeId,
        address: SocketAddr,
    ) -> Result<Connection, CallError> {
        connect(
            self.endpoint.clone(),
            Some(node),
            vec![Address::Ip(address)],
        )
        .await
    }

    /// Whether a new connection to `member` succeeds.
    pub async fn can_reach(&self, member: &Member) -> bool {
        let addresses = member.addresses.clone();
        connect(self.endpoint.clone(), Some(member.id), addresses)
            .await
            .is_ok()
    }

    /// The members that this dialer will not call. It learns of its own revocation by itself.
    pub fn revoked(&self) -> &Revoked {
        &self.revoked
    }

    /// Closes every connection, so that the nodes can free what they hold for them.
    pub async fn close(&self) {
        self.endpoint.close(0u32.into(), b"");
        let _ = timeout(CLOSE_TIMEOUT, self.endpoint.wait_idle()).await;
    }

    async fn call_on(&self, dial: Dial, ask: &EncodedRequest) -> Result<Reply, CallError> {
        let connection = dial.await?;
        let reply = call(&connection, ask).await;
        reply.inspect_err(|_| self.revoked.learn_from(&connection))
    }

    /// The pooled connection to `member`, or a new one if there is none or its addresses have
    /// changed.
    fn dial(&self, mut member: Arc<Member>) -> Dial {
        let mut pool = self.pool.lock();
        if let Some(slot) = pool.get_mut(&member.id) {
            if member.version < slot.member.version {
                member = Arc::clone(&slot.member);
            }
            if member.addresses == slot.member.addresses && is_usable(&slot.dial) {
                slot.member = member;
                return slot.dial.clone();
            }
        }
        pool.retain(|_, slot| is_usable(&slot.dial));
        let node = member.id;
        let addresses = member.addresses.clone();
        let dial = connect(self.endpoint.clone(), Some(node), addresses);
        let dial = dial.boxed().shared();
        // The handshake ends, one way or the other, even if every caller loses interest.
        tokio::spawn(dial.clone());
        let slot = Slot {
            member,
            dial: dial.clone(),
        };
        pool.insert(node, slot);
        dial
    }
}

fn is_usable(dial: &Dial) -> bool {
    match dial.peek() {
        Some(Ok(connection)) => connection.close_reason().is_none(),
        Some(Err(_)) => false,
        None => true,
    }
}

impl Network for Dialer {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let dialer = self.clone();
        Box::pin(async move {
            if dialer.revoked.contains(member_id(to.id)) {
                return Err(CallError::Impostor);
            }
            let ask = EncodedRequest::new(&request, bodies)?;
            let dial = dialer.dial(Arc::clone(&to));
            let was_open = dial.peek().is_some();
            match dialer.call_on(dial, &ask).await {
                // The node may have restarted since the connection was last used.
                Err(CallError::Connection(_)) if was_open => {
                    dialer.call_on(dialer.dial(to), &ask).await
                }
                result => result,
            }
        })
    }
}

/// An encoded request, which can be sent again without encoding it anew.
struct EncodedRequest {
    frame: Frame,
    protocol: Protocol,
    deadline: Duration,
    longest_reply: usize,
}

impl EncodedRequest {
    fn new(request: &Request, bodies: Vec<Bytes>) -> Result<Self, CallError> {
        let class = request.class();
        let frame = Frame::new(class as u8, request, bodies);
        Ok(Self {
            frame: frame.map_err(|_| CallError::Refused(Refusal::TooLarge))?,
            protocol: request.protocol(),
            deadline: class.deadline(),
            longest_reply: request.longest_reply(),
        })
    }
}

async fn call(connection: &Connection, ask: &EncodedRequest) -> Result<Reply, CallError> {
    if ask.protocol > Protocol::V1 && ask.protocol > Protocol::of(connection) {
        return Err(CallError::OldNode);
    }
    let exchanged = tokio::select! {
        biased;
        exchanged = timeout(ask.deadline, retry_while_busy(connection, ask)) => exchanged,
        () = silence(connection) => {
            connection.close(0u32.into(), b"");
            return Err(CallError::Silent);
        }
    };
    let reply = exchanged
        .unwrap_or(Err(FrameError::Stalled))
        .map_err(|error| match error {
            FrameError::TooLarge | FrameError::Malformed => CallError::Malformed,
            FrameError::Stalled | FrameError::Busy => CallError::Deadline,
            FrameError::Read(ReadError::ConnectionLost(cause))
            | FrameError::Write(WriteError::ConnectionLost(cause)) => lost(cause),
            other => CallError::Connection(other.to_string()),
        })?;
    match reply.response {
        Response::Refused(refusal) => Err(CallError::Refused(refusal)),
        _ => Ok(reply),
    }
}

/// Sends the request, and again after a backoff each time that the node has no memory for it.
async fn retry_while_busy(
    connection: &Connection,
    ask: &EncodedRequest,
) -> Result<Reply, FrameError> {
    let mut backoff: Backoff = BUSY_BACKOFF;
    loop {
        match exchange(connection, ask).await {
            Err(FrameError::Read(ReadError::Reset(BUSY))) => sleep(backoff.next_delay()).await,
            result => return result,
        }
    }
}

async fn exchange(connection: &Connection, ask: &EncodedRequest) -> Result<Reply, FrameError> {
    let (mut send, stream) = connection.open_bi().await.map_err(WriteError::from)?;
    let mut reader = Reader(stream);
    let mut frame = ask.frame.clone();
    let mut early = None;
    // A long request sends only its prefix, and waits for the send permit. The node may instead
    // reply at once with a refusal.
    if frame.lengths.needs_send_permit() {
        match send.write_chunk(frame.prefix).await {
            Ok(()) | Err(WriteError::Stopped(_)) => {}
            Err(error) => return Err(error.into()),
        }
        early = Some(reader.tag().await?).filter(|&tag| tag != PROCEED);
        let _ = send.set_priority(frame.lengths.priority());
    } else {
        frame.rest.insert(0, frame.prefix);
    }
    let tag = match early {
        Some(tag) => tag,
        None => match send.write_all_chunks(&mut frame.rest).await {
            // A node that stops reading says why in its reply.
            Ok(()) | Err(WriteError::Stopped(_)) => {
                drop(send);
                reader.tag().await?
            }
            Err(error) => return Err(error.into()),
        },
    };
    if tag != REPLY {
        return Err(FrameError::Malformed);
    }
    let lengths = reader.lengths().await?;
    if lengths.total() > ask.longest_reply {
        return Err(FrameError::TooLarge);
    }
    let (header, bodies) = reader.rest(lengths).await?;
    let response = codec::decode(&header).map_err(|_| FrameError::Malformed)?;
    Ok(Reply { response, bodies })
}

/// Resolves once the peer has sent nothing for [`SILENCE`]. A slow peer still acknowledges the
/// probes, so it is not taken for a dead one. Ticks are counted rather than time, so that a
/// pause of this process does not count against the peer.
async fn silence(connection: &Connection) {
    let received = || connection.stats().udp_rx.datagrams;
    let mut heard = received();
    let mut quiet = Duration::ZERO;
    while quiet < SILENCE + 2 * connection.rtt().min(SILENCE) {
        sleep(TICK).await;
        if received() == heard {
            quiet += TICK;
            let _ = connection.send_datagram(Bytes::from_static(&[0]));
        } else {
            (heard, quiet) = (received(), Duration::ZERO);
        }
    }
}
