//! Seeded trials of random faults, and proof that they can fail.

use std::cell::RefCell;
use std::hash::Hasher;

use dhtfs_client::simulation::Mistake;

use crate::seeds::{check_seeds, seeds};
use crate::storage::calm::converge;
use crate::storage::coverage::Coverage;
use crate::storage::storm::{NAMES, Storm};
use crate::storage::user::{Launch, User};
use crate::storage::world::simulate;

/// Enough for every kind of event to happen.
const USUAL_SEEDS: u64 = 200;

/// All that happened in a trial.
#[derive(Debug, PartialEq)]
struct Trace {
    history: Vec<String>,
    messages: u64,
    coverage: Coverage,
}

#[test]
fn whole_nodes_and_clients_keep_the_promises_and_converge() {
    let total = RefCell::new(Coverage::default());
    let outcome = check_seeds(USUAL_SEEDS, |seed| {
        total.borrow_mut().add(&trial(seed, |_| ())?.coverage);
        Ok(())
    });
    outcome.unwrap_or_else(|story| panic!("{story}"));
    let total = total.into_inner();
    println!("{total:#?}");
    if seeds(USUAL_SEEDS).unwrap().count() as u64 >= USUAL_SEEDS {
        assert_eq!(total.missing(), [], "these never happened");
    }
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
    assert_caught(&["unconfirmed"], |user| {
        user.world.lock().conditions.forges_confirmations = true;
    });
}

#[test]
fn an_acknowledgement_without_fsync_is_caught() {
    assert_caught(&[" lost "], |user| {
        let machines = &user.world.lock().machines;
        machines.iter().for_each(|it| it.disk.ignore_syncs());
    });
}

#[test]
fn a_verdict_that_overlooks_dead_holders_is_caught() {
    assert_caught(&["the verdict is Safe, but upload"], |user| {
        user.lock().mistake = Some(Mistake::OverlookDeadHolders);
    });
}

#[test]
fn a_counter_reused_after_a_lost_cache_is_caught() {
    assert_caught(&["not the later upload", "which is the newest"], |user| {
        user.lock().mistake = Some(Mistake::ReuseCounters);
    });
}

#[test]
fn a_prune_that_ignores_pins_is_caught() {
    assert_caught(
        &["was released", "cannot be read", "out of reach"],
        |user| {
            user.lock().mistake = Some(Mistake::IgnorePins);
        },
    );
}

#[test]
fn a_version_that_goes_unasked_is_caught() {
    for (prunes, complaint) in [
        (false, "upload 0 has disappeared"),
        (true, "a block of upload 0 was released"),
    ] {
        let outcome = simulate(0, async |world| {
            world.stocked_ring(3, &[]).await?;
            let user = User::new(world);
            let launch = Launch::new(user.add_home(0), 0);
            user.upload(launch, NAMES[0], b"the only copy".into()).await;
            user.remove(launch, 0).await;
            user.lock().backups.uploads[0].is_given_up = false;
            if prunes {
                user.prune(launch).await;
            }
            user.check_backups(NAMES[0]).await
        });
        assert_eq!(outcome.unwrap_err().lines().last(), Some(complaint));
    }
}

/// Some seed must fail with one of `complaints`, and pass without the sabotage.
fn assert_caught(complaints: &[&str], sabotage: fn(&User)) {
    let is_caught = |&seed: &u64| {
        trial(seed, sabotage).is_err_and(|story| {
            let cause = story.lines().last().unwrap();
            complaints.iter().any(|it| cause.contains(it))
        })
    };
    let seed = (0..1000).find(is_caught).expect("no seed caught it");
    println!("seed {seed} caught it");
    trial(seed, |_| ()).unwrap_or_else(|story| panic!("{story}"));
}

fn trial(seed: u64, sabotage: fn(&User)) -> Result<Trace, String> {
    simulate(seed, async |world| {
        let user = User::new(world);
        let storm = Storm::new(&user);
        sabotage(&user);
        storm.rage().await;
        converge(world).await?;
        user.check_backups(NAMES[0]).await?;
        let state = world.lock();
        Ok(Trace {
            history: state.ledger.history.clone(),
            messages: state.traffic.trace.finish(),
            coverage: state.ledger.coverage.clone(),
        })
    })
}
