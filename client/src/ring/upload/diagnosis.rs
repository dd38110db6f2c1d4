//! Asking nodes why a block got too few copies, which a coordinator's answer says only roughly.

use std::sync::Arc;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::DiskFault;
use dhtfs_storage::{BlockId, Claim, Keyspace, MAX_CLAIMS, Span};
use futures::future::join_all;

use crate::error::{RingError, Shortage};
use crate::ring::nodes::Nodes;
use crate::ring::pages::Pages;
use crate::ring::peer_stats::Condition;

/// How many nodes are asked, from a block's successor on.
const MAX_ASKED: usize = 16;

impl Nodes {
    /// The true reason for `shortage`, which befell block `id` under `claim`.
    pub async fn diagnose(
        &self,
        shortage: Shortage,
        id: BlockId,
        claim: Option<Claim>,
    ) -> Shortage {
        if !matches!(shortage, Shortage::Down | Shortage::Full) {
            return shortage;
        }
        let faults = self.disk_faults(id).await;
        match (shortage, faults.first(), claim) {
            (Shortage::Down, Some((node, fault)), _) => Shortage::Disk {
                node: *node,
                fault: fault.kind,
                others: faults.len() - 1,
            },
            (Shortage::Full, _, Some(claim)) if self.is_crowded(id, claim).await => {
                Shortage::Crowded
            }
            _ => shortage,
        }
    }

    /// The nodes near `id` whose disks have faults. The user is warned of each, once.
    pub async fn disk_faults(&self, id: BlockId) -> Vec<(NodeId, DiskFault)> {
        let ask = async |node: Arc<Member>| Some((node.id, self.health.disk_fault(&node).await?));
        let answers = join_all(self.answering_near(id).into_iter().map(ask)).await;
        let faults: Vec<_> = answers.into_iter().flatten().collect();
        for (node, fault) in faults.iter().cloned() {
            if self.health.is_first_warning(node) {
                self.warn(&RingError::DiskFault { node, fault }.into());
            }
        }
        faults
    }

    /// Whether a node has no place for `claim` on block `id`. It answers that as if it were full.
    async fn is_crowded(&self, id: BlockId, claim: Claim) -> bool {
        let is_ours = |it: &Claim| (it.owner, it.device) == (claim.owner, claim.device);
        let ask = async |node| {
            let span = Span {
                first: id,
                last: id,
            };
            let rows = Pages::new(node, Keyspace::Blocks, span, None)
                .next(self)
                .await;
            let mut rows = rows.ok().flatten().into_iter().flatten();
            rows.any(|row| row.claims.len() >= MAX_CLAIMS && !row.claims.iter().any(is_ours))
        };
        let answers = join_all(self.answering_near(id).into_iter().map(ask)).await;
        answers.contains(&true)
    }

    fn answering_near(&self, id: BlockId) -> Vec<Arc<Member>> {
        let order = self.view().order(id).into_iter().take(MAX_ASKED);
        let nodes = order.map(|(_, node)| node);
        (nodes.filter(|node| self.health.condition(node) < Condition::Stalled)).collect()
    }
}
