//! Lookups by clients and by nodes: what they cost, and how they get past the dead.

use dhtfs_chord::LookupError;
use futures::future::join_all;

use super::*;
use crate::seeds::check_seeds;

/// A ring whose upkeep has stopped, so that every call counted belongs to a lookup.
fn still_ring(seed: u64, count: usize) -> (Ring, Vec<Member>) {
    let (mut ring, records) = settled_ring(seed, count, defaults());
    (0..count).for_each(|machine| ring.stop_upkeep(machine));
    (ring, records)
}

/// Routes `keys` all at once, checks the routes, and returns the calls that took.
fn route_all(ring: &mut Ring, client: &Arc<Router>, keys: &[Id]) -> u64 {
    let calls = ring.calls();
    let truth = ring.truth();
    let client = client.clone();
    let keys = keys.to_vec();
    ring.finish(join_all(keys.into_iter().map(|key| {
        let client = client.clone();
        async move { (key, client.route(key).await.unwrap()) }
    })))
    .0
    .iter()
    .for_each(|(key, route)| check_route(&truth, *key, route, 8).unwrap());
    ring.calls() - calls
}

#[test]
fn one_call_gives_a_client_every_route_of_a_small_ring() {
    let (mut ring, records) = still_ring(1, 5);
    let client = ring.client(&records[..1]);
    let keys: Vec<Id> = (0..500).map(|_| ring.random_key()).collect();
    assert_eq!(route_all(&mut ring, &client, &keys), 1);
    client.forget(keys[0]);
    assert_eq!(route_all(&mut ring, &client, &keys), 1);
    ring.run_for(ring.settings.cache_for);
    assert_eq!(route_all(&mut ring, &client, &keys), 1);
}

#[test]
fn each_arc_is_looked_up_once_and_a_warm_route_costs_no_call() {
    let (mut ring, records) = still_ring(2, 20);
    let client = ring.client(&records);
    let keys: Vec<Id> = (0..2000).map(|_| ring.random_key()).collect();
    let truth = ring.truth();
    let arcs: BTreeSet<_> = keys.iter().map(|key| truth.successor(*key)).collect();
    assert_eq!(route_all(&mut ring, &client, &keys), arcs.len() as u64);
    assert_eq!(route_all(&mut ring, &client, &keys), 0);
}

#[test]
fn a_lookup_does_not_wait_for_a_dead_predecessor_or_successor() {
    check_seeds(8, |seed| {
        let (mut ring, records) = settled_ring(seed, [5, 20][seed as usize % 2], defaults());
        let truth = ring.truth();
        let key = ring.random_key();
        let around = [truth.from(key).last(), truth.successor(key)];
        let is_next_to_key = |it: &&Member| around.iter().any(|at| at.unwrap().1 == it.id);
        let (dead, alive): (Vec<&Member>, Vec<&Member>) = records.iter().partition(is_next_to_key);
        dead.iter().for_each(|it| ring.stop(machine_of(it)));

        let client = ring.client(&records);
        let chord = ring.node(alive[0]);
        let both = async move { futures::future::join(client.route(key), chord.route(key)).await };
        let (routes, time) = ring.finish(both);
        assert!(time < secs(1), "{time:?}");
        check_route(&truth, key, &routes.0.unwrap(), 8)?;
        check_route(&truth, key, &routes.1.unwrap(), 8)
    })
    .unwrap();
}

#[test]
fn one_live_seed_among_many_is_found_quickly_and_then_preferred() {
    let (mut ring, records) = still_ring(3, 9);
    (1..9).for_each(|machine| ring.stop(machine));
    let client = ring.client(&records);
    let mut total = Duration::ZERO;
    for _ in 0..50 {
        let client = client.clone();
        let key = ring.random_key();
        let (route, time) = ring.finish(async move { client.lookup(key).await });
        assert!(route.is_ok() && time < ms(700), "{time:?}");
        total += time;
    }
    assert!(total < secs(2), "{total:?}");
}

#[test]
fn with_the_ring_down_all_waiting_lookups_fail_together() {
    let (mut ring, records) = still_ring(4, 5);
    (0..5).for_each(|machine| ring.stop(machine));
    let client = ring.client(&records);
    let keys: Vec<Id> = (0..100).map(|_| ring.random_key()).collect();
    let all = async move { join_all(keys.iter().map(|key| client.route(*key))).await };
    let (routes, time) = ring.finish(all);
    assert!(time < secs(4), "{time:?}");
    for route in routes {
        let error = route.unwrap_err();
        assert!(matches!(error, LookupError::Unreachable { asked: 5, .. }));
    }
}

#[test]
fn a_recursive_lookup_that_is_lost_goes_on_iteratively() {
    let settings = Settings {
        successors: 3,
        gossip: false,
        ..defaults()
    };
    let mut ring = local_network(5, settings);
    let records: Vec<Member> = (0..64).map(|_| ring.enrol(1)).collect();
    ring.start_together(&records);
    ring.run_for(secs(40));
    let truth = ring.truth();
    let slow_lookups = |ring: &mut Ring| {
        let is_slow = |_: &_| {
            let chord = ring.node(&records[0]);
            let key = ring.random_key();
            let (route, time) = ring.finish(async move { chord.lookup(key).await });
            check_route(&truth, key, &route.unwrap(), 3).unwrap();
            assert!(time < secs(1));
            time > ring.settings.patience
        };
        (0..20).filter(is_slow).count()
    };
    assert_eq!(slow_lookups(&mut ring), 0);
    // Nodes still answer, but no longer pass anything on.
    (1..64).for_each(|machine| ring.stop_upkeep(machine));
    assert!(slow_lookups(&mut ring) > 10);
}
