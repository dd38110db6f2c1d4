//! The highest counter that this home has given to each name, as any device, locked or not.
//!
//! The catalog tells the same, but only while its cache survives or the nodes with the newest
//! records answer. Losing this file costs no data: `catalog/order.rs` copes with a reused counter.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use dhtfs_rpc::{load_state, save_state};
use sha2::{Digest, Sha256};

/// Counters by the start of the name's hash, so that long names do not swell the file.
type Counters = BTreeMap<[u8; 16], u64>;

/// The highest counter remembered for `name`, or 0.
pub(super) fn last(directory: &Path, name: &[u8]) -> u64 {
    #[cfg(feature = "simulation")]
    if crate::simulation::Mistake::ReuseCounters.is_made() {
        return 0;
    }
    load(directory).get(&key(name)).copied().unwrap_or(0)
}

/// Remembers `counter` if the home can be written. The caller holds the device's lock.
pub(super) fn raise(directory: &Path, name: &[u8], counter: u64) {
    let mut counters: Counters = load(directory);
    let highest: &mut u64 = counters.entry(key(name)).or_default();
    *highest = counter.max(*highest);
    if let Err(cause) = save_state(&path(directory), &counters) {
        tracing::debug!(%cause, "cannot remember the version's counter");
    }
}

fn load(directory: &Path) -> Counters {
    load_state(&path(directory))
        .ok()
        .flatten()
        .unwrap_or_default()
}

fn key(name: &[u8]) -> [u8; 16] {
    let hash = Sha256::digest(name);
    std::array::from_fn(|at| hash[at])
}

fn path(directory: &Path) -> PathBuf {
    directory.join("counters")
}
