//! A UDP relay on loopback that delays every packet, both ways.
//!
//! It moves packets in the kernel's batches (GRO and GSO), to leave the CPU to what is measured.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::SockRef;

use crate::Result;

/// Batches on their way. Beyond this they are dropped, as a router would.
const QUEUE: usize = 8192;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
/// How soon a thread notices that the relay was dropped.
const GLANCE: Duration = Duration::from_millis(200);

/// Passes what arrives at `front` on to `back`, and the answers the other way, until dropped.
pub struct Relay {
    pub front: SocketAddr,
    /// A free address for the server to listen on.
    pub back: SocketAddr,
    stopped: Arc<AtomicBool>,
}

struct Port {
    socket: UdpSocket,
    state: UdpSocketState,
}

struct Batch {
    bytes: Vec<u8>,
    segment: usize,
    arrived: Instant,
}

type Line = SyncSender<(Batch, Arc<Port>, SocketAddr)>;

impl Relay {
    pub fn start(round_trip: Duration) -> Result<Self> {
        let port = Port::open()?;
        let relay = Self {
            front: port.socket.local_addr()?,
            back: Port::open()?.socket.local_addr()?,
            stopped: Arc::default(),
        };
        let back = relay.back;
        let stopped = Arc::clone(&relay.stopped);
        let line = delay_line(round_trip / 2);
        thread::spawn(move || {
            let mut ports: HashMap<SocketAddr, Arc<Port>> = HashMap::new();
            port.receive(&stopped, |batch, client| {
                let own = match ports.entry(client) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => {
                        let own = new.insert(Port::open()?);
                        let inner = Arc::clone(own);
                        let outer = Arc::clone(&port);
                        let stopped = Arc::clone(&stopped);
                        let line = line.clone();
                        thread::spawn(move || {
                            inner.receive(&stopped, |answer, _| {
                                let _ = line.try_send((answer, Arc::clone(&outer), client));
                                Ok(())
                            })
                        });
                        own
                    }
                };
                let _ = line.try_send((batch, Arc::clone(own), back));
                Ok(())
            })
        });
        Ok(relay)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Relaxed);
    }
}

fn delay_line(delay: Duration) -> Line {
    let (line, queue): (Line, _) = mpsc::sync_channel(QUEUE);
    thread::spawn(move || {
        for (batch, port, destination) in queue {
            thread::sleep(delay.saturating_sub(batch.arrived.elapsed()));
            let transmit = Transmit {
                destination,
                ecn: None,
                contents: &batch.bytes,
                segment_size: (batch.segment < batch.bytes.len()).then_some(batch.segment),
                src_ip: None,
            };
            let _ = port.state.send((&port.socket).into(), &transmit);
        }
    });
    line
}

impl Port {
    fn open() -> io::Result<Arc<Self>> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        let state = UdpSocketState::new((&socket).into())?;
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(GLANCE))?;
        SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
        Ok(Arc::new(Self { socket, state }))
    }

    fn receive(
        &self,
        stopped: &AtomicBool,
        mut pass_on: impl FnMut(Batch, SocketAddr) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        let mut meta = [RecvMeta::default()];
        while !stopped.load(Ordering::Relaxed) {
            let buffers = &mut [IoSliceMut::new(&mut buffer)];
            if let Ok(1) = self.state.recv((&self.socket).into(), buffers, &mut meta) {
                let batch = Batch {
                    bytes: buffer[..meta[0].len].to_vec(),
                    segment: meta[0].stride,
                    arrived: Instant::now(),
                };
                pass_on(batch, meta[0].addr)?;
            }
        }
        Ok(())
    }
}
