//! The state of the whole ring, and what it means for the data.

use std::collections::BTreeMap;
use std::sync::Arc;

use dhtfs_chord::{Member, NodeId, settled};
use dhtfs_rpc::limits::MAX_LOSSES;
use dhtfs_rpc::{
    CallError, DiskFault, FaultKind, Loss, Network, NodeHealth, PathKind, Refusal, Report, Request,
    Response, StoreHistory, is_relay_only,
};
use dhtfs_storage::Keyspace;
use futures::future::{join, try_join};
use futures::{StreamExt, stream};

use super::blind_spots::BlindSpots;
use super::replica_count::{Count, ReplicaCount};
use crate::error::Result;
use crate::ring::Ring;
use crate::ring::nodes::{FAN_OUT, Nodes, unreachable};

/// The ring as its nodes describe it just now.
#[derive(Debug)]
pub struct Status {
    /// How many copies the ring keeps.
    pub copies: usize,
    /// Whether the live nodes form one ordered ring, with every list of neighbours correct.
    pub settled: bool,
    /// Every member but the relay-only ones, in order of id.
    pub nodes: Vec<NodeStatus>,
    /// The nodes that only relay. They have no bearing on the verdict.
    pub relays: Vec<NodeStatus>,
    /// The copies of the blocks that have a live claim.
    pub blocks: ReplicaCount,
    /// The copies of the catalog records.
    pub records: ReplicaCount,
    /// Every loss that a node knows of, closed ones too.
    pub(super) losses: Vec<Loss>,
    blind_spots: BlindSpots,
    paths: BTreeMap<NodeId, PathKind>,
}

/// One member.
#[derive(Debug)]
pub struct NodeStatus {
    /// Its newest record.
    pub member: Member,
    /// How it is doing, or why it counts as down.
    pub report: Result<Report, CallError>,
    /// Whether it can keep data. A node that is down, or of an older release, reports no trouble.
    pub health: NodeHealth,
}

/// How safe the data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Everything has all its copies.
    Safe,
    /// Something lacks copies, or too many nodes are down to tell. Any one more can be lost.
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
        if self.is_out_of_reach() || self.fewest_copies().is_some_and(|fewest| fewest <= 1) {
            Verdict::AtRisk
        } else if self.under_replicated() > 0
            || self.under_replicated_records() > 0
            || self.may_hide_upload()
        {
            Verdict::Degraded
        } else {
            Verdict::Safe
        }
    }

    /// How many more nodes, whichever they are, can be lost at once with no loss of data.
    pub fn can_lose(&self) -> usize {
        if self.is_out_of_reach() {
            return 0;
        }
        let fewest = self
            .fewest_copies()
            .unwrap_or(self.copies.min(self.readable()));
        fewest.saturating_sub(1)
    }

    /// The blocks with a live claim that have too few good copies on live nodes.
    pub fn under_replicated(&self) -> u64 {
        self.blocks.fewer_than(self.copies)
    }

    /// The records that have fewer good copies on live nodes than a block should.
    pub fn under_replicated_records(&self) -> u64 {
        self.records.fewer_than(self.copies)
    }

    /// The fewest good copies that any block or record has, unless there is none.
    pub fn fewest_copies(&self) -> Option<usize> {
        let fewest = [&self.blocks, &self.records].map(ReplicaCount::fewest);
        fewest.into_iter().flatten().min()
    }

    /// Whether blocks may lie on unreadable nodes alone, because no holder of their arc is left.
    pub fn may_hide_blocks(&self) -> bool {
        self.blind_spots.has_dead_arc
    }

    /// Whether enough nodes are unreadable to have acknowledged an upload that no other got.
    pub fn may_hide_upload(&self) -> bool {
        self.blind_spots.may_hide_upload
    }

    /// Whether some data cannot be had, as far as anyone can tell.
    pub fn is_out_of_reach(&self) -> bool {
        self.may_hide_blocks()
            || self.fewest_copies() == Some(0)
            || self.open_losses().next().is_some()
    }

    /// Whether the only nodes that answer are newcomers that have yet to get their share.
    pub fn is_cut_off(&self) -> bool {
        let is_new_or_down = |node: &NodeStatus| {
            // A node stays `New` while any member is down, though it may have its share from the rest.
            let is_new: bool = node.health.history == StoreHistory::New;
            (node.report.as_ref()).map_or(true, |report| is_new && report.usage.blocks == 0)
        };
        self.may_hide_blocks()
            && self.up() < self.nodes.len()
            && self.nodes.iter().all(is_new_or_down)
    }

    /// How many blocks and records have their only good copy on `node`, of those that are counted.
    pub fn last_copies_on(&self, node: NodeId) -> u64 {
        (self.blocks.last_copies_on(node)).saturating_add(self.records.last_copies_on(node))
    }

    /// Whether giving up `node` may lose data, or hide a loss: it is unreadable and may have the
    /// last copy of something, or it may have the last row of a block whose body is gone.
    pub fn may_depend_on(&self, node: NodeId) -> bool {
        let Some(status) = self.node(node) else {
            return false;
        };
        let is_any_lost: bool = self.fewest_copies() == Some(0);
        if status.is_readable() {
            return is_any_lost && status.lacks_bodies();
        }
        is_any_lost
            || self.open_losses().next().is_some()
            || self.blind_spots.keepers.contains(&node)
    }

    /// The member with this id.
    pub fn node(&self, id: NodeId) -> Option<&NodeStatus> {
        self.nodes.iter().find(|node| node.member.id == id)
    }

    /// Every member, relay-only ones last.
    pub fn everyone(&self) -> impl Iterator<Item = &NodeStatus> {
        self.nodes.iter().chain(&self.relays)
    }

    /// Whether `node` was reached through a relay, if it was reached.
    pub fn is_relayed(&self, node: &NodeStatus) -> Option<bool> {
        (node.report.is_ok()).then(|| self.paths.get(&node.member.id) == Some(&PathKind::Relayed))
    }

    /// How many members answer.
    pub fn up(&self) -> usize {
        self.nodes.iter().filter(|node| node.report.is_ok()).count()
    }

    /// How many members have copies that count.
    pub fn readable(&self) -> usize {
        self.nodes.iter().filter(|node| node.is_readable()).count()
    }
}

impl NodeStatus {
    /// Whether its copies count. Those of a node with a twin do not, since a reader may reach
    /// either of the two stores.
    pub fn is_readable(&self) -> bool {
        let fault = self.health.fault.as_ref();
        self.report.is_ok()
            && self.health.twin.is_none()
            && fault.is_none_or(|fault| fault.kind == FaultKind::ReadOnly)
    }

    /// Whether it has rows with a live claim and no good body.
    fn lacks_bodies(&self) -> bool {
        (self.report.as_ref()).is_ok_and(|report| report.usage.wanted > 0)
    }

    /// Takes note that a request to it failed during the count.
    fn fail(&mut self, cause: CallError) {
        if let CallError::Refused(Refusal::Disk(detail)) = cause {
            let kind = FaultKind::Io;
            self.health.fault = Some(DiskFault { kind, detail });
        } else {
            self.report = Err(cause);
        }
    }
}

async fn status(nodes: &Nodes) -> Result<Status> {
    let view = nodes.refresh().await?;
    let everyone = view.everyone();
    let asked = stream::iter(&everyone).map(|node| node_status(nodes, node));
    let asked: Vec<NodeStatus> = asked.buffered(FAN_OUT).collect().await;
    let (mut relays, mut all): (Vec<_>, Vec<_>) = asked
        .into_iter()
        .partition(|node| is_relay_only(&node.member));
    let members: Vec<Arc<Member>> = all
        .iter()
        .filter_map(|node| view.member(node.member.id))
        .cloned()
        .collect();
    for node in all.iter().chain(&relays) {
        nodes.follow(node.health.extensions.get(NodeHealth::SETTINGS));
    }
    let copies: usize = nodes.copies();
    for node in &mut all {
        // It has yet to catch up on the arcs that the new number gives it.
        if (node.health.extensions.get::<u8>(NodeHealth::COPIES))
            .is_some_and(|it| usize::from(it) != copies)
        {
            node.health.unsynced = members.iter().map(|member| member.id).collect();
        }
    }
    // After a node fails during the count, the count starts again without it.
    let (blocks, records) = loop {
        if all.iter().chain(&relays).all(|node| node.report.is_err()) {
            let cause = all.into_iter().find_map(|node| node.report.err());
            return Err(unreachable(&everyone, cause.unwrap_or(CallError::Silent)).into());
        }
        let readable = || (members.iter().zip(&all)).filter(|(_, node)| node.is_readable());
        let live: Vec<_> = readable().map(|(member, _)| Arc::clone(member)).collect();
        let has_losses = readable().any(|(_, node)| node.lacks_bodies());
        let [blocks, records] = Keyspace::ALL.map(|keyspace| Count {
            nodes,
            view: &view,
            live: &live,
            keyspace,
            has_losses,
        });
        match try_join(blocks.run(), records.run()).await {
            Ok(counted) => break counted,
            Err((id, cause)) => {
                for node in all.iter_mut().filter(|node| node.member.id == id) {
                    node.fail(cause.clone());
                }
            }
        }
    };
    let reports = all
        .iter()
        .chain(&relays)
        .filter_map(|node| node.report.as_ref().ok());
    let snapshots: Vec<_> = reports.map(|report| report.snapshot.clone()).collect();
    let mut losses = Vec::new();
    for loss in all
        .iter_mut()
        .chain(&mut relays)
        .flat_map(|node| std::mem::take(&mut node.health.losses))
    {
        if loss.is_within_limits() {
            loss.merge_into(&mut losses);
        }
    }
    Ok(Status {
        copies,
        relays,
        paths: everyone
            .iter()
            .filter_map(|it| Some((it.id, nodes.health.path(it)?)))
            .collect(),
        settled: settled(&snapshots),
        blind_spots: BlindSpots::find(
            &all,
            copies,
            (nodes.settings()).map_or(copies, |it| it.fewest_copies().into()),
        ),
        nodes: all,
        blocks,
        records,
        losses,
    })
}

async fn node_status(nodes: &Nodes, node: &Arc<Member>) -> NodeStatus {
    let is_its_own = |member: &Member| {
        member.id == node.id && member.is_well_formed() && nodes.health.verify(member)
    };
    let report = nodes.ask(node, Request::Report, |response| match response {
        Response::Report(report) if is_its_own(&report.member) => Some(*report),
        _ => None,
    });
    let health = nodes.ask(node, Request::Health, |response| match response {
        Response::Health(health) if health.losses.len() <= MAX_LOSSES => Some(*health),
        _ => None,
    });
    let (report, health) = match join(report, health).await {
        (report, Ok(health)) => (report, health),
        (report, Err(CallError::OldNode)) => (report, NodeHealth::default()),
        (report, Err(cause)) => (report.and(Err(cause)), NodeHealth::default()),
    };
    let member = report.as_ref().map_or(&**node, |report| &report.member);
    NodeStatus {
        member: member.clone(),
        report,
        health,
    }
}
