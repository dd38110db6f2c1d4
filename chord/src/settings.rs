//! The sizes and periods of the protocol.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::limits::{MAX_LIST, MAX_MEMBERS};

/// How a node or a client takes part in the ring. `copies` and `successors` must be the same on
/// every node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// Copies of each block; a successor list reaches on until it has this many zones.
    pub copies: usize,
    /// Distinct nodes in a successor list.
    pub successors: usize,
    /// The time from one exchange with each neighbour to the next, drawn evenly from this range.
    pub round: RangeInclusive<Duration>,
    /// How long a silent peer is waited for before another is asked as well.
    pub patience: Duration,
    /// The longest pause between probes of a dead peer, while there are few of them.
    pub probe_every: Duration,
    /// How often a node looks for itself through another member, to find a split.
    pub merge_every: Duration,
    /// How often one finger is chosen afresh.
    pub finger_every: Duration,
    /// How many nodes compete by round-trip time for each finger.
    pub finger_choices: usize,
    /// Whether a node's lookups are passed from node to node before it asks each one itself.
    pub recursive: bool,
    /// How long a learnt arc is trusted. Zero turns the cache off.
    pub cache_for: Duration,
    /// Whether neighbours tell each other of all the members they know.
    pub gossip: bool,
    /// Members to keep. Beyond it the ones least recently heard of are forgotten.
    pub members: usize,
}

impl Settings {
    /// The defaults for a ring that keeps `copies` copies.
    pub fn for_copies(copies: usize) -> Settings {
        Settings {
            copies,
            // A route needs `copies` + 2 nodes, and at least 8. With two more, a list still gives a
            // whole route when two predecessors of the key are dead.
            successors: copies.saturating_add(2).max(8).saturating_add(2),
            round: Duration::from_millis(1500)..=Duration::from_secs(2),
            patience: Duration::from_millis(200),
            probe_every: Duration::from_secs(20),
            merge_every: Duration::from_secs(30),
            finger_every: Duration::from_secs(15),
            finger_choices: 30,
            recursive: true,
            cache_for: Duration::from_secs(30),
            gossip: true,
            members: 1024,
        }
    }

    pub(crate) fn within_limits(mut self) -> Settings {
        self.successors = self.successors.clamp(1, MAX_LIST);
        self.members = self.members.clamp(1, MAX_MEMBERS);
        self.finger_choices = self.finger_choices.max(1);
        self
    }
}
