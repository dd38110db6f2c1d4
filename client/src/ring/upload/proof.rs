//! Proving that the ring still holds blocks for a device, without making any node write.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dhtfs_chord::{Member, MemberState, NodeId, preference};
use dhtfs_rpc::limits::MAX_PREFIXES;
use dhtfs_rpc::{CallError, Request, Response, digest_of_ids};
use dhtfs_storage::{BlockId, Claim, Span};
use futures::future::join_all;

use super::place::Placer;

/// How many nodes beyond a block's holders are asked, if those have too few copies.
const MAX_SPARES: usize = 8;

/// A block, and the lowest number under which a claim on it counts.
pub(crate) type Claimed = (BlockId, u64);

/// What has been learnt of the nodes so far, in one upload.
#[derive(Default)]
pub(crate) struct Proof {
    /// Those that did not answer, and are not asked again.
    silent: BTreeSet<NodeId>,
    /// Those that take no new blocks.
    full: BTreeSet<NodeId>,
}

/// Blocks that follow each other in order of id, and share a preference list.
struct Group {
    first: usize,
    end: usize,
    nodes: Vec<Arc<Member>>,
}

impl Proof {
    pub fn has_met_full_node(&self) -> bool {
        !self.full.is_empty()
    }
}

impl Placer {
    /// The copies of each of `blocks`, which are in order of id. A copy is a good body with a live
    /// claim of this upload's device. `None` if there are too few, or a claim could make more.
    pub async fn prove(
        &self,
        claim: Claim,
        blocks: &[Claimed],
        proof: &mut Proof,
    ) -> Vec<Option<u8>> {
        let target: usize = self.target();
        let groups: Vec<Group> = self.groups(blocks);
        let mut copies: Vec<usize> = vec![0; blocks.len()];
        // The nodes that answered, lack the block and have room for it.
        let mut lacking: Vec<usize> = vec![0; blocks.len()];
        for ranks in [0..target, target..target + MAX_SPARES] {
            let mut questions: BTreeMap<NodeId, (&Arc<Member>, Vec<usize>)> = BTreeMap::new();
            for group in &groups {
                let nodes = group.nodes.iter().take(ranks.end).skip(ranks.start);
                for node in nodes.filter(|node| !proof.silent.contains(&node.id)) {
                    let (_, indexes) = questions.entry(node.id).or_insert((node, Vec::new()));
                    indexes.extend((group.first..group.end).filter(|&at| copies[at] < target));
                }
            }
            let requests: Vec<(&Arc<Member>, &[usize])> = (questions.values())
                .flat_map(|(node, indexes)| {
                    indexes
                        .chunks(MAX_PREFIXES)
                        .map(move |chunk| (*node, chunk))
                })
                .collect();
            let calls = requests.iter().map(|(node, indexes)| {
                self.ask_claimed(node, claim, indexes.iter().map(|&at| blocks[at]).collect())
            });
            for ((node, indexes), answer) in requests.iter().zip(join_all(calls).await) {
                let Some((held, is_full)) = answer else {
                    proof.silent.insert(node.id);
                    continue;
                };
                let has_room: bool = !is_full && node.standing == MemberState::Active;
                proof.full.extend(is_full.then_some(node.id));
                for (&at, is_held) in indexes.iter().zip(held) {
                    copies[at] += usize::from(is_held);
                    lacking[at] += usize::from(!is_held && has_room);
                }
            }
        }
        let judge = |(copies, lacking): (usize, usize)| {
            let copies: usize = copies.min(target);
            (copies >= self.min_copies() && (copies == target || lacking == 0))
                .then_some(copies as u8)
        };
        copies.into_iter().zip(lacking).map(judge).collect()
    }

    fn groups(&self, blocks: &[Claimed]) -> Vec<Group> {
        let view = self.nodes.view();
        let mut groups: Vec<Group> = Vec::new();
        let mut first: usize = 0;
        for Span { last, .. } in view.arcs() {
            let end: usize = first + blocks[first..].partition_point(|(id, _)| *id <= last);
            if end > first {
                let nodes: Vec<Arc<Member>> =
                    preference(&view.order(blocks[first].0), self.target());
                groups.push(Group { first, end, nodes });
            }
            first = end;
        }
        groups
    }

    /// Which of `blocks` the node holds, and whether it is full. `None` if it does not answer.
    async fn ask_claimed(
        &self,
        node: &Arc<Member>,
        claim: Claim,
        blocks: Vec<Claimed>,
    ) -> Option<(Vec<bool>, bool)> {
        #[cfg(feature = "simulation")]
        if crate::simulation::Mistake::CountAnyBody.is_made() {
            let ids: Vec<BlockId> = blocks.iter().map(|(id, _)| *id).collect();
            let lengths = crate::ring::admin::inventory::lengths(&self.nodes, node, &ids)
                .await
                .ok()?;
            return Some((lengths.iter().map(Option::is_some).collect(), false));
        }
        let request: Request = Request::Claimed {
            owner: claim.owner,
            device: claim.device,
            prefixes: blocks.iter().map(|(id, _)| id.prefix()).collect(),
        };
        let answer = self.nodes.ask(node, request, |response| match response {
            Response::Claimed {
                numbers,
                digest,
                full,
            } if numbers.len() == blocks.len() => Some((numbers, digest, full)),
            _ => None,
        });
        // What a node cannot prove is claimed on it.
        let unproven = || Some((vec![false; blocks.len()], false));
        let (numbers, digest, is_full): (Vec<u64>, [u8; 32], bool) = match answer.await {
            Ok(answer) => answer,
            Err(CallError::OldNode) => return unproven(),
            Err(_) => return None,
        };
        let pairs = || blocks.iter().zip(&numbers);
        if digest
            != digest_of_ids(
                pairs()
                    .filter(|(_, number)| **number > 0)
                    .map(|((id, _), _)| *id),
            )
        {
            return unproven();
        }
        // A lower claim is one that this node kept while it was away. Its release may be under way.
        let is_held = |((_, least), number): (&Claimed, &u64)| *number >= (*least).max(1);
        Some((pairs().map(is_held).collect(), is_full))
    }
}
