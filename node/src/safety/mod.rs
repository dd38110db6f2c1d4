//! What a verdict needs to know of a node besides its rows: whether its disk works, whether its
//! store can be expected to be complete ([`catch_up`]), whether a copy of its home runs too
//! ([`twin`]), and what the ring may have lost ([`losses`]).

mod catch_up;
mod losses;
mod twin;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use dhtfs_chord::Chord;
use dhtfs_chord::{Address, MemberState, NodeId};
use dhtfs_rpc::{Extensions, Loss, NodeHealth, StoreHistory, is_relay_only};
use dhtfs_storage::Usage;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::Memory;
use crate::disk::Disk;
use crate::peers::Peers;

/// The part of a node's safety state that outlasts a restart. It is kept outside the store, so that
/// it can tell of the store's loss.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SafetyState {
    history: StoreHistory,
    /// Whether the store had any live row.
    had_data: bool,
    /// The newest version of the node's record in the last run that began with an empty store.
    intact_since: u64,
    losses: Vec<Loss>,
    extensions: Extensions,
}

impl SafetyState {
    /// What to assume of a node that has run, and has lost both this state and its store.
    pub(crate) fn after_store_loss() -> Self {
        Self {
            had_data: true,
            ..Self::default()
        }
    }

    /// Whether the ring may count on blocks in the node's store, or has yet to learn of their loss.
    pub(crate) fn has_duties(&self) -> bool {
        self.had_data || self.history == StoreHistory::Emptied
    }
}

pub(crate) struct Safety {
    id: NodeId,
    chord: Arc<Chord>,
    peers: Arc<Peers>,
    disk: Arc<Disk>,
    state: Mutex<SafetyState>,
    /// Whether this run began with an empty store.
    has_started_empty: bool,
    /// The members that this run has caught up with, until that is all of them.
    synced: Mutex<Option<BTreeSet<NodeId>>>,
    /// Set when someone wants to know how far catching up has got.
    is_sync_wanted: AtomicBool,
    /// Signalled when this node has had no room for a block.
    refused: Notify,
    /// Signalled when all that it has caught up with no longer counts.
    restarted: Notify,
    twin: Mutex<Option<Address>>,
}

impl Safety {
    /// Call it before the node serves: an empty store is judged against `memory`.
    pub(crate) fn new(memory: &Memory, peers: Arc<Peers>, disk: Arc<Disk>) -> Self {
        let had_left = (memory.me.as_ref())
            .is_some_and(|me| me.standing == MemberState::Left || is_relay_only(me));
        let mut state = memory.safety.clone().unwrap_or_default();
        let has_started_empty: bool = !has_data(disk.store().usage());
        if has_started_empty {
            state.intact_since = peers.chord().me().version;
            if had_left || memory.safety.is_none() {
                state.history = StoreHistory::New;
            } else if state.had_data {
                state.history = StoreHistory::Emptied;
                tracing::warn!("the store is empty, though this node held data when it last ran");
            }
        }
        Self {
            id: peers.id(),
            chord: Arc::clone(peers.chord()),
            peers,
            disk,
            state: Mutex::new(state),
            has_started_empty,
            synced: Mutex::new(Some(BTreeSet::new())),
            is_sync_wanted: AtomicBool::new(false),
            refused: Notify::new(),
            restarted: Notify::new(),
            twin: Mutex::new(None),
        }
    }

    pub(crate) fn history(&self) -> StoreHistory {
        self.state.lock().history
    }

    /// Probes the disk, and says whether the node can keep data. `is_fetching` is left false.
    pub(crate) async fn health(&self) -> NodeHealth {
        self.hasten_catching_up();
        let fault = self.disk.probe().await;
        // Read in this order, a store that is `Kept` has no stale list of members beside it.
        let history = self.history();
        NodeHealth {
            fault,
            twin: self.twin(),
            history,
            unsynced: self.unsynced().iter().map(|member| member.id).collect(),
            is_fetching: false,
            losses: self.losses(),
            extensions: Extensions::default(),
        }
    }

    pub(crate) fn state(&self) -> SafetyState {
        let had_data = has_data(self.disk.store().usage());
        SafetyState {
            had_data,
            ..self.state.lock().clone()
        }
    }
}

pub(crate) fn has_data(usage: Usage) -> bool {
    usage.blocks > 0 || usage.records > 0 || usage.wanted > 0
}
