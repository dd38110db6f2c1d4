//! `dhtfs status`.

use std::collections::BTreeMap;
use std::ffi::OsString;

use dhtfs_certs::MemberId;
use dhtfs_chord::{MemberState, NodeId};
use dhtfs_client::internal::{RecoveryKit, Share, Verdict};
use dhtfs_client::{Backup, Error, NodeStatus, Status};
use dhtfs_rpc::{Loss, LossCause, StoreHistory, is_relay_only, name_of, node_id};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::jobs;
use crate::output::describe::size;
use crate::output::table::{Column, table};
use crate::output::verdict::{
    address, fault, fault_kind, hints, path, problems, state, summary, verdict, version,
};
use crate::output::{backups, plain};
use crate::session::Session;

/// The zone and the name come last, since their text may be of any width.
const COLUMNS: [Column; 10] = [
    ("NODE", false),
    ("ADDRESS", false),
    ("STATE", false),
    ("BLOCKS", true),
    ("STORED", true),
    ("CAPACITY", true),
    ("PATH", false),
    ("VERSION", false),
    ("ZONE", false),
    ("NAME", false),
];
const SHARE_COLUMNS: [Column; 4] = [
    ("MEMBER", false),
    ("STORES", true),
    ("GIVES", true),
    ("NAME", false),
];

/// Say whether the data is safe, whether backups are on time, and how each node is doing
///
/// The copies are counted on the spot. Safe: everything has all its copies. Degraded: copies are
/// missing, or too many nodes are down to tell, but any one more can be lost. At risk: losing one
/// more node can lose data, or some is out of reach already. Each node probes its disk first.
#[derive(clap::Args)]
pub struct Args {
    /// Exit 0 only if Safe and on time: 3 if a backup is late, 6 if copies are missing, 5 if data is
    /// out of reach
    #[arg(long)]
    check: bool,
    /// Stop calling this name late, here, until it has been backed up again
    #[arg(long, value_name = "NAME")]
    dismiss: Vec<OsString>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open(context)?;
    dismiss(&args.dismiss, &session)?;
    let status = session.status()?;
    // The verdict is worth having even from a home that has lost its owner.
    let backups: Option<Vec<Backup>> = (session.backups())
        .inspect_err(|cause| {
            context
                .output
                .warn(format!("cannot tell whether backups are on time: {cause}"))
        })
        .ok();
    let late = backups.iter().flatten().filter(|backup| backup.is_late);
    let mut late: Vec<String> = late.map(backups::late_line).collect();
    if !late.is_empty() {
        late.push("If that is as it should be, run `dhtfs status --dismiss NAME`.".to_owned());
    }
    late.extend(jobs::overdue(&context.home));
    let me = node_id(session.credentials().id());
    let mut text = vec![verdict(&status), summary(&status)];
    text.extend(problems(&status));
    text.extend(late.iter().cloned());
    text.extend(hints(&status));
    let rows = status.everyone().map(|node| row(&status, node, me));
    text.extend([String::new(), table(COLUMNS, rows)]);
    let shares: BTreeMap<MemberId, Share> = status.shares();
    if shares.len() > 1 {
        text.extend([
            String::new(),
            table(SHARE_COLUMNS, shares.into_iter().map(share_row)),
        ]);
    }
    if let Some(backups) = backups.as_ref().filter(|all| !all.is_empty()) {
        text.extend([String::new(), backups::to_table(backups)]);
    }
    let mut document: Value = document(&status, me);
    document["backups"] = backups
        .as_ref()
        .map(|all| all.iter().map(backups::to_json).collect::<Value>())
        .into();
    document["late"] = (!late.is_empty()).into();
    document["locked"] = RecoveryKit::is_locked(context.home.root())
        .unwrap_or(false)
        .into();
    context.output.result(&document, text.join("\n"))?;
    if args.check {
        check(&status, !late.is_empty() || backups.is_none())?;
    }
    Ok(())
}

/// Of a name's hosts, those that are late are dismissed. If none is, all are.
fn dismiss(names: &[OsString], session: &Session) -> Result<(), Failure> {
    for name in names {
        let mut backups: Vec<Backup> = session.backups()?;
        backups.retain(|backup| backup.last.name() == name);
        if backups.is_empty() {
            return Err(Error::NoSuchName { name: name.clone() }.into());
        }
        if backups.iter().any(|backup| backup.is_late) {
            backups.retain(|backup| backup.is_late);
        }
        session.dismiss(&backups)?;
    }
    Ok(())
}

/// The end of `--check`. The verdict has been printed, so there is nothing to add.
fn check(status: &Status, may_be_late: bool) -> Result<(), Failure> {
    match status.verdict() {
        Verdict::Safe if may_be_late => Err(Failure::new(Exit::Incomplete, "")),
        Verdict::Safe => Ok(()),
        _ if status.is_out_of_reach() => Err(Failure::new(Exit::Unavailable, "")),
        _ => Err(Failure::new(Exit::TooFewCopies, "")),
    }
}

fn row(status: &Status, node: &NodeStatus, me: NodeId) -> [String; 10] {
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
        path(status, node).map(str::to_owned),
        version(member),
        member.zone.clone(),
        name_of(member),
    ]
    .map(|cell| cell.map_or("-".to_owned(), plain))
}

fn share_row((member, share): (MemberId, Share)) -> [String; 4] {
    [
        Some(format!("{member:.8}")),
        Some(size(share.stores)),
        share.gives.map(size),
        share.name,
    ]
    .map(|cell| cell.map_or("-".to_owned(), plain))
}

fn share_document((member, share): (MemberId, Share)) -> Value {
    json!({ "id": member.to_string(), "name": share.name, "stores": share.stores, "gives": share.gives })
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
        "hints": hints(status),
        "members": status.shares().into_iter().map(share_document).collect::<Vec<_>>(),
        "nodes": status.everyone().map(|node| node_document(status, node)).collect::<Vec<_>>(),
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
        "name": name_of(member),
        "version": version(member),
        "path": path(status, node),
        "relay_only": is_relay_only(member),
        "address": address(member),
        "state": if report.is_ok() { "up" } else { "down" },
        "cause": report.err().map(ToString::to_string).or_else(|| fault(node)),
        "fault": fault_kind(node),
        "catching_up": !node.health.unsynced.is_empty() || node.health.history != StoreHistory::Kept,
        "last_copies": status.last_copies_on(member.id),
        "leaving": member.standing == MemberState::Leaving && !is_relay_only(member),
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
