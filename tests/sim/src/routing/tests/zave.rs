//! Zave's counterexamples to the original protocol, with lists of two and no gossip to help.

use super::*;
use crate::seeds::check_seeds;

/// A ring with nothing running, and the records of `count` nodes in ring order.
fn in_order(seed: u64, count: usize) -> (Ring, Vec<Member>) {
    let settings = Settings {
        successors: 2,
        gossip: false,
        ..defaults()
    };
    let mut ring = local_network(seed, settings);
    let mut records: Vec<Member> = (0..count).map(|_| ring.enrol(1)).collect();
    records.sort_by_key(Member::positions);
    (ring, records)
}

impl Ring {
    fn found(&mut self, base: &[Member]) -> Result<(), String> {
        self.start_together(base);
        self.settle(secs(10))?;
        self.run_for(secs(1));
        Ok(())
    }

    fn precedes(&self, first: &Member, second: &Member) -> bool {
        let predecessor = self.node(second).snapshot().positions[0].predecessor;
        predecessor.is_some_and(|(_, node)| node == first.id)
    }

    /// Runs event by event up to the first moment at which `condition` holds.
    fn run_to(&mut self, condition: impl Fn(&Ring) -> bool) {
        let limit = self.now() + secs(10);
        while !condition(self) {
            assert!(self.step(limit), "the moment never came");
        }
    }

    /// Runs for `duration`, and after every event checks Zave's invariant that the stable base is
    /// never skipped: no member of it has its first live successor beyond the next one.
    fn run_watching(&mut self, base: &[Member], duration: Duration) -> Result<(), String> {
        let limit = self.now() + duration;
        while self.step(limit) {
            let live: Vec<_> = self.running().map(|(_, chord)| chord.me().id).collect();
            for (member, next) in base.iter().zip(base.iter().cycle().skip(1)) {
                let at = self.node(member).snapshot().positions.remove(0);
                let first = at.successors.iter().find(|(_, node)| live.contains(node));
                if first.is_some_and(|it| next.positions()[0].is_between(at.position, it.0)) {
                    return Err(format!("{:?} skips the live {:?}", member.id, next.id));
                }
            }
        }
        Ok(())
    }
}

#[test]
fn a_joiner_outlives_the_only_successor_it_was_given() {
    check_seeds(20, |seed| {
        let (mut ring, mut base) = in_order(seed, 7);
        let joiner = base.remove(3);
        ring.found(&base)?;
        let successor = base[3].clone();
        let chord = ring.start(&joiner, vec![successor.clone()]);
        let has_looked_up = |_: &Ring| chord.members().len() > 2;
        ring.run_to(has_looked_up);
        ring.stop(machine_of(&successor));
        ring.settle(secs(10)).map(drop)
    })
    .unwrap();
}

fn join_notify_and_die(seed: u64, is_unchecked: bool) -> Result<(), String> {
    let (mut ring, mut base) = in_order(seed, 5);
    let joiner = base.remove(2);
    ring.found(&base)?;
    if is_unchecked {
        ring.running().for_each(|(_, it)| it.stabilize_unchecked());
    }
    // However the messages race, it dies before its predecessor has had an answer from it.
    let link = (machine_of(&base[1]), machine_of(&joiner));
    ring.network.lock().conditions.shielded.insert(link);
    ring.start(&joiner, vec![base[0].clone()]);
    ring.run_to(|ring| ring.precedes(&joiner, &base[2]));
    ring.stop(machine_of(&joiner));
    ring.run_watching(&base, secs(10))?;
    ring.settle(secs(1)).map(drop)
}

#[test]
fn a_node_that_joins_notifies_and_dies_displaces_nobody() {
    check_seeds(20, |seed| join_notify_and_die(seed, false)).unwrap();
}

#[test]
fn nodes_that_join_between_all_members_and_die_leave_one_ordered_ring() {
    check_seeds(20, |seed| {
        // An even base would split in two, and an odd one wind round twice.
        let (mut ring, records) = in_order(seed, if seed % 2 == 0 { 8 } else { 6 });
        let base: Vec<Member> = records.iter().step_by(2).cloned().collect();
        let joiners: Vec<&Member> = records.iter().skip(1).step_by(2).collect();
        ring.found(&base)?;
        for joiner in &joiners {
            ring.start(joiner, vec![base[0].clone()]);
        }
        ring.run_to(|ring| {
            let successor = |it| ring.node(it).snapshot().positions[0].successors[0].1;
            base.iter()
                .map(successor)
                .eq(joiners.iter().map(|it| it.id))
        });
        joiners.iter().for_each(|it| ring.stop(machine_of(it)));
        ring.run_watching(&base, secs(10))?;
        ring.settle(secs(1)).map(drop)
    })
    .unwrap();
}

#[test]
fn two_that_join_a_ring_of_one_outlive_its_founder() {
    check_seeds(40, |seed| {
        let (mut ring, mut records) = in_order(seed, 3);
        ring.rng.shuffle(&mut records);
        ring.start_together(&records);
        // The earliest moment from which they can be saved: one has heard of the other.
        ring.run_to(|ring| {
            records[1..]
                .iter()
                .any(|it| ring.node(it).members().len() == 3)
        });
        ring.stop(machine_of(&records[0]));
        ring.settle(secs(10)).map(drop)
    })
    .unwrap();
}

/// Nodes come and crash at random around a base that stays.
fn come_and_crash(seed: u64, is_unchecked: bool) -> Result<(), String> {
    let (mut ring, base) = in_order(seed, 5);
    ring.found(&base)?;
    if is_unchecked {
        ring.running().for_each(|(_, it)| it.stabilize_unchecked());
    }
    for _ in 0..12 {
        let visitor = ring.enrol(1);
        let contact = ring.rng.usize(..base.len());
        ring.start(&visitor, vec![base[contact].clone()]);
        let stay = ring.rng.u64(..40);
        let pause = ring.rng.u64(..2000);
        ring.run_watching(&base, ms(stay))?;
        if ring.rng.u8(..4) != 0 {
            ring.stop(machine_of(&visitor));
        }
        ring.run_watching(&base, ms(pause))?;
    }
    ring.settle(secs(15)).map(drop)
}

#[test]
fn a_stable_base_is_never_skipped_while_others_come_and_crash() {
    check_seeds(40, |seed| come_and_crash(seed, false)).unwrap();
}

#[test]
fn the_papers_unchecked_stabilize_is_caught() {
    let is_caught = |run: Result<(), String>| run.is_err_and(|fault| fault.contains("skips"));
    assert!((0..20).all(|seed| is_caught(join_notify_and_die(seed, true))));
    let caught = (0..40).filter(|&seed| is_caught(come_and_crash(seed, true)));
    let caught = caught.count();
    println!("caught in {caught} of 40 random runs");
    assert!(caught >= 10, "caught in only {caught} of 40 random runs");
}
