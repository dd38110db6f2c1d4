//! A limit on the average rate of bytes.

use std::num::NonZeroU64;
use std::time::Duration;

use dhtfs_storage::MAX_BLOCK_BYTES;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// Idle time earns credit for no more than this, and a request carries about this much.
const BURST: Duration = Duration::from_millis(250);

/// A token bucket that starts empty. With no rate set it lets everything pass.
#[derive(Default)]
pub(super) struct Throttle {
    bucket: Mutex<Option<Bucket>>,
    /// Waiters go one at a time, so that each profits from the refunds before it.
    turn: tokio::sync::Mutex<()>,
}

struct Bucket {
    rate: f64,
    balance: f64,
    at: Instant,
}

impl Throttle {
    pub fn set(&self, bytes_per_second: Option<NonZeroU64>) {
        *self.bucket.lock() = bytes_per_second.map(|rate| Bucket {
            rate: rate.get() as f64,
            balance: 0.0,
            at: Instant::now(),
        });
    }

    /// How much to send in one request, at most `most`.
    pub fn batch_bytes(&self, most: usize) -> usize {
        let burst = self.bucket.lock().as_ref().map(Bucket::burst);
        burst.map_or(most, |burst| most.min(burst as usize))
    }

    /// Waits until `bytes` are paid for.
    pub async fn pay(&self, bytes: usize) {
        if self.bucket.lock().is_none() {
            return;
        }
        let _turn = self.turn.lock().await;
        let debt = self.add(-(bytes as f64));
        if !debt.is_zero() {
            sleep(debt).await;
        }
    }

    /// Refunds or charges the difference between the estimate that was `paid` and the bytes `used`.
    pub fn correct(&self, paid: usize, used: usize) {
        self.add(paid as f64 - used as f64);
    }

    /// Changes the balance, and says how long it will stay negative.
    fn add(&self, bytes: f64) -> Duration {
        let mut bucket = self.bucket.lock();
        let Some(bucket) = bucket.as_mut() else {
            return Duration::ZERO;
        };
        let now = Instant::now();
        let earned = bucket.balance + (now - bucket.at).as_secs_f64() * bucket.rate;
        let balance = earned.min(bucket.burst()).max(bucket.balance) + bytes;
        bucket.balance = balance.min(bucket.burst() + MAX_BLOCK_BYTES as f64);
        bucket.at = now;
        Duration::try_from_secs_f64(-bucket.balance / bucket.rate).unwrap_or_default()
    }
}

impl Bucket {
    fn burst(&self) -> f64 {
        self.rate * BURST.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limited(rate: u64) -> Throttle {
        let throttle = Throttle::default();
        throttle.set(NonZeroU64::new(rate));
        throttle
    }

    #[tokio::test(start_paused = true)]
    async fn bytes_pass_at_the_rate_however_long_it_was_idle() {
        let throttle = limited(1000);
        sleep(Duration::from_secs(100)).await;
        let start = Instant::now();
        futures::future::join_all((0..10).map(|_| throttle.pay(1000))).await;
        assert_eq!((start.elapsed() + BURST).as_secs(), 10);
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_bytes_used_are_paid_for_in_the_end() {
        let throttle = limited(1000);
        let start = Instant::now();
        for _ in 0..11 {
            throttle.pay(5000).await;
            throttle.correct(5000, 100);
        }
        assert_eq!((start.elapsed() + BURST).as_secs(), 6);
    }
}
