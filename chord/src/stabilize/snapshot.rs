//! A node's neighbours at one moment, and the test of whether a set of nodes forms one ring.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::table::Table;
use crate::{Id, NodeId, Settings};

/// What one node takes its neighbours to be.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// The node.
    pub node: NodeId,
    /// How many distinct nodes it means to have in each list.
    pub list_length: u32,
    /// Its positions, in ring order.
    pub positions: Vec<Neighbourhood>,
}

/// The neighbours of one position.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbourhood {
    /// The position.
    pub position: Id,
    /// The position before it and its node, if known.
    pub predecessor: Option<(Id, NodeId)>,
    /// The next distinct nodes, each at its first position from here, and then any that are
    /// kept for their zone.
    pub successors: Vec<(Id, NodeId)>,
}

impl Snapshot {
    pub(crate) fn of(table: &Table, settings: &Settings) -> Snapshot {
        let positions = table.positions.iter().map(|at| Neighbourhood {
            position: at.id,
            predecessor: (at.predecessor.as_ref()).map(|peer| (peer.last_before(at.id), peer.id())),
            successors: (at.successors().iter().map(|(id, peer)| (*id, peer.id()))).collect(),
        });
        Snapshot {
            node: table.me.id,
            list_length: settings.successors as u32,
            positions: positions.collect(),
        }
    }
}

/// Whether exactly these nodes form one ordered ring, with every predecessor and list right.
pub fn settled(snapshots: &[Snapshot]) -> bool {
    let mut ring: Vec<(Id, NodeId)> = (snapshots.iter())
        .flat_map(|node| node.positions.iter().map(|at| (at.position, node.node)))
        .collect();
    ring.sort_unstable();
    let is_right = |node: &Snapshot, at: &Neighbourhood| {
        let index = ring.partition_point(|(position, _)| *position < at.position);
        let others = ring[index + 1..].iter().chain(&ring[..index]);
        let mut seen = BTreeSet::new();
        let distinct = others.clone().filter(|(_, node)| seen.insert(*node));
        let length = node.list_length as usize;
        let (list, for_zones) = at.successors.split_at(length.min(at.successors.len()));
        at.predecessor.as_ref() == others.clone().next_back()
            && distinct.take(length).eq(list)
            && for_zones.iter().all(|it| ring.binary_search(it).is_ok())
    };
    let all_right = |node: &Snapshot| node.positions.iter().all(|at| is_right(node, at));
    !ring.is_empty() && snapshots.iter().all(all_right)
}
