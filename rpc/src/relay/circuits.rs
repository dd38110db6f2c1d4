//! The circuits that a node relays.
//!
//! Each end of a circuit is the peer of an authenticated QUIC connection to this node. Packets are
//! taken from and sent to only the addresses that those two connections have just now, so a circuit
//! follows a peer whose router gives it a new port, and cannot be aimed at anyone else.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;
use quinn::Connection;

use crate::limits::MAX_STRANGER_CIRCUIT_BYTES;
use crate::udp::packet::CircuitId;

#[derive(Default)]
pub(crate) struct Circuits {
    open: RwLock<HashMap<CircuitId, Arc<Circuit>>>,
}

pub(crate) struct Circuit {
    pub(crate) ends: [Connection; 2],
    pub(crate) user: User,
    pub(crate) carried: AtomicU64,
}

/// Who asked for a circuit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum User {
    Member,
    /// The holder of a ticket, on its way to enrol.
    Stranger,
    /// A command that borrows a path of its home's node.
    OwnHome,
}

/// Where a packet goes next.
pub(crate) struct Hop {
    pub(crate) to: SocketAddr,
    pub(crate) local_ip: Option<IpAddr>,
    pub(crate) is_of_own_home: bool,
}

impl Circuits {
    /// Says whether `id` was free.
    pub(crate) fn open(&self, id: CircuitId, circuit: Arc<Circuit>) -> bool {
        match self.open.write().entry(id) {
            Entry::Occupied(_) => false,
            Entry::Vacant(free) => {
                free.insert(circuit);
                true
            }
        }
    }

    pub(crate) fn close(&self, id: CircuitId) {
        let closed: Option<Arc<Circuit>> = self.open.write().remove(&id);
        // Dropping a connection takes its lock, so that happens after the table's is released.
        drop(closed);
    }

    pub(crate) fn is_of_own_home(&self, id: CircuitId) -> bool {
        (self.open.read().get(&id)).is_some_and(|circuit| circuit.user == User::OwnHome)
    }

    /// Where to pass on a packet of `bytes`, if it came from an end of a circuit of this node's.
    pub(crate) fn next_hop(&self, id: CircuitId, from: SocketAddr, bytes: usize) -> Option<Hop> {
        let circuit: Arc<Circuit> = Arc::clone(self.open.read().get(&id)?);
        let addresses: [SocketAddr; 2] = circuit.ends.each_ref().map(Connection::remote_address);
        let other: usize = 1 - addresses.iter().position(|address| *address == from)?;
        let carried: u64 = circuit.carried.fetch_add(bytes as u64, Relaxed);
        if circuit.user == User::Stranger && carried > MAX_STRANGER_CIRCUIT_BYTES {
            return None;
        }

        Some(Hop {
            to: addresses[other],
            local_ip: circuit.ends[other].local_ip(),
            is_of_own_home: circuit.user == User::OwnHome,
        })
    }
}
