//! The verdict in words, for `dhtfs status` and the ring's page.

use dhtfs_chord::{Member, MemberState};
use dhtfs_client::internal::Verdict;
use dhtfs_client::{NodeStatus, Status};
use dhtfs_rpc::{FaultKind, Loss, LossCause, Profile, Reach, dialable, is_relay_only, name_of};

use crate::output::describe::counted;
use crate::output::plain;

/// Whether the data is safe, why, and how many nodes can be lost.
pub fn verdict(status: &Status) -> String {
    let word = match status.verdict() {
        Verdict::Safe => "Safe",
        Verdict::Degraded => "Degraded",
        Verdict::AtRisk => "At risk",
    };
    let margin = match status.can_lose() {
        0 => "No node".to_owned(),
        1 => "1 more node".to_owned(),
        nodes => format!("{nodes} more nodes"),
    };
    format!("{word}: {}. {margin} can be lost.", reason(status))
}

fn reason(status: &Status) -> String {
    let copies = status.copies;
    let all = status.blocks.total();
    let unreadable = if status.readable() == status.up() {
        "are down"
    } else {
        "are down or cannot be read"
    };
    let doubt: String = format!("an upload may have reached only nodes that {unreadable}");
    // A count of what is short of copies must not read as if all data had been counted.
    let with_doubt = |shortfall: String| -> String {
        if status.may_hide_upload() {
            format!("{shortfall}, and {doubt}")
        } else {
            shortfall
        }
    };
    match (status.fewest_copies(), status.under_replicated()) {
        (Some(0), _) => {
            let lost = status.blocks.fewer_than(1) + status.records.fewer_than(1);
            format!("no live node has a good copy of {lost} blocks or records")
        }
        _ if status.is_cut_off() => {
            "a new node cannot find its ring, so the data may be only on nodes that are down"
                .to_owned()
        }
        _ if status.may_hide_blocks() && status.readable() == status.nodes.len() => {
            "some data was only on nodes that have lost their stores".to_owned()
        }
        _ if status.may_hide_blocks() => {
            format!("some data may be only on nodes that {unreadable}")
        }
        _ if status.is_out_of_reach() => "data may have been lost".to_owned(),
        (Some(fewest), 0) if fewest < copies => with_doubt(format!(
            "some catalog records have {fewest} of {copies} copies"
        )),
        (_, 0) if status.may_hide_upload() => doubt,
        (None, _) => "nothing is stored yet".to_owned(),
        (_, 0) if copies == 1 => "the ring keeps one copy of each block".to_owned(),
        (_, 0) => format!("every block has {copies} copies"),
        (_, short) => with_doubt(format!(
            "{short} of {all} blocks have fewer than {copies} copies"
        )),
    }
}

pub fn summary(status: &Status) -> String {
    let up = status.everyone().filter(|node| node.report.is_ok()).count();
    let all = status.everyone().count();
    let blocks = status.blocks.total();
    let settled = if status.settled {
        "settled"
    } else {
        "not settled yet"
    };
    format!("Nodes up: {up} of {all}. Blocks: {blocks}. The ring is {settled}.")
}

/// A line for each thing that needs an operator, with what to do about it.
pub fn problems(status: &Status) -> Vec<String> {
    let mut lines = Vec::new();
    let down = counted((status.nodes.len() - status.up()) as u64, "node");
    if status.is_cut_off() {
        lines.push(format!(
            "No answer from the {down} that it knows. Start one; or stop the new node, run `dhtfs \
             key import FILE --peer ADDR` with the address of one that runs, and start it again."
        ));
    } else if status.up() < status.nodes.len()
        && (status.may_hide_upload() || status.is_out_of_reach())
    {
        lines.push(format!(
            "Bring back the {down} that cannot be reached, or `dhtfs retire` what is gone for good."
        ));
    }
    if status.fewest_copies() == Some(0) && status.readable() == status.nodes.len() {
        lines.push(
            "`dhtfs check` tells each owner what is missing; upload it again, and `dhtfs rm` and `dhtfs prune` the versions that stay damaged.".into(),
        );
    }
    for node in &status.nodes {
        let id = node.member.id;
        lines.extend(fault(node).map(|fault| format!("Node {id:.8}: {fault}. {}", remedy(node))));
    }
    lines.extend(status.open_losses().map(|loss| {
        format!(
            "Possible loss: {}. `dhtfs check` tells each owner what is missing; then run `dhtfs \
             accept-loss`.",
            describe_loss(loss)
        )
    }));
    lines
}

/// Why a node that answers cannot do its job, made safe for a terminal.
pub fn fault(node: &NodeStatus) -> Option<String> {
    let twin = node.health.twin.as_ref().map(|twin| {
        let mut both = [address(&node.member).unwrap_or_default(), twin.to_string()];
        both.sort();
        format!("it runs twice, at {} and at {}", both[0], both[1])
    });
    let disk = node.health.fault.as_ref().map(ToString::to_string);
    twin.or(disk).map(plain)
}

/// The way out of a node's [`fault`].
pub fn remedy(node: &NodeStatus) -> &'static str {
    match node.health.fault.as_ref().map(|fault| fault.kind) {
        _ if node.health.twin.is_some() => "One is a copy of the other's home: stop it for good.",
        Some(FaultKind::ReadOnly) => {
            "Mend the disk and restart the node, or run `dhtfs leave` on its home."
        }
        _ => "Mend the disk and restart the node, or stop the node and `dhtfs retire` it.",
    }
}

pub fn describe_loss(loss: &Loss) -> String {
    let event = match loss.cause {
        LossCause::Retired => "was retired with --force",
        LossCause::Revoked => "was revoked with --force",
        LossCause::Left => "left, and no other node has some of its data",
        LossCause::Emptied => "lost its store, and no other holder was left",
        LossCause::Unknown => "was given up",
    };
    format!("node {:.8} {event}", loss.node)
}

/// One word for how a node is doing.
pub fn state(node: &NodeStatus) -> &'static str {
    match (&node.report, fault_kind(node)) {
        (Err(_), _) => "down",
        (_, Some(kind)) => kind,
        _ if is_relay_only(&node.member) => "relay",
        _ if node.member.standing == MemberState::Leaving => "leaving",
        (Ok(report), _) if report.usage.full => "full",
        _ => "up",
    }
}

/// One word for a node's [`fault`].
pub fn fault_kind(node: &NodeStatus) -> Option<&'static str> {
    let twin = node.health.twin.as_ref().map(|_| "duplicate");
    twin.or(node.health.fault.as_ref().map(|fault| fault.kind.name()))
}

/// The address that a member would like to be reached at.
pub fn address(member: &Member) -> Option<String> {
    dialable(&member.addresses).next().map(ToString::to_string)
}

/// A node by its id and its name, made safe for a terminal.
pub fn title(member: &Member) -> String {
    let name: String = name_of(member).map_or(String::new(), |name| format!(" ({})", plain(name)));
    format!("node {:.8}{name}", member.id)
}

/// The version of dhtfs that a node runs. The first release does not say.
pub fn version(member: &Member) -> Option<String> {
    Profile::of(member).map(|profile| profile.version)
}

/// One word for the way to a node, if it answers.
pub fn path(status: &Status, node: &NodeStatus) -> Option<&'static str> {
    (status.is_relayed(node)).map(|is_relayed| if is_relayed { "relayed" } else { "direct" })
}

/// A line for each thing that would make the ring better, and endangers nothing.
pub fn hints(status: &Status) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    let storing: usize = status.nodes.len();
    if (2..status.copies).contains(&storing) {
        lines.push(format!("The ring keeps {} copies and has {storing} nodes to store on: invite another, or run `dhtfs ring set --copies {storing}` on the founder's home.", status.copies));
    }
    let reach = |node: &NodeStatus| Profile::of(&node.member).map(|profile| profile.reach);
    let is_any_open: bool =
        (status.everyone()).any(|it| it.report.is_ok() && reach(it) != Some(Reach::Closed));
    if status
        .everyone()
        .any(|node| status.is_relayed(node) == Some(true))
    {
        lines.push("A relayed path takes the relay's line too; `dhtfs node --map-port` at either end may make it direct.".to_owned());
    } else if !is_any_open && status.everyone().count() > 1 {
        lines.push("No node that is up can be dialled from outside, so none can relay; `dhtfs node --map-port` on one may change that. If a node that runs is shown as down, give it the outside address of one that can be dialled: `dhtfs join --peer ADDR`.".to_owned());
    }
    lines
}
