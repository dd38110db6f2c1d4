//! Machines behind routers, as calls see them. QUIC is not simulated, so neither are the packets
//! that make a path: this gives their effects.

use std::collections::BTreeSet;

use dhtfs_rpc::PathKind;

use super::State;

#[derive(Default)]
pub struct Routers {
    /// Whether each machine is in a house of its own. Otherwise clients take them all for local.
    pub has_houses: bool,
    /// The machines that cannot be dialled.
    pub behind: BTreeSet<usize>,
    /// The first machine has a direct path to the second all the same.
    pub holes: BTreeSet<(usize, usize)>,
}

/// The way that a call takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Straight,
    Hole,
    Via(usize),
}

impl State {
    /// `None` if the call would need a relay and none runs.
    pub fn way(&self, from: usize, to: usize) -> Option<Way> {
        let routers = &self.conditions.routers;
        if from == to || !routers.behind.contains(&to) {
            Some(Way::Straight)
        } else if routers.holes.contains(&(from, to)) {
            Some(Way::Hole)
        } else {
            let mut running = self.running().map(|(machine, _)| machine);
            running
                .find(|it| !routers.behind.contains(it))
                .map(Way::Via)
        }
    }

    pub fn path(&self, from: usize, to: usize) -> Option<PathKind> {
        let kind = match self.way(from, to)? {
            _ if from == to => PathKind::Local,
            Way::Straight | Way::Hole => PathKind::Direct,
            Way::Via(_) => PathKind::Relayed,
        };
        self.conditions.routers.has_houses.then_some(kind)
    }
}
