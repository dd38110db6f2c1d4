//! Mending a balance that the newcomers' own choices could not keep: after nodes joined at the
//! same moment, after a departure, or beside far larger nodes.

use std::borrow::Borrow;

use super::balance::Search;
use super::loads::Loads;
use super::slots::{places, weight};
use crate::{Member, MemberState, NodeId};

/// No position moves while every node's load over its share is below this.
const TOLERATED: f64 = 1.24;
/// A move must cut the ring's cost by this part. Since the cost only falls, moves come to an end.
const LEAST_GAIN: f64 = 0.01;
/// How many nodes are tried for one move.
const MAX_TRIES: usize = 12;

/// The one node that should move next, and its new slots, if the ring is out of balance and a
/// move would help. All who know the same `members`, in the same order, get the same answer.
///
/// There is none while a node is leaving, or in a ring with zones, which the model leaves out.
pub fn next_move(members: &[impl Borrow<Member>], copies: usize) -> Option<(NodeId, Vec<u16>)> {
    let members: Vec<&Member> = members.iter().map(Borrow::borrow).collect();
    let is_plain = |it: &&Member| it.standing == MemberState::Active && it.zone.is_none();
    if members.len() <= copies || !members.iter().all(is_plain) {
        return None;
    }
    let unit = members.iter().filter_map(|member| member.unit).min();
    let model = |it: &&Member| (weight(it.capacity, unit), places(it));
    let nodes: Vec<(f64, Vec<f64>)> = members.iter().map(model).collect();
    // The model's first node is a newcomer, which here has no weight and no position.
    let ratios: Vec<f64> = Loads::new(&nodes, 0.0, copies).ratios().skip(1).collect();
    if ratios.iter().all(|&ratio| ratio <= TOLERATED) {
        return None;
    }
    let mut furthest_off: Vec<usize> = (0..members.len()).collect();
    let offset = |index: &usize| (ratios[*index] - 1.0).abs();
    furthest_off.sort_by(|a, b| offset(b).total_cmp(&offset(a)));
    furthest_off.into_iter().take(MAX_TRIES).find_map(|index| {
        let mut others = nodes.clone();
        let ((weight, _), mover) = (others.remove(index), members[index]);
        let search = Search::new(mover.id, weight, &others, copies);
        let mut slots = search.better_slots(&mover.slots, LEAST_GAIN)?;
        slots.sort_unstable();
        Some((mover.id, slots))
    })
}
