//! The failure detector: which peers have been silent, and when to probe each again.

use std::collections::BTreeMap;
use std::time::Duration;

use super::members::Members;
use crate::{NodeId, Settings, digest};

/// A peer is *doubtful* from the moment a call to it is overdue, and *suspect* once one has failed.
/// Only an answer, or a newer record of it, clears either.
pub(crate) struct Health {
    doubts: BTreeMap<NodeId, Doubt>,
    /// Suspects that have answered again, for upkeep to greet.
    revived: Vec<NodeId>,
    changes: u64,
    shortest_pause: Duration,
    longest_pause: Duration,
    round: Duration,
}

struct Doubt {
    version: u64,
    is_suspect: bool,
    probes: u32,
    last_probe: Option<Duration>,
    next_probe: Duration,
}

impl Health {
    pub fn new(settings: &Settings) -> Health {
        Health {
            doubts: BTreeMap::new(),
            revived: Vec::new(),
            changes: 0,
            shortest_pause: settings.patience,
            longest_pause: settings.probe_every,
            round: *settings.round.end(),
        }
    }

    pub fn is_doubtful(&self, node: NodeId) -> bool {
        self.doubts.contains_key(&node)
    }

    pub fn is_suspect(&self, node: NodeId) -> bool {
        self.doubts.get(&node).is_some_and(|doubt| doubt.is_suspect)
    }

    /// Counts suspicions raised and lifted.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn overdue(&mut self, node: NodeId, version: u64, now: Duration) {
        self.doubts.entry(node).or_insert(Doubt {
            version,
            is_suspect: false,
            probes: 0,
            last_probe: None,
            next_probe: now + self.round,
        });
    }

    pub fn failed(&mut self, node: NodeId, version: u64, now: Duration) {
        self.overdue(node, version, now);
        if let Some(doubt) = self.doubts.get_mut(&node)
            && !doubt.is_suspect
        {
            doubt.is_suspect = true;
            doubt.next_probe = now + self.shortest_pause;
            self.changes += 1;
        }
    }

    /// Clears any suspicion of `node`, and returns whether there was one.
    pub fn answered(&mut self, node: NodeId) -> bool {
        let doubt = self.doubts.remove(&node);
        if doubt.as_ref().is_some_and(|doubt| doubt.is_suspect) {
            self.changes += 1;
            self.revived.push(node);
        }
        doubt.is_some()
    }

    /// Notes indirect evidence that `node` is alive, which does not prove that it can be reached
    /// from here. If it is a suspect, brings its probe forward and returns true.
    pub fn rumoured(&mut self, node: NodeId, now: Duration) -> bool {
        let Some(doubt) = self.doubts.get_mut(&node).filter(|doubt| doubt.is_suspect) else {
            return false;
        };
        let soonest = doubt.last_probe.map_or(now, |at| at + self.shortest_pause);
        doubt.next_probe = doubt.next_probe.min(soonest);
        true
    }

    /// Drops the suspicions of members whose records have been replaced or forgotten.
    pub fn reconcile(&mut self, members: &Members) {
        let changes = &mut self.changes;
        self.doubts.retain(|&node, doubt| {
            let current = members.peer(node).map(|peer| peer.member().version);
            let stands = current == Some(doubt.version);
            *changes += u64::from(doubt.is_suspect && !stands);
            stands
        });
    }

    /// For a client, which sends no probes: gives peers another chance after a while.
    pub fn forgive(&mut self, now: Duration) {
        let pause = self.longest_pause;
        self.doubts
            .retain(|_, doubt| now < doubt.next_probe + pause);
        self.revived.clear();
    }

    pub fn take_revived(&mut self) -> Vec<NodeId> {
        std::mem::take(&mut self.revived)
    }

    /// The peers to probe now. Each backs off exponentially; with many dead peers the cap rises, so
    /// that together they cost about one probe a round.
    pub fn take_due(&mut self, now: Duration) -> Vec<NodeId> {
        let longest = self
            .longest_pause
            .max(self.round * self.doubts.len() as u32);
        let mut due = Vec::new();
        for (&node, doubt) in &mut self.doubts {
            if doubt.next_probe <= now {
                doubt.probes = doubt.probes.saturating_add(1);
                let pause = self.shortest_pause * (2 << doubt.probes.min(20));
                // Jitter of up to a quarter, so that peers that fell silent together are not probed
                // together.
                let spread = digest::fold(digest::of_node(node), now.as_micros() as u64) % 32;
                doubt.last_probe = Some(now);
                doubt.next_probe = now + pause.min(longest) * (128 - spread as u32) / 128;
                due.push(node);
            }
        }
        due
    }

    pub fn next_probe(&self) -> Option<Duration> {
        self.doubts.values().map(|doubt| doubt.next_probe).min()
    }
}
