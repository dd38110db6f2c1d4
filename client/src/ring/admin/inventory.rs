//! Asking the nodes what they hold, and handing them releases.

use std::collections::BTreeMap;
use std::sync::Arc;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{CallError, Request, Response};
use dhtfs_storage::{BlockId, Claim, Keyspace, Row, Span};
use futures::{StreamExt, stream};
use tokio::task::JoinHandle;

use crate::environment::Runtime;
use crate::error::{Error, Result, RingError};
use crate::ring::Ring;
use crate::ring::nodes::{FAN_OUT, Nodes, unreachable};
use crate::ring::pages::Pages;

/// Who has each of some blocks.
#[derive(Debug)]
pub struct Holders {
    /// One for each block asked about, in order.
    pub blocks: Vec<Held>,
    /// The members that did not answer.
    pub silent: Vec<NodeId>,
}

/// Who has one block.
#[derive(Debug)]
pub struct Held {
    /// The block.
    pub id: BlockId,
    /// Its stored length, if anyone has it.
    pub bytes: Option<u32>,
    /// The nodes with a copy not known to be bad, in ring order from the block's successor.
    pub nodes: Vec<NodeId>,
}

/// Releases on their way to a node. Dropping it abandons them.
pub(crate) struct Releasing {
    pub node: NodeId,
    task: JoinHandle<Result<(), RingError>>,
    runtime: Runtime,
}

impl Releasing {
    pub fn wait(mut self) -> Result<()> {
        let ended = self.runtime.block_on(&mut self.task);
        Ok(ended.map_err(|_| Error::Interrupted)??)
    }
}

impl Drop for Releasing {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Ring {
    /// Asks every member which of `ids` it has. Fails if none answers.
    pub(crate) fn holders(&self, ids: &[BlockId]) -> Result<Holders> {
        let view = self.nodes.view();
        let members = view.members();
        let unheld = |&id| Held {
            id,
            bytes: None,
            nodes: Vec::new(),
        };
        let mut blocks: Vec<_> = ids.iter().map(unheld).collect();
        let mut silent = Vec::new();
        let mut cause = CallError::Silent;
        let mut answers = stream::iter(&members)
            .map(|node| async { (node.id, lengths(&self.nodes, node, ids).await) })
            .buffer_unordered(FAN_OUT);
        while let Some((node, answer)) = self.runtime.block_on(answers.next()) {
            match answer {
                Ok(lengths) => {
                    for (held, length) in blocks.iter_mut().zip(lengths) {
                        held.nodes.extend(length.map(|_| node));
                        held.bytes = held.bytes.or(length);
                    }
                }
                Err(error) => {
                    silent.push(node);
                    cause = error;
                }
            }
        }
        if silent.len() == members.len() {
            return Err(unreachable(&members, cause).into());
        }
        for held in &mut blocks {
            let order = view.order(held.id).into_iter().map(|(_, node)| node.id);
            held.nodes = order.filter(|node| held.nodes.contains(node)).collect();
        }
        silent.sort_unstable();
        Ok(Holders { blocks, silent })
    }

    /// Shows `visit` all the rows of `node`, in pages, in order of id.
    pub fn blocks(
        &self,
        node: NodeId,
        visit: &mut dyn FnMut(Vec<Row>) -> Result<()>,
    ) -> Result<()> {
        let mut pages = Pages::new(self.member(node)?, Keyspace::Blocks, Span::ALL, None);
        let failed = |cause| RingError::Node { node, cause };
        while let Some(rows) = (self.runtime.block_on(pages.next(&self.nodes))).map_err(failed)? {
            visit(rows)?;
        }
        Ok(())
    }

    /// Shows `visit` each node's rows with claims or releases of `owner`, and only those claims. The
    /// nodes take turns, so that all copies of a row come close together. Returns the members that did
    /// not answer to the end.
    pub(crate) fn claimed(
        &self,
        owner: [u8; 32],
        visit: &mut dyn FnMut(NodeId, Vec<Row>) -> Result<()>,
    ) -> Result<Vec<NodeId>> {
        // This probes them all at once, so the dead are not waited for one after another.
        let members = self.runtime.block_on(self.nodes.refresh())?.members();
        let listing = |node: Arc<Member>| {
            (
                (BlockId::MIN, node.id),
                Pages::new(node, Keyspace::Blocks, Span::ALL, Some(owner)),
            )
        };
        // By the last id that each has shown.
        let mut listings: BTreeMap<(BlockId, NodeId), Pages> =
            members.into_iter().map(listing).collect();
        let mut silent: Vec<NodeId> = Vec::new();
        while let Some(((_, node), mut pages)) = listings.pop_first() {
            match self.runtime.block_on(pages.next(&self.nodes)) {
                Ok(Some(rows)) => {
                    listings.insert(
                        (rows.last().map_or(BlockId::MAX, |row| row.id), node),
                        pages,
                    );
                    visit(node, rows)?;
                }
                Ok(None) => {}
                Err(_) => silent.push(node),
            }
        }
        Ok(silent)
    }

    /// Has `node` apply signed releases, durably. It goes on while the caller does something else.
    pub(crate) fn release(&self, node: NodeId, releases: Vec<(BlockId, Claim)>) -> Releasing {
        let member: Result<Arc<Member>, RingError> = self.member(node);
        let nodes: Arc<Nodes> = Arc::clone(&self.nodes);
        let task = self.runtime.spawn(async move {
            let member: Arc<Member> = member?;
            for batch in releases.chunks(MAX_BATCH_ITEMS) {
                let done = |response| matches!(response, Response::Done).then_some(());
                let call = nodes.ask(&member, Request::Release(batch.to_vec()), done);
                call.await
                    .map_err(|cause| RingError::Node { node, cause })?;
            }
            Ok(())
        });
        Releasing {
            node,
            task,
            runtime: self.runtime.clone(),
        }
    }

    fn member(&self, node: NodeId) -> Result<Arc<Member>, RingError> {
        let member = self.nodes.view().member(node).cloned();
        member.ok_or_else(|| RingError::NoSuchNode {
            prefix: node.to_string(),
        })
    }
}

/// The length of each of `ids` that `node` has.
pub(crate) async fn lengths(
    nodes: &Nodes,
    node: &Arc<Member>,
    ids: &[BlockId],
) -> Result<Vec<Option<u32>>, CallError> {
    let mut all = Vec::with_capacity(ids.len());
    for batch in ids.chunks(MAX_BATCH_ITEMS) {
        let request = Request::Have {
            shelf: Keyspace::Blocks,
            ids: batch.to_vec(),
            verify: false,
        };
        let call = nodes.ask(node, request, |response| match response {
            Response::Have(lengths) if lengths.len() == batch.len() => Some(lengths),
            _ => None,
        });
        all.extend(call.await?);
    }
    Ok(all)
}
