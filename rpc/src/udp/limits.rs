//! The limits on all that a node sends, receives and relays.

use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::shaper::Shaper;
use super::socket::{Datagram, Socket};

/// The UDP and IPv6 headers, which cross the line too.
const OVERHEAD_BYTES: usize = 48;

/// Bytes a second, with `None` for no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    /// All that is sent, relayed packets included.
    pub upload: Option<NonZeroU64>,
    /// All that is received, likewise.
    pub download: Option<NonZeroU64>,
    /// What is passed on for others.
    pub relay: Option<NonZeroU64>,
}

/// The queues in which a packet may have to wait.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    Upload,
    Download,
    Relay,
}

type Queued = (Weak<Socket>, Datagram);

/// The shapers that the sockets of one process share.
pub(crate) struct Limits {
    shapers: [Arc<Shaper<Queued>>; 3],
    /// The tasks that empty them, once there has been a limit.
    pumps: Mutex<JoinSet<()>>,
    /// The sockets of commands on the node's own home, which use no line.
    exempt: Mutex<Vec<SocketAddr>>,
}

/// Keeps an address exempt until it is dropped.
pub(crate) struct Exemption<'a> {
    limits: &'a Limits,
    address: SocketAddr,
}

impl Limits {
    pub(crate) fn new() -> Self {
        Self {
            shapers: [(); 3].map(|()| Arc::new(Shaper::new())),
            pumps: Mutex::default(),
            exempt: Mutex::default(),
        }
    }

    /// Must be called within a tokio runtime.
    pub(crate) fn set(&self, rates: Rates) {
        let pumps: &mut JoinSet<()> = &mut self.pumps.lock();
        let needs_pumps: bool = pumps.is_empty() && rates != Rates::default();
        for (stage, rate) in [
            (Stage::Upload, rates.upload),
            (Stage::Download, rates.download),
            (Stage::Relay, rates.relay),
        ] {
            let shaper: &Arc<Shaper<Queued>> = &self.shapers[stage as usize];
            shaper.set_rate(rate);
            if needs_pumps {
                pumps.spawn(pump(stage, Arc::clone(shaper)));
            }
        }
    }

    /// Whether the packets of `peer` have to wait at `stage`.
    pub(crate) fn applies(&self, stage: Stage, peer: SocketAddr) -> bool {
        self.shapers[stage as usize].is_limited() && !self.exempt.lock().contains(&peer)
    }

    /// Has `socket` go on with `datagram` when the rate of `stage` allows.
    pub(crate) fn delay(&self, stage: Stage, socket: Weak<Socket>, datagram: Datagram) {
        let peer: SocketAddr = datagram.peer;
        let bytes: usize = datagram.bytes.len() + OVERHEAD_BYTES;
        self.shapers[stage as usize].push(peer, (socket, datagram), bytes);
    }

    pub(crate) fn exempt(&self, address: SocketAddr) -> Exemption<'_> {
        self.exempt.lock().push(address);
        Exemption {
            limits: self,
            address,
        }
    }
}

impl Drop for Exemption<'_> {
    fn drop(&mut self) {
        let exempt: &mut Vec<SocketAddr> = &mut self.limits.exempt.lock();
        if let Some(index) = exempt.iter().position(|it| *it == self.address) {
            exempt.swap_remove(index);
        }
    }
}

async fn pump(stage: Stage, shaper: Arc<Shaper<Queued>>) {
    loop {
        let (socket, datagram) = shaper.next().await;
        if let Some(socket) = socket.upgrade() {
            socket.resume(stage, datagram);
        }
        tokio::task::coop::consume_budget().await;
    }
}
