//! Sending a block up this house's line once.
//!
//! A coordinator sends a block to all the other holders. If it stood in this house, several copies
//! would leave; if another holder does, one would come back in. So the client itself gives the block
//! to the holders in the house, and sends it to one outside, which passes it on to the rest.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::{PathKind, Request, Response, Verdict};
use dhtfs_storage::Claim;
use futures::future::join_all;

use super::batch::{Item, batches};
use super::place::{Done, Placer, Unplaced};
use super::uplinks::Assignment;
use crate::error::RingError;
use crate::ring::peer_stats::Condition;
use crate::ring::view::holders;

/// A coordinator passes nothing on until a request is whole, so on a slow line they are short.
const TRIP_BYTES: usize = 512 << 10;

type Holders = Vec<Arc<Member>>;

/// Blocks that have the same holders, not all of which are on this machine.
pub(super) struct Trip {
    /// The holders that are nearer than the farthest.
    near: Vec<Arc<Member>>,
    far: Vec<Arc<Member>>,
    items: Vec<Item>,
}

impl Placer {
    /// Takes out of `items` those whose bodies have a line to cross. The nodes in `failed` are not
    /// sent any.
    pub(super) async fn plan_trips(&self, items: &mut Vec<Item>, failed: &[NodeId]) -> Vec<Trip> {
        let mut groups: BTreeMap<Vec<NodeId>, (Holders, Vec<Item>)> = BTreeMap::new();
        let has_block = |item: &mut Item| item.sends_body && self.claim.is_some();
        for item in Vec::from_iter(items.extract_if(.., has_block)) {
            let mut nodes: Vec<Arc<Member>> =
                holders(&self.nodes.route(item.id).await, self.target());
            nodes.retain(|node| !failed.contains(&node.id));
            nodes.sort_by_key(|node| node.id);
            let ids: Vec<NodeId> = nodes.iter().map(|node| node.id).collect();
            groups
                .entry(ids)
                .or_insert((nodes, Vec::new()))
                .1
                .push(item);
        }
        let mut trips: Vec<Trip> = Vec::new();
        for (nodes, mut group) in groups.into_values() {
            let (near, far) = self.split_by_distance(nodes).await;
            if far.is_empty() {
                items.append(&mut group);
                continue;
            }
            group
                .iter_mut()
                .for_each(|item| item.is_to_successor = false);
            for items in batches(group, self.nodes.upload.batch_bytes(TRIP_BYTES)) {
                trips.push(Trip {
                    near: near.clone(),
                    far: far.clone(),
                    items,
                });
            }
        }
        trips
    }

    /// Those of `holders` that answer: the nearer ones, and the farthest unless they are local.
    async fn split_by_distance(&self, holders: Vec<Arc<Member>>) -> (Holders, Holders) {
        let health = &self.nodes.health;
        let paths: Vec<Option<PathKind>> =
            join_all(holders.iter().map(|it| health.path_to(it))).await;
        let sound = holders.into_iter().zip(paths).filter_map(|(node, path)| {
            let distance: PathKind = path?.min(PathKind::Direct);
            (health.condition(&node) <= Condition::Unheard).then_some((node, distance))
        });
        let sound: Vec<(Arc<Member>, PathKind)> = sound.collect();
        let farthest: Option<PathKind> = sound.iter().map(|(_, distance)| *distance).max();
        let mut near: Vec<Arc<Member>> = Vec::new();
        let mut far: Vec<Arc<Member>> = Vec::new();
        for (node, distance) in sound {
            if Some(distance) == farthest && distance > PathKind::Local {
                far.push(node);
            } else {
                near.push(node);
            }
        }
        (near, far)
    }

    /// Places the blocks of `trip`. Only the coordinator's count of copies is taken for one.
    pub(super) async fn make_trip(
        &self,
        trip: Trip,
        done: Done<'_>,
    ) -> Result<Unplaced, RingError> {
        let bytes: usize = trip.items.iter().map(Item::bytes).sum();
        let assignment: Option<Assignment> =
            self.uplinks.assign(&self.nodes, &trip.far, bytes).await;
        let (assignment, claim) = assignment.zip(self.claim).ok_or(RingError::NoSeeds)?;
        let kept = join_all(
            trip.near
                .iter()
                .map(|node| self.keep_on(node, claim, &trip.items)),
        );
        let served: Vec<NodeId> = kept.await.into_iter().flatten().collect();
        self.request(&assignment.node, trip.items, &served, done)
            .await
    }

    /// Gives `items` to `node` alone, and returns its id if it has them all.
    async fn keep_on(&self, node: &Arc<Member>, claim: Claim, items: &[Item]) -> Option<NodeId> {
        let request: Request = Request::Keep {
            claim,
            ids: items.iter().map(|item| item.id).collect(),
        };
        let bodies: Vec<Bytes> = items.iter().filter_map(|item| item.body.clone()).collect();
        let has_all = self
            .nodes
            .call(node, request, bodies, |reply| match reply.response {
                Response::Verdicts(verdicts) => {
                    Some(verdicts.iter().all(|it| *it == Verdict::Held))
                }
                _ => None,
            });
        has_all.await.ok()?.then_some(node.id)
    }
}
