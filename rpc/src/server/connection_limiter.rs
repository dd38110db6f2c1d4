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

pub(crate) struct Seats {
    in_all: usize,
    per_member: usize,
    room: Arc<Room>,
}

#[derive(Default)]
struct Room {
    sitters: Mutex<Vec<Arc<Sitter>>>,
    /// A logical clock that orders the connections by their last use.
    clock: AtomicU64,
}

struct Sitter {
    member: Option<MemberId>,
    used: AtomicU64,
    unseated: Notify,
}

/// A connection's right to stay open, until this is dropped or evicted.
pub(crate) struct Seat {
    room: Arc<Room>,
    sitter: Arc<Sitter>,
}

impl Seats {
    pub(crate) fn new(in_all: usize, per_member: usize) -> Self {
        Self {
            in_all,
            per_member,
            room: Arc::default(),
        }
    }

    pub(crate) fn taken(&self) -> usize {
        self.room.sitters.lock().len()
    }

    /// Admits a connection of `member`. If that passes a limit, the member with the most
    /// connections loses its idlest.
    pub(crate) fn take(&self, member: Option<MemberId>) -> Seat {
        let sitter = Arc::new(Sitter {
            member,
            used: self.room.clock.fetch_add(1, Relaxed).into(),
            unseated: Notify::new(),
        });
        let mut sitters = self.room.sitters.lock();
        sitters.push(Arc::clone(&sitter));
        let mut counts = BTreeMap::<_, usize>::new();
        for sitter in sitters.iter() {
            *counts.entry(sitter.member).or_default() += 1;
        }
        let rank = |it: &Sitter| (counts[&it.member], Reverse(it.used.load(Relaxed)));
        if (sitters.len() > self.in_all || counts[&member] > self.per_member)
            && let Some(loser) = (0..sitters.len()).max_by_key(|&index| rank(&sitters[index]))
        {
            sitters.swap_remove(loser).unseated.notify_one();
        }
        let room = Arc::clone(&self.room);
        Seat { room, sitter }
    }
}

impl Seat {
    /// Notes that the connection is in use.
    pub(crate) fn touch(&self) {
        let now = self.room.clock.fetch_add(1, Relaxed);
        self.sitter.used.store(now, Relaxed);
    }

    /// Resolves once the connection has been evicted.
    pub(crate) async fn lost(&self) {
        self.sitter.unseated.notified().await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        (self.room.sitters.lock()).retain(|sitter| !Arc::ptr_eq(sitter, &self.sitter));
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn the_member_with_the_most_seats_loses_its_idlest() {
        let seats = Seats::new(4, 2);
        let take = |member| seats.take(Some(MemberId([member; 32])));
        let lost = |seats: &[Seat]| -> Vec<usize> {
            let is_lost = |index: &usize| seats[*index].lost().now_or_never().is_some();
            (0..seats.len()).filter(is_lost).collect()
        };
        let mut taken = vec![take(1), take(2), take(2)];
        taken[1].touch();
        taken.push(take(2));
        assert_eq!(lost(&taken), [2]);
        taken.extend([take(3), take(4)]);
        assert_eq!(lost(&taken), [1]);
        drop(taken);
        assert_eq!(seats.taken(), 0);
    }
}
