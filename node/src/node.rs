//! A node's parts, and the tasks that keep it going.

use std::sync::Arc;

use dhtfs_certs::{PublicKey, SecretKey};
use dhtfs_chord::{Address, Chord, Host, Id, Member, NodeId};
use dhtfs_rpc::{DiskFault, Network, NodeHealth, Report, RingHost, RingSettings};
use dhtfs_storage::{BlockId, Store};

use crate::disk::Disk;
use crate::membership::ring_settings::SharedSettings;
use crate::membership::{self, Membership};
use crate::peers::Peers;
use crate::quota::Quota;
use crate::repair::Repair;
use crate::safety::Safety;
use crate::upkeep::Upkeep;
use crate::write::Writer;
use crate::write::placement::Coordinator;
use crate::{Memory, Settings};

/// What a [`Node`] is made from.
pub struct Parts {
    /// Its identity.
    pub key: SecretKey,
    /// How many copies of each block the ring keeps, unless `memory` has later settings.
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
///
/// It only joins its parts together. Each part owns its state and is handed the parts that it
/// uses, which all come before it here; none can reach the `Node`.
pub struct Node {
    pub(crate) settings: Settings,
    pub(crate) disk: Arc<Disk>,
    pub(crate) quota: Arc<Quota>,
    pub(crate) upkeep: Arc<Upkeep>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) membership: Arc<Membership>,
    pub(crate) safety: Arc<Safety>,
    pub(crate) ring_settings: SharedSettings,
    pub(crate) writer: Arc<Writer>,
    pub(crate) coordinator: Coordinator,
    pub(crate) repair: Repair,
}

impl Node {
    /// Makes a node, choosing its positions if it has none. It does nothing until it is
    /// [`run`](Self::run).
    pub async fn new(mut parts: Parts) -> Arc<Self> {
        let ring: Option<PublicKey> = parts.network.authority();
        let is_genuine = |it: &RingSettings| ring.is_some_and(|ring| it.is_from(ring));
        let ring_settings: Option<RingSettings> =
            parts.memory.ring_settings.take().filter(is_genuine);
        parts.copies = ring_settings
            .as_ref()
            .map_or(parts.copies, |it| it.copies.into());
        let host: Arc<dyn Host> = Arc::new(RingHost::new(Arc::clone(&parts.network)));
        let me: Member = membership::initial_record(&parts, &host).await;
        let Parts {
            key,
            copies,
            settings,
            mut memory,
            network,
            store,
            inline,
            ..
        } = parts;
        let members: Vec<Member> = std::mem::take(&mut memory.members);
        let chord: Arc<Chord> =
            Chord::new(host, me, members, dhtfs_chord::Settings::for_copies(copies));
        chord.restore(std::mem::take(&mut memory.retired));

        let disk: Arc<Disk> = Disk::new(store, inline).into();
        let quota: Arc<Quota> = Quota::new(settings.quota).into();
        let upkeep: Arc<Upkeep> = Upkeep::new(disk.clone(), &settings).into();
        let peers: Arc<Peers> = Peers::new(chord, network, disk.clone(), copies).into();
        let membership: Arc<Membership> = Membership::new(key, peers.clone(), disk.clone()).into();
        let safety: Arc<Safety> = Safety::new(&memory, peers.clone(), disk.clone()).into();
        let ring_settings: SharedSettings =
            SharedSettings::new(ring_settings, peers.clone(), safety.clone());
        let writer: Arc<Writer> = Writer::new(
            disk.clone(),
            quota.clone(),
            upkeep.clone(),
            membership.clone(),
            safety.clone(),
        )
        .into();
        let coordinator: Coordinator = Coordinator::new(peers.clone(), writer.clone());
        let repair: Repair = Repair::new(
            peers.clone(),
            disk.clone(),
            writer.clone(),
            upkeep.clone(),
            membership.clone(),
            safety.clone(),
            &settings,
        );
        Arc::new(Self {
            settings,
            disk,
            quota,
            upkeep,
            peers,
            membership,
            safety,
            ring_settings,
            writer,
            coordinator,
            repair,
        })
    }

    /// Keeps up the ring, the copies and the store. Returns only when the node has left.
    pub async fn run(self: Arc<Self>) {
        tokio::select! {
            biased;
            () = Arc::clone(self.chord()).run() => {}
            () = self.membership.keep_record_current() => {}
            () = self.membership.keep_balanced() => {}
            () = self.ring_settings.keep_spreading() => {}
            () = self.repair.keep_repairing() => {}
            () = self.safety.keep_catching_up() => {}
            () = self.safety.keep_spreading_losses() => {}
            () = self.safety.keep_looking_for_twin() => {}
            () = self.upkeep.keep_store() => {}
            () = self.upkeep.keep_scrubbing() => {}
        }
    }

    pub(crate) fn id(&self) -> NodeId {
        self.peers.id()
    }

    pub(crate) fn chord(&self) -> &Arc<Chord> {
        self.peers.chord()
    }

    /// How many copies of each block it takes the ring to keep.
    pub fn copies(&self) -> usize {
        self.peers.copies()
    }

    /// What to keep for its next run.
    pub fn memory(&self) -> Memory {
        Memory {
            me: Some((*self.chord().me()).clone()),
            members: self.chord().remembered(),
            retired: self.chord().retired(),
            safety: Some(self.safety.state()),
            ring_settings: self.ring_settings.current(),
        }
    }

    /// Every member that it knows, itself and those that are down included.
    pub fn members(&self) -> Vec<Member> {
        self.membership.members()
    }

    /// Does a few seconds at most of the upkeep that is due. A node that runs only inside commands
    /// may never live until its first round, so it calls this before it stops.
    pub async fn tidy(&self) {
        self.upkeep.tidy(self.members().len() == 1).await;
    }

    /// Probes its disk, and says whether it can keep data.
    pub async fn health(&self) -> NodeHealth {
        // Read first: whom the node has caught up with then holds for this number or a later one.
        let copies: u8 = self.peers.copies() as u8;
        let mut health: NodeHealth = self.safety.health().await;
        health.extensions.put(NodeHealth::COPIES, &copies);
        if let Some(settings) = self.ring_settings.current() {
            health.extensions.put(NodeHealth::SETTINGS, &settings);
        }
        if health.fault.is_none() {
            let quota: Arc<Quota> = Arc::clone(&self.quota);
            let accounts = self.disk.with(move |store| Ok(quota.accounts(store))).await;
            health
                .extensions
                .put(NodeHealth::ACCOUNTS, &accounts.unwrap_or_default());
        }
        health.is_fetching = self.repair.is_fetching();
        health
    }

    /// Where another process answers as this node, if one does.
    pub fn twin(&self) -> Option<Address> {
        self.safety.twin()
    }

    /// Tries its disk with a read, a write and an fsync, and says within five seconds what is wrong
    /// with it. Concurrent callers share one probe.
    pub async fn probe_disk(&self) -> Option<DiskFault> {
        self.disk.probe().await
    }

    /// What is known to be wrong with its disk. It does not touch the disk.
    pub fn disk_fault(&self) -> Option<DiskFault> {
        self.disk.fault()
    }

    /// The fault of its disk, if that has lasted for as long as a node may be away.
    pub fn lasting_disk_fault(&self) -> Option<DiskFault> {
        self.disk.lasting_fault(self.settings.repair_after)
    }

    /// Resolves when its first attempt to link into the ring is over.
    pub async fn joined(&self) {
        self.chord().joined().await;
    }

    /// Its store.
    pub fn store(&self) -> &Store {
        self.disk.store()
    }

    /// How it is doing.
    pub fn report(&self) -> Report {
        Report {
            member: (*self.chord().me()).clone(),
            snapshot: self.chord().snapshot(),
            usage: self.store().usage(),
            repair: self.repair.progress(),
        }
    }
}

/// A block's point on the circle.
pub(crate) fn point(id: BlockId) -> Id {
    Id::from_bytes(*id.as_bytes())
}
