//! How evenly `choose_slots` and `preference` spread three copies as nodes join.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Id, Member, NodeId, Settings, choose_slots, next_move, preference};

use super::network::{Conditions, Delay, machine_of};
use super::ring::Ring;
use super::truth::Truth;

const COPIES: usize = 3;
const TERABYTE: u64 = 1_000_000_000_000;
/// Small rings differ most, and cost least: all seeds grow to `SMALL` nodes, and a few go on.
const SEEDS: u64 = 100;
const SMALL: usize = 10;
const LARGE_SEEDS: u64 = 5;

/// The sizes at which a growing ring is measured.
pub const SIZES: [usize; 7] = [5, 6, 7, 10, 20, 50, 100];

pub const CASES: [Case; 8] = [
    Case::new("equal", &[1]),
    Case::new("1 or 2", &[1, 2]),
    Case::new("1, 2 or 4", &[1, 2, 4]),
    Case::new("1, 2, 3, 5 or 8", &[1, 2, 3, 5, 8]),
    Case::new("1 or 10", &[1, 10]),
    Case::new("1 or 100", &[1, 100]),
    Case::new("none stated", &[]),
    Case {
        are_blind: true,
        ..Case::new("none stated, all joining at once", &[])
    },
];

pub struct Case {
    pub name: &'static str,
    /// Each node's capacity is drawn from these, in terabytes.
    capacities: &'static [u64],
    /// Newcomers see only the founder.
    are_blind: bool,
}

pub struct Balance {
    /// For each size, each seed's highest ratio of a node's load to its share.
    pub fullest: Vec<Vec<f64>>,
    /// The most copies that a join made, over what the newcomer then held.
    pub moved: f64,
    /// The rings in which nodes moved their positions afterwards.
    pub rebalanced: usize,
}

impl Case {
    const fn new(name: &'static str, capacities: &'static [u64]) -> Case {
        Case {
            name,
            capacities,
            are_blind: false,
        }
    }
}

pub fn measure(case: &Case) -> Result<Balance, String> {
    let mut balance = Balance {
        fullest: vec![Vec::new(); SIZES.len()],
        moved: 0.0,
        rebalanced: 0,
    };
    for seed in 0..SEEDS {
        let last = if seed < LARGE_SEEDS {
            SIZES[SIZES.len() - 1]
        } else {
            SMALL
        };
        let members = grow(seed, case, last)?;
        let sizes = SIZES.into_iter().filter(|size| *size <= last);
        for (ratios, size) in balance.fullest.iter_mut().zip(sizes) {
            let rested = at_rest(&members[..size]);
            ratios.push(fullest(&rested));
            balance.rebalanced += usize::from(rested != members[..size]);
            balance.moved = balance.moved.max(moved_by_join(&members[..size]));
        }
    }
    Ok(balance)
}

/// `members` once none of them has a reason to move.
fn at_rest(members: &[Member]) -> Vec<Member> {
    let mut members = members.to_vec();
    while let Some((node, slots)) = next_move(&members, COPIES) {
        let movers = members.iter_mut().filter(|member| member.id == node);
        movers.for_each(|member| member.slots.clone_from(&slots));
    }
    members
}

/// The records of `size` nodes, in the order they joined.
fn grow(seed: u64, case: &Case, size: usize) -> Result<Vec<Member>, String> {
    let mut ring = quick_ring(seed);
    let mut members: Vec<Member> = Vec::new();
    for count in 0..size {
        let capacity = ring.rng.choice(case.capacities).map(|it| it * TERABYTE);
        let seen = if case.are_blind { count.min(1) } else { count };
        members.push(place(&mut ring, &members[..seen], capacity, None)?);
    }
    Ok(members)
}

fn quick_ring(seed: u64) -> Ring {
    let delay = Delay::Exponential(Duration::from_millis(1));
    let conditions = Conditions::new(delay, Duration::from_secs(3));
    Ring::new(seed, Settings::for_copies(COPIES), conditions)
}

/// Chooses a node's slots through a router, as a node does. One of `members` answers for them all.
fn place(
    ring: &mut Ring,
    members: &[Member],
    capacity: Option<u64>,
    previous: Option<Member>,
) -> Result<Member, String> {
    let router = members.split_last().map(|(last, others)| {
        ring.start(last, others.to_vec());
        ring.stop_upkeep(machine_of(last));
        ring.client(std::slice::from_ref(last))
    });
    let record = previous.clone().unwrap_or_else(|| ring.enrol(0));
    let id = record.id;
    let choice =
        async move { choose_slots(router.as_deref(), id, capacity, previous.as_ref()).await };
    let ((slots, unit), _) = ring.run_task(choice).ok_or("choosing slots hangs")?;
    if let Some(last) = members.last() {
        ring.stop(machine_of(last));
    }
    Ok(Member {
        capacity,
        slots,
        unit,
        ..record
    })
}

/// The holders of the arc that ends at each of `boundaries`, and the arc's width.
fn arcs(members: &[Member], boundaries: &[Id]) -> Vec<(f64, Vec<NodeId>)> {
    let truth: Truth = members.iter().collect();
    let records: BTreeMap<_, _> = members
        .iter()
        .map(|it| (it.id, Arc::new(it.clone())))
        .collect();
    let starts = boundaries.iter().cycle().skip(boundaries.len() - 1);
    let arc = |(start, end): (&Id, &Id)| {
        let mut seen = BTreeSet::new();
        let distinct = truth.from(*end).filter(|(_, node)| seen.insert(*node));
        let nodes = distinct.take(8.min(members.len()));
        let nodes: Vec<_> = nodes
            .map(|(at, node)| (at, records[&node].clone()))
            .collect();
        let holders = preference(&nodes, COPIES).into_iter().take(COPIES);
        let width = (end.fraction() - start.fraction()).rem_euclid(1.0);
        (width, holders.map(|holder| holder.id).collect())
    };
    starts.zip(boundaries).map(arc).collect()
}

fn boundaries(members: &[Member]) -> Vec<Id> {
    let positions: BTreeSet<Id> = members.iter().flat_map(Member::positions).collect();
    positions.into_iter().collect()
}

fn load(arcs: &[(f64, Vec<NodeId>)], node: NodeId) -> f64 {
    let held = arcs.iter().filter(|(_, holders)| holders.contains(&node));
    held.map(|(width, _)| width).sum()
}

/// The highest ratio of a node's load to its share.
fn fullest(members: &[Member]) -> f64 {
    let capacity = |member: &Member| member.capacity.unwrap_or(1) as f64;
    // Finds by bisection the load per byte at which the shares, each at most one copy, add up.
    let share = |rate: f64, member: &Member| (rate * capacity(member)).min(1.0);
    let mut low = 0.0;
    let mut high = 1.0;
    for _ in 0..100 {
        let rate = (low + high) / 2.0;
        let total: f64 = members.iter().map(|member| share(rate, member)).sum();
        *(if total < COPIES as f64 {
            &mut low
        } else {
            &mut high
        }) = rate;
    }
    let arcs = arcs(members, &boundaries(members));
    let ratios = members
        .iter()
        .map(|it| load(&arcs, it.id) / share(high, it));
    ratios.fold(0.0, f64::max)
}

/// The copies made when the last of `members` joined, over what it holds.
fn moved_by_join(members: &[Member]) -> f64 {
    let Some((newcomer, others)) = members.split_last() else {
        return 0.0;
    };
    let boundaries = boundaries(members);
    let before = arcs(others, &boundaries);
    let after = arcs(members, &boundaries);
    let made = before.iter().zip(&after).map(|((width, old), (_, new))| {
        width * new.iter().filter(|holder| !old.contains(holder)).count() as f64
    });
    made.sum::<f64>() / load(&after, newcomer.id)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::seeds::check_seeds;

    /// Checks every size in `sizes` of one growing ring.
    fn check(seed: u64, case: &Case, sizes: &[usize]) -> Result<(), String> {
        let members = grow(seed, case, sizes[sizes.len() - 1])?;
        for &size in sizes {
            let fullest = fullest(&members[..size]);
            let moved = moved_by_join(&members[..size]);
            if fullest > 1.25 || moved > 1.25 {
                let name = case.name;
                return Err(format!(
                    "{size} nodes, {name}: fullest {fullest}, moved {moved}"
                ));
            }
        }
        Ok(())
    }

    #[test]
    fn equal_nodes_hold_at_most_a_quarter_over_their_share() {
        for case in [&CASES[0], &CASES[6]] {
            check_seeds(4, |seed| check(seed, case, &[5, 6, 7, 8, 10, 20])).unwrap();
        }
        check_seeds(1, |seed| check(seed, &CASES[6], &[50, 100])).unwrap();
    }

    #[test]
    fn unequal_nodes_hold_at_most_a_quarter_over_their_share() {
        for case in &CASES[1..=3] {
            check_seeds(6, |seed| check(seed, case, &[5, 6, 7, 8, 10])).unwrap();
        }
        check_seeds(1, |seed| check(seed, &CASES[4], &[15, 20, 30])).unwrap();
    }

    #[test]
    fn small_and_ten_times_larger_nodes_are_balanced_in_every_order_of_joining() {
        let check_order = |seed: u64| {
            let mut ring = quick_ring(seed);
            let mut members = Vec::new();
            for bit in 0..5 {
                let capacity = [TERABYTE, 10 * TERABYTE][(seed >> bit & 1) as usize];
                members.push(place(&mut ring, &members, Some(capacity), None)?);
            }
            let fullest = fullest(&members);
            (fullest <= 1.25)
                .then_some(())
                .ok_or(format!("fullest {fullest}"))
        };
        check_seeds(32, check_order).unwrap();
    }

    #[test]
    fn a_second_node_four_times_as_large_takes_four_times_the_positions() {
        let check_pair = |seed| {
            let mut ring = quick_ring(seed);
            let founder = [place(&mut ring, &[], Some(TERABYTE), None)?];
            let second = place(&mut ring, &founder, Some(4 * TERABYTE), None)?;
            assert_eq!((founder[0].slots.len(), second.slots.len()), (24, 96));
            Ok(())
        };
        check_seeds(8, check_pair).unwrap();
    }

    #[test]
    fn positions_that_were_not_chosen_fail_the_same_check() {
        assert!(check(0, &CASES[7], &[20, 50]).is_err());
    }

    #[test]
    fn a_ring_that_is_out_of_balance_mends_itself_and_another_stays_as_it_is() {
        for (case, size) in [(&CASES[7], 20), (&CASES[5], 7)] {
            let check_rest = |seed| {
                let members = grow(seed, case, size)?;
                let before = fullest(&members);
                let rested = at_rest(&members);
                assert!(fullest(&rested) <= 1.25 && rested.iter().all(Member::is_well_formed));
                assert!(before > 1.2 || rested == members);
                Ok(())
            };
            check_seeds(6, check_rest).unwrap();
        }
    }

    #[test]
    fn a_change_of_capacity_keeps_as_many_slots_as_it_can() {
        let mut members = grow(1, &CASES[0], 6).unwrap();
        let before = members.pop().unwrap();
        let mut ring = quick_ring(0);
        // The machines that the records name.
        (0..16).for_each(|_| drop(ring.enrol(0)));
        let mut slots_with = |capacity| {
            let after = place(&mut ring, &members, capacity, Some(before.clone())).unwrap();
            assert!(after.is_well_formed() && after.unit == Some(TERABYTE));
            let kept = after
                .slots
                .iter()
                .filter(|slot| before.slots.contains(slot));
            (after.slots.len(), kept.count())
        };
        assert_eq!(before.slots.len(), 20);
        assert_eq!(slots_with(Some(TERABYTE)), (20, 20));
        assert_eq!(slots_with(None), (20, 20));
        assert_eq!(slots_with(Some(2 * TERABYTE)), (40, 20));
        assert_eq!(slots_with(Some(TERABYTE / 2)), (10, 10));
        assert_eq!(slots_with(Some(0)), (2, 2));
        assert_eq!(slots_with(Some(u64::MAX)), (128, 20));
    }
}
