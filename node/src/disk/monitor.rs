//! Probing the disk, and remembering what the last probe found.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_storage::Store;
use tokio::sync::watch;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, timeout_at};

use super::DiskFault;
use super::fault::{STALLED, fault_of};

/// A disk that takes longer than this over one probe is stalled.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// The health of one disk. Clones share it.
#[derive(Clone)]
pub(super) struct Monitor {
    state: watch::Sender<State>,
    inline: bool,
}

#[derive(Default)]
struct State {
    /// What the last probe that ended found.
    found: Option<DiskFault>,
    /// When the probe under way began.
    probing_since: Option<Instant>,
    /// When the first probe began after the last that was quick and found nothing.
    faulty_since: Option<Instant>,
    /// Calls that may yet write, although their callers have been told that they failed.
    abandoned: usize,
}

impl State {
    fn fault(&self) -> Option<DiskFault> {
        let is_overdue = |since: Instant| since.elapsed() >= PROBE_TIMEOUT;
        if self.abandoned > 0 || self.probing_since.is_some_and(is_overdue) {
            Some(STALLED)
        } else {
            self.found.clone()
        }
    }
}

impl Monitor {
    /// With `inline`, probes run on the calling task.
    pub(super) fn new(inline: bool) -> Self {
        let state = watch::Sender::default();
        Self { state, inline }
    }

    /// The fault that is known, without touching the disk.
    pub(super) fn fault(&self) -> Option<DiskFault> {
        self.state.borrow().fault()
    }

    /// For how long the disk has had a fault, if it has one.
    pub(super) fn faulty_for(&self) -> Option<Duration> {
        let state = self.state.borrow();
        let since = state.fault().and(state.faulty_since);
        since.map(|since| since.elapsed())
    }

    /// Probes the disk, or joins the probe under way: a stalled disk holds one thread for this,
    /// however often it is asked.
    pub(super) async fn probe(&self, store: &Arc<Store>) -> Option<DiskFault> {
        let mut is_first = false;
        let mut began = Instant::now();
        self.state.send_modify(|state| {
            is_first = state.probing_since.is_none();
            began = *state.probing_since.get_or_insert(began);
            state.faulty_since.get_or_insert(began);
        });
        if is_first {
            let monitor = self.clone();
            let store = Arc::clone(store);
            let probe = move || monitor.finish_probe(store.probe());
            if self.inline {
                probe();
            } else {
                spawn_blocking(probe);
            }
        }
        let mut changes = self.state.subscribe();
        let has_ended = changes.wait_for(|state| state.probing_since != Some(began));
        let _ = timeout_at(began + PROBE_TIMEOUT, has_ended).await;
        self.fault()
    }

    fn finish_probe(&self, result: dhtfs_storage::Result<()>) {
        self.state.send_modify(|state| {
            state.probing_since = None;
            state.found = result.err().as_ref().map(fault_of);
            if state.found.is_none() {
                state.faulty_since = None;
            }
        });
    }

    /// Counts the disk as stalled until `call` has ended.
    ///
    /// Repair unmarks the copies that it is handing over when their discard fails. If that discard
    /// is only stuck, the node must not vouch for those copies before it has landed.
    pub(super) fn abandon<T: Send + 'static>(&self, call: JoinHandle<T>) {
        let state = self.state.clone();
        state.send_modify(|state| state.abandoned += 1);
        tokio::spawn(async move {
            let _ = call.await;
            state.send_modify(|state| state.abandoned -= 1);
        });
    }
}
