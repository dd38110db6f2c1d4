//! Counting the copies of every block, by comparing fingerprints and listing only what differs.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{CallError, Request, Response};
use dhtfs_storage::{Claim, Fingerprint, Keyspace, Row, Span};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use crate::ring::nodes::Nodes;
use crate::ring::pages::Pages;
use crate::ring::view::RingView;

/// A span where the nodes differ is cut into this many, unless it has few rows or is cut already
/// `MAX_DEPTH` times. The depth also bounds the work that false fingerprints can cause.
const PARTS: usize = 16;
const FEW_ROWS: u64 = 512;
const MAX_DEPTH: usize = 2;
/// Spans that are listed at once.
const LISTINGS: usize = 8;

/// How many good copies the live nodes have of the things that are to be kept.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReplicaCount {
    /// For each number of copies, how many blocks or records have just so many.
    by_copies: BTreeMap<usize, u64>,
    /// For each node, how many have their only good copy there.
    last_copies: BTreeMap<NodeId, u64>,
}

impl ReplicaCount {
    /// How many there are.
    pub fn total(&self) -> u64 {
        self.fewer_than(usize::MAX)
    }

    /// How many have fewer than `copies` good copies.
    pub fn fewer_than(&self, copies: usize) -> u64 {
        let counts = self.by_copies.range(..copies).map(|(_, count)| *count);
        counts.fold(0, u64::saturating_add)
    }

    /// The fewest good copies that any of them has.
    pub fn fewest(&self) -> Option<usize> {
        self.by_copies.keys().next().copied()
    }

    /// How many have their only good copy on `node`.
    pub fn last_copies_on(&self, node: NodeId) -> u64 {
        self.last_copies.get(&node).copied().unwrap_or(0)
    }

    /// Counts `count` more that each have a good copy on just these nodes.
    fn add(&mut self, nodes: &[NodeId], count: u64) {
        add_to(&mut self.by_copies, nodes.len(), count);
        if let [only] = nodes {
            add_to(&mut self.last_copies, *only, count);
        }
    }

    fn merge(&mut self, other: Self) {
        for (copies, count) in other.by_copies {
            add_to(&mut self.by_copies, copies, count);
        }
        for (node, count) in other.last_copies {
            add_to(&mut self.last_copies, node, count);
        }
    }
}

fn add_to<K: Ord>(totals: &mut BTreeMap<K, u64>, key: K, count: u64) {
    if count > 0 {
        let total = totals.entry(key).or_default();
        *total = total.saturating_add(count);
    }
}

/// A node that failed during the count.
pub(crate) type Dropout = (NodeId, CallError);

/// One count of one keyspace.
pub(crate) struct Count<'a> {
    pub nodes: &'a Nodes,
    pub view: &'a RingView,
    pub live: &'a [Arc<Member>],
    pub keyspace: Keyspace,
    /// Whether a node has rows whose bodies it lost. Fingerprints leave those out, so a block
    /// with no good copy at all shows only in the rows.
    pub has_losses: bool,
}

impl Count<'_> {
    /// Compares the nodes' fingerprints of each arc. Where they agree, the arc is counted whole;
    /// where they differ it is split, and in the end listed row by row.
    pub async fn run(&self) -> Result<ReplicaCount, Dropout> {
        let mut replicas = ReplicaCount::default();
        let mut spans = self.view.arcs();
        let mut to_list = Vec::new();
        for depth in 0..=MAX_DEPTH {
            for batch in std::mem::take(&mut spans).chunks(MAX_BATCH_ITEMS) {
                let asked = self.live.iter().map(|node| self.fingerprints(node, batch));
                let answers = try_join_all(asked).await?;
                for (index, &span) in batch.iter().enumerate() {
                    let prints = answers.iter().map(|prints| prints[index]);
                    let (holders, held): (Vec<_>, Vec<_>) = (self.live.iter().map(|node| node.id))
                        .zip(prints)
                        .filter(|(_, print)| print.count > 0)
                        .unzip();
                    let most = held.iter().map(|print| print.count).max().unwrap_or(0);
                    if self.has_losses {
                        to_list.push(span);
                    } else if held.windows(2).all(|pair| pair[0] == pair[1]) {
                        replicas.add(&holders, most);
                    } else if most <= FEW_ROWS || depth == MAX_DEPTH {
                        to_list.push(span);
                    } else {
                        spans.extend(span.split(PARTS));
                    }
                }
            }
        }
        let mut listed = stream::iter(to_list)
            .map(|span| self.list(span))
            .buffer_unordered(LISTINGS);
        while let Some(part) = listed.try_next().await? {
            replicas.merge(part);
        }
        Ok(replicas)
    }

    async fn fingerprints(
        &self,
        node: &Arc<Member>,
        spans: &[Span],
    ) -> Result<Vec<Fingerprint>, Dropout> {
        let request = Request::Fingerprints {
            shelf: self.keyspace,
            spans: spans.to_vec(),
        };
        let call = self.nodes.ask(node, request, |response| match response {
            Response::Fingerprints { prints, .. } if prints.len() == spans.len() => Some(prints),
            _ => None,
        });
        call.await.map_err(|cause| (node.id, cause))
    }

    /// Counts a span by merging every node's rows, holding one page of each.
    async fn list(&self, span: Span) -> Result<ReplicaCount, Dropout> {
        let open = |node: &Arc<Member>| Cursor {
            node: node.id,
            pages: Pages::new(Arc::clone(node), self.keyspace, span, None),
            rows: VecDeque::new(),
        };
        let mut cursors: Vec<_> = self.live.iter().map(open).collect();
        let mut replicas = ReplicaCount::default();
        loop {
            let drained = cursors.iter_mut().filter(|cursor| cursor.rows.is_empty());
            try_join_all(drained.map(|cursor| cursor.refill(self.nodes))).await?;
            cursors.retain(|cursor| !cursor.rows.is_empty());
            let Some(id) = cursors.iter().map(|cursor| cursor.rows[0].id).min() else {
                return Ok(replicas);
            };
            let mut holders = Vec::new();
            let mut claims = Vec::new();
            let at_id = cursors.iter_mut().filter(|cursor| cursor.rows[0].id == id);
            for (node, row) in at_id.filter_map(|it| Some((it.node, it.rows.pop_front()?))) {
                if row.present && row.is_live(self.keyspace) {
                    holders.push(node);
                }
                for claim in row.claims {
                    claim.merge_into(&mut claims);
                }
            }
            // One node's release outranks the claim that another, which was away, still has.
            if self.keyspace == Keyspace::Records || claims.iter().any(Claim::is_live) {
                replicas.add(&holders, 1);
            }
        }
    }
}

struct Cursor {
    node: NodeId,
    pages: Pages,
    rows: VecDeque<Row>,
}

impl Cursor {
    async fn refill(&mut self, nodes: &Nodes) -> Result<(), Dropout> {
        let page = self.pages.next(nodes).await;
        let page = page.map_err(|cause| (self.node, cause))?;
        self.rows = page.unwrap_or_default().into();
        Ok(())
    }
}
