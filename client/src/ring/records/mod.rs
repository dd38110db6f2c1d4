//! An owner's records: storing them, and reading the union of what their holders have.

pub(crate) mod digest;

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::{MAX_BATCH_ITEMS, record_copies};
use dhtfs_rpc::{CallError, Record, Request, Response};
use dhtfs_storage::{Block, BlockId, Keyspace, Span};
use futures::future::join_all;
use futures::stream::{self, FuturesUnordered};
use futures::{StreamExt, TryStreamExt};
use tokio::time::timeout;

use self::digest::Digest;
use super::Ring;
use super::download::fetch::{Found, Want};
use super::nodes::{FAN_OUT, Nodes, unreachable};
use super::pages::Pages;
use super::upload::batch::Item;
use super::upload::place::Placer;
use super::view::holders;
use crate::error::Result;

/// The records that one node may list for one owner.
const MAX_RECORDS: usize = 1 << 20;
/// The parts of an address that one node is asked to list at a time.
const PARTS_AT_ONCE: usize = 16;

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
    /// Where a node had just the known records, and so listed none.
    matched: BTreeMap<BlockId, Span>,
    min_copies: usize,
}

impl Records {
    /// Whether a node that answered has this known record.
    pub fn is_held(&self, id: BlockId) -> bool {
        let part = self.matched.range(..=id).next_back();
        part.is_some_and(|(_, span)| span.contains(id)) || self.ids.binary_search(&id).is_ok()
    }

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
    pub(crate) fn put_records(
        &self,
        records: Vec<Block>,
        min_copies: Option<usize>,
    ) -> Result<usize> {
        let min_copies = min_copies.unwrap_or_else(|| self.default_min_copies());
        let copies: usize = record_copies(self.copies());
        let placer = Placer::new(Arc::clone(&self.nodes), None, min_copies.min(copies));
        let items = records.into_iter().map(Item::put).collect();
        self.runtime.block_on(placer.place(items, &|_, _| {}))?;
        Ok(placer.tally().copies.unwrap_or(0))
    }

    /// The union of the records at `address`, of which only those not `known` are fetched.
    /// `digest` is of the known ones.
    /// It fails only if no node answers, so see [`Records::may_be_stale`].
    pub(crate) fn records(
        &self,
        address: [u8; 16],
        digest: &Digest,
        known: &dyn Fn(&BlockId) -> bool,
    ) -> Result<Records> {
        let mut records = Records {
            min_copies: self.default_min_copies(),
            ..Records::default()
        };
        let span = Span::of_address(address);
        let listings =
            (self.runtime).block_on(list_all(&self.nodes, span, digest, &mut records))?;

        let mut have = BTreeMap::new();
        let mut newer = None;
        for (node, mut wants) in listings {
            wants.retain(|(id, _)| !*have.entry(*id).or_insert_with(|| known(id)));
            // Few enough at a time that a node listing forgeries cannot fill the memory with them.
            for wants in wants.chunks(MAX_BATCH_ITEMS / 8) {
                let fetch = self.nodes.fetch(&node, Keyspace::Records, wants);
                for found in self.runtime.block_on(fetch) {
                    let Found::Block(block) = found else {
                        continue;
                    };
                    if Record::verify(&block).is_some() {
                        have.insert(block.id(), true);
                        records.new.push(block);
                    } else if let Some(found) = Record::unknown_version(block.bytes()) {
                        newer = Some((block.id(), found));
                    }
                }
            }
        }
        // A record of a later version cannot be verified, so it is no reason to stop a prune. Like a
        // forged one, it ends up in `unreadable`, which makes the answer count as stale.
        if let Some((id, found)) = newer {
            let what = "record version";
            self.warn(&crate::Error::UnknownFormat { id, what, found });
        }
        for (id, is_read) in have {
            if is_read {
                records.ids.push(id)
            } else {
                records.unreadable.push(id)
            }
        }
        Ok(records)
    }

    /// Whether every holder of `address` answers and has all of `ids`.
    pub(crate) fn all_hold_records(&self, address: [u8; 16], ids: &[BlockId]) -> bool {
        let span = Span::of_address(address);
        let copies: usize = record_copies(self.copies());
        let mut holders = self.nodes.view().holders(span.first, copies);
        holders.extend(self::holders(
            &self.runtime.block_on(self.nodes.route(span.first)),
            copies,
        ));
        holders.sort_by_key(|node| node.id);
        holders.dedup_by_key(|node| node.id);
        let asks = holders
            .iter()
            .flat_map(|node| ids.chunks(MAX_BATCH_ITEMS).map(move |ids| (node, ids)));
        let answers = asks.map(|(node, ids)| {
            let request = Request::Have {
                shelf: Keyspace::Records,
                ids: ids.to_vec(),
                verify: false,
            };
            self.nodes.ask(node, request, |response| match response {
                Response::Have(lengths) if lengths.len() == ids.len() => {
                    Some(!lengths.contains(&None))
                }
                _ => None,
            })
        });
        self.runtime
            .block_on(join_all(answers))
            .iter()
            .all(|answer| matches!(answer, Ok(true)))
    }
}

/// The listings of the holders and the spares after them, quickest first.
async fn list_all(
    nodes: &Nodes,
    span: Span,
    digest: &Digest,
    records: &mut Records,
) -> Result<Vec<Listing>> {
    let ask = |node: Arc<Member>| async move {
        let listing = differences(nodes, &node, span, digest).await;
        (node, listing)
    };
    let copies: usize = record_copies(nodes.copies());
    // The holders by the members' positions are asked during the lookup, which saves its time.
    let mut asked = nodes.view().holders(span.first, copies);
    let mut open: FuturesUnordered<_> = asked.iter().cloned().map(ask).collect();
    let mut lookup = pin!(nodes.route(span.first));
    let mut early = Vec::new();
    let route = loop {
        tokio::select! {
            biased;
            route = &mut lookup => break route,
            Some(answer) = open.next() => early.push(answer),
        }
    };
    let mut expected_holders = holders(&route, copies);
    expected_holders.extend(nodes.view().holders(span.first, copies));
    let routed = route.into_iter().take(FAN_OUT).map(|(_, node)| node);
    let routed: Vec<_> = routed.collect();
    for node in routed.iter().chain(&expected_holders) {
        if !asked.iter().any(|old| covers(old, node)) {
            asked.push(Arc::clone(node));
            open.push(ask(Arc::clone(node)));
        }
    }
    let mut open = stream::iter(early).chain(open);
    let mut awaited = routed;
    records.silent = expected_holders.iter().map(|node| node.id).collect();
    records.silent.sort_unstable();
    records.silent.dedup();
    let mut listings = Vec::new();
    let mut cause = CallError::Silent;
    loop {
        // Holders that the route leaves out are down as far as the ring knows. While most others
        // answer, every command would pay in vain for waiting until they time out.
        let next = if awaited.is_empty() && records.heard.len() > records.silent.len() {
            let hedge_timeout = nodes.health.hedge_timeout();
            timeout(hedge_timeout, open.next()).await.unwrap_or(None)
        } else {
            open.next().await
        };
        let Some((node, listing)) = next else { break };
        awaited.retain(|other| !covers(&node, other));
        match listing {
            Ok(_) if records.heard.contains(&node.id) => {}
            Ok((wants, same)) => {
                records
                    .matched
                    .extend(same.into_iter().map(|part| (part.first, part)));
                records.heard.push(node.id);
                records.silent.retain(|&id| id != node.id);
                listings.push((node, wants));
            }
            Err(error) => cause = error,
        }
    }
    if listings.is_empty() {
        return Err(unreachable(&asked, cause).into());
    }
    Ok(listings)
}

/// Whether a call to `asked` stands for one to `node`. A newer record may have a new address.
fn covers(asked: &Member, node: &Member) -> bool {
    asked.id == node.id && asked.version >= node.version
}

/// What `node` has where it differs from `digest`, and the parts where it does not.
async fn differences(
    nodes: &Nodes,
    node: &Arc<Member>,
    span: Span,
    digest: &Digest,
) -> Result<(Vec<Want>, Vec<Span>), CallError> {
    let (different, same) = digest.compare(nodes, node, span).await?;
    let most = MAX_RECORDS / different.len().max(1);
    let lists = stream::iter(different).map(|part| list(nodes, node, part, most));
    Ok((lists.buffered(PARTS_AT_ONCE).try_concat().await?, same))
}

async fn list(
    nodes: &Nodes,
    node: &Arc<Member>,
    span: Span,
    most: usize,
) -> Result<Vec<Want>, CallError> {
    let mut pages = Pages::new(Arc::clone(node), Keyspace::Records, span, None);
    let mut wants = Vec::new();
    while let Some(rows) = pages.next(nodes).await? {
        // A row whose body is lost offers nothing, and must not hide that from a home that has it.
        wants.extend(
            rows.iter()
                .filter(|row| row.present)
                .map(|row| (row.id, row.bytes as usize)),
        );
        if wants.len() > most {
            return Err(nodes.malformed(node));
        }
    }
    Ok(wants)
}
