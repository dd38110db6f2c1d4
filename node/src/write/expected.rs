//! The blocks that an upload has claimed on this node and has yet to bring.
//!
//! On slow lines a block reaches its holders many seconds apart. Repair would take that for a
//! missing copy, and send the block up a line a second time.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use dhtfs_storage::BlockId;
use tokio::time::Instant;

/// With no write by any user for this long, the uploads are taken to have ended.
const QUIET: Duration = Duration::from_secs(45);
/// No request takes longer.
const LIFETIME: Duration = Duration::from_secs(15 * 60);
/// As many as the queue of an upload can hold.
const MAX_BLOCKS: usize = 1 << 15;

#[derive(Default)]
pub(crate) struct Expected {
    claimed: HashMap<BlockId, Instant>,
    /// The ids in the order of their claims, those that have arrived too.
    order: VecDeque<BlockId>,
    last_write: Option<Instant>,
}

impl Expected {
    /// Notes a user's write of `id`, which is still missing or not.
    pub(super) fn note(&mut self, id: BlockId, is_missing: bool) {
        let now: Instant = Instant::now();
        if self
            .last_write
            .replace(now)
            .is_some_and(|last| now - last > QUIET)
        {
            self.claimed = HashMap::new();
        }
        if !is_missing {
            self.claimed.remove(&id);
        } else if self.claimed.insert(id, now).is_none() {
            self.order.push_back(id);
        }
        if self.claimed.is_empty() {
            self.order = VecDeque::new();
        } else if self.order.len() > MAX_BLOCKS
            && let Some(oldest) = self.order.pop_front()
        {
            self.claimed.remove(&oldest);
        }
    }

    pub(crate) fn contains(&self, id: BlockId) -> bool {
        self.last_write.is_some_and(|last| last.elapsed() < QUIET)
            && (self.claimed.get(&id)).is_some_and(|at| at.elapsed() < LIFETIME)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_block_is_expected_until_it_comes_or_the_uploads_end() {
        let [brought, abandoned, other] = [1, 2, 3].map(|it| BlockId::from_bytes([it; 32]));
        let mut expected = Expected::default();
        expected.note(brought, true);
        expected.note(abandoned, true);
        sleep(QUIET * 2 / 3).await;
        expected.note(brought, false);
        sleep(QUIET * 2 / 3).await;
        assert!(!expected.contains(brought) && expected.contains(abandoned));
        sleep(QUIET).await;
        assert!(!expected.contains(abandoned));
        expected.note(other, true);
        assert!(!expected.contains(abandoned) && expected.contains(other));
    }
}
