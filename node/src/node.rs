//! A node's parts, and the tasks that keep it going.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use dhtfs_certs::SecretKey;
use dhtfs_chord::{Address, Chord, Host, Id, NodeId};
use dhtfs_rpc::{Network, Report, RingHost, node_id};
use dhtfs_storage::{BlockId, Store};
use tokio::sync::Semaphore;

use crate::disk::Disk;
use crate::membership::{self, Departure};
use crate::quota::Quota;
use crate::repair::Repair;
use crate::safety::Safety;
use crate::write::placement::CONCURRENT_FILLS;
use crate::{Memory, Settings};

/// What a [`Node`] is made from.
pub struct Parts {
    /// Its identity.
    pub key: SecretKey,
    /// How many copies of each block the ring keeps.
    pub copies: usize,
    /// Its settings. It takes `addresses` in place of `listen` and `advertise`.
    pub settings: Settings,
    /// Where others reach it.
    pub addresses: Vec<Address>,
    /// What it knew when it last ran, or the members to join through.
    pub memory: Memory,
    /// How it calls others.
    pub network: Arc<dyn Network>,
    /// Its store.
    pub store: Store,
    /// Whether to do disk work and hashing on the calling task, for a simulation's sake.
    pub inline: bool,
}

/// A storage node. Requests reach it through [`dhtfs_rpc::Service`].
pub struct Node {
    pub(crate) id: NodeId,
    pub(crate) key: SecretKey,
    pub(crate) copies: usize,
    pub(crate) settings: Settings,
    pub(crate) chord: Arc<Chord>,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) disk: Disk,
    pub(crate) quota: Arc<Quota>,
    pub(crate) repair: Repair,
    pub(crate) departure: Departure,
    pub(crate) safety: Safety,
    /// Bounds the memory for bodies that a claim has to copy.
    pub(crate) fills: Semaphore,
    /// Counts users' requests for blocks, to which background work yields.
    pub(crate) user_requests: AtomicU64,
}

impl Node {
    /// Makes a node, choosing its positions if it has none. It does nothing until it is
    /// [`run`](Self::run).
    pub async fn new(parts: Parts) -> Arc<Self> {
        let host: Arc<dyn Host> = Arc::new(RingHost::new(Arc::clone(&parts.network)));
        let me = membership::initial_record(&parts, &host).await;
        let safety = Safety::new(&parts.memory, parts.store.usage(), me.version);
        let ring_settings = dhtfs_chord::Settings::for_copies(parts.copies);
        let chord = Chord::new(host, me, parts.memory.members, ring_settings);
        chord.restore(parts.memory.retired);
        Arc::new(Self {
            id: node_id(parts.key.public().id()),
            key: parts.key,
            copies: parts.copies,
            quota: Arc::new(Quota::new(parts.settings.quota)),
            settings: parts.settings,
            chord,
            network: parts.network,
            disk: Disk::new(parts.store, parts.inline),
            repair: Repair::default(),
            departure: Departure::default(),
            safety,
            fills: Semaphore::new(CONCURRENT_FILLS),
            user_requests: AtomicU64::new(0),
        })
    }

    /// Keeps up the ring, the copies and the store. Returns only when the node has left.
    pub async fn run(self: Arc<Self>) {
        tokio::select! {
            biased;
            () = Arc::clone(&self.chord).run() => {}
            () = self.keep_record_current() => {}
            () = self.keep_balanced() => {}
            () = self.keep_repairing() => {}
            () = self.keep_catching_up() => {}
            () = self.keep_spreading_losses() => {}
            () = self.keep_looking_for_twin() => {}
            () = self.keep_store() => {}
            () = self.keep_scrubbing() => {}
        }
    }

    /// Resolves when its first attempt to link into the ring is over.
    pub async fn joined(&self) {
        self.chord.joined().await;
    }

    /// Its store.
    pub fn store(&self) -> &Store {
        self.disk.store()
    }

    /// How it is doing.
    pub fn report(&self) -> Report {
        Report {
            member: (*self.chord.me()).clone(),
            snapshot: self.chord.snapshot(),
            usage: self.store().usage(),
            repair: self.repair.progress(),
        }
    }
}

/// A block's point on the circle.
pub(crate) fn point(id: BlockId) -> Id {
    Id::from_bytes(*id.as_bytes())
}
