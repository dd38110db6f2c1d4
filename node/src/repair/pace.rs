//! The limit on the bytes a second that repair fetches.

use std::num::NonZeroU64;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// An offer waits no longer for the limit. What it has not brought by then is offered again.
const WAIT_TIMEOUT: Duration = Duration::from_secs(15);

/// The time at which the bytes fetched so far fit the rate. Idle time earns no credit.
#[derive(Default)]
pub(super) struct RateLimiter(Option<Instant>);

impl RateLimiter {
    /// Waits until more may be fetched for an offer that came at `offered`, or else says that
    /// this would take too long.
    pub(super) async fn wait(&self, offered: Instant) -> bool {
        match self.0.filter(|&due| due > Instant::now()) {
            Some(due) if due > offered + WAIT_TIMEOUT => return false,
            Some(due) => sleep_until(due).await,
            None => {}
        }
        true
    }

    /// Whether all that was fetched has been paid for.
    pub(super) fn is_idle(&self) -> bool {
        self.0.is_none_or(|due| due <= Instant::now())
    }

    /// Counts a fetch of `bytes` that began at `start`.
    pub(super) fn count(&mut self, rate: Option<NonZeroU64>, start: Instant, bytes: u64) {
        self.0 = rate.map(|rate| start + Duration::from_secs_f64(bytes as f64 / rate.get() as f64));
    }
}

/// How many of the first bodies with these lengths to ask for at once: about a quarter of a
/// second's worth, and at least one.
pub(super) fn portion(rate: Option<NonZeroU64>, lengths: impl Iterator<Item = u32>) -> usize {
    let mut room = rate.map_or(u64::MAX, |rate| rate.get() / 4);
    let fitting = lengths.map_while(|it| room.checked_sub(it.into()).map(|left| room = left));
    fitting.count().max(1)
}
