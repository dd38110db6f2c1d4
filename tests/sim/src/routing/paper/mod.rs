//! The experiments of the Chord paper (Stoica et al., 2003), run on the shipped protocol.

mod churn;
mod failures;
mod keys;
mod paths;
mod plot;
mod report;
mod stretch;
mod testbed;

use std::num::NonZero;
use std::thread;

use parking_lot::Mutex;

pub use report::{Report, Tables};

/// More threads than this would only add to the memory that large rings take.
const MOST_THREADS: usize = 8;

/// Runs independent experiments on all cores, and returns their results in order.
fn in_parallel<T: Sync, R: Send>(inputs: &[T], run: impl Fn(&T) -> R + Sync) -> Vec<R> {
    // The largest come last, and should start first.
    let queue = Mutex::new(inputs.iter().enumerate().rev());
    let results = Mutex::new(Vec::new());
    let next = || queue.lock().next();
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    thread::scope(|scope| {
        for _ in 0..cores.min(MOST_THREADS) {
            scope.spawn(|| {
                while let Some((index, input)) = next() {
                    let result = run(input);
                    results.lock().push((index, result));
                }
            });
        }
    });
    let mut results = results.into_inner();
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// The value that `share` of `values` do not exceed.
fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    let rank = (share * values.len() as f64).ceil() as usize;
    values.get(rank.max(1) - 1).copied().unwrap_or(f64::NAN)
}
