//! Congestion control for home lines: CUBIC, corrected for two things that mislead it.
//!
//! Wireless and long lines lose packets with no queue behind them, and at 40 ms and 1% CUBIC would
//! fall to 4 Mbit/s. So a loss is ignored while the round trip shows no queue and losses are rare.
//! Home routers, on the other hand, queue for seconds before they drop anything. So the window
//! stops growing once there is a queue, and shrinks when that is long.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// Each command opens new connections, and would spend three more round trips in slow start
/// from the standard's 12 kB. The first flight is paced.
const INITIAL_WINDOW_BYTES: u64 = 128 << 10;
/// Delay alone never holds the window below this, or others' bulk traffic would starve a backup.
const FLOOR_BYTES: u64 = 24 << 10;
/// On a shorter path CUBIC recovers fast enough, and a queue is too short to be measured.
const MIN_LOSSY_PATH: Duration = Duration::from_millis(5);
/// The least queueing delay that makes a loss count; that ends growth; that counts as a loss.
const QUEUE_FOR_LOSS: Duration = Duration::from_millis(20);
const QUEUE_TO_HOLD: Duration = Duration::from_millis(60);
const QUEUE_TO_SHRINK: Duration = Duration::from_millis(300);
/// Once one byte in so many is lost with no queue, every loss counts: the buffer may be too small
/// to show one.
const LOSS_LIMIT: u64 = 25;
/// About how many of the last bytes that ratio is taken over.
const LOSS_WINDOW_BYTES: u64 = 2 << 20;
/// The path's own delay is the least seen in this period and the one before.
const BASE_PERIOD: Duration = Duration::from_secs(5 * 60);

pub(crate) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut cubic: CubicConfig = CubicConfig::default();
        cubic.initial_window(INITIAL_WINDOW_BYTES);
        Box::new(DelayAwareCubic {
            cubic: Arc::new(cubic).build(now, mtu),
            signals: Signals::new(now),
        })
    }
}

struct DelayAwareCubic {
    cubic: Box<dyn Controller>,
    signals: Signals,
}

/// What acknowledgements and losses have shown of the path.
#[derive(Clone, Copy)]
struct Signals {
    /// The least round trip in the last period and in this one.
    least: [Duration; 2],
    period_began: Instant,
    queue: Duration,
    acknowledged: u64,
    lost: u64,
}

impl Signals {
    fn new(now: Instant) -> Self {
        Self {
            least: [Duration::from_secs(60); 2],
            period_began: now,
            queue: Duration::ZERO,
            acknowledged: INITIAL_WINDOW_BYTES,
            lost: 0,
        }
    }

    fn base(&self) -> Duration {
        self.least[0].min(self.least[1])
    }

    fn note_ack(&mut self, now: Instant, sample: Duration, smoothed: Duration, bytes: u64) {
        if now.saturating_duration_since(self.period_began) > BASE_PERIOD {
            self.least = [self.least[1], sample];
            self.period_began = now;
        }
        self.least[1] = self.least[1].min(sample);
        self.queue = smoothed.saturating_sub(self.base());
        self.acknowledged += bytes;
        if self.acknowledged > LOSS_WINDOW_BYTES {
            self.acknowledged /= 2;
            self.lost /= 2;
        }
    }

    /// Notes a loss, and says whether it looks like noise. CUBIC keeps 70% of its window, which
    /// still fills the line if the queue was 60% of the path's own delay.
    fn is_random_loss(&mut self, bytes: u64) -> bool {
        if self.base() < MIN_LOSSY_PATH || self.queue >= QUEUE_FOR_LOSS.max(self.base() * 3 / 5) {
            return false;
        }
        self.lost += bytes;
        self.lost * LOSS_LIMIT < self.acknowledged
    }
}

impl Controller for DelayAwareCubic {
    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        is_idle: bool,
        rtt: &RttEstimator,
    ) {
        let sample: Duration = now.saturating_duration_since(sent);
        self.signals.note_ack(now, sample, rtt.get(), bytes);
        let base: Duration = self.signals.base();
        // The smoothed round trip lags, so this packet must have met the queue too.
        let queue: Duration = self.signals.queue.min(sample.saturating_sub(base));
        if self.cubic.window() < FLOOR_BYTES || queue < QUEUE_TO_HOLD.max(base) {
            self.cubic.on_ack(now, sent, bytes, is_idle, rtt);
        } else if queue > QUEUE_TO_SHRINK.max(2 * base) && self.cubic.window() > FLOOR_BYTES * 3 / 2
        {
            self.cubic.on_congestion_event(now, sent, false, 0);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost: u64) {
        // With nothing lost, the event is a router's explicit mark.
        if is_persistent || lost == 0 || !self.signals.is_random_loss(lost) {
            (self.cubic).on_congestion_event(now, sent, is_persistent, lost);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            cubic: self.cubic.clone_box(),
            signals: self.signals,
        })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 losses count, with one in `every` packets lost.
    fn counted(base_ms: u64, queue_ms: u64, every: u64) -> usize {
        let now = Instant::now();
        let [base, loaded] = [base_ms, base_ms + queue_ms].map(Duration::from_millis);
        let mut signals = Signals::new(now);
        signals.note_ack(now, base, base, 1400);
        let counts = |_: &u32| {
            signals.note_ack(now, loaded, loaded, 1400 * (every - 1));
            !signals.is_random_loss(1400)
        };
        (0..1000).filter(counts).count()
    }

    #[test]
    fn only_rare_losses_on_a_long_path_with_no_queue_are_ignored() {
        assert_eq!(counted(40, 5, 100), 0);
        assert_eq!(counted(40, 50, 100), 1000);
        assert_eq!(counted(1, 0, 100), 1000);
        assert!(counted(40, 5, 10) > 990);
    }
}
