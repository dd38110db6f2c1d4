//! The state of the whole ring, and what it means for the data.

use std::sync::Arc;

use dhtfs_chord::{Member, settled};
use dhtfs_rpc::limits::RECORD_COPIES;
use dhtfs_rpc::{CallError, Network, Report, Request, Response};
use dhtfs_storage::Shelf;
use futures::future::try_join;
use futures::{StreamExt, stream};

use super::Ring;
use super::census::{Census, Count};
use super::nodes::{FAN_OUT, Nodes, unreachable};
use crate::error::Result;

/// The ring as its nodes describe it just now.
#[derive(Debug)]
pub struct Status {
    /// How many copies the ring keeps.
    pub copies: usize,
    /// Whether the live nodes form one ordered ring, with every list of neighbours correct.
    pub settled: bool,
    /// Every member, in order of id.
    pub nodes: Vec<NodeStatus>,
    /// The copies of the blocks that have a live claim.
    pub blocks: Census,
    /// The copies of the catalog records.
    pub records: Census,
}

/// One member.
#[derive(Debug)]
pub struct NodeStatus {
    /// Its newest record.
    pub member: Member,
    /// How it is doing, or why it counts as down.
    pub report: Result<Report, CallError>,
}

/// How safe the data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Everything has all its copies.
    Safe,
    /// Something lacks copies, but any one node can be lost.
    Degraded,
    /// Losing one more node can lose data, or some is out of reach already.
    AtRisk,
}

impl Ring {
    /// Asks every member how it is doing, and counts the copies of everything that they hold.
    pub fn status(&self) -> Result<Status> {
        self.runtime.block_on(status(&self.nodes))
    }
}

impl Status {
    /// The verdict on the data.
    pub fn verdict(&self) -> Verdict {
        if self.may_hide_blocks() || self.fewest_copies().is_some_and(|fewest| fewest <= 1) {
            Verdict::AtRisk
        } else if self.under_replicated() > 0 || self.under_replicated_records() > 0 {
            Verdict::Degraded
        } else {
            Verdict::Safe
        }
    }

    /// How many more nodes, whichever they are, can be lost at once with no loss of data.
    pub fn can_lose(&self) -> usize {
        if self.may_hide_blocks() {
            return 0;
        }
        let fewest = self.fewest_copies().unwrap_or(self.copies.min(self.up()));
        fewest.saturating_sub(1)
    }

    /// The blocks with a live claim that have too few good copies on live nodes.
    pub fn under_replicated(&self) -> u64 {
        self.blocks.fewer_than(self.copies)
    }

    /// The records that have fewer good copies on live nodes than a block should.
    pub fn under_replicated_records(&self) -> u64 {
        self.records.fewer_than(self.copies.min(RECORD_COPIES))
    }

    /// The fewest good copies that any block or record has, unless there is none.
    pub fn fewest_copies(&self) -> Option<usize> {
        let fewest = [&self.blocks, &self.records].map(Census::fewest);
        fewest.into_iter().flatten().min()
    }

    /// Whether blocks may lie on down nodes alone, where nobody can count them.
    pub fn may_hide_blocks(&self) -> bool {
        self.blocks.has_blind_spot
    }

    /// How many members answer.
    pub fn up(&self) -> usize {
        self.nodes.iter().filter(|node| node.report.is_ok()).count()
    }
}

async fn status(nodes: &Nodes) -> Result<Status> {
    let atlas = nodes.refresh().await?;
    let members = atlas.members();
    let asked = stream::iter(&members).map(|node| node_status(nodes, node));
    let mut all: Vec<_> = asked.buffered(FAN_OUT).collect().await;
    // A node that fails during the count is down, and the count starts again without it.
    loop {
        let up =
            || (members.iter().zip(&all)).filter_map(|(m, n)| Some((m, n.report.as_ref().ok()?)));
        let live: Vec<_> = up().map(|(member, _)| Arc::clone(member)).collect();
        if live.is_empty() {
            let cause = all.into_iter().find_map(|node| node.report.err());
            return Err(unreachable(&members, cause.unwrap_or(CallError::Silent)).into());
        }
        let [blocks, records] = Shelf::ALL.map(|shelf| Count {
            nodes,
            atlas: &atlas,
            live: &live,
            shelf,
            has_losses: up().any(|(_, report)| report.usage.wanted > 0),
        });
        match try_join(blocks.run(), records.run()).await {
            Ok((blocks, records)) => {
                let snapshots: Vec<_> = up().map(|(_, report)| report.snapshot.clone()).collect();
                return Ok(Status {
                    copies: nodes.copies,
                    settled: settled(&snapshots),
                    nodes: all,
                    blocks,
                    records,
                });
            }
            Err((id, cause)) => {
                for node in all.iter_mut().filter(|node| node.member.id == id) {
                    node.report = Err(cause.clone());
                }
            }
        }
    }
}

async fn node_status(nodes: &Nodes, node: &Arc<Member>) -> NodeStatus {
    let is_its_own = |member: &Member| {
        member.id == node.id && member.is_well_formed() && nodes.health.verify(member)
    };
    let call = nodes.ask(node, Request::Report, |response| match response {
        Response::Report(report) if is_its_own(&report.member) => Some(*report),
        _ => None,
    });
    let report = call.await;
    let member = report.as_ref().map_or(&**node, |report| &report.member);
    NodeStatus {
        member: member.clone(),
        report,
    }
}
