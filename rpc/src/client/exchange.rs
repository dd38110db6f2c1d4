//! One request on one connection, which notices a dead peer.

use std::time::Duration;

use bytes::Bytes;
use quinn::{Connection, ReadError, WriteError};
use tokio::time::{sleep, timeout};

use super::connect::{TICK, lost};
use crate::limits::SILENCE;
use crate::wire::codec;
use crate::wire::frame::{BUSY, Frame, FrameError, PROCEED, REPLY, Reader};
use crate::wire::protocol::Protocol;
use crate::{Backoff, CallError, PathRequest, PathResponse, Refusal, Reply, Request, Response};

/// The delays before a busy node is asked again.
const BUSY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(1));

/// An encoded request, which can be sent again without encoding it anew.
pub(super) struct EncodedRequest {
    frame: Frame,
    protocol: Protocol,
    deadline: Duration,
    longest_reply: usize,
}

impl EncodedRequest {
    pub(super) fn new(request: &Request, bodies: Vec<Bytes>) -> Result<Self, CallError> {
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

/// Sends one request about paths.
pub(super) async fn ask_path(
    connection: &Connection,
    request: PathRequest,
) -> Result<PathResponse, CallError> {
    let ask: EncodedRequest = EncodedRequest::new(&Request::Path(request), Vec::new())?;
    match call(connection, &ask).await?.response {
        Response::Path(response) => Ok(response),
        _ => Err(CallError::Malformed),
    }
}

pub(super) async fn call(
    connection: &Connection,
    ask: &EncodedRequest,
) -> Result<Reply, CallError> {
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
        let _ = send.set_priority(frame.lengths.priority(send.id()));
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
            send_probe(connection);
        } else {
            (heard, quiet) = (received(), Duration::ZERO);
        }
    }
}

/// Sends a packet that the peer must acknowledge, which also keeps the routers between them open.
pub(crate) fn send_probe(connection: &Connection) {
    let _ = connection.send_datagram(Bytes::from_static(&[0]));
}
