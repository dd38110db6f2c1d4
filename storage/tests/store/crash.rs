//! Power cuts and failing calls at every step of a workload.

use std::time::UNIX_EPOCH;

use dhtfs_storage::{FakeDisk, Keyspace, Outcome, Row, Span, Store};
use fastrand::Rng;

use crate::{
    model::{Model, Step, blocks},
    sample::{
        DAY, block, capacity, claim, compact_fully, holds, put, scrub_fully, simulated, with_body,
    },
};

const WORKLOAD_STEPS: u64 = 60;

/// Segments of 16 KiB, so that the workload closes and compacts many.
fn open(disk: &FakeDisk) -> Store {
    // A fault strikes once, so a second try succeeds.
    let open = || Store::simulated(disk.clone(), capacity(256 << 10));
    open().or_else(|_| open()).unwrap()
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    PowerCut,
    FailedCall,
}

/// Runs the workload of `seed` on `disk`, and says what went missing or came back.
fn survive(seed: u64, steps: u64, disk: &FakeDisk, fault: Fault) -> Result<(), String> {
    let mut rng = Rng::with_seed(seed);
    let blocks = blocks();
    let mut model = Model::default();
    let mut store = open(disk);
    let mut has_worked = false;
    for time in 0..steps {
        let now = DAY * 2 * time as u32;
        disk.set_time(now);
        let step = Step::random(&mut rng, time, &blocks, &model);
        let before = model.clone();
        let expected = model.apply(&step);
        match step.run(&store) {
            Ok(outcomes) if outcomes == expected => has_worked |= before != model,
            Ok(outcomes) => return Err(format!("{step:?} gave {outcomes:?}, not {expected:?}")),
            Err(_) => {
                if fault == Fault::PowerCut {
                    store = open(disk);
                }
                let found = Model::of(&store);
                if let Some(row) = found.stray(&before, &model) {
                    return Err(format!("after {step:?}, lost or stray: {row}"));
                }
                // A rebuild counts as a scrub, and would hide a fault of the checkpoint.
                let was_rebuilt =
                    store.last_scrub() == UNIX_EPOCH + now && !matches!(step, Step::Scrub);
                if was_rebuilt && has_worked {
                    return Err(format!("{step:?} cost a rebuild"));
                }
                model = found;
                // A rebuild would take a torn entry for a damaged one, and keep its claims.
                compact_fully(&store);
            }
        }
    }

    disk.cut_power_after(u64::MAX / 2);
    disk.fail_after(u64::MAX / 2);
    let fingerprint = store.fingerprint(Keyspace::Blocks, Span::ALL).ok();
    for rebuilt in [false, true] {
        disk.cut_power();
        if rebuilt {
            disk.lose_index();
        }
        store = open(disk);
        // A replay may find an old body for a row that wants one.
        let mut mended = model.clone();
        mended
            .0
            .iter_mut()
            .for_each(|((keyspace, _), row)| row.present |= row.is_live(*keyspace));
        let found = Model::of(&store);
        if let Some(row) = found.stray(&model, &mended) {
            return Err(format!("at the end, rebuilt {rebuilt}: {row}"));
        }
        let now = store.fingerprint(Keyspace::Blocks, Span::ALL).unwrap();
        if found == model && fingerprint.is_some_and(|before| before != now) {
            return Err(format!("the fingerprint changed, rebuilt {rebuilt}"));
        }
    }
    Ok(())
}

fn at_every_step(seed: u64, fault: Fault, prepare: fn(&FakeDisk)) -> Result<(), String> {
    let calm = FakeDisk::new(seed);
    survive(seed, WORKLOAD_STEPS, &calm, fault)?;
    assert!(calm.steps() > 2 * WORKLOAD_STEPS);
    (0..calm.steps()).try_for_each(|step| {
        let disk = FakeDisk::new(seed ^ step << 32);
        prepare(&disk);
        match fault {
            Fault::PowerCut => disk.cut_power_after(step),
            Fault::FailedCall => disk.fail_after(step),
        }
        survive(seed, WORKLOAD_STEPS, &disk, fault)
            .map_err(|loss| format!("seed {seed}, step {step}: {loss}"))
    })
}

/// `DHTFS_STORE_SEEDS=100` makes a longer run.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("DHTFS_STORE_SEEDS").map_or(1, |count| count.parse().unwrap())
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_acknowledged() {
    seeds().for_each(|seed| at_every_step(seed, Fault::PowerCut, |_| {}).unwrap());
}

#[test]
fn a_failed_call_at_any_step_leads_to_no_false_acknowledgement() {
    seeds().for_each(|seed| at_every_step(seed, Fault::FailedCall, |_| {}).unwrap());
}

#[test]
fn the_power_cut_test_fails_without_fsync() {
    let failure = at_every_step(0, Fault::PowerCut, FakeDisk::ignore_syncs).unwrap_err();
    assert!(failure.contains("found, before, after"), "{failure}");
}

#[test]
fn long_workloads_match_the_model_before_and_after_a_rebuild() {
    for seed in 0..seeds().end * 10 {
        survive(seed, 400, &FakeDisk::new(seed), Fault::PowerCut)
            .unwrap_or_else(|loss| panic!("seed {seed}: {loss}"));
    }
}

#[test]
fn damage_amid_a_workload_costs_bodies_but_no_claim() {
    for seed in 0..seeds().end * 5 {
        let mut rng = Rng::with_seed(seed);
        let blocks = blocks();
        let mut model = Model::default();
        let disk = FakeDisk::new(seed);
        let mut store = open(&disk);
        for time in 0..300 {
            let step = Step::random(&mut rng, time, &blocks, &model);
            assert_eq!(
                step.run(&store).unwrap(),
                model.apply(&step),
                "seed {seed}, {step:?}"
            );
            if time % 20 != 19 {
                continue;
            }
            store.checkpoint().unwrap();
            if rng.bool() {
                disk.lose_segment()
            } else {
                (0..5).for_each(|_| disk.rot())
            }
            if rng.bool() {
                disk.cut_power();
                store = open(&disk);
            }
            if rng.bool() {
                compact_fully(&store);
            }
            // The first may only end a pass that had gone by the damage.
            scrub_fully(&store);
            scrub_fully(&store);
            compact_fully(&store);
            disk.cut_power();
            disk.lose_index();
            store = open(&disk);

            let found = Model::of(&store);
            let kept = |(key, row): (_, &Row)| {
                found
                    .0
                    .get(key)
                    .is_some_and(|found| found.claims == row.claims)
            };
            assert!(model.0.iter().all(kept), "seed {seed}, time {time}");
            model = found;
            disk.set_time(DAY * time as u32);
        }
    }
}

#[test]
fn a_block_whose_fsync_failed_is_not_held_after_a_restart() {
    let disk = FakeDisk::new(1);
    let store = simulated(&disk);
    let first = block(1, 5000);
    let second = block(2, 5000);
    put(&store, &first);
    disk.fail_after(1);
    assert!(
        store
            .write(Keyspace::Blocks, vec![with_body(&second, claim(1, 1))])
            .is_err()
    );
    drop(store);

    let store = simulated(&disk);
    assert!(!holds(&store, &second));
    assert_eq!(put(&store, &second), Outcome::Held(vec![claim(1, 1)]));
    disk.cut_power();
    let store = simulated(&disk);
    assert!(holds(&store, &first) && holds(&store, &second));
}
