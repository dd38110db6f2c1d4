//! How fast and how cheaply a ring with the default settings follows changes.

use dhtfs_chord::{NodeId, preference};

use super::*;
use crate::seeds::check_seeds;

/// What QUIC, UDP and IP add to a call and its answer.
const OVERHEAD_PER_CALL: u64 = 150;

fn is_listed(ring: &Ring, node: NodeId) -> bool {
    let snapshots = ring.running().map(|(_, chord)| chord.snapshot());
    let mut positions = snapshots.flat_map(|snapshot| snapshot.positions);
    positions.any(|at| {
        at.successors
            .iter()
            .chain(&at.predecessor)
            .any(|it| it.1 == node)
    })
}

#[test]
fn rings_of_one_and_two_settle_and_survive_each_other() {
    for positions in [1, 8] {
        let mut ring = local_network(1, defaults());
        let first = ring.enrol(positions);
        let second = ring.enrol(positions);
        ring.start(&first, Vec::new());
        assert!(ring.is_settled());
        assert_eq!(ring.calls(), 0);
        let chord = ring.start(&second, vec![first.clone()]);
        ring.settle(ms(500)).unwrap();
        ring.stop(machine_of(&first));
        ring.settle(secs(6)).unwrap();
        let key = ring.random_key();
        let (route, _) = ring.finish(async move { chord.route(key).await });
        check_route(&ring.truth(), key, &route.unwrap(), 3).unwrap();
    }
}

#[test]
fn twenty_nodes_started_at_once_settle_before_the_first_round() {
    check_seeds(5, |seed| {
        let mut ring = local_network(seed, defaults());
        let records: Vec<Member> = (0..20).map(|_| ring.enrol(8)).collect();
        ring.start_together(&records);
        ring.settle(ms(1400)).map(drop)
    })
    .unwrap();
}

#[test]
fn a_newcomer_is_in_every_list_moments_after_it_has_joined() {
    check_seeds(20, |seed| {
        let (mut ring, records) = settled_ring(seed, 1 + seed as usize % 7, defaults());
        let record = ring.enrol(8);
        let chord = ring.start(&record, vec![records[0].clone()]);
        let joining = chord.clone();
        ring.finish(async move { joining.joined().await });
        assert_eq!(chord.members().len(), records.len() + 1);
        ring.settle(ms(300)).map(drop)
    })
    .unwrap();
}

#[test]
fn joining_is_over_soon_whoever_is_dead() {
    let (mut ring, records) = settled_ring(1, 5, defaults());
    let remembered = ring.node(&records[0]).remembered();
    ring.stop(machine_of(&records[1]));
    let chord = ring.start(&moved(&records[0]), remembered.clone());
    assert!(ring.finish(async move { chord.joined().await }).1 < secs(1));

    records.iter().for_each(|it| ring.stop(machine_of(it)));
    let chord = ring.start(&moved(&moved(&records[0])), remembered);
    assert!(ring.finish(async move { chord.joined().await }).1 < secs(4));
    assert!(ring.is_settled());
}

#[test]
fn deaths_are_out_of_every_list_within_six_seconds() {
    check_seeds(24, |seed| {
        let (count, deaths) = [(3, 1), (5, 1), (5, 2), (6, 4), (12, 3), (20, 1)][seed as usize % 6];
        let (mut ring, records) = settled_ring(seed, count, defaults());
        let dead = &records[..deaths];
        dead.iter().for_each(|it| ring.stop(machine_of(it)));
        ring.settle(secs(6))?;
        assert!(dead.iter().all(|it| !is_listed(&ring, it.id)));
        Ok(())
    })
    .unwrap();
}

#[test]
fn a_join_does_not_wait_for_a_death_to_be_noticed() {
    let (mut ring, records) = settled_ring(2, 5, defaults());
    ring.stop(machine_of(&records[1]));
    let record = ring.enrol(8);
    ring.start(&record, vec![records[0].clone()]);
    ring.run_for(secs(1));
    assert!(is_listed(&ring, records[1].id));
    for (_, chord) in ring.running() {
        assert!(chord.member(record.id).is_some());
    }
    assert!(is_listed(&ring, record.id));
}

#[test]
fn an_idle_node_in_a_ring_of_five_uses_under_two_kilobytes_a_second() {
    let (mut ring, records) = settled_ring(3, 5, defaults());
    let changes = ring.node(&records[0]).changes();
    let calls = ring.calls();
    ring.network.lock().bytes = Some(0);
    for _ in 0..120 {
        for record in &records {
            let chord = ring.node(record);
            let key = ring.random_key();
            ring.spawn(async move { drop(chord.lookup(key).await.unwrap()) });
        }
        ring.run_for(secs(1));
    }
    let overhead = (ring.calls() - calls) * OVERHEAD_PER_CALL;
    let total = ring.network.lock().bytes.unwrap() + overhead;
    // Each byte leaves one node and enters another.
    let per_node = 2 * total / 5 / 120;
    println!("{per_node} bytes a second");
    assert!(per_node < 2000, "{per_node} bytes a second");
    assert_eq!(ring.node(&records[0]).changes(), changes);
}

#[test]
fn the_dead_are_probed_ever_less_often_but_for_ever() {
    let (mut ring, records) = settled_ring(4, 2, defaults());
    ring.split_off(&[machine_of(&records[0])]);
    ring.run_for(secs(60));
    let calls = ring.calls();
    ring.run_for(secs(3600));
    assert!(ring.calls() - calls <= 2 * 3600 / 15);
    assert!(ring.node(&records[0]).is_suspect(records[1].id));
    ring.heal();
    ring.settle(secs(21)).unwrap();
}

#[test]
fn split_rings_close_and_then_merge() {
    for (count, gossip) in [(5, true), (24, false)] {
        let (mut ring, records) = settled_ring(
            5,
            count,
            Settings {
                gossip,
                ..defaults()
            },
        );
        let sides = records.split_at(count * 2 / 5);
        ring.split_off(&sides.0.iter().map(machine_of).collect::<Vec<_>>());
        ring.run_for(secs(120));
        for side in [sides.0, sides.1] {
            let snapshots: Vec<_> = side.iter().map(|it| ring.node(it).snapshot()).collect();
            assert!(dhtfs_chord::settled(&snapshots));
        }
        assert!(!ring.is_settled());
        ring.heal();
        ring.settle(secs(25)).unwrap();
    }
}

#[test]
fn rings_that_never_met_merge_through_one_remembered_peer() {
    check_seeds(10, |seed| {
        let settings = Settings {
            gossip: false,
            successors: 2,
            ..defaults()
        };
        let mut ring = local_network(seed, settings);
        let records: Vec<Member> = (0..30).map(|_| ring.enrol(1)).collect();
        ring.start_together(&records[..15]);
        ring.start_together(&records[15..]);
        ring.run_for(secs(10));
        let mut remembered = ring.node(&records[3]).remembered();
        remembered.push(records[20].clone());
        ring.start(&moved(&records[3]), remembered);
        ring.settle(secs(600)).map(drop)
    })
    .unwrap();
}

#[test]
fn a_node_back_on_a_new_port_is_found_before_it_was_missed() {
    let (mut ring, records) = settled_ring(6, 5, defaults());
    let remembered = ring.node(&records[2]).remembered();
    ring.stop(machine_of(&records[2]));
    // Every neighbour now has a call to the old port under way.
    ring.run_for(secs(2));
    let record = moved(&records[2]);
    ring.start(&record, remembered);
    ring.settle(ms(300)).unwrap();
    for _ in 0..100 {
        ring.run_for(ms(50));
        for (_, chord) in ring.running() {
            assert_eq!(chord.member(record.id).as_deref(), Some(&record));
            assert!(!chord.is_suspect(record.id));
        }
    }
}

#[test]
fn a_ring_restarts_at_once_if_one_node_keeps_its_address() {
    let (mut ring, records) = settled_ring(7, 12, defaults());
    let disks: Vec<_> = records
        .iter()
        .map(|it| ring.node(it).remembered())
        .collect();
    for (index, (record, remembered)) in records.iter().zip(disks).enumerate() {
        let mut next = moved(record);
        if index == 4 {
            next.addresses = record.addresses.clone();
        }
        ring.start(&next, remembered);
    }
    ring.settle(secs(6)).unwrap();
}

#[test]
fn routes_reach_on_to_a_rare_zone() {
    let mut ring = local_network(8, defaults());
    let zones = ["attic", "barn"].into_iter().chain(["cellar"; 38]);
    let records: Vec<Member> = zones
        .map(|zone| Member {
            zone: Some(zone.to_owned()),
            ..ring.enrol(1)
        })
        .collect();
    ring.start_together(&records);
    ring.run_for(secs(5));
    assert!(ring.is_settled());
    for key in records.iter().flat_map(Member::positions) {
        let client = ring.client(&records);
        let (route, _) = ring.finish(async move { client.route(key).await });
        let holders = preference(&route.unwrap().nodes, 3);
        let zones: BTreeSet<_> = holders[..3].iter().map(|it| &it.zone).collect();
        assert_eq!(zones.len(), 3);
    }
}
