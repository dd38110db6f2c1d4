//! `dhtfs prune`.

use std::collections::BTreeMap;

use dhtfs_client::DeviceId;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{counted, size};
use crate::output::progress::Bar;
use crate::output::reviews;
use crate::session::Session;

/// Free the blocks that no version needs
///
/// It takes no lock, may run beside uploads and may be killed at any point. Nodes keep freed
/// blocks in their trash for as long as their --trash-for says.
#[derive(clap::Args)]
pub struct Args {
    /// Show what would be freed, and free nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    if !args.dry_run {
        context.ensure_may_delete()?;
    }
    let pruned =
        Session::open_for_files(context)?.prune(args.dry_run, &Bar::new(output, "marking"))?;
    for node in &pruned.silent {
        output.warn(format!(
            "node {node:.8} was not reached; its neighbours will tell it what was freed"
        ));
    }
    for (device, bytes) in &pruned.unfinished {
        output.note(format!(
            "{} stay until device {device:.8} has finished an upload; if it is lost, run `dhtfs devices retire {device:.8}`",
            size(*bytes)
        ));
    }
    for (device, bytes) in &pruned.pinned {
        output.warn(format!(
            "{} stay until device {device:.8} next uploads or prunes; if it is lost, run `dhtfs devices retire {device:.8}`",
            size(*bytes)
        ));
    }
    reviews::report(&pruned.reviews, output);
    for (device, bytes) in &pruned.unaccepted {
        output.note(format!(
            "{} stay until all uploads of locked device {device:.8} have ended and are accepted, with every node up; if it is lost or stolen, run `dhtfs devices retire {device:.8}`",
            size(*bytes)
        ));
    }
    let by_device = |bytes: &BTreeMap<DeviceId, u64>| -> Value {
        bytes
            .iter()
            .map(|(device, bytes)| json!({ "device": device.to_string(), "bytes": bytes }))
            .collect()
    };
    let document = json!({
        "dry_run": args.dry_run,
        "blocks": pruned.blocks,
        "bytes": pruned.bytes,
        "unfinished": by_device(&pruned.unfinished),
        "pinned": by_device(&pruned.pinned),
        "unaccepted": by_device(&pruned.unaccepted),
        "locked_devices": reviews::to_json(&pruned.reviews),
        "silent": pruned.silent.iter().map(ToString::to_string).collect::<Value>(),
    });
    let verb = if args.dry_run {
        "would release"
    } else {
        "released"
    };
    output.result(
        &document,
        format!(
            "{verb} {}, {}",
            counted(pruned.blocks, "block"),
            size(pruned.bytes)
        ),
    )
}
