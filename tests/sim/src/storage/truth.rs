//! Where blocks belong, worked out from sorted positions, and whether the disks agree.

use std::collections::BTreeMap;

use dhtfs_chord::{MemberState, settled};
use dhtfs_rpc::limits::record_copies;
use dhtfs_storage::{Claim, Keyspace};

use super::world::State;
use super::world::machine::Machine;
use super::{Key, name};

/// The positions of some machines, in order.
pub struct Circle {
    positions: Vec<([u8; 32], usize)>,
    zones: BTreeMap<usize, Option<String>>,
    copies: usize,
}

impl Circle {
    fn of<'a>(machines: impl Iterator<Item = &'a Machine>, copies: usize) -> Self {
        let mut positions = Vec::new();
        let mut zones = BTreeMap::new();
        for machine in machines {
            let own = machine.record().positions();
            positions.extend(own.iter().map(|at| (*at.as_bytes(), machine.index)));
            zones.insert(machine.index, machine.zone.clone());
        }
        positions.sort_unstable();
        Self {
            positions,
            zones,
            copies,
        }
    }

    /// Every machine, in the order of its first position at or after `key`.
    pub fn line(&self, (_, id): Key) -> Vec<usize> {
        let start = self.positions.partition_point(|(at, _)| at < id.as_bytes());
        let (before, after) = self.positions.split_at(start);
        let mut line = Vec::new();
        for (_, machine) in after.iter().chain(before) {
            if !line.contains(machine) {
                line.push(*machine);
            }
        }
        line
    }

    /// The first machine of each zone, and then the first of the others, by number.
    pub fn holders(&self, key: Key) -> Vec<usize> {
        let mut holders = Vec::new();
        let mut others = Vec::new();
        for machine in self.line(key) {
            let zone = &self.zones[&machine];
            if zone.is_some() && holders.iter().any(|other| self.zones[other] == *zone) {
                others.push(machine);
            } else {
                holders.push(machine);
            }
        }
        holders.extend(others);
        holders.truncate(copies_of(key.0, self.copies));
        holders.sort_unstable();
        holders
    }
}

impl State {
    /// The circle of the machines that run.
    pub fn circle(&self) -> Circle {
        let running = self.machines.iter().filter(|it| it.node.is_some());
        Circle::of(running, self.current_copies())
    }

    /// The circle as it would be if every machine ran.
    pub fn whole_circle(&self) -> Circle {
        Circle::of(self.machines.iter(), self.current_copies())
    }

    /// The machines that are on form one ordered ring, and all mean to stay.
    pub fn check_ring(&self) -> Result<(), String> {
        let mut snapshots = Vec::new();
        for machine in self.machines.iter().filter(|it| it.tasks.is_some()) {
            let report = machine.node.as_ref().map(|node| node.report());
            let report = report.filter(|it| it.member.standing == MemberState::Active);
            let not_yet = || format!("{} is still starting or leaving", machine.index);
            snapshots.push(report.ok_or_else(not_yet)?.snapshot);
        }
        let disorder = || "the ring is not in order".to_owned();
        settled(&snapshots).then_some(()).ok_or_else(disorder)
    }

    /// Whatever is live and has a body anywhere is on its holders, with all its claims, and on no
    /// other machine that runs, and whatever was promised is among that.
    pub fn check_placement(&self) -> Result<(), String> {
        let circle = self.circle();
        for (key, claims) in self.surviving()? {
            let is_live = |machine: &usize| {
                let row = self.ledger.views[*machine].get(&key);
                row.is_some_and(|row| row.is_live(key.0))
            };
            let keepers: Vec<usize> = self.running().map(|(it, _)| it).filter(is_live).collect();
            let mut whole = self.ledger.holders(key, &claims);
            let rightful = circle.holders(key);
            whole.retain(|machine| keepers.contains(machine));
            if whole != rightful || keepers != rightful {
                return Err(format!(
                    "{} belongs on {rightful:?}, is live on {keepers:?} and whole on {whole:?}",
                    name(key)
                ));
            }
        }
        Ok(())
    }

    /// Everything has all its copies, or one on each machine that has room.
    pub fn check_copies(&self) -> Result<(), String> {
        let copies = self.current_copies();
        let with_room = self.running().filter(|(_, it)| !it.store().usage().full);
        let with_room: Vec<usize> = with_room.map(|(machine, _)| machine).collect();
        for (key, claims) in self.surviving()? {
            // A full node may have one claim and no room for another.
            for claim in claims.chunks(1).chain([&[][..]]) {
                let whole = self.ledger.holders(key, claim);
                // A claim on one full node and a body on another have nowhere to meet.
                let is_live = |machine: &usize| {
                    let row = self.ledger.views[*machine].get(&key);
                    row.is_some_and(|row| row.is_live(key.0))
                };
                if !whole.iter().any(is_live) && !with_room.iter().any(is_live) {
                    continue;
                }
                if whole.len() < copies_of(key.0, copies)
                    && !with_room.iter().all(|machine| whole.contains(machine))
                {
                    return Err(format!("{} is whole only on {whole:?}", name(key)));
                }
            }
        }
        Ok(())
    }

    /// What is live and has a body somewhere, with the claims that the owner has not released.
    fn surviving(&self) -> Result<BTreeMap<Key, Vec<Claim>>, String> {
        let ledger = &self.ledger;
        for &(key, claim) in &ledger.promised {
            let stands = claim.is_none_or(|claim| !ledger.is_released(key.1, &claim));
            if stands && ledger.holders(key, claim.as_slice()).is_empty() {
                return Err(format!("{} is lost", name(key)));
            }
        }
        let mut live: BTreeMap<Key, Vec<Claim>> = BTreeMap::new();
        for (&key, row) in ledger.views.iter().flatten() {
            let claims = row
                .claims
                .iter()
                .filter(|it| !ledger.is_released(key.1, it));
            if key.0 == Keyspace::Records || claims.clone().next().is_some() {
                live.entry(key).or_default().extend(claims);
            }
        }
        live.retain(|&key, _| !ledger.holders(key, &[]).is_empty());
        Ok(live)
    }

    /// No released claim is live, and of a block with no live claim nothing is left.
    pub fn check_deletion(&self) -> Result<(), String> {
        for (machine, view) in self.ledger.views.iter().enumerate() {
            for (&key, row) in view {
                let is_stale = |claim: &Claim| claim.is_live() && !self.is_current(key, claim);
                if !row.is_live(key.0) || row.claims.iter().any(is_stale) {
                    return Err(format!("{machine} still has the released {}", name(key)));
                }
            }
        }
        Ok(())
    }

    /// Whether the device of `claim` has a claim on `key` somewhere that it has not released.
    fn is_current(&self, key: Key, claim: &Claim) -> bool {
        let rows = self.ledger.views.iter().filter_map(|view| view.get(&key));
        let mut claims = rows.flat_map(|row| &row.claims);
        claims.any(|it| it.device == claim.device && !self.ledger.is_released(key.1, it))
    }

    /// Every body that a store believes in can be read and is right.
    pub fn check_bodies(&self) -> Result<(), String> {
        for (machine, node) in self.running() {
            for (&key, row) in &self.ledger.views[machine] {
                if row.present && !node.store().verify(key.0, key.1).unwrap() {
                    return Err(format!(
                        "{machine} has not noticed that {} is bad",
                        name(key)
                    ));
                }
            }
        }
        Ok(())
    }
}

pub fn copies_of(keyspace: Keyspace, copies: usize) -> usize {
    match keyspace {
        Keyspace::Blocks => copies,
        Keyspace::Records => record_copies(copies),
    }
}
