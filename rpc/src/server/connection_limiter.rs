//! A limit on connections, in which a new one evicts the idlest.
//!
//! Refusing the newcomer instead would let idle connections, or those of processes that were
//! killed, shut everyone else out.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dhtfs_certs::MemberId;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) struct ConnectionLimiter {
    in_all: usize,
    per_member: usize,
    table: Arc<Table>,
}

#[derive(Default)]
struct Table {
    holders: Mutex<Vec<Arc<Holder>>>,
    /// A logical clock that orders the connections by their last use.
    clock: AtomicU64,
}

struct Holder {
    member: Option<MemberId>,
    used: AtomicU64,
    evicted: Notify,
}

/// A connection's right to stay open, until this is dropped or evicted.
pub(crate) struct Permit {
    table: Arc<Table>,
    holder: Arc<Holder>,
}

impl ConnectionLimiter {
    pub(crate) fn new(in_all: usize, per_member: usize) -> Self {
        Self {
            in_all,
            per_member,
            table: Arc::default(),
        }
    }

    pub(crate) fn taken(&self) -> usize {
        self.table.holders.lock().len()
    }

    /// Admits a connection of `member`. If that passes a limit, the member with the most
    /// connections loses its idlest.
    pub(crate) fn take(&self, member: Option<MemberId>) -> Permit {
        let holder = Arc::new(Holder {
            member,
            used: self.table.clock.fetch_add(1, Relaxed).into(),
            evicted: Notify::new(),
        });
        let mut holders = self.table.holders.lock();
        holders.push(Arc::clone(&holder));
        let mut counts = BTreeMap::<_, usize>::new();
        for holder in holders.iter() {
            *counts.entry(holder.member).or_default() += 1;
        }
        let rank = |it: &Holder| (counts[&it.member], Reverse(it.used.load(Relaxed)));
        if (holders.len() > self.in_all || counts[&member] > self.per_member)
            && let Some(loser) = (0..holders.len()).max_by_key(|&index| rank(&holders[index]))
        {
            holders.swap_remove(loser).evicted.notify_one();
        }
        let table = Arc::clone(&self.table);
        Permit { table, holder }
    }
}

impl Permit {
    /// Notes that the connection is in use.
    pub(crate) fn touch(&self) {
        let now = self.table.clock.fetch_add(1, Relaxed);
        self.holder.used.store(now, Relaxed);
    }

    /// Resolves once the connection has been evicted.
    pub(crate) async fn evicted(&self) {
        self.holder.evicted.notified().await;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        (self.table.holders.lock()).retain(|holder| !Arc::ptr_eq(holder, &self.holder));
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn the_member_with_the_most_seats_loses_its_idlest() {
        let limiter = ConnectionLimiter::new(4, 2);
        let take = |member| limiter.take(Some(MemberId([member; 32])));
        let evicted = |limiter: &[Permit]| -> Vec<usize> {
            let is_lost = |index: &usize| limiter[*index].evicted().now_or_never().is_some();
            (0..limiter.len()).filter(is_lost).collect()
        };
        let mut taken = vec![take(1), take(2), take(2)];
        taken[1].touch();
        taken.push(take(2));
        assert_eq!(evicted(&taken), [2]);
        taken.extend([take(3), take(4)]);
        assert_eq!(evicted(&taken), [1]);
        drop(taken);
        assert_eq!(limiter.taken(), 0);
    }
}
