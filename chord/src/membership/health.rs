//! The failure detector: which peers have been silent, and when to probe each again.

use std::collections::BTreeMap;
use std::time::Duration;

use super::members::Members;
use crate::{NodeId, Settings, digest};

/// A peer is *doubtful* from the moment a call to it is overdue, and *suspect* once one has failed.
/// Only an answer, or a newer record of it, clears either.
pub(crate) struct Health {
    suspicions: BTreeMap<NodeId, Suspicion>,
    /// Suspects that have answered again, for upkeep to greet.
    revived: Vec<NodeId>,
    changes: u64,
    min_backoff: Duration,
    max_backoff: Duration,
    round: Duration,
}

struct Suspicion {
    version: u64,
    is_suspect: bool,
    probes: u32,
    last_probe: Option<Duration>,
    next_probe: Duration,
}

impl Health {
    pub fn new(settings: &Settings) -> Health {
        Health {
            suspicions: BTreeMap::new(),
            revived: Vec::new(),
            changes: 0,
            min_backoff: settings.patience,
            max_backoff: settings.probe_every,
            round: *settings.round.end(),
        }
    }

    pub fn is_doubtful(&self, node: NodeId) -> bool {
        self.suspicions.contains_key(&node)
    }

    pub fn is_suspect(&self, node: NodeId) -> bool {
        self.suspicions
            .get(&node)
            .is_some_and(|suspicion| suspicion.is_suspect)
    }

    /// Counts suspicions raised and lifted.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn overdue(&mut self, node: NodeId, version: u64, now: Duration) {
        self.suspicions.entry(node).or_insert(Suspicion {
            version,
            is_suspect: false,
            probes: 0,
            last_probe: None,
            next_probe: now + self.round,
        });
    }

    pub fn failed(&mut self, node: NodeId, version: u64, now: Duration) {
        self.overdue(node, version, now);
        if let Some(suspicion) = self.suspicions.get_mut(&node)
            && !suspicion.is_suspect
        {
            suspicion.is_suspect = true;
            suspicion.next_probe = now + self.min_backoff;
            self.changes += 1;
        }
    }

    /// Clears any suspicion of `node`, and returns whether there was one.
    pub fn answered(&mut self, node: NodeId) -> bool {
        let suspicion = self.suspicions.remove(&node);
        if suspicion
            .as_ref()
            .is_some_and(|suspicion| suspicion.is_suspect)
        {
            self.changes += 1;
            self.revived.push(node);
        }
        suspicion.is_some()
    }

    /// Notes indirect evidence that `node` is alive, which does not prove that it can be reached
    /// from here. If it is a suspect, brings its probe forward and returns true.
    pub fn note_sign_of_life(&mut self, node: NodeId, now: Duration) -> bool {
        let Some(suspicion) = self
            .suspicions
            .get_mut(&node)
            .filter(|suspicion| suspicion.is_suspect)
        else {
            return false;
        };
        let soonest = suspicion.last_probe.map_or(now, |at| at + self.min_backoff);
        suspicion.next_probe = suspicion.next_probe.min(soonest);
        true
    }

    /// Drops the suspicions of members whose records have been replaced or forgotten.
    pub fn reconcile(&mut self, members: &Members) {
        let changes = &mut self.changes;
        self.suspicions.retain(|&node, suspicion| {
            let current = members.peer(node).map(|peer| peer.member().version);
            let stands = current == Some(suspicion.version);
            *changes += u64::from(suspicion.is_suspect && !stands);
            stands
        });
    }

    /// For a client, which sends no probes: gives peers another chance after a while.
    pub fn forgive(&mut self, now: Duration) {
        let pause = self.max_backoff;
        self.suspicions
            .retain(|_, suspicion| now < suspicion.next_probe + pause);
        self.revived.clear();
    }

    pub fn take_revived(&mut self) -> Vec<NodeId> {
        std::mem::take(&mut self.revived)
    }

    /// The peers to probe now. Each backs off exponentially; with many dead peers the cap rises, so
    /// that together they cost about one probe a round.
    pub fn take_due(&mut self, now: Duration) -> Vec<NodeId> {
        let longest = self
            .max_backoff
            .max(self.round * self.suspicions.len() as u32);
        let mut due = Vec::new();
        for (&node, suspicion) in &mut self.suspicions {
            if suspicion.next_probe <= now {
                suspicion.probes = suspicion.probes.saturating_add(1);
                let pause = self.min_backoff * (2 << suspicion.probes.min(20));
                // Jitter of up to a quarter, so that peers that fell silent together are not probed
                // together.
                let spread = digest::fold(digest::of_node(node), now.as_micros() as u64) % 32;
                suspicion.last_probe = Some(now);
                suspicion.next_probe = now + pause.min(longest) * (128 - spread as u32) / 128;
                due.push(node);
            }
        }
        due
    }

    pub fn next_probe(&self) -> Option<Duration> {
        self.suspicions
            .values()
            .map(|suspicion| suspicion.next_probe)
            .min()
    }
}
