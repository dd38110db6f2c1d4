//! An owner's records: storing them, and reading the union of what their holders have.

use std::collections::BTreeMap;
use std::sync::Arc;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::{MAX_BATCH_ITEMS, RECORD_COPIES};
use dhtfs_rpc::{CallError, Record};
use dhtfs_storage::{Block, BlockId, Shelf, Span};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::timeout;

use super::Ring;
use super::atlas::holders;
use super::batch::Item;
use super::fetch::{Found, Want};
use super::nodes::{FAN_OUT, Nodes, unreachable};
use super::pages::Pages;
use super::place::Placer;
use crate::error::Result;

/// The records that one node may list for one owner.
const MAX_RECORDS: usize = 1 << 20;

/// What the nodes have at one address.
#[derive(Debug, Default)]
pub struct Records {
    /// The records that the caller did not know, with ids and signatures verified.
    pub new: Vec<Block>,
    /// The ids of those and of the known ones that a node listed, sorted.
    pub ids: Vec<BlockId>,
    /// Unknown ids that a node listed, but for which none gave a sound record.
    pub unreadable: Vec<BlockId>,
    /// The nodes that answered.
    pub heard: Vec<NodeId>,
    /// The holders that did not, those that have been down for long included.
    pub silent: Vec<NodeId>,
    min_copies: usize,
}

impl Records {
    /// Whether every holder answered and everything listed was read.
    pub fn is_complete(&self) -> bool {
        self.silent.is_empty() && self.unreadable.is_empty()
    }

    /// Whether a record that was stored with the default minimum of copies may be missing here.
    pub fn may_be_stale(&self) -> bool {
        !self.unreadable.is_empty() || self.silent.len() >= self.min_copies.max(1)
    }
}

/// The records that one node has, with their lengths.
type Listing = (Arc<Member>, Vec<Want>);

impl Ring {
    /// Stores records durably, and returns the fewest copies that one got.
    pub fn put_records(&self, records: Vec<Block>, min_copies: Option<usize>) -> Result<usize> {
        let min_copies = min_copies.unwrap_or_else(|| self.default_min_copies());
        let placer = Placer::new(Arc::clone(&self.nodes), None, min_copies.min(RECORD_COPIES));
        let items = records.into_iter().map(Item::put).collect();
        self.runtime.block_on(placer.place(items, &|_, _| {}))?;
        Ok(placer.tally().copies.unwrap_or(0))
    }

    /// The union of the records at `address`, of which only those not `known` are fetched.
    /// It fails only if no node answers, so see [`Records::may_be_stale`].
    pub fn records(&self, address: [u8; 16], known: &dyn Fn(&BlockId) -> bool) -> Result<Records> {
        let mut records = Records {
            min_copies: self.default_min_copies(),
            ..Records::default()
        };
        let span = Span::of_address(address);
        let listings = (self.runtime).block_on(list_all(&self.nodes, span, &mut records))?;

        let mut have = BTreeMap::new();
        for (node, mut wants) in listings {
            wants.retain(|(id, _)| !*have.entry(*id).or_insert_with(|| known(id)));
            // Few enough at a time that a node listing forgeries cannot fill the memory with them.
            for wants in wants.chunks(MAX_BATCH_ITEMS / 8) {
                let fetch = self.nodes.fetch(&node, Shelf::Records, wants);
                for found in self.runtime.block_on(fetch) {
                    if let Found::Block(block) = found
                        && Record::verify(&block).is_some()
                    {
                        have.insert(block.id(), true);
                        records.new.push(block);
                    }
                }
            }
        }
        for (id, is_read) in have {
            match is_read {
                true => records.ids.push(id),
                false => records.unreadable.push(id),
            }
        }
        Ok(records)
    }

    /// Whether every holder of `address` answers and lists all of `ids`.
    pub(crate) fn all_hold_records(&self, address: [u8; 16], ids: &[BlockId]) -> Result<bool> {
        let (span, mut records) = (Span::of_address(address), Records::default());
        let listings = (self.runtime).block_on(list_all(&self.nodes, span, &mut records))?;
        let holders = self.nodes.atlas().holders(span.first, RECORD_COPIES);
        Ok(records.silent.is_empty()
            && holders.iter().all(|holder| {
                let listing = listings.iter().find(|(node, _)| node.id == holder.id);
                listing.is_some_and(|(_, wants)| {
                    ids.iter().all(|id| wants.iter().any(|want| want.0 == *id))
                })
            }))
    }
}

/// The listings of the holders and the spares after them, quickest first.
async fn list_all(nodes: &Nodes, span: Span, records: &mut Records) -> Result<Vec<Listing>> {
    let route = nodes.route(span.first).await;
    let mut rightful = holders(&route, RECORD_COPIES);
    rightful.extend(nodes.atlas().holders(span.first, RECORD_COPIES));
    let routed = route.into_iter().take(FAN_OUT).map(|(_, node)| node);
    let routed: Vec<_> = routed.collect();
    let mut asked = [&routed[..], &rightful].concat();
    asked.sort_by_key(|node| node.id);
    asked.dedup_by_key(|node| node.id);

    let mut open: FuturesUnordered<_> = (asked.iter())
        .map(|node| async move { (node, list(nodes, node, span).await) })
        .collect();
    let mut awaited: Vec<_> = routed.iter().map(|node| node.id).collect();
    records.silent = rightful.iter().map(|node| node.id).collect();
    records.silent.sort_unstable();
    records.silent.dedup();
    let (mut listings, mut cause) = (Vec::new(), CallError::Silent);
    loop {
        // Holders that the route leaves out are down as far as the ring knows. While most others
        // answer, every command would pay in vain for waiting until they time out.
        let next = if awaited.is_empty() && records.heard.len() > records.silent.len() {
            let patience = nodes.health.patience();
            timeout(patience, open.next()).await.unwrap_or(None)
        } else {
            open.next().await
        };
        let Some((node, listing)) = next else { break };
        awaited.retain(|&id| id != node.id);
        match listing {
            Ok(wants) => {
                records.heard.push(node.id);
                records.silent.retain(|&id| id != node.id);
                listings.push((Arc::clone(node), wants));
            }
            Err(error) => cause = error,
        }
    }
    if listings.is_empty() {
        return Err(unreachable(&asked, cause).into());
    }
    Ok(listings)
}

async fn list(nodes: &Nodes, node: &Arc<Member>, span: Span) -> Result<Vec<Want>, CallError> {
    let mut pages = Pages::new(Arc::clone(node), Shelf::Records, span, None);
    let mut wants = Vec::new();
    while let Some(rows) = pages.next(nodes).await? {
        wants.extend(rows.iter().map(|row| (row.id, row.bytes as usize)));
        if wants.len() > MAX_RECORDS {
            return Err(nodes.malformed(node));
        }
    }
    Ok(wants)
}
