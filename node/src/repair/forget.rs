//! Forgetting releases, once no node is left that could bring their blocks back.

use std::sync::Arc;

use dhtfs_chord::Member;
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{Refusal, Verdict};
use dhtfs_storage::{Row, Shelf};
use futures::future::join_all;

use super::survey::Stretch;
use crate::Node;
use crate::read::fitting;

impl Node {
    /// Drops the rows that have only releases left, after every node on their route has applied
    /// those. While one is away, they stay.
    pub(super) async fn forget_releases(&self, arcs: &[Stretch]) {
        if arcs.iter().any(|arc| arc.everyone.is_some()) {
            let _ = self.forget_pages(arcs).await;
        }
    }

    async fn forget_pages(&self, arcs: &[Stretch]) -> Result<(), Refusal> {
        let mut after = None;
        loop {
            let spent = self
                .disk
                .with(move |store| store.spent(after, MAX_BATCH_ITEMS));
            let mut rows = spent.await?;
            let Some(first) = rows.first().map(|row| row.id) else {
                return Ok(());
            };
            let Some(arc) = arcs.iter().find(|arc| arc.span.last >= first) else {
                return Ok(());
            };
            rows.retain(|row| arc.span.contains(row.id));
            rows.truncate(fitting(&rows, u64::MAX));
            after = Some(arc.span.last);
            if let (Some(everyone), Some(last)) = (&arc.everyone, rows.last().map(|row| row.id)) {
                if !self.politely(self.all_apply(everyone, &rows)).await {
                    return Ok(());
                }
                let forgotten = self
                    .disk
                    .with(move |store| store.discard(Shelf::Blocks, &rows));
                forgotten.await?;
                after = Some(last);
            }
        }
    }

    async fn all_apply(&self, nodes: &[Arc<Member>], rows: &[Row]) -> bool {
        let others = nodes.iter().filter(|node| node.id != self.id);
        let offers = others.map(|node| self.offer(node, Shelf::Blocks, rows.to_vec(), false));
        let applied =
            |answer: Option<Vec<Verdict>>| answer.is_some_and(|v| !v.contains(&Verdict::Full));
        join_all(offers).await.into_iter().all(applied)
    }
}
