//! `dhtfs status`.

use dhtfs_chord::{MemberState, NodeId};
use dhtfs_client::internal::Verdict;
use dhtfs_client::{NodeStatus, Status};
use dhtfs_rpc::{Loss, LossCause, StoreHistory, node_id};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::describe::size;
use crate::output::plain;
use crate::output::verdict::{address, fault, fault_kind, problems, state, summary, verdict};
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
/// missing, or too many nodes are down to tell, but any one more can be lost. At risk: losing one
/// more node can lose data, or some is out of reach already. Each node probes its disk first.
#[derive(clap::Args)]
pub struct Args {
    /// Exit 0 only if Safe: 6 if copies are missing, 5 if data is out of reach
    #[arg(long)]
    check: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open(context)?;
    let status = session.status()?;
    let me = node_id(session.credentials().id());
    let mut text = vec![verdict(&status), summary(&status)];
    text.extend(problems(&status));
    text.extend([String::new(), table(&status, me)]);
    (context.output).result(&document(&status, me), text.join("\n"))?;
    if args.check {
        check(&status)?;
    }
    Ok(())
}

/// The end of `--check`. The verdict has been printed, so there is nothing to add.
fn check(status: &Status) -> Result<(), Failure> {
    match status.verdict() {
        Verdict::Safe => Ok(()),
        _ if status.is_out_of_reach() => Err(Failure::new(Exit::Unavailable, "")),
        _ => Err(Failure::new(Exit::TooFewCopies, "")),
    }
}

fn table(status: &Status, me: NodeId) -> String {
    let mut rows = vec![COLUMNS.map(|(heading, _)| heading.to_owned())];
    rows.extend(status.nodes.iter().map(|node| row(node, me)));
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..COLUMNS.len()).map(width).collect();
    let line = |row: &[String; 7]| {
        let cells = row.iter().zip(&widths).zip(COLUMNS);
        let cells = cells.map(|((cell, &width), (_, is_right))| {
            if is_right {
                format!("{cell:>width$}")
            } else {
                format!("{cell:width$}")
            }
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
        "out_of_reach": status.is_out_of_reach(),
        "losses": status.open_losses().map(loss_document).collect::<Vec<_>>(),
        "problems": problems(status),
        "nodes": status.nodes.iter().map(|node| node_document(status, node)).collect::<Vec<_>>(),
    })
}

pub fn loss_document(loss: &Loss) -> Value {
    let cause = match loss.cause {
        LossCause::Retired => "retired",
        LossCause::Revoked => "revoked",
        LossCause::Left => "left",
        LossCause::Emptied => "emptied",
        LossCause::Unknown => "unknown",
    };
    json!({ "node": loss.node, "cause": cause })
}

/// A node that is down holds nothing that can be had, so its figures are zero.
fn node_document(status: &Status, node: &NodeStatus) -> Value {
    let member = &node.member;
    let report = node.report.as_ref();
    let usage = report.map(|report| report.usage).unwrap_or_default();
    let mut positions = member.positions();
    positions.sort_unstable();
    json!({
        "id": member.id,
        "address": address(member),
        "state": if report.is_ok() { "up" } else { "down" },
        "cause": report.err().map(ToString::to_string).or_else(|| fault(node)),
        "fault": fault_kind(node),
        "catching_up": !node.health.unsynced.is_empty() || node.health.history != StoreHistory::Kept,
        "last_copies": status.last_copies_on(member.id),
        "leaving": member.standing == MemberState::Leaving,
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
