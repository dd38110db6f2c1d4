//! How much each version has that the one before it lacks.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use dhtfs_home::Home;
use dhtfs_rpc::{load_state, save_state};
use dhtfs_storage::BlockId;

use super::Client;
use crate::blocks::Progress;
use crate::catalog::{Series, Version};
use crate::error::Result;
use crate::tree::{self, Lost, Node};

/// Keeps the cache's file under a megabyte.
const MAX_CACHED: usize = 10_000;

/// By the roots of an earlier version and a later one.
type Cache = BTreeMap<(BlockId, BlockId), u64>;

struct Deadline(Option<Instant>);

impl Progress for Deadline {
    fn cancelled(&self) -> bool {
        self.0.is_some_and(|deadline| Instant::now() > deadline)
    }
}

impl Client {
    /// For each of `versions`, which are oldest first, the bytes of file data that the one before it from
    /// the same source does not have. Data that was only moved adds nothing.
    ///
    /// The home remembers the answers. Others are worked out newest first, and are `None` if they cannot
    /// be read or `timeout` has passed.
    pub fn added_bytes(&self, versions: &[Version], timeout: Option<Duration>) -> Vec<Option<u64>> {
        let deadline: Deadline = Deadline(timeout.and_then(|it| Instant::now().checked_add(it)));
        let path: PathBuf = Home::at(&self.home).cache().join("added");
        let mut cache: Cache = load_state(&path).ok().flatten().unwrap_or_default();
        let mut lasts: BTreeMap<Series, &Version> = BTreeMap::new();
        let earlier: Vec<Option<&Version>> = versions
            .iter()
            .map(|it| lasts.insert(it.series(), it))
            .collect();
        let mut order: Vec<usize> = (0..versions.len()).collect();
        order.sort_by_key(|&at| std::cmp::Reverse(versions[at].time()));
        let mut added: Vec<Option<u64>> = vec![None; versions.len()];
        let mut used: Cache = Cache::new();
        for at in order {
            let version: &Version = &versions[at];
            added[at] = match earlier[at] {
                None => Some(version.bytes()),
                Some(old) if old.link() == version.link() => Some(0),
                Some(old) => {
                    let roots: (BlockId, BlockId) = (old.link().root(), version.link().root());
                    let cached: Option<u64> = cache.get(&roots).copied();
                    let bytes =
                        cached.or_else(|| self.added_to(old, version, &deadline).ok().flatten());
                    used.extend(bytes.map(|bytes| (roots, bytes)));
                    bytes
                }
            };
        }
        if used.keys().any(|roots| !cache.contains_key(roots)) {
            if cache.len() + used.len() > MAX_CACHED {
                cache.clear();
            }
            cache.extend(used.into_iter().take(MAX_CACHED));
            // Without it the next listing is only slower.
            let _ = save_state(&path, &cache);
        }
        added
    }

    fn added_to(&self, old: &Version, new: &Version, deadline: &Deadline) -> Result<Option<u64>> {
        if deadline.cancelled() {
            return Ok(None);
        }
        let old: Node = self.stat(&old.clone().into())?;
        let new: Node = self.stat(&new.clone().into())?;
        // What would be lost in going back is what was added.
        let lost: Option<Lost> =
            tree::lost(&self.ring.source(), &new, &old, &self.scratch(), deadline)?;
        Ok(lost.map(|lost| lost.bytes))
    }
}
