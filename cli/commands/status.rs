//! `dhtfs status`.

use dhtfs_chord::{Member, NodeId, Standing};
use dhtfs_client::internal::{NodeStatus, Status, Verdict};
use dhtfs_rpc::node_id;
use serde_json::{Value, json};

use crate::context::Context;
use crate::describe::size;
use crate::failure::Failure;
use crate::output::plain;
use crate::session::Session;

/// The headings, and whether the column is set flush right. The zone comes last, since its text
/// may be of any width.
const COLUMNS: [(&str, bool); 7] = [
    ("NODE", false),
    ("ADDRESS", false),
    ("STATE", false),
    ("BLOCKS", true),
    ("STORED", true),
    ("CAPACITY", true),
    ("ZONE", false),
];

/// Say whether the data is safe, and how each node is doing
///
/// The copies are counted on the spot. Safe: everything has all its copies. Degraded: copies are
/// missing, but any one node can be lost. At risk: losing one more node can lose data.
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open(context)?;
    let status = session.ring().status()?;
    let me = node_id(session.credentials().id());
    let text = [
        verdict(&status),
        summary(&status),
        String::new(),
        table(&status, me),
    ];
    context
        .output
        .result(&document(&status, me), text.join("\n"))
}

/// Whether the data is safe, why, and how many nodes can be lost.
pub fn verdict(status: &Status) -> String {
    let word = match status.verdict() {
        Verdict::Safe => "Safe",
        Verdict::Degraded => "Degraded",
        Verdict::AtRisk => "At risk",
    };
    let (copies, all) = (status.copies, status.blocks.total());
    let reason = match (status.fewest_copies(), status.under_replicated()) {
        (Some(0), _) => {
            let lost = status.blocks.fewer_than(1) + status.records.fewer_than(1);
            format!("no live node has a good copy of {lost} blocks or records")
        }
        _ if status.may_hide_blocks() => "some data may be only on nodes that are down".to_owned(),
        (None, _) => "nothing is stored yet".to_owned(),
        (Some(fewest), 0) if fewest < copies => {
            format!("some catalog records have {fewest} of {copies} copies")
        }
        (_, 0) if copies == 1 => "the ring keeps one copy of each block".to_owned(),
        (_, 0) => format!("every block has {copies} copies"),
        (_, short) => format!("{short} of {all} blocks have fewer than {copies} copies"),
    };
    let margin = match status.can_lose() {
        0 => "No node".to_owned(),
        1 => "1 more node".to_owned(),
        nodes => format!("{nodes} more nodes"),
    };
    format!("{word}: {reason}. {margin} can be lost.")
}

pub fn summary(status: &Status) -> String {
    let (up, all, blocks) = (status.up(), status.nodes.len(), status.blocks.total());
    let settled = if status.settled {
        "settled"
    } else {
        "not settled yet"
    };
    format!("Nodes up: {up} of {all}. Blocks: {blocks}. The ring is {settled}.")
}

fn table(status: &Status, me: NodeId) -> String {
    let mut rows = vec![COLUMNS.map(|(heading, _)| heading.to_owned())];
    rows.extend(status.nodes.iter().map(|node| row(node, me)));
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..COLUMNS.len()).map(width).collect();
    let line = |row: &[String; 7]| {
        let cells = row.iter().zip(&widths).zip(COLUMNS);
        let cells = cells.map(|((cell, &width), (_, is_right))| match is_right {
            true => format!("{cell:>width$}"),
            false => format!("{cell:width$}"),
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn row(node: &NodeStatus, me: NodeId) -> [String; 7] {
    let member = &node.member;
    let usage = node.report.as_ref().ok().map(|report| report.usage);
    let mine = if member.id == me { " (this home)" } else { "" };
    [
        Some(format!("{:.8}{mine}", member.id)),
        address(member),
        Some(state(node).to_owned()),
        usage.map(|usage| usage.blocks.to_string()),
        usage.map(|usage| size(usage.bytes)),
        member.capacity.map(size),
        member.zone.clone(),
    ]
    .map(|cell| cell.map_or("-".to_owned(), plain))
}

/// One word for how a node is doing.
pub fn state(node: &NodeStatus) -> &'static str {
    match &node.report {
        Err(_) => "down",
        Ok(_) if node.member.standing == Standing::Leaving => "leaving",
        Ok(report) if report.usage.full => "full",
        Ok(_) => "up",
    }
}

fn document(status: &Status, me: NodeId) -> Value {
    json!({
        "node": me,
        "copies": status.copies,
        "settled": status.settled,
        "verdict": match status.verdict() {
            Verdict::Safe => "safe",
            Verdict::Degraded => "degraded",
            Verdict::AtRisk => "at risk",
        },
        "can_lose": status.can_lose(),
        "blocks": status.blocks.total(),
        "under_replicated": status.under_replicated(),
        "under_replicated_records": status.under_replicated_records(),
        "fewest_copies": status.fewest_copies(),
        "nodes": status.nodes.iter().map(node_document).collect::<Vec<_>>(),
    })
}

/// A node that is down holds nothing that can be had, so its figures are zero.
fn node_document(node: &NodeStatus) -> Value {
    let (member, report) = (&node.member, node.report.as_ref());
    let usage = report.map(|report| report.usage).unwrap_or_default();
    let mut positions = member.positions();
    positions.sort_unstable();
    json!({
        "id": member.id,
        "address": address(member),
        "state": if report.is_ok() { "up" } else { "down" },
        "cause": report.err().map(ToString::to_string),
        "leaving": member.standing == Standing::Leaving,
        "zone": member.zone,
        "positions": positions,
        "blocks": usage.blocks,
        "bytes": usage.bytes,
        "capacity": member.capacity,
        "full": usage.full,
        "records": usage.records,
        "trash_bytes": usage.trash_bytes,
        "disk_bytes": usage.disk_bytes,
        "damaged": usage.wanted,
        "repair": report.ok().map(|report| report.repair),
    })
}

/// The address that a member would like to be reached at.
pub fn address(member: &Member) -> Option<String> {
    member.addresses.first().map(ToString::to_string)
}
