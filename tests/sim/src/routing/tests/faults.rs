//! Seeded runs: random faults of every kind, then calm, in which one ordered ring must form.

use std::collections::{BTreeMap, BTreeSet};

use dhtfs_chord::{MemberState, Retirement};

use super::*;
use crate::seeds::check_seeds;

const MOST_NODES: usize = 24;
const TIME_TO_HEAL: Duration = secs(180);

/// A ring and what each stopped node has on disk.
struct Trial {
    ring: Ring,
    stopped: BTreeMap<Machine, Disk>,
    has_zones: bool,
}

struct Disk {
    me: Member,
    remembered: Vec<Member>,
    retired: Vec<Retirement>,
}

#[test]
fn any_run_of_faults_ends_in_one_ordered_ring() {
    check_seeds(60, |seed| run(seed).map(drop)).unwrap();
}

#[test]
fn a_node_outbids_a_rival_record_or_a_retirement_that_only_distant_nodes_hold() {
    for seed in [1337, 8270, 9050] {
        run(seed).unwrap();
    }
}

#[test]
fn dead_members_do_not_hold_up_the_search_for_the_other_part_of_a_ring() {
    for seed in [26_160, 50_160] {
        let mut trial = Trial::battered(seed);
        let began = trial.ring.now();
        trial.calm().unwrap();
        assert!(trial.ring.now() - began < TIME_TO_HEAL, "{seed}");
    }
}

#[test]
fn a_member_of_another_part_is_searched_through_though_it_answers_other_calls() {
    run(87_549).unwrap();
}

#[test]
fn a_node_that_has_used_a_version_twice_corrects_those_who_have_its_old_slots_or_address() {
    for seed in [27_186, 8699, 594, 64_227] {
        run(seed).unwrap();
    }
}

#[test]
fn a_seed_decides_the_whole_run() {
    assert_eq!(run(7).unwrap(), run(7).unwrap());
    assert_ne!(run(7).unwrap(), run(8).unwrap());
}

/// Returns the number of calls made.
fn run(seed: u64) -> Result<u64, String> {
    let mut trial = Trial::battered(seed);
    trial.calm()?;
    trial.check_lookups()?;
    Ok(trial.ring.calls())
}

impl Trial {
    /// A ring at the end of its faults.
    fn battered(seed: u64) -> Trial {
        let mut trial = Trial::new(seed);
        for _ in 0..trial.ring.rng.usize(5..30) {
            let longest = [ms(20), secs(2), secs(8)][trial.ring.rng.usize(..3)];
            let pause = longest.mul_f64(trial.ring.rng.f64());
            trial.pass(pause);
            trial.fault();
        }
        trial
    }

    fn new(seed: u64) -> Trial {
        let mut ring = local_network(seed, defaults());
        // Short lists with no gossip make a few nodes behave like a large ring.
        if ring.rng.bool() {
            ring.settings.successors = ring.rng.usize(2..5);
            ring.settings.gossip = false;
        }
        let has_zones = ring.rng.u8(..4) == 0;
        let mut trial = Trial {
            ring,
            stopped: BTreeMap::new(),
            has_zones,
        };
        let count = trial.ring.rng.usize(1..=14);
        let records: Vec<Member> = (0..count).map(|_| trial.enrol()).collect();
        trial.ring.start_together(&records);
        trial
    }

    fn enrol(&mut self) -> Member {
        let positions = [1, 1, 3, 8][self.ring.rng.usize(..4)];
        let zone = ["a", "a", "a", "a", "b", "c"][self.ring.rng.usize(..6)];
        Member {
            zone: self.has_zones.then(|| zone.to_owned()),
            ..self.ring.enrol(positions)
        }
    }

    /// Lets time pass, and has each node supersede its old records as the real one does.
    fn pass(&mut self, duration: Duration) {
        self.ring.run_for(duration);
        for (_, chord) in self.ring.running() {
            if let Some(known) = chord.outdated() {
                chord.announce(Member {
                    version: known + 1,
                    ..Member::clone(&chord.me())
                });
            }
        }
    }

    fn fault(&mut self) {
        let running: Vec<Machine> = self.ring.running().map(|(machine, _)| machine).collect();
        let one = running[self.ring.rng.usize(..running.len())];
        let chord = self.ring.chord(one).unwrap().clone();
        let stopped = self.ring.rng.choice(self.stopped.keys().copied());
        match (self.ring.rng.u8(..16), stopped) {
            (0..=2, _) if running.len() > 1 => self.crash(one),
            (3..=4, Some(machine)) => self.restart(machine),
            (5, _) => {
                self.crash(one);
                self.restart(one);
            }
            (6, _) => {
                running.iter().for_each(|&machine| self.crash(machine));
                running.iter().for_each(|&machine| self.restart(machine));
            }
            (7..=8, _) if running.len() < MOST_NODES => {
                let record = self.enrol();
                self.ring.start(&record, vec![Member::clone(&chord.me())]);
            }
            (9, _) if running.len() > 1 => {
                chord.announce(Member {
                    version: chord.me().version + 1,
                    standing: MemberState::Left,
                    ..Member::clone(&chord.me())
                });
                self.ring.finish(async move { chord.announced().await });
                self.ring.stop(one);
            }
            (10, Some(machine)) => drop(chord.retire(self.stopped[&machine].me.id)),
            (11..=12, _) => self.partition(&running),
            (13, _) => {
                let loss = self.ring.rng.f64() * 0.3;
                let delay = self.ring.rng.u64(1..600);
                let conditions = &mut self.ring.network.lock().conditions;
                conditions.loss = loss;
                conditions.delay = Delay::Exponential(ms(delay));
            }
            _ => self.ring.heal(),
        }
    }

    fn crash(&mut self, machine: Machine) {
        let chord = self.ring.chord(machine).unwrap();
        let disk = Disk {
            me: Member::clone(&chord.me()),
            remembered: chord.remembered(),
            retired: chord.retired(),
        };
        self.stopped.insert(machine, disk);
        self.ring.stop(machine);
    }

    fn restart(&mut self, machine: Machine) {
        let mut disk = self.stopped.remove(&machine).unwrap();
        let rng = &mut self.ring.rng;
        if rng.u8(..3) == 0 {
            disk.me.addresses = vec![address(machine, rng.u16(..))];
        }
        if rng.u8(..8) == 0 {
            disk.me.slots = (rng.u16(..2)..rng.u16(2..6)).collect();
        }
        if rng.u8(..8) == 0 {
            rng.shuffle(&mut disk.remembered);
            disk.remembered.truncate(1);
        }
        // Now and then it has lost count, and signs another record with the same number.
        disk.me.version += u64::from(rng.u8(..8) != 0);
        let chord = self.ring.start(&disk.me, disk.remembered);
        chord.restore(disk.retired);
    }

    fn partition(&mut self, running: &[Machine]) {
        let rng = &mut self.ring.rng;
        let (left, right): (Vec<Machine>, Vec<Machine>) = running.iter().partition(|_| rng.bool());
        let links = left
            .iter()
            .flat_map(|&a| right.iter().map(move |&b| (a, b)));
        match rng.u8(..4) {
            0 => self.ring.network.lock().conditions.cut.extend(links),
            1 => self.ring.network.lock().conditions.shielded.extend(links),
            _ => self.ring.split_off(&left),
        }
    }

    fn calm(&mut self) -> Result<(), String> {
        self.ring.heal();
        self.ring.network.lock().conditions.delay = Delay::Exponential(ms(10));
        self.pass(TIMEOUT);
        self.introduce_strays();
        let mut settled_for = Duration::ZERO;
        let mut deadline = self.ring.now() + TIME_TO_HEAL;
        if !self.ring.settings.gossip {
            // The one node that knows of another group may first search through all other members.
            deadline += self.ring.settings.merge_every * self.ring.running().count() as u32;
        }
        while settled_for < TIMEOUT * 2 {
            self.pass(secs(1));
            settled_for += secs(1);
            if let Err(fault) = self.check_ring() {
                settled_for = Duration::ZERO;
                // The last working address of a group can still be retired or superseded.
                self.introduce_strays();
                if self.ring.now() > deadline {
                    return Err(fault);
                }
            }
        }
        Ok(())
    }

    /// No protocol can join two groups of which neither has a working address of the other, as
    /// when a newcomer's only contact has died. An operator would hand over a new ticket.
    fn introduce_strays(&mut self) {
        loop {
            let knows = |(machine, chord): (Machine, &Arc<Chord>)| {
                let mut known = chord.members();
                known.retain(|member| self.ring.reaches(member));
                known.into_iter().map(move |it| (machine, machine_of(&it)))
            };
            let links: Vec<_> = self.ring.running().flat_map(knows).collect();
            let (first, contact) = self.ring.running().next().unwrap();
            let mut group = BTreeSet::from([first]);
            while let Some(&(a, b)) =
                (links.iter()).find(|(a, b)| group.contains(a) != group.contains(b))
            {
                group.extend([a, b]);
            }
            let Some((_, stray)) = self.ring.running().find(|(it, _)| !group.contains(it)) else {
                return;
            };
            // A version that the stray cannot have seen, or seen retired.
            let mut ticket = Member::clone(&contact.me());
            ticket.version += 100;
            contact.announce(ticket.clone());
            let mut me = Member::clone(&stray.me());
            let mut remembered = stray.remembered();
            me.version += 1;
            remembered.push(ticket);
            self.ring.start(&me, remembered);
        }
    }

    fn check_ring(&self) -> Result<(), String> {
        if !self.ring.is_settled() {
            return Err("the ring is not in order".to_owned());
        }
        for (machine, chord) in self.ring.running() {
            for (other, record) in self.ring.running().map(|(other, it)| (other, it.me())) {
                let is_known = chord.member(record.id).as_ref() == Some(&record);
                if is_known && chord.is_suspect(record.id) {
                    return Err(format!("node {machine} still suspects {other}"));
                }
                if self.ring.settings.gossip && !is_known {
                    return Err(format!("node {machine} lacks the record of {other}"));
                }
            }
        }
        Ok(())
    }

    fn check_lookups(&mut self) -> Result<(), String> {
        let truth = self.ring.truth();
        let count = self.ring.settings.successors - 1;
        let chords: Vec<_> = self.ring.running().map(|(_, it)| it.clone()).collect();
        let running: BTreeSet<_> = chords.iter().map(|it| it.me().id).collect();
        for chord in chords {
            let key = self.ring.random_key();
            let client = self.ring.client(&[Member::clone(&chord.me())]);
            let node = chord.clone();
            let both = async move { [node.lookup(key).await, client.lookup(key).await] };
            let routes = self.ring.finish(both).0;
            // Only gossip takes a retirement across the ring; see "Limits" in `docs/ring.md`.
            let is_excused = !self.ring.settings.gossip
                && (chord.retired().iter()).any(|it| running.contains(&it.node()));
            for route in routes.into_iter().skip(is_excused.into()) {
                let route = route.map_err(|error| error.to_string())?;
                // A guess is right about the successor, but not always about what follows.
                let count = if self.ring.settings.gossip { count } else { 1 };
                check_route(&truth, key, &route, count)?;
            }
        }
        Ok(())
    }
}
