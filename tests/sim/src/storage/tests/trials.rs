//! Seeded trials of random faults, and proof that they can fail.

use std::cell::Cell;
use std::hash::Hasher;

use crate::seeds::check_seeds;
use crate::storage::calm::converge;
use crate::storage::faults::Storm;
use crate::storage::ledger::Counts;
use crate::storage::world::{State, simulate};

/// All that happened in a trial.
#[derive(Debug, PartialEq)]
struct Trace {
    history: Vec<String>,
    messages: u64,
    counts: Counts,
}

#[test]
fn whole_nodes_keep_the_promises_and_converge() {
    let total = Cell::new([0; 6]);
    let outcome = check_seeds(150, |seed| {
        let it = trial(seed, |_| ())?.counts;
        let counts = [
            it.acknowledged,
            it.handed_over,
            it.forgotten,
            it.found_bad,
            it.left,
            it.destroyed,
        ];
        total.set(std::array::from_fn(|i| total.get()[i] + counts[i]));
        Ok(())
    });
    outcome.unwrap_or_else(|story| panic!("{story}"));
    let [
        acknowledged,
        handed_over,
        forgotten,
        found_bad,
        left,
        destroyed,
    ] = total.get();
    println!(
        "{acknowledged} acknowledgements, {handed_over} copies handed over, {forgotten} releases \
         forgotten, {found_bad} bad copies found, {left} nodes left, {destroyed} promises \
         destroyed with their every copy"
    );
}

#[test]
fn a_seed_decides_the_whole_run() {
    let trace = |seed| trial(seed, |_| ()).unwrap();
    for seed in 0..4 {
        assert_eq!(trace(seed), trace(seed));
    }
    assert_ne!(trace(0).messages, trace(1).messages);
}

#[test]
fn a_copy_dropped_unconfirmed_is_caught() {
    assert_caught("unconfirmed", |it| {
        it.conditions.forges_confirmations = true
    });
}

#[test]
fn an_acknowledgement_without_fsync_is_caught() {
    assert_caught(" lost ", |state| {
        state.machines.iter().for_each(|it| it.disk.ignore_syncs());
    });
}

fn assert_caught(complaint: &str, sabotage: fn(&mut State)) {
    let mut failures = (0..30).filter_map(|seed| trial(seed, sabotage).err());
    assert!(failures.any(|story| story.lines().last().unwrap().contains(complaint)));
}

fn trial(seed: u64, sabotage: fn(&mut State)) -> Result<Trace, String> {
    simulate(seed, async |world| {
        let storm = Storm::new(world);
        sabotage(&mut world.lock());
        storm.rage().await;
        converge(world).await?;
        let state = world.lock();
        Ok(Trace {
            history: state.ledger.history.clone(),
            messages: state.traffic.trace.finish(),
            counts: state.ledger.counts,
        })
    })
}
