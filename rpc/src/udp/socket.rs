//! The UDP socket under a QUIC endpoint.
//!
//! It wraps and unwraps the packets of relayed connections, passes on those of the circuits that
//! this node relays, and applies the [`Limits`]. Plain QUIC packets pass without a copy.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};

use parking_lot::{Mutex, RwLock};
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};
use socket2::{Domain, SockRef, Type};
use tokio::sync::mpsc;

use super::limits::{Limits, Stage};
use super::packet::{
    OpenerToken, Packet, TUNNEL_HEADER_BYTES, as_v6, canonical, tunnel_address, tunnel_of,
};
use crate::relay::circuits::{Circuits, Hop};
use crate::transport::MAX_LOOPBACK_PAYLOAD;

/// What the kernel takes in one call, as one datagram to be cut into segments.
const MAX_SEND_BYTES: usize = 65_000;
const BUFFER_BYTES: usize = 4 << 20;
/// Packets that wait for the endpoint to take them.
const MAX_INBOX: usize = 4096;
/// Batches read in one poll while none has anything for the endpoint, so that a busy relay's other
/// tasks get their turn.
const MAX_BATCHES: usize = 8;
/// Openers that have arrived and not been looked at, for one token.
const MAX_OPENERS: usize = 8;

pub(crate) struct Socket {
    this: Weak<Self>,
    inner: Arc<dyn AsyncUdpSocket>,
    /// The same socket, for its options.
    raw: UdpSocket,
    bound: SocketAddr,
    /// Held for writing while the socket's time to live is lowered for an opener.
    ttl: RwLock<()>,
    inbox: Mutex<Inbox>,
    expected: Mutex<HashMap<OpenerToken, mpsc::Sender<SocketAddr>>>,
    pub(crate) circuits: Circuits,
    pub(crate) limits: Arc<Limits>,
}

/// One UDP packet, in either direction.
pub(crate) struct Datagram {
    pub(crate) peer: SocketAddr,
    /// Which of this machine's addresses it uses, if that is known.
    local_ip: Option<IpAddr>,
    pub(crate) bytes: Vec<u8>,
}

#[derive(Default)]
struct Inbox {
    packets: VecDeque<Datagram>,
    endpoint: Option<Waker>,
}

impl Socket {
    pub(crate) fn bind(address: SocketAddr, limits: Arc<Limits>) -> io::Result<Arc<Self>> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        // Smaller buffers only cost speed, so a system that refuses these is no reason to stop.
        let _ = socket.set_recv_buffer_size(BUFFER_BYTES);
        let _ = socket.set_send_buffer_size(BUFFER_BYTES);
        socket.bind(&address.into())?;
        let raw: UdpSocket = socket.into();
        let bound: SocketAddr = raw.local_addr()?;
        let inner: Arc<dyn AsyncUdpSocket> = TokioRuntime.wrap_udp_socket(raw.try_clone()?)?;
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            inner,
            raw,
            bound,
            ttl: RwLock::default(),
            inbox: Mutex::default(),
            expected: Mutex::default(),
            circuits: Circuits::default(),
            limits,
        }))
    }

    /// The address bound, with the real port.
    pub(crate) fn bound(&self) -> SocketAddr {
        self.bound
    }

    /// Sends an opener that dies after `hops` routers, or else goes all the way. It may be lost.
    pub(crate) fn send_opener(&self, to: SocketAddr, token: OpenerToken, hops: Option<u32>) {
        let mut bytes: Vec<u8> = Vec::new();
        Packet::Opener(token).append_to(&mut bytes);
        let options: SockRef = SockRef::from(&self.raw);
        let _alone = self.ttl.write();
        let send = || -> io::Result<()> {
            let usual: u32 = options.ttl_v4()?;
            options.set_ttl_v4(hops.unwrap_or(usual))?;
            let sent: io::Result<usize> = self.raw.send_to(&bytes, self.for_kernel(to));
            options.set_ttl_v4(usual).and(sent.map(drop))
        };
        if let Err(cause) = send() {
            tracing::debug!(%to, %cause, "cannot send an opener");
        }
    }

    /// The addresses from which openers with `token` arrive, for as long as the receiver is kept.
    pub(crate) fn expect_openers(&self, token: OpenerToken) -> mpsc::Receiver<SocketAddr> {
        let (sender, receiver) = mpsc::channel(MAX_OPENERS);
        let mut expected = self.expected.lock();
        expected.retain(|_, sender| !sender.is_closed());
        expected.insert(token, sender);
        receiver
    }

    /// Goes on with a packet that has waited at `stage`.
    pub(super) fn resume(&self, stage: Stage, datagram: Datagram) {
        match stage {
            Stage::Download => self.sort(datagram),
            Stage::Relay if self.limits.applies(Stage::Upload, datagram.peer) => {
                self.delay(Stage::Upload, datagram);
            }
            Stage::Relay | Stage::Upload => self.send_or_drop(&datagram),
        }
    }

    fn delay(&self, stage: Stage, datagram: Datagram) {
        self.limits.delay(stage, self.this.clone(), datagram);
    }

    fn for_kernel(&self, address: SocketAddr) -> SocketAddr {
        if self.bound.is_ipv6() {
            as_v6(address).into()
        } else {
            canonical(address)
        }
    }

    fn send(&self, transmit: &Transmit) -> io::Result<()> {
        let _usual_ttl = self.ttl.read();
        let destination: SocketAddr = self.for_kernel(transmit.destination);
        let segment: usize = transmit
            .segment_size
            .unwrap_or(transmit.contents.len())
            .max(1);
        let mut parts = transmit
            .contents
            .chunks((MAX_SEND_BYTES / segment).max(1) * segment);
        let send = |contents: &[u8]| {
            let segment_size: Option<usize> =
                transmit.segment_size.filter(|&size| size < contents.len());
            self.inner.try_send(&Transmit {
                destination,
                contents,
                segment_size,
                ..*transmit
            })
        };
        send(parts.next().unwrap_or_default())?;
        // After an error QUIC would send the first part again, so the rest counts as lost.
        let _ = parts.try_for_each(send);
        Ok(())
    }

    fn send_or_drop(&self, datagram: &Datagram) {
        let _ = self.send(&Transmit {
            destination: datagram.peer,
            ecn: None,
            contents: &datagram.bytes,
            segment_size: None,
            src_ip: datagram.local_ip,
        });
    }

    fn send_within_limit(&self, transmit: &Transmit) -> io::Result<()> {
        if !self.limits.applies(Stage::Upload, transmit.destination) {
            return self.send(transmit);
        }
        for segment in segments(transmit.contents, transmit.segment_size) {
            let datagram: Datagram = Datagram {
                peer: transmit.destination,
                local_ip: transmit.src_ip,
                bytes: segment.to_vec(),
            };
            self.delay(Stage::Upload, datagram);
        }
        Ok(())
    }

    fn receive(&self, datagram: Datagram) {
        let is_for_own_home = || match Packet::parse(&datagram.bytes) {
            Some(Packet::Tunnel(circuit, _)) => self.circuits.is_of_own_home(circuit),
            _ => false,
        };
        if self.limits.applies(Stage::Download, datagram.peer) && !is_for_own_home() {
            self.delay(Stage::Download, datagram);
        } else {
            self.sort(datagram);
        }
    }

    /// Hands a packet that has arrived to whoever it is for.
    fn sort(&self, mut datagram: Datagram) {
        match Packet::parse(&datagram.bytes) {
            Some(Packet::Quic(_)) => self.deliver(datagram),
            Some(Packet::Tunnel(circuit, inner)) => {
                if let Some(hop) = self.circuits.next_hop(circuit, datagram.peer, inner.len()) {
                    return self.relay(hop, datagram.bytes);
                }
                // This socket is an end of the circuit. QUIC sees one more peer, who must prove who
                // it is like any other, so the packet's sender need not be trusted.
                datagram.peer = tunnel_address(datagram.peer, circuit);
                datagram.bytes.drain(..TUNNEL_HEADER_BYTES);
                self.deliver(datagram);
            }
            Some(Packet::Opener(token)) => {
                if let Some(sender) = self.expected.lock().get(&token) {
                    let _ = sender.try_send(canonical(datagram.peer));
                }
            }
            None => {}
        }
    }

    fn relay(&self, hop: Hop, bytes: Vec<u8>) {
        let datagram: Datagram = Datagram {
            peer: hop.to,
            local_ip: hop.local_ip,
            bytes,
        };
        if hop.is_of_own_home {
            self.send_or_drop(&datagram);
        } else if self.limits.applies(Stage::Relay, datagram.peer) {
            self.delay(Stage::Relay, datagram);
        } else {
            self.resume(Stage::Relay, datagram);
        }
    }

    fn deliver(&self, datagram: Datagram) {
        let inbox: &mut Inbox = &mut self.inbox.lock();
        if inbox.packets.len() < MAX_INBOX {
            inbox.packets.push_back(datagram);
        }
        if let Some(endpoint) = inbox.endpoint.take() {
            endpoint.wake();
        }
    }

    /// Moves waiting packets into `buffers`, and says how many.
    fn take_inbox(
        &self,
        cx: &Context,
        buffers: &mut [IoSliceMut],
        metas: &mut [RecvMeta],
    ) -> usize {
        let inbox: &mut Inbox = &mut self.inbox.lock();
        let count: usize = inbox.packets.len().min(buffers.len()).min(metas.len());
        for ((datagram, buffer), meta) in inbox.packets.drain(..count).zip(buffers).zip(metas) {
            let len: usize = datagram.bytes.len().min(buffer.len());
            buffer[..len].copy_from_slice(&datagram.bytes[..len]);
            *meta = RecvMeta {
                addr: datagram.peer,
                len,
                stride: len,
                ecn: None,
                dst_ip: datagram.local_ip,
            };
        }
        inbox.endpoint = (count == 0).then(|| cx.waker().clone());
        count
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Arc::clone(&self.inner).create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let Some((relay, circuit)) = tunnel_of(transmit.destination) else {
            return self.send_within_limit(transmit);
        };
        let mut wrapped: Vec<u8> = Vec::with_capacity(2 * transmit.contents.len());
        for segment in segments(transmit.contents, transmit.segment_size) {
            Packet::Tunnel(circuit, segment).append_to(&mut wrapped);
        }
        self.send_within_limit(&Transmit {
            destination: relay,
            ecn: None,
            contents: &wrapped,
            segment_size: (transmit.segment_size).map(|size| size + TUNNEL_HEADER_BYTES),
            src_ip: transmit.src_ip,
        })
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        for _ in 0..MAX_BATCHES {
            let waiting: usize = self.take_inbox(cx, buffers, metas);
            if waiting > 0 {
                return Poll::Ready(Ok(waiting));
            }
            let count: usize = ready!(self.inner.poll_recv(cx, buffers, metas))?;
            for meta in &mut metas[..count] {
                meta.addr = as_v6(meta.addr).into();
            }
            // With receive offload, one buffer may hold packets of different kinds.
            let packets = || {
                let filled = metas[..count].iter().zip(buffers.iter());
                filled.flat_map(|(meta, buffer)| {
                    segments(&buffer[..meta.len], Some(meta.stride)).map(move |it| (meta, it))
                })
            };
            let is_plain = |(meta, bytes): (&RecvMeta, &[u8])| {
                matches!(Packet::parse(bytes), Some(Packet::Quic(_)))
                    && !self.limits.applies(Stage::Download, meta.addr)
            };
            if packets().all(is_plain) {
                return Poll::Ready(Ok(count));
            }
            for (meta, bytes) in packets() {
                self.receive(Datagram {
                    peer: meta.addr,
                    local_ip: meta.dst_ip,
                    bytes: bytes.to_vec(),
                });
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(as_v6(self.bound).into())
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        // QUIC makes each buffer this many times its longest packet, and the kernel joins no more
        // packets than fit one send.
        (self.inner.max_receive_segments())
            .min((64usize << 10).div_ceil(MAX_LOOPBACK_PAYLOAD.into()))
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Socket({})", self.bound)
    }
}

/// The packets in a buffer that may hold several of one `size`.
fn segments(bytes: &[u8], size: Option<usize>) -> impl Iterator<Item = &[u8]> {
    bytes.chunks(size.unwrap_or(bytes.len()).max(1))
}
