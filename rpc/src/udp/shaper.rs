//! A traffic shaper: a token bucket behind a short queue, in which peers take turns.
//!
//! To QUIC it looks like a slow line, so congestion control at the sender fits itself to the rate.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

/// The queue holds what leaves in this time, within the bounds below.
const QUEUE_TIME: Duration = Duration::from_millis(250);
const MIN_QUEUE_BYTES: f64 = (32 << 10) as f64;
const MAX_QUEUE_BYTES: f64 = (4 << 20) as f64;
/// Idle time earns credit for no more than this.
const BURST: Duration = Duration::from_millis(20);
/// With more peers waiting, the packets of further ones are dropped.
const MAX_FLOWS: usize = 256;

pub(crate) struct Shaper<T> {
    /// Bytes a second, or 0 for no limit.
    rate: AtomicU64,
    queue: Mutex<Queue<T>>,
    filled: Notify,
}

struct Queue<T> {
    /// None is empty. The first is served next.
    flows: VecDeque<Flow<T>>,
    bytes: usize,
    credit: f64,
    refilled: Instant,
}

/// One peer's packets, each with its length.
struct Flow<T> {
    peer: SocketAddr,
    packets: VecDeque<(T, usize)>,
    bytes: usize,
}

impl<T> Shaper<T> {
    pub(crate) fn new() -> Self {
        Self {
            rate: AtomicU64::new(0),
            queue: Mutex::new(Queue {
                flows: VecDeque::new(),
                bytes: 0,
                credit: 0.0,
                refilled: Instant::now(),
            }),
            filled: Notify::new(),
        }
    }

    pub(crate) fn set_rate(&self, bytes_per_second: Option<NonZeroU64>) {
        (self.rate).store(bytes_per_second.map_or(0, NonZeroU64::get), Relaxed);
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.rate.load(Relaxed) > 0
    }

    /// Queues a packet of `bytes`. If the queue is full, the peer with the most in it loses one.
    pub(crate) fn push(&self, peer: SocketAddr, packet: T, bytes: usize) {
        let room: f64 = self.rate.load(Relaxed) as f64 * QUEUE_TIME.as_secs_f64();
        let queue: &mut Queue<T> = &mut self.queue.lock();
        let known: Option<usize> = queue.flows.iter().position(|flow| flow.peer == peer);
        if known.is_none() {
            if queue.flows.len() >= MAX_FLOWS {
                return;
            }
            queue.flows.push_back(Flow {
                peer,
                packets: VecDeque::new(),
                bytes: 0,
            });
        }
        let index: usize = known.unwrap_or(queue.flows.len() - 1);
        queue.flows[index].packets.push_back((packet, bytes));
        queue.flows[index].bytes += bytes;
        queue.bytes += bytes;
        while queue.bytes as f64 > room.clamp(MIN_QUEUE_BYTES, MAX_QUEUE_BYTES)
            && let Some(longest) = queue.flows.iter_mut().max_by_key(|flow| flow.bytes)
            && let Some((_, dropped)) = longest.packets.pop_back()
        {
            longest.bytes -= dropped;
            queue.bytes -= dropped;
            queue.flows.retain(|flow| !flow.packets.is_empty());
        }
        self.filled.notify_one();
    }

    /// Waits until a packet may go.
    pub(crate) async fn next(&self) -> T {
        loop {
            let debt: Duration = self.refill();
            if !debt.is_zero() {
                sleep(debt).await;
            } else if let Some(packet) = self.pop() {
                return packet;
            } else {
                self.filled.notified().await;
            }
        }
    }

    /// Adds the credit that has been earned, and says how long it will still be negative.
    fn refill(&self) -> Duration {
        let rate: f64 = self.rate.load(Relaxed) as f64;
        let queue: &mut Queue<T> = &mut self.queue.lock();
        let now: Instant = Instant::now();
        let earned: f64 = (now - queue.refilled).as_secs_f64() * rate;
        queue.refilled = now;
        queue.credit = (queue.credit + earned).min(rate * BURST.as_secs_f64());
        if rate == 0.0 {
            queue.credit = 0.0;
        }
        Duration::try_from_secs_f64(-queue.credit / rate).unwrap_or_default()
    }

    fn pop(&self) -> Option<T> {
        let queue: &mut Queue<T> = &mut self.queue.lock();
        let mut flow: Flow<T> = queue.flows.pop_front()?;
        let (packet, bytes) = flow.packets.pop_front()?;
        flow.bytes -= bytes;
        queue.bytes -= bytes;
        queue.credit -= bytes as f64;
        if !flow.packets.is_empty() {
            queue.flows.push_back(flow);
        }
        Some(packet)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn peer(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    #[tokio::test(start_paused = true)]
    async fn packets_leave_at_the_rate_however_long_it_was_idle() {
        let shaper = Shaper::new();
        shaper.set_rate(NonZeroU64::new(1000));
        sleep(Duration::from_secs(100)).await;
        (0..11).for_each(|number| shaper.push(peer(1), number, 1000));
        let start = Instant::now();
        for number in 0..11 {
            assert_eq!(shaper.next().await, number);
        }
        assert_eq!((start.elapsed() + BURST).as_secs(), 10);
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_is_cut_to_the_queue_and_delays_no_other_peer() {
        let shaper = Shaper::new();
        shaper.set_rate(NonZeroU64::new(1000));
        (0..1000).for_each(|_| shaper.push(peer(1), "flood", 1024));
        shaper.push(peer(2), "other", 1024);
        shaper.set_rate(None);
        let left: Vec<_> = std::iter::from_fn(|| shaper.next().now_or_never()).collect();
        assert_eq!((left.len(), left[1]), (32, "other"));
    }
}
