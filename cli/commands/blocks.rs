//! `dhtfs blocks`.

use std::io::{self, BufWriter, Write};

use dhtfs_client::Error;
use dhtfs_rpc::node_id;
use dhtfs_storage::{Keyspace, Row};

use crate::context::Context;
use crate::failure::Failure;
use crate::failure::stdout_failed;
use crate::session::Session;

/// List the blocks that a node holds, with their stored lengths
///
/// Blocks in its trash and copies known to be damaged are left out.
#[derive(clap::Args)]
pub struct Args {
    /// The node's name, or its id or the start of that, as `dhtfs status` shows it [default: this home's node]
    node: Option<String>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open(context)?;
    let ring = session.ring();
    let me = node_id(session.credentials().id());
    let node = match args.node {
        Some(prefix) => ring.find_node(&prefix)?,
        None if ring.members().iter().any(|member| member.id == me) => me,
        None => {
            let message = "this home has no node; name one of those that `dhtfs status` lists";
            return Err(Failure::usage(message));
        }
    };

    // A node may hold millions, so the JSON document too is written as the pages arrive.
    let is_json = context.output.is_json;
    let mut out = BufWriter::new(io::stdout());
    let opening = format!(r#"{{"node":"{node}","blocks":["#);
    let mut before = Some(opening.as_str());
    let mut print = |Row { id, bytes, .. }| {
        if !is_json {
            return writeln!(out, "{id} {bytes}");
        }
        let before = before.take().unwrap_or(",");
        write!(out, r#"{before}{{"id":"{id}","bytes":{bytes}}}"#)
    };
    let listed = ring.blocks(node, &mut |rows| {
        let is_held = |row: &Row| row.present && row.is_live(Keyspace::Blocks);
        let mut held = rows.into_iter().filter(is_held);
        held.try_for_each(&mut print).map_err(Error::Output)
    });
    listed.map_err(|error| match error {
        Error::Output(cause) => stdout_failed(cause),
        other => other.into(),
    })?;
    if is_json {
        writeln!(out, "{}]}}", before.unwrap_or("")).map_err(stdout_failed)?;
    }
    out.flush().map_err(stdout_failed)
}
