//! Serving one request: reading it within the memory budget, and sending its reply.
//!
//! What a peer sends is read at once or refused, and never left in QUIC's buffers. So a request
//! that waits for memory holds up no other on its connection.

use std::sync::Arc;

use bytes::Bytes;
use dhtfs_certs::Peer;
use quinn::{Connection, RecvStream, SendStream};
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::budget::{Reservation, Share};
use super::window::Window;
use crate::client::connect::TICK;
use crate::limits::{
    DISK_DEADLINE, MAX_STRANGER_BYTES, MAX_UNANNOUNCED_BYTES, MIN_CHARGE_BYTES, STALL, STALL_BYTES,
    WAITING_CHARGE_BYTES,
};
use crate::relay::switchboard::Switchboard;
use crate::wire::codec;
use crate::wire::frame::{BUSY, Frame, FrameError, Lengths, PROCEED, REPLY, Reader, Source};
use crate::wire::message::RequestClass;
use crate::wire::protocol::Protocol;
use crate::{Refusal, Reply, Request, Response, Service};

/// What the requests of one connection have in common.
pub(crate) struct Session {
    pub(crate) connection: Connection,
    pub(crate) protocol: Protocol,
    pub(crate) caller: Option<Peer>,
    pub(crate) service: Arc<dyn Service>,
    pub(crate) switchboard: Arc<Switchboard>,
    pub(crate) share: Arc<Share>,
    /// A node-wide lock for decoding long headers, each of which can expand to many times its
    /// length before it is found to be over the limits.
    pub(crate) decoding: Arc<Mutex<()>>,
    pub(crate) window: Window,
}

/// The memory that one request has, until its reply has arrived.
struct Memory {
    wait_queue: Vec<Reservation>,
    working: Vec<Reservation>,
}

impl Session {
    /// Starts on a request, unless too many are waiting.
    pub(crate) fn start(
        self: Arc<Self>,
        mut send: SendStream,
        receive: RecvStream,
    ) -> Option<JoinHandle<()>> {
        let Some(place) = self.share.wait_queue(WAITING_CHARGE_BYTES) else {
            let _ = send.reset(BUSY);
            return None;
        };
        Some(tokio::spawn(async move {
            let mut memory = Memory {
                wait_queue: vec![place],
                working: Vec::new(),
            };
            // A stream that is merely dropped would go on holding what it has not sent.
            let _ = match self.exchange(&mut send, receive, &mut memory).await {
                Ok(()) => Ok(()),
                Err(FrameError::Busy) => send.reset(BUSY),
                Err(_) => send.reset(0u32.into()),
            };
        }))
    }

    async fn exchange(
        &self,
        send: &mut SendStream,
        receive: RecvStream,
        memory: &mut Memory,
    ) -> Result<(), FrameError> {
        let refused = |refusal| Reply::from(Response::Refused(refusal));
        let (request, bodies) = match self.receive(send, Reader(receive), memory).await {
            Ok(received) => received,
            Err(error) => {
                let refusal = match error {
                    FrameError::TooLarge => Refusal::TooLarge,
                    FrameError::Malformed => Refusal::Malformed,
                    error => return Err(error),
                };
                memory.working.clear();
                return self.respond(send, frame_of(refused(refusal))?).await;
            }
        };
        memory.wait_queue.clear();
        let class = request.class();
        if self.protocol == Protocol::V1 {
            if let Some(reason) = self.service.excludes_old_peer(self.caller, &request) {
                self.connection.close(0u32.into(), reason.as_bytes());
                return Ok(());
            }
        } else {
            self.switchboard
                .note(&self.connection, self.caller, &request);
        }
        let frame = frame_of(self.answer(request, bodies).await.unwrap_or_else(refused))?;
        // A long control reply is charged now. The replies of other classes are in proportion to
        // their requests, or had memory reserved for them.
        if class == RequestClass::Control && frame.lengths.total() > MIN_CHARGE_BYTES {
            let excess = self.share.excess(class, frame.lengths.total());
            memory.working.push(excess.ok_or(FrameError::Busy)?);
        }
        self.respond(send, frame).await
    }

    async fn answer(&self, request: Request, bodies: Vec<Bytes>) -> Result<Reply, Refusal> {
        let Request::Path(request) = request else {
            return Arc::clone(&self.service)
                .handle(self.caller, request, bodies)
                .await;
        };
        let answer = self
            .switchboard
            .answer(&self.connection, self.caller, request);
        Ok(Response::Path(answer.await?).into())
    }

    async fn receive(
        &self,
        send: &mut SendStream,
        mut reader: Reader<RecvStream>,
        memory: &mut Memory,
    ) -> Result<(Request, Vec<Bytes>), FrameError> {
        let (class, lengths) = self.with_stall_timeout(read_prefix(&mut reader)).await?;
        if self.caller.is_none() && lengths.total() > MAX_STRANGER_BYTES {
            return Err(FrameError::TooLarge);
        }
        let reservation = self.share.request(class, lengths);
        // A long request gets its memory first and then a send permit; bytes that come before the
        // permit break the protocol. A short one is read at once, into the wait queue's memory.
        let (header, bodies) = if lengths.needs_send_permit() {
            memory.working.push(tokio::select! {
                biased;
                _ = reader.has_more() => return Err(FrameError::Malformed),
                reserved = reservation => reserved.ok_or(FrameError::TooLarge)?,
            });
            let credit = self.window.extend(&self.connection, lengths.total());
            let rest = self.with_stall_timeout(async {
                send.write_all(&[PROCEED]).await?;
                reader.rest(lengths).await
            });
            rest.await.inspect(|_| credit.used())?
        } else {
            let place = self.share.wait_queue(lengths.total());
            memory.wait_queue.push(place.ok_or(FrameError::Busy)?);
            let rest = self.with_stall_timeout(reader.rest(lengths)).await?;
            memory.working.push(while_wanted(send, reservation).await?);
            rest
        };
        let request = {
            let _turn = if header.len() > MAX_UNANNOUNCED_BYTES {
                Some(self.decoding.lock().await)
            } else {
                None
            };
            decode_request(class, header)?
        };
        // Only a request of a later version gets a response of that version.
        if request.protocol() > self.protocol {
            return Err(FrameError::Malformed);
        }
        if let Some(bytes) = request.reply_bytes().filter(|_| self.caller.is_some()) {
            let reserved = while_wanted(send, self.share.reply(bytes)).await?;
            memory.working.push(reserved);
        }
        Ok((request, bodies))
    }

    /// Sends the reply and waits until the peer has it, for until then it takes up memory.
    async fn respond(&self, send: &mut SendStream, mut frame: Frame) -> Result<(), FrameError> {
        frame.rest.insert(0, frame.prefix);
        let _ = send.set_priority(frame.lengths.priority(send.id()));
        let sent = self.with_stall_timeout(async {
            send.write_all_chunks(&mut frame.rest).await?;
            let _ = send.finish();
            let _ = send.stopped().await;
            Ok(())
        });
        sent.await
    }

    /// Runs `step`, which waits on the peer, and closes the connection if the peer stalls.
    async fn with_stall_timeout<T>(
        &self,
        step: impl Future<Output = Result<T, FrameError>>,
    ) -> Result<T, FrameError> {
        tokio::select! {
            biased;
            done = step => done,
            _ = timeout(DISK_DEADLINE, stall(&self.connection)) => {
                self.connection.close(0u32.into(), b"a message was too slow");
                Err(FrameError::Stalled)
            }
        }
    }
}

/// The class and the lengths that a request starts with.
pub(crate) async fn read_prefix(
    reader: &mut Reader<impl Source>,
) -> Result<(RequestClass, Lengths), FrameError> {
    let tag = usize::from(reader.tag().await?);
    let class = *RequestClass::ALL.get(tag).ok_or(FrameError::Malformed)?;
    Ok((class, reader.lengths().await?))
}

/// The request in `header`, if it belongs in `class` and is within the limits.
pub(crate) fn decode_request(class: RequestClass, header: Vec<u8>) -> Result<Request, FrameError> {
    match codec::decode::<Request>(&header) {
        Ok(request) if !request.is_within_limits() => Err(FrameError::TooLarge),
        Ok(request) if request.class() == class => Ok(request),
        _ => Err(FrameError::Malformed),
    }
}

fn frame_of(reply: Reply) -> Result<Frame, FrameError> {
    let too_large = Response::Refused(Refusal::TooLarge);
    Frame::new(REPLY, &reply.response, reply.bodies)
        .or_else(|_| Frame::new(REPLY, &too_large, Vec::new()))
}

/// Waits for memory, unless the caller loses interest first.
async fn while_wanted(
    send: &SendStream,
    reservation: impl Future<Output = Option<Reservation>>,
) -> Result<Reservation, FrameError> {
    tokio::select! {
        biased;
        reserved = reservation => reserved.ok_or(FrameError::TooLarge),
        _ = send.stopped() => Err(FrameError::Stalled),
    }
}

/// Resolves once the connection has carried too little for [`STALL`]. The whole connection is
/// measured, since on a slow link one stream may wait long for its turn. Ticks are counted rather
/// than time, so that a pause of this process does not count against the peer.
async fn stall(connection: &Connection) {
    let carried = || {
        let stats = connection.stats();
        stats.udp_rx.bytes + stats.udp_tx.bytes - stats.path.lost_bytes.min(stats.udp_tx.bytes)
    };
    loop {
        let before = carried();
        for _ in 0..STALL.div_duration_f32(4 * TICK) as u32 {
            sleep(4 * TICK).await;
        }
        if carried() < before + STALL_BYTES {
            return;
        }
    }
}
