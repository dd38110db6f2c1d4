//! Runs a check over a range of seeds, and names the seed that fails.

use std::env;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};

/// Names one seed to run alone, or the first of [`SEED_COUNT`].
const ONE_SEED: &str = "DHTFS_SIM_SEED";
/// Names how many seeds to run in place of the usual few.
const SEED_COUNT: &str = "DHTFS_SIM_SEEDS";

/// Runs `check` on the first `usual` seeds, or on those that the environment asks for.
/// The error of the first one to fail or panic says how to run it again.
pub fn check_seeds(usual: u64, check: impl Fn(u64) -> Result<(), String>) -> Result<(), String> {
    for seed in seeds(usual)? {
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| check(seed)));
        if let Err(cause) = outcome.unwrap_or_else(|_| Err("it panicked".to_owned())) {
            return Err(format!(
                "seed {seed} failed: {cause}; repeat it with {ONE_SEED}={seed}"
            ));
        }
    }
    Ok(())
}

/// The seeds that [`check_seeds`] runs.
pub fn seeds(usual: u64) -> Result<Range<u64>, String> {
    Ok(match number(ONE_SEED)? {
        Some(seed) => seed..seed.saturating_add(number(SEED_COUNT)?.unwrap_or(1)),
        None => 0..number(SEED_COUNT)?.unwrap_or(usual),
    })
}

fn number(name: &str) -> Result<Option<u64>, String> {
    let parse = |text: String| text.parse().map_err(|_| format!("{name} is not a number"));
    env::var(name).ok().map(parse).transpose()
}
