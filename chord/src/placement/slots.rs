//! Choosing where a node stands.

use super::balance::Search;
use crate::limits::MAX_POSITIONS;
use crate::{Member, MemberState, NodeId, Router};

/// Positions of a node with one unit of capacity.
const POSITIONS_PER_UNIT: f64 = 8.0;
/// In a ring with stated capacities the first nodes take more positions, or no arc would be narrow
/// enough for a much smaller node later. The nth node takes `EARLY_POSITIONS / n` for each unit of
/// capacity, within `POSITIONS_PER_UNIT..=MOST_POSITIONS_PER_UNIT`.
const EARLY_POSITIONS: f64 = 120.0;
const MOST_POSITIONS_PER_UNIT: f64 = 24.0;
/// However small a newcomer is, it starts with the positions of this much of a unit.
const LEAST_WEIGHT: f64 = 0.3;
const FEWEST_POSITIONS: usize = 2;

/// The slots that node `id` should take, and the ring's unit of capacity for its record.
///
/// `router` leads to the ring being joined; without one, or if it cannot be reached, the node
/// takes arbitrary ones. `previous` is its last record: those slots are kept unless its
/// capacity has changed, and then as many of them as can be.
pub async fn choose_slots(
    router: Option<&Router>,
    id: NodeId,
    capacity: Option<u64>,
    previous: Option<&Member>,
) -> (Vec<u16>, Option<u64>) {
    let previous = previous.filter(|record| record.id == id && !record.slots.is_empty());
    if let Some(record) = previous.filter(|record| record.capacity == capacity) {
        return (record.slots.clone(), record.unit);
    }
    let mut others = Vec::new();
    if let Some(router) = router {
        others = router.survey().await.unwrap_or_else(|_| router.members());
    }
    let known = others.len();
    others.retain(|member| member.id != id && member.standing == MemberState::Active);
    let copies = router.map_or(1, |router| router.contacts.settings.copies);
    // The unit is the smallest that any member states, so that all come to agree on it.
    let stated = others.iter().filter_map(|member| member.unit).min();
    let unit =
        (stated.or(previous.and_then(|record| record.unit))).or(capacity.map(|it| it.max(1)));
    let weight = |capacity| weight(capacity, unit);
    // The number of positions follows the capacity. A resized node scales the number that it had.
    let early = unit.map_or(0.0, |_| EARLY_POSITIONS / (others.len() + 1) as f64);
    let per_unit = early.clamp(POSITIONS_PER_UNIT, MOST_POSITIONS_PER_UNIT);
    let before = previous.map(|record| (record.slots.len() as f64, weight(record.capacity)));
    let count = match (before, weight(capacity)) {
        (None, new) => per_unit * new.max(LEAST_WEIGHT),
        (Some((had, old)), new) if new < old => had * new / old,
        (Some((had, old)), new) => had + per_unit * (new - old),
    };
    let count = (count.round() as usize).clamp(FEWEST_POSITIONS, MAX_POSITIONS);

    // Part of a very large ring says nothing about where there is room in it.
    let most_members = router.map_or(0, |router| router.contacts.settings.members);
    if known >= most_members {
        others.clear();
    }
    let others = others.iter().map(|it| (weight(it.capacity), places(it)));
    let search = Search::new(id, weight(capacity), &others.collect::<Vec<_>>(), copies);
    let mut slots = match previous {
        Some(record) => search.resized_slots(count, &record.slots),
        None => search.first_slots(count),
    };
    slots.sort_unstable();
    (slots, unit)
}

/// A capacity in units. A node that states none counts as one unit.
pub(crate) fn weight(capacity: Option<u64>, unit: Option<u64>) -> f64 {
    match (capacity, unit) {
        (Some(capacity), Some(unit)) => capacity.max(1) as f64 / unit as f64,
        _ => 1.0,
    }
}

/// A member's positions as fractions of the circle.
pub(crate) fn places(member: &Member) -> Vec<f64> {
    member.positions().iter().map(|at| at.fraction()).collect()
}
